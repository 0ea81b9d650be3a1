"""`--by`, against the separate work of its groups."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.engines.memory import MemoryEngine
from sparsedepth_spark.engines.threads import cores
from sparsedepth_spark.io import folder
from sparsedepth_spark.pipeline.dispatch import carry_out
from sparsedepth_spark.pipeline.result import Progress
from sparsedepth_spark.pipeline.task import Task
from sparsedepth_spark.pipeline.verbs import RUN
from sparsedepth_spark.settings import Settings
from sparsedepth_spark.study.generators import Simulation

from . import baselines, events
from .bench import Bench, by_id, require, stages
from .measure import sparsedepth, submitted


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


def middling(bench: Bench) -> Iterator[str]:
    """Twenty groups of 30,000 subjects by spark-submit, against their jobs on one core each."""
    source, alone = bench.work / "middling", bench.work / "alone"
    source.mkdir()
    for kind in range(20):
        simulation = Simulation(subjects=30_000, seed=kind)
        chunks = (simulation.chunk(i).observations().to_pandas() for i in range(simulation.chunks))
        pd.concat(chunks).assign(kind=kind).to_parquet(source / f"{kind}.parquet", index=False)

    def in_process(kind: int) -> float:
        engine, start = MemoryEngine(workers=1), time.perf_counter()
        settings = Settings(input=str(source / f"{kind}.parquet"))
        result = carry_out(
            Task(RUN, engine, [engine.read(settings)], settings, Progress(quiet=True))
        )
        with folder.publishing(engine.files(str(alone)), overwrite=True) as staged:
            result.write(staged)
        return time.perf_counter() - start

    in_process(0)  # loads the kernels
    separate = sum(map(in_process, range(20))) / cores()
    start = submitted(Path(baselines.__file__), "start", source, bench.work / "started").seconds
    whole, timings = bench.submit("by", "--by", "kind", source=source)
    found = by_id(bench.work / "by" / "depth").query("kind == 19")["depth"].to_numpy()
    require(np.abs(found - by_id(alone / "depth")["depth"]).max() < 1e-8, "a group has its own run")
    yield (
        f"--by {whole:.0f} s; in process over the cores {separate:.0f} s; Spark's start "
        f"{start:.0f} s: {(whole - start) / separate:.2f} times, beside the start"
    )
    yield stages([timings])
    yield f"largest worker {bench.peaks['by'].worker_mb:.0f} MB"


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
