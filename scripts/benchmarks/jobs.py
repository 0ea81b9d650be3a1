"""Whole jobs on a large sample. Each checks that the answers agree before it reports a time."""

import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import mean

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from sparsedepth_spark import band_depth
from sparsedepth_spark.stats.depth.ranks import spearman

from . import events
from .bench import Bench, by_id, require, stages
from .measure import PROPERTIES


def run(bench: Bench) -> Iterator[str]:
    """`run`, exact and sketched, and `score` against the floor: all by spark-submit."""
    source = bench.data(bench.subjects)

    # A shared machine's speed drifts, so the faster floor is taken before and after each round.
    floors, measured = [bench.floor(source, bench.subjects)], defaultdict(list)
    for _ in range(bench.rounds):
        for name in ("sketch", "exact"):
            measured[name].append(bench.submit(name, "--ranks", name))
        measured["score"].append(
            bench.submit("score", "--model", bench.work / "exact", verb="score")
        )
        floors.append(bench.floor(source, bench.subjects))

    curves = ds.dataset(bench.work / "exact" / "curves").to_table(["id", "estimate"]).sort_by("id")
    matrix = curves["estimate"].combine_chunks().flatten().to_numpy().reshape(len(curves), -1)
    written = by_id(bench.work / "exact" / "depth")
    require(np.abs(band_depth(matrix) - written["mbd"]).max() < 1e-12, "MBD is that of curves/")
    require(
        written["rank"].eq(written["depth"].rank(method="min", ascending=False)).all(),
        "rank orders depth",
    )
    error, bound = bench.gap("exact", "sketch"), bench.record("sketch")["ranks"]["error_bound"]
    require(error <= bound, "the sketch is within its bound")
    require(bench.gap("exact", "score") <= bound, "so are the scores of the fitted subjects")

    yield f"the floor is {bench.floors[source]}: {_seconds(floors)}"
    for name, own in measured.items():
        seconds, timings = zip(*own, strict=True)
        yield f"{name}: {_seconds(seconds)}, {mean(seconds) / mean(floors):.2f} times the floor"
        yield stages(timings)
    yield f"sketch error {error:.1e}, bound {bound:.1e}"
    yield f"replicates used: {bench.record('exact')['replicates_used']}"
    peaks = bench.peaks["exact"]
    yield f"driver {peaks.driver_mb:.0f} MB, largest worker {peaks.worker_mb:.0f} MB"


def serial(bench: Bench) -> Iterator[str]:
    """The Spark jobs of `run`, and the seconds that more cores would not shorten."""
    for name in ("sketch", "exact"):
        logs = [bench.work / f"{name}-events-{number}" for number in range(bench.rounds)]
        for log in logs:  # apart from the timed runs, as the log itself takes time
            bench.submit(name, "--ranks", name, log=log)
        jobs, seconds = zip(*map(events.usage, logs), strict=True)
        yield f"{name}: {max(jobs)} Spark jobs; {_seconds(seconds)} with no task running, or one"


def tuning(bench: Bench) -> Iterator[str]:
    """`run` without the one setting that is there only for speed: the parallel collector."""
    lines = [line for line in PROPERTIES.read_text().splitlines() if "UseParallelGC" not in line]
    (file := bench.work / "own.properties").write_text("\n".join(lines))
    plain, without = [bench.submit("exact")[0]], []
    for _ in range(bench.rounds):
        without.append(bench.submit("own", properties=file))
        plain.append(bench.submit("exact")[0])
    yield from against_plain(plain, {"without": without})


def options(bench: Bench) -> Iterator[str]:
    """What a transform, `--observations` and `--intervals` add to `run`, by spark-submit."""
    skewed = bench.work / "exponentiated"
    skewed.mkdir()
    for file in bench.data(bench.subjects).iterdir():
        pd.read_parquet(file).eval("value = exp(value)").to_parquet(skewed / file.name)
    plain, measured = [bench.submit("exact")[0]], defaultdict(list)
    for _ in range(bench.rounds):
        for name in ("exp", "observations", "intervals"):
            flags, source = ([], skewed) if name == "exp" else ([f"--{name}"], None)
            measured[name].append(bench.submit("option", *flags, source=source))
            require(bench.gap("exact", "option") < 1e-4, "the depths are those of the plain run")
            scale = bench.record("option")["fit"]["transform"]
            require((scale != "none") == (name == "exp"), "exponentials alone are transformed")
        plain.append(bench.submit("exact")[0])
    shutil.rmtree(bench.work / "option")
    yield from against_plain(plain, measured)


def families(bench: Bench) -> Iterator[str]:
    """What counts and a floor add to `run`, by spark-submit."""
    random = np.random.default_rng(0)
    changes = {
        "counts": lambda values: random.poisson(np.exp(values / 2)).astype(float),
        "censored": lambda values: np.maximum(values, -0.3),
    }
    for name, change in changes.items():
        (bench.work / f"{name}-rows").mkdir()
        for file in bench.data(bench.subjects).iterdir():
            rows = pd.read_parquet(file)
            rows.assign(value=change(rows["value"])).to_parquet(
                bench.work / f"{name}-rows" / file.name
            )
    plain, measured = [bench.submit("exact")[0]], defaultdict(list)
    for _ in range(bench.rounds):
        for name in changes:
            measured[name].append(bench.submit("family", source=bench.work / f"{name}-rows"))
            require(bench.record("family")["fit"]["family"] == name, f"the family is {name}")
        plain.append(bench.submit("exact")[0])
    shutil.rmtree(bench.work / "family")
    yield from against_plain(plain, measured)


def against_plain(
    plain: Sequence[float],
    measured: Mapping[str, list[tuple[float, dict[str, float]]]],
    against: str = "plain",
) -> Iterator[str]:
    yield f"{against}: {_seconds(plain)}"
    for name, own in measured.items():
        seconds, timings = zip(*own, strict=True)
        yield f"{name}: {_seconds(seconds)}, {mean(seconds) / mean(plain):.2f} times"
        yield stages(timings)


def _seconds(each: Sequence[float]) -> str:
    return f"{mean(each):.1f} s ({', '.join(f'{seconds:.1f}' for seconds in each)})"


def local(bench: Bench) -> Iterator[str]:
    """`run` on a session of its own, where pyarrow writes the Parquet."""
    for name, ranks in (("local-exact", "exact"), ("local-sketch", "sketch")):
        own = bench.run(name, "--ranks", ranks)
        require(bench.gap(name, "local-exact") < 1e-3, "exact and sketched depths agree")
        memory = f"driver {own.driver_mb:.0f} MB, largest worker {own.worker_mb:.0f} MB"
        yield f"{ranks}: {own.seconds:.1f} s; {memory}"


def tied(bench: Bench) -> Iterator[str]:
    """The sketch's error with about 40% of all values tied at a bound."""
    shared = "--lower-bound", -0.3, "--no-curves", "--engine", "memory"
    bench.run("tied", *shared)
    bench.run("tied-sketch", *shared, "--ranks", "sketch")
    error = bench.gap("tied", "tied-sketch")
    bound = bench.record("tied-sketch")["ranks"]["error_bound"]
    require(error <= bound, "the sketch is within its bound")
    yield f"sketch error {error:.1e}, bound {bound:.1e}"


def likelihood(bench: Bench) -> Iterator[str]:
    """The likelihood estimator against the moment estimator."""
    moments, own = (bench.run(name, "--estimator", name) for name in ("moments", "likelihood"))
    agreement = spearman(
        *(by_id(bench.work / n / "depth")["mbd"].to_numpy() for n in ("moments", "likelihood"))
    )
    require(agreement > 0.99, "the two estimators rank alike on a large sample")
    yield f"likelihood: {own.seconds:.1f} s, {own.seconds / moments.seconds:.2f} times moments"
    yield bench.stages("likelihood")
