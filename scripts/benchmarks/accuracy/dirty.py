"""Wrong values in the shared dirty records, and false discoveries in a large clean sample."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.stats import spearmanr

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.study.generators import Simulation

from .real import SHARED, chosen, with_shared

_PLANTED = 100


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(SHARED / "dirty" / f"{name}.csv")


def _depths(model: SparseDepth) -> pd.Series:
    return model.depth.set_index("id")["depth"].sort_index()


def _against_the_truth(name: str, least_error: float) -> str:
    rows = _read(name)
    true = rows.assign(value=rows["true_value"])
    models = [SparseDepth().fit(own) for own in (rows, true)]
    widths = [
        model.predict(own, own, noise=True).eval("upper - lower").median()
        for model, own in zip(models, (rows, true), strict=True)
    ]
    judged = rows.merge(models[0].observations[["id", "time", "suspect"]])
    errors = (judged["value"] - judged["true_value"]).abs()
    return (
        f"{name}: {judged['suspect'][errors > least_error].mean():.1%} of the rows over "
        f"{least_error} wrong are suspect, and {judged['suspect'][errors == 0].mean():.2%} of the "
        f"good; limits {widths[0] / widths[1]:.2f} times as wide; depths agree at "
        f"{spearmanr(*map(_depths, models))[0]:.3f}; {chosen(models[0])}"
    )


@with_shared
def dirty(bench: Any) -> Iterator[str]:
    """Not a timing: wrong values, stuck sensors, two units and exported zeros."""
    for name in ("fahrenheit", "fahrenheit_run", "five_in_inches"):
        yield _against_the_truth(name, 0)
    yield _against_the_truth("carried_forward", 5)
    depth = SparseDepth().fit(_read("stuck_sensor")).depth
    yield f"stuck_sensor: flat are {depth.loc[depth['reason'] == 'flat', 'id'].tolist()}"
    yield f"site_in_inches: {SparseDepth().fit(_read('site_in_inches')).info['warnings']}"
    exported = _read("near_zero")
    both = (_depths(SparseDepth().fit(rows)) for rows in (exported, exported.round(20)))
    yield f"near_zero: depths differ by {np.ptp(list(both), axis=0).max():.1g}"


def discoveries(bench: Any) -> Iterator[str]:
    """Not a timing: q < 0.05 in a large sample of model 1, with 100 subjects moved far up."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    simulation = Simulation(subjects=bench.subjects)
    chunks = (simulation.chunk(i).observations() for i in range(simulation.chunks))
    rows = pa.concat_tables(chunks).to_pandas()
    sd = np.sqrt(np.sum(simulation.loadings**2, axis=1).mean())
    for shift in (6, 8):
        moved = rows.assign(value=rows["value"] + shift * sd * (rows["id"] <= _PLANTED))
        depth = SparseDepth(ranks="sketch").fit(moved).depth
        planted, found = depth["id"] <= _PLANTED, depth["q_value"] < 0.05
        flagged = (depth["outlier"] | depth["shape_outlier"])[~planted].mean()
        yield (
            f"{shift} sds up: {(found & planted).sum()} of {planted.sum()} found, and "
            f"{(found & ~planted).sum()} ordinary ones; {depth['reason'].notna().sum():,} have a "
            f"reason, {(depth['reason'] == 'flat').sum()} flat; {flagged:.2%} are flagged"
        )
