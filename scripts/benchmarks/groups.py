"""`--by`, against the separate work of its groups."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.engines.threads import cores
from sparsedepth_spark.study.generators import Simulation

from . import events
from .bench import Bench, by_id, require
from .measure import sparsedepth


def groups(bench: Bench) -> Iterator[str]:
    """300 groups of 200 subjects and one of 300,000, against their separate work."""
    large = pd.read_parquet(bench.data(300_000))

    def table(name: str, small: int, *more: pd.DataFrame) -> list[pd.DataFrame]:
        samples = (Simulation(seed=seed).chunk().observations() for seed in range(small))
        parts = [rows.to_pandas().assign(kind=kind) for kind, rows in enumerate(samples)]
        pd.concat([*parts, *more]).to_parquet(
            bench.work / name, index=False, row_group_size=300_000
        )
        return parts

    small = table("mixed.parquet", 300, large.assign(kind=-1))
    timed = small[::10]  # a tenth of them is timed
    SparseDepth().fit(timed[0])
    start = time.perf_counter()
    models = [SparseDepth().fit(rows) for rows in timed]
    in_process = (time.perf_counter() - start) * len(small) / len(timed)
    alone = bench.job("large", "run", "--input", bench.data(300_000)).seconds
    whole = bench.job("by", "run", "--input", bench.work / "mixed.parquet", "--by", "kind").seconds
    found = by_id(bench.work / "by" / "depth")
    for kind, expected in ((-1, by_id(bench.work / "large" / "depth")), (10, models[1].depth)):
        gaps = found.query(f"kind == {kind}")["depth"].to_numpy() - expected["depth"].to_numpy()
        require(np.abs(gaps).max() < 1e-8, "a group has the depths of its own run")
    yield (
        f"--by {whole:.0f} s; the large group alone {alone:.0f} s, the small ones in process "
        f"{in_process:.0f} s: {whole / (alone + in_process / cores()):.2f} times their sum"
    )


def many(bench: Bench) -> Iterator[str]:
    """Ten times the small groups, cheaply fitted: Spark jobs and the driver's memory."""
    rows = Simulation(subjects=12).chunk().observations().to_pandas()
    cheap = "--estimator", "moments", "--bootstrap", 0, "--alpha", 0.3, "--grid-size", 5
    for count in (100, 1_000):
        source, log = bench.work / f"{count}.parquet", bench.work / f"log-{count}"
        rows.merge(pd.DataFrame({"kind": range(count)}), how="cross").to_parquet(source)
        options = " ".join(f"-D{name}={value}" for name, value in events.logging_to(log).items())
        job = "run", "--input", source, "--by", "kind", "--output", bench.work / f"many-{count}"
        own = sparsedepth(*job, *cheap, SPARK_SUBMIT_OPTS=options)
        require(bench.record(f"many-{count}")["n_groups"] == count, "all groups were found")
        jobs = events.usage(log).jobs
        yield f"{count:,} groups: {jobs} Spark jobs, driver {own.driver_mb:.0f} MB"
