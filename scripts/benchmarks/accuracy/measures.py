"""Several measures: what borrowing gains, whom the mismatch finds, and what it all costs."""

import logging
import shutil
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth

from ..bench import Bench, by_id, require
from ..jobs import against_plain
from ..samples.joint import correlated
from .real import SHARED

_SUBJECTS, _PLANTED, _SAMPLES = 2_000, 20, 6


def _errors(rows: pd.DataFrame, **how: str) -> pd.Series:
    """Each measure's mean absolute error at the hidden rows."""
    seen, hidden = rows[rows["hidden"] == 0], rows[rows["hidden"] == 1]
    model = SparseDepth(domain=(rows["time"].min(), rows["time"].max()), **how).fit(seen)
    found = model.predict(seen, hidden).drop_duplicates().merge(hidden)
    return (found["estimate"] - found["value"]).abs().groupby(found["measure"]).mean()


def measures(bench: Bench) -> Iterator[str]:
    """Not a timing: joint against separate curves on real data, and planted mismatches."""
    logging.getLogger("sparsedepth_spark").setLevel(logging.ERROR)
    logs = []
    for name in ("liver", "airfare", "housing") if SHARED.exists() else ():
        rows = pd.read_csv(SHARED / "real" / "joint" / f"{name}.csv.gz")
        logs.append(
            np.log(_errors(rows, measure_col="measure") / _errors(rows, by="measure")).mean()
        )
        yield f"{name}: {np.exp(logs[-1]):.3f} times the error of --by"
    if logs:
        yield f"geometric mean {np.exp(np.mean(logs)):.3f}"
    found = []
    for seed in range(_SAMPLES):
        rows = correlated(_SUBJECTS, 1_000 + seed, _PLANTED, lacking=0.4)
        depth = SparseDepth(measure_col="measure").fit(rows).depth.set_index("id").sort_index()
        kinds = rows.groupby("id")["measure"].nunique().map({1: "one measure", 2: "both"})
        found.append(depth.assign(kind=kinds.mask(kinds.index < _PLANTED, "planted")))
    for kind, own in pd.concat(found).groupby("kind"):
        yield (
            f"{kind}: {np.mean(own['p_value'] < 0.01):.2%} of {len(own):,} have p < 0.01, and "
            f"{np.mean(own['rank'] <= _SUBJECTS / 10):.1%} are in the deepest tenth"
        )


def measured(bench: Bench) -> Iterator[str]:
    """Three correlated measures against `run` on one, by spark-submit; and the driver's memory."""
    random = np.random.default_rng(0)
    sources = {n: bench.work / f"measures-{n}" for n in (bench.subjects // 4, bench.subjects)}
    for subjects, source in sources.items():
        source.mkdir()
        for file in bench.data(subjects).iterdir():
            rows = pd.read_parquet(file)
            for place, name in enumerate(
                "abc"
            ):  # each later one is the first, with a level of its own
                levels = np.random.default_rng(place).normal(0, 0.3, subjects + 1)[rows["id"]]
                change = (levels + random.normal(0, 0.1, len(rows))) * bool(place)
                own = rows.assign(measure=name, value=rows["value"] + change)
                own.to_parquet(source / f"{name}-{file.name}")
    flags, found = ("--measure-col", "measure"), defaultdict(list)
    plain = [bench.submit("exact")[0]]
    for _ in range(bench.rounds):
        found["three measures"].append(bench.submit("joint", *flags, source=source))
        plain.append(bench.submit("exact")[0])
    each = pd.read_parquet(bench.work / "joint" / "measures", columns=["id", "mbd"])
    gaps = (
        by_id(bench.work / "joint" / "depth")["mbd"] - each.groupby("id")["mbd"].mean().to_numpy()
    )
    require(gaps.abs().max() < 1e-12, "MBD is the mean of the measures'")
    require(all(own["borrows"] for own in bench.record("joint")["measures"].values()), "all borrow")
    yield from against_plain(plain, found)
    shutil.rmtree(bench.work / "joint")
    bench.submit("few-measures", *flags, source=sources[bench.subjects // 4])
    small, large = (bench.peaks[name] for name in ("few-measures", "joint"))
    yield (
        f"driver: {small.driver_mb:.0f} MB with a quarter of the subjects, and "
        f"{large.driver_mb:.0f} MB with all; largest worker {large.worker_mb:.0f} MB"
    )
