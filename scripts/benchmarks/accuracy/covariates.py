"""Covariates, exposure and clusters: is a subject judged among its like?"""

import logging
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import ttest_rel

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.engines.threads import cores

from ..samples.unusual import panel
from .real import SHARED, chosen

REAL: dict[str, dict[str, Any]] = {
    "hdl": {"covariates": ["age", "sex", "bmi"]},
    "wages": {"covariates": ["grade", "race", "south"]},
    "murders": {"covariates": ["density"], "exposure_col": "population"},
}
TESTED: dict[str, dict[str, Any]] = {
    "unequal gaps": {"exposure_col": "days"},
    "cages": {"cluster_col": "cage"},
    "crossover": {"cluster_col": "cage"},
    "confounded": {"covariates": ["age"]},
}
_SAMPLES = 200


def aged(subjects: int, seed: int) -> pd.DataFrame:
    """Age and sex explain far more than subjects differ. The planted 2% are 6 sds off for theirs,
    towards the middle."""
    rows, random = panel(subjects, 5, seed), np.random.default_rng([34, seed])
    age, sex = random.normal(50, 12, subjects)[rows["id"]], rows["id"] % 2
    effect = 0.3 * (age - 50) + 0.004 * (age - 50) ** 2 + sex * (2 + rows["time"] / 50)
    planted = rows["id"] < subjects // 50
    value = rows["value"] + effect + 6 * planted * np.where(age < 50, 1, -1)
    return rows.assign(value=value, age=age, sex=sex.map({0: "F", 1: "M"}), planted=planted)


def arms(case: str, seed: int) -> pd.DataFrame:
    """Two arms that do not differ, but for the crossover."""
    random, subjects = (
        np.random.default_rng([35, seed]),
        {"cages": 100, "crossover": 80}.get(case, 200),
    )
    rows = panel(subjects, 6, seed)
    ids = rows["id"].to_numpy()
    if case == "unequal gaps":
        rows = rows.assign(arm=ids % 2, time=np.tile(np.arange(1, 7) * 30, subjects))
        rows = rows.assign(days=30 + 30 * rows["arm"]).query("time % days == 0")
        return rows.assign(value=random.poisson(rows["days"] * np.exp(rows["true"] / 2 - 13)))
    if case == "confounded":
        age = random.normal(size=subjects)
        arm = age + random.normal(size=subjects) > 0
        return rows.assign(arm=arm[ids], age=age[ids], value=rows["value"] + 2 * age[ids])
    cage, arm = (ids // 5, ids // 5 % 2) if case == "cages" else (ids // 2, ids % 2)
    shared = random.normal(size=subjects)[cage] * (0.7 if case == "cages" else 2)
    return rows.assign(
        arm=arm, cage=cage, value=rows["value"] + shared + 0.6 * arm * (case != "cages")
    )


def p_values(case: str, seed: int) -> list[float]:
    """Those of `comparison`, and for the crossover a paired t-test's."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    rows, quick = arms(case, seed), {"bootstrap": 0, "alpha": 0.3, "grid_size": 11}
    found = SparseDepth(label_col="arm", **quick, **TESTED[case]).fit(rows).comparison["p_value"]
    means = rows.groupby("id")["value"].mean().to_numpy()
    return [*found, *[ttest_rel(means[::2], means[1::2])[1]] * (case == "crossover")]


def _by_fifths(values: pd.Series, rows: pd.DataFrame, names: list[str]) -> str:
    """The least and greatest mean, over the fifths or levels with 150 subjects."""
    found = []
    for name in names:
        column = rows[name]
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > 5:
            column = pd.qcut(column, 5, duplicates="drop")
        large = rows["id"].groupby(column, observed=True).nunique() >= 150
        found += values.groupby(column, observed=True).mean()[large].tolist()
    return f"{min(found):.1%} to {max(found):.1%}"


def _error(rows: pd.DataFrame, **settings: Any) -> tuple[float, SparseDepth]:
    seen, wanted = rows[rows["hidden"] == 0], rows[rows["hidden"] == 1]
    model = SparseDepth(domain=(rows["time"].min(), rows["time"].max()), **settings).fit(seen)
    both = wanted.merge(model.predict(seen, wanted).drop_duplicates(["id", "time"]))
    return (both["value"] - both["estimate"]).abs().mean(skipna=False), model


def covariates(bench: Any) -> Iterator[str]:
    """Not a timing: shares of the least deep tenth, errors and centiles on real data."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    for name, settings in REAL.items() if SHARED.exists() else ():
        rows = pd.read_csv(SHARED / "real" / "covariates" / f"{name}.csv.gz")
        (error, model), seen = _error(rows, **settings), rows[rows["hidden"] == 0]
        names = [*settings["covariates"], *["population"] * ("exposure_col" in settings)]
        each = model.depth.merge(seen.drop_duplicates("id"))
        least = _by_fifths(each["rank"] > 0.9 * len(each), each, names)
        small = _by_fifths(each["p_value"] < 0.05, each, names)
        chart = model.centiles(seen, levels=[10, 90])
        low, high = (
            _by_fifths(chart.eval(cut), chart, names) for cut in ("value < p10", "value > p90")
        )
        yield (
            f"{name}: error {error:.4g}; least deep {least}; p < 0.05 {small}; below the 10th "
            f"centile {low}, above the 90th {high}; {chosen(model)}"
        )
        if name == "wages":
            draws = np.random.default_rng(0).normal(size=(10, rows["id"].max() + 1))
            noise = {f"noise{n}": own[rows["id"]] for n, own in enumerate(draws)}
            useless = _error(rows.assign(**noise), covariates=list(noise))[0] / _error(rows)[0]
            yield f"wages with ten covariates of noise: {useless:.4f} of the error with none"


def clusters(bench: Any) -> Iterator[str]:
    """Not a timing: how often `mean`, `depth`, `any` and a paired t-test reject at 5%."""
    with ProcessPoolExecutor(cores(), get_context("spawn")) as pool:
        for case in TESTED:
            found = np.array(list(pool.map(partial(p_values, case), range(_SAMPLES))))
            yield f"{case}, {_SAMPLES} samples: {np.mean(found < 0.05, axis=0).round(3)}"
