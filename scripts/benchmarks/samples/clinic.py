"""The manual's example. `python scripts/benchmarks/samples/clinic.py` prints `conf/clinic.csv`."""

import sys

import numpy as np
import pandas as pd


def patients(size: int = 400) -> pd.DataFrame:
    """Simulated visits over two years. Patient 17 has a mistyped HDL, patient 40's HDL halves
    for good, and patient 25 is heavy with a narrow waist."""
    random = np.random.default_rng(2)
    counts = np.where(np.isin(np.arange(size), (17, 40)), 8, random.integers(3, 8, size))
    ids = np.arange(size).repeat(counts)
    days = np.concatenate([np.sort(random.choice(731, count, replace=False)) for count in counts])
    age = random.integers(40, 80, size)[ids]
    is_male, is_treated = random.random((2, size))[:, ids] < 0.5
    lipid, slope, build, girth, frailty = random.normal(size=(5, size))[:, ids]
    build[ids == 25], girth[ids == 25] = 1.8, -8
    noise = random.normal(size=(3, len(ids)))

    logs = 4.1 + 0.004 * (age - 60) - 0.2 * is_male + 0.2 * lipid + 0.06 * noise[0]
    hdl = np.exp(logs + (0.06 * slope + 0.15 * is_treated) * days / 730)
    hdl[np.flatnonzero(ids == 17)[3]] *= 3
    hdl[np.flatnonzero(ids == 40)[5:]] /= 2
    columns = {"id": ids, "time": days, "hdl": hdl, "weight": 78 + 11 * build + 1.2 * noise[1]}
    columns["waist"] = 92 + 9 * (0.93 * build + 0.37 * girth) + 1.5 * noise[2]
    columns |= {"falls": random.poisson(np.exp(0.8 * frailty - 0.3)), "age": age}
    columns |= {"sex": np.where(is_male, "M", "F"), "arm": np.where(is_treated, "drug", "placebo")}
    return pd.DataFrame(columns).round(1)


if __name__ == "__main__":
    patients().to_csv(sys.stdout, index=False)
