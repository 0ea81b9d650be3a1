"""The list of subjects to look at: whom it finds, and whom it lists in vain."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth

from ..samples import unusual as samples
from .real import SHARED


def listed(rows: pd.DataFrame, **settings: Any) -> tuple[float, int]:
    """The share of the planted subjects with q < 0.05, and the number of others."""
    found = SparseDepth(**settings).fit(rows).depth.set_index("id")["q_value"] < 0.05
    planted = rows.groupby("id")["planted"].first().astype(bool)[found.index]
    return found[planted].mean() if planted.any() else 1.0, int(found[~planted].sum())


def bands_hold(rows: pd.DataFrame, **settings: Any) -> pd.Series:
    """The share of true values in their bands, for the noisy fifth (True) and the rest."""
    both = rows.merge(SparseDepth(**settings).fit(rows).predict(rows, rows[["id", "time"]]))
    return both["true"].between(both["lower"], both["upper"]).groupby(both["id"] % 5 == 0).mean()


def unusual(bench: Any) -> Iterator[str]:
    """Not a timing: planted subjects, clean samples that invite false alarms, and real events."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    for seed in range(3):
        noise = listed(samples.unequal_noise(3_000, seed))[1]
        kinds = listed(samples.wider_kind(8_000, seed), measure_col="measure")[1]
        fifth = listed(samples.shifted(1_000, 0.2, seed).assign(planted=False))[1]
        held = bands_hold(samples.noisy_fifth(1_000, seed))
        yield (
            f"listed in vain: {noise} under unequal noise, {kinds} of a wider kind, {fifth} of a "
            f"distant fifth; bands hold {held[True]:.1%} of the noisy fifth, "
            f"{held[False]:.1%} of the rest"
        )
    if SHARED.exists():
        yield from _shared()
    for subjects in (bench.subjects // 10, bench.subjects):
        rows = samples.clinic_like(subjects)
        found, others = listed(rows, ranks="sketch", grid_size=11)
        slips = rows.loc[rows["planted"], "id"].nunique()
        yield f"clinic-like, {subjects:,}: {found:.1%} of {slips:,} slips, {others:,} others"


def _shared() -> Iterator[str]:
    models = pd.read_csv(SHARED / "reference" / "fdaoutlier_models.csv.gz")
    for visits, rows in models.groupby("visits"):
        found, others = np.transpose([listed(own) for _, own in rows.groupby("model")])
        yield f"fdaoutlier, {visits}: {found.mean():.0%} {found}, {others.mean():.1f} others"
    rows = pd.read_csv(SHARED / "real" / "events" / "life_expectancy.csv.gz")
    depth = SparseDepth().fit(rows).depth.query("q_value < 0.05").sort_values("p_value")
    yield f"life expectancy: {dict(zip(depth['id'], depth['reason'], strict=True))}"
    rows = pd.read_csv(SHARED / "real" / "hidden" / "hdl.csv.gz").assign(planted=False)
    yield f"HDL: {listed(rows)[1]} of {rows['id'].nunique():,} are listed"
