"""Accuracy of the default on real data and common study designs, which `../shared` holds."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean, spearmanr

from sparsedepth_spark import SparseDepth, band_depth
from sparsedepth_spark.study.generators import Simulation

from ..samples.designs import DESIGNS

SHARED = Path(__file__).parents[4] / "shared"

# The best of the centile rule, fdapace and POIFD.
RANKINGS = {
    "gdp": 0.965,
    "infant_mortality": 0.958,
    "house_sales": 0.952,
    "brain_tract": 0.733,
    "temperature": 0.855,
    "medfly": 0.692,
}
# The best of fdapace, face and lme4.
ERRORS = {
    "blood_pressure": 13.22,
    "hdl": 5.577,
    "infant_length": 0.9677,
    "bilirubin": 1.413,
    "soybean": 1.308,
    "cd4": 196.1,
}
# Joining the dots.
DOTS = {
    "protocol_visits": 0.977,
    "few_visits": 0.979,
    "seasons": 0.145,
    "skewed": 0.955,
    "late_visits": 0.836,
    "ceiling": 0.837,
}


Section = Callable[[Any], Iterator[str]]


def with_shared(section: Section) -> Section:
    """For a section that needs `SHARED`. It also silences the fits' warnings."""

    @wraps(section)
    def run(bench: Any) -> Iterator[str]:
        logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
        skipped = f"skipped: its data are not part of the project, and {SHARED} is absent"
        yield from section(bench) if SHARED.exists() else [skipped]

    return run


def chosen(model: SparseDepth) -> str:
    fit, names = model.info["fit"], ("estimator", "family", "transform", "knots", "basis_size")
    return "/".join(str(fit[name]) for name in names)


def agreement(model: SparseDepth, truth: pd.DataFrame) -> float:
    """The Spearman correlation of the model's depths with the MBD of the dense curves."""
    dense = truth.pivot(index="id", columns="time", values="value")
    depth = model.depth.set_index("id")["depth"][dense.index]
    return float(spearmanr(depth, band_depth(dense, grid=dense.columns))[0])


def thinned(name: str, splits: int = 8, **settings: Any) -> tuple[float, Counter[str]]:
    rows = pd.read_csv(SHARED / "real" / "thinned" / f"{name}.csv.gz")
    models = [SparseDepth(**settings).fit(rows[rows[f"kept_{k}"] == 1]) for k in range(splits)]
    return float(np.mean([agreement(m, rows) for m in models])), Counter(map(chosen, models))


def hidden(name: str, **settings: Any) -> tuple[float, float, SparseDepth]:
    """The mean absolute error at hidden visits, and the share of them in their 95% limits."""
    rows = pd.read_csv(SHARED / "real" / "hidden" / f"{name}.csv.gz")
    seen, wanted = rows[rows["hidden"] == 0], rows[rows["hidden"] == 1]
    model = SparseDepth(domain=(rows["time"].min(), rows["time"].max()), **settings).fit(seen)
    predicted = model.predict(seen, wanted, noise=True).drop_duplicates(["id", "time"])
    both = wanted.merge(predicted, on=["id", "time"], validate="m:1")
    assert len(both) == len(wanted)
    error = (both["value"] - both["estimate"]).abs().mean(skipna=False)
    return error, both["value"].between(both["lower"], both["upper"]).mean(), model


def case(name: str, **settings: Any) -> tuple[float, float, SparseDepth]:
    """The ranking, and how far curves leave the data's range, in widths of it."""
    rows = pd.read_csv(SHARED / "cases" / f"{name}.csv")
    model = SparseDepth(**settings).fit(rows)
    curves, low, high = np.stack(model.curves["estimate"]), rows["value"].min(), rows["value"].max()
    beyond = max(low - curves.min(), curves.max() - high, 0) / (high - low)
    return agreement(model, pd.read_csv(SHARED / "cases" / f"{name}_truth.csv.gz")), beyond, model


@with_shared
def real(bench: Any) -> Iterator[str]:
    """Not a timing: the default's rankings and predictions on real data, against its peers."""
    for name, peer in RANKINGS.items():
        rho, choices = thinned(name)
        yield f"thinned {name}: {rho:.3f}, best peer {peer:.3f}; {dict(choices)}"
    ratios = []
    for name, peer in ERRORS.items():
        error, held, model = hidden(name)
        ratios.append(error / peer)
        yield (
            f"hidden {name}: error {error:.4g}, {ratios[-1]:.3f} of the best peer's; limits hold "
            f"{held:.1%}; {chosen(model)}"
        )
    yield f"hidden: geometric mean {gmean(ratios):.3f}"
    for name, dots in DOTS.items():
        rho, beyond, model = case(name)
        first = model.depth.set_index("id")["rank"][0]
        yield (
            f"case {name}: {rho:.3f}, dots {dots:.3f}; curves leave the range by {beyond:.2f} of "
            f"its width; subject 0 has rank {first} of {len(model.depth)}; {chosen(model)}"
        )


def designs(bench: Any) -> Iterator[str]:
    """Not a timing: rankings on simulated designs, the least of four data sets of 250 subjects."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    for name, design in DESIGNS.items():
        found, choices = [], Counter[str]()
        for seed in range(4):
            study = design.study(250, seed)
            models = [SparseDepth(estimator=e).fit(study.rows) for e in ("auto", "moments")]
            depths = [model.depth.sort_values("id")["depth"] for model in models]
            truth = band_depth(study.truth)
            found.append([spearmanr(d, truth)[0] for d in (*depths, band_depth(study.dots()))])
            choices[chosen(models[0])] += 1
        auto, moments, dots = np.min(found, axis=0)
        yield f"{name}: auto {auto:.3f}, moments {moments:.3f}, dots {dots:.3f}; {dict(choices)}"


def paper(bench: Any) -> Iterator[str]:
    """Not a timing: median ρ on 30 data sets of model 1, setting 4, plain and exponentiated."""
    found = []
    for seed in range(30):
        sample = Simulation(seed=seed).chunk()
        rows, truth = sample.observations().to_pandas(), band_depth(sample.truth)
        skewed = rows.assign(value=np.exp(rows["value"]))
        trials = ("likelihood", rows), ("auto", rows), ("auto", skewed)
        models = [SparseDepth(estimator=estimator).fit(given) for estimator, given in trials]
        found.append([spearmanr(m.depth.sort_values("id")["depth"], truth)[0] for m in models])
    yield "likelihood {:.3f}, auto {:.3f}, auto exponentiated {:.3f}".format(*np.median(found, 0))
