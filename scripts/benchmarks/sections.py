"""The measurements. Each checks that the answers agree before it reports a time."""

import json
import math
import pickle
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from sparsedepth_spark import SparseDepth, band_depth
from sparsedepth_spark.core.curves import predict
from sparsedepth_spark.core.curves.observations import Observations, offsets_of
from sparsedepth_spark.core.depths import sketch
from sparsedepth_spark.core.depths.exchange import Plan, rank_cell
from sparsedepth_spark.core.depths.ranks import spearman
from sparsedepth_spark.stages.block import MOST_SUBJECTS
from sparsedepth_spark.stages.rank import CELL_VALUES
from sparsedepth_spark.study.generators import Simulation
from sparsedepth_spark.threads import cores, one_blas_thread

from . import baselines, events
from .baselines import best_of
from .flags import flags
from .measure import ROOT, Measured, baseline, python, sparsedepth, submitted
from .real import designs, paper, real


def require(holds: Any, claim: str) -> None:
    if not holds:
        raise SystemExit(f"the answers disagree; it is not true that {claim}")


def by_id(path: Path) -> pd.DataFrame:
    return pd.read_parquet(path).sort_values("id", ignore_index=True)


@dataclass
class Bench:
    work: Path
    subjects: int
    scale_grid: int
    patience: float
    done: dict[str, Measured] = field(default_factory=dict)

    def data(self, subjects: int) -> Path:
        """Model 1, setting 4, rows in random order."""
        path = self.work / f"rows-{subjects}"
        if not path.exists():
            ordered = self.work / "ordered"
            sparsedepth(
                "simulate", "--subjects", subjects, "--output", ordered, "--engine", "memory"
            )
            rows = pq.read_table(ordered)
            shutil.rmtree(ordered)
            path.mkdir()
            order = np.random.default_rng(0).permutation(len(rows))
            for number, part in enumerate(np.array_split(order, max(4, len(rows) // 2_000_000))):
                pq.write_table(rows.take(part), path / f"{number}.parquet")
        return path

    def job(self, name: str, verb: str, *flags: object) -> Measured:
        """Measure a job, once however many sections use it."""
        if name not in self.done:
            self.done[name] = sparsedepth(verb, "--output", self.work / name, *flags)
        return self.done[name]

    def run(self, name: str, *flags: object) -> Measured:
        return self.job(name, "run", "--input", self.data(self.subjects), *flags)

    def submit(self, name: str, *flags: object, source: Path | None = None) -> Measured:
        if name not in self.done:
            places = "--input", source or self.data(self.subjects), "--output", self.work / name
            log = self.work / f"{name}-events"
            self.done[name] = submitted(ROOT / "jobs" / "run.py", *places, *flags, log=log)
        return self.done[name]

    def record(self, name: str) -> dict[str, Any]:
        return json.loads((self.work / name / "run.json").read_text())

    def gap(self, first: str, second: str) -> float:
        one, other = (by_id(self.work / name / "depth") for name in (first, second))
        require(one["id"].equals(other["id"]), f"{first} and {second} have the same subjects")
        return float((one[["mbd", "depth"]] - other[["mbd", "depth"]]).abs().to_numpy().max())

    def stages(self, name: str) -> str:
        timings = self.record(name)["timings"]
        return "  stages: " + ", ".join(f"{stage} {time:.1f}" for stage, time in timings.items())


def run(bench: Bench) -> Iterator[str]:
    """`run`, exact and sketched, against the floor: all by spark-submit, with Spark's Parquet."""
    source = bench.data(bench.subjects)

    def floor_by(name: str) -> float:
        seconds = submitted(Path(baselines.__file__), name, source, bench.work / name).seconds
        require(ds.dataset(bench.work / name).count_rows() == bench.subjects, "the floor wrote all")
        shutil.rmtree(bench.work / name)
        return seconds

    # A shared machine's speed drifts, so the faster floor is taken both before and after.
    floors = {name: floor_by(name) for name in ("floor_arrow", "floor_sql")}
    measured = {
        "sketch": bench.submit("sketch", "--ranks", "sketch"),
        "exact": bench.submit("exact"),
    }
    faster = min(floors, key=floors.__getitem__)
    floors[f"{faster} again"] = floor_by(faster)
    floor = (floors[faster] + floors[f"{faster} again"]) / 2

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

    yield "floor: " + ", ".join(f"{name} {seconds:.1f} s" for name, seconds in floors.items())
    for name, own in measured.items():
        used = events.usage(bench.work / f"{name}-events")
        yield f"{name}: {own.seconds:.1f} s, {own.seconds / floor:.2f} times the floor"
        yield f"  {used.jobs} Spark jobs; {used.serial_seconds:.1f} s with no task running, or one"
        yield bench.stages(name)
    yield f"sketch error {error:.1e}, bound {bound:.1e}"


def options(bench: Bench) -> Iterator[str]:
    """What a transform, `--observations` and `--intervals` add to `run`, by spark-submit."""
    plain, skewed = bench.submit("exact"), bench.work / "exponentiated"
    skewed.mkdir()
    for file in bench.data(bench.subjects).iterdir():
        pd.read_parquet(file).eval("value = exp(value)").to_parquet(skewed / file.name)
    for name, given in (
        ("exp", ()),
        ("observations", ["--observations"]),
        ("intervals", ["--intervals"]),
    ):
        own = bench.submit(name, *given, source=skewed if name == "exp" else None)
        require(bench.gap("exact", name) < 1e-4, "the depths are those of the plain run")
        scale = bench.record(name)["fit"]["transform"]
        yield f"{name} ({scale}): {own.seconds:.1f} s, {own.seconds / plain.seconds:.2f} times"
        yield bench.stages(name)
        shutil.rmtree(bench.work / name)


def local(bench: Bench) -> Iterator[str]:
    """`run` on a session of its own, where pyarrow writes the Parquet."""
    for name, ranks in (("local-exact", "exact"), ("local-sketch", "sketch")):
        own = bench.run(name, "--ranks", ranks)
        require(bench.gap(name, "local-exact") < 1e-3, "exact and sketched depths agree")
        memory = f"driver {own.driver_mb:.0f} MB, largest worker {own.worker_mb:.0f} MB"
        yield f"{ranks}: {own.seconds:.1f} s; {memory}"


def auto(bench: Bench) -> Iterator[str]:
    """`auto` against `moments` on 200 subjects, in one process."""
    rows = Simulation().chunk().observations().to_pandas()
    ours, papers = (
        best_of(partial(SparseDepth(estimator=e).fit, rows), 5) for e in ("auto", "moments")
    )
    yield f"auto {ours:.2f} s, moments {papers:.2f} s, {ours / papers:.1f} times"


def billion(bench: Bench) -> Iterator[str]:
    """Not a timing: the planner's counts for exact ranks of a billion subjects on 75 points."""
    size, points, subjects = 10**9, 75, MOST_SUBJECTS
    layers = np.random.default_rng(0).normal(size=(1, 3, 2_000_000))
    cuts = sketch.choose_cuts(layers[..., :32_768])
    counts = sketch.count(cuts, layers) * (size // layers.shape[2])
    plan = Plan.from_sketch(sketch.Sketch(cuts, counts), CELL_VALUES)
    pieces = list(plan.split(2**62, layers[..., :subjects]))
    replies = [reply for piece in pieces for reply in rank_cell([piece], 3)]
    times = points * size / subjects
    # A shuffled row has 48 bytes beside its item.
    out, back = (
        times * sum(len(pickle.dumps(i, 5)) + 48 for i in items) for items in (pieces, replies)
    )
    yield (
        f"{plan.cells * points:,} cells; {times * len(pieces):.2g} pieces of "
        f"{3 * subjects / len(pieces):.0f} values; {out / 1e12:.1f} TB out, "
        f"{back / 1e12:.1f} TB back"
    )


def tied(bench: Bench) -> Iterator[str]:
    """The sketch's error with about 40% of all values tied at a bound."""
    shared = "--lower-bound", -0.3, "--no-curves", "--engine", "memory"
    bench.run("tied", *shared)
    bench.run("tied-sketch", *shared, "--ranks", "sketch")
    error = bench.gap("tied", "tied-sketch")
    bound = bench.record("tied-sketch")["ranks"]["error_bound"]
    require(error <= bound, "the sketch is within its bound")
    yield f"sketch error {error:.1e}, bound {bound:.1e}"


def score(bench: Bench) -> Iterator[str]:
    """Scoring the training subjects, and the size of the model and the report."""
    fitted = bench.run("local-sketch", "--ranks", "sketch")
    bench.submit("exact")
    scored = bench.job(
        "scored", "score", "--input", bench.data(bench.subjects), "--model", bench.work / "exact"
    )
    error, bound = bench.gap("exact", "scored"), bench.record("scored")["ranks"]["error_bound"]
    require(error <= bound + 3 / bench.subjects, "scores are within the bound of the exact depths")
    ratio = scored.seconds / fitted.seconds
    yield f"score: {scored.seconds:.1f} s, {ratio:.2f} times run --ranks sketch"
    yield f"error {error:.1e}, bound {bound:.1e}, drift {bench.record('scored')['drift']:.1e}"
    sparsedepth("report", "--input", bench.work / "exact")
    for name in ("report.html", "model/arrays.npz"):
        yield f"{name}: {(bench.work / 'exact' / name).stat().st_size / 1e6:.2f} MB"


def likelihood(bench: Bench) -> Iterator[str]:
    """The likelihood estimator against the moment estimator."""
    moments, own = bench.run("local-exact"), bench.run("likelihood", "--estimator", "likelihood")
    agreement = spearman(
        *(by_id(bench.work / n / "depth")["mbd"].to_numpy() for n in ("local-exact", "likelihood"))
    )
    require(agreement > 0.99, "the two estimators rank alike on a large sample")
    yield f"likelihood: {own.seconds:.1f} s, {own.seconds / moments.seconds:.2f} times moments"
    yield bench.stages("likelihood")


def depth(bench: Bench) -> Iterator[str]:
    """`depth --layout array` against window ranks and scikit-fda, as whole processes."""
    work, source = bench.work, bench.work / "truth"
    sparsedepth(
        "simulate",
        "--subjects",
        bench.subjects,
        "--output",
        work / "unused",
        "--truth",
        source,
        "--engine",
        "memory",
    )
    ours = {
        engine: bench.job(
            engine, "depth", "--input", source, "--layout", "array", "--engine", engine
        )
        for engine in ("spark", "memory")
    }
    limit = bench.patience * ours["spark"].seconds
    theirs = {
        "window": baseline("window", source, work / "window").seconds,
        "skfda": baseline("skfda", source, work / "skfda", limit).seconds,
    }
    mbd = by_id(work / "spark" / "depth")["mbd"].to_numpy()
    require(bench.gap("spark", "memory") < 1e-12, "the engines agree")
    require(np.abs(by_id(work / "window")["mbd"] - mbd).max() < 1e-12, "window ranks agree")
    if math.isfinite(theirs["skfda"]):
        ranked = by_id(work / "skfda")["mbd"].to_numpy()
        require(spearman(ranked, mbd) > 0.999, "scikit-fda ranks alike")
    else:
        yield "scikit-fda was stopped unfinished, so its time and ratios are lower bounds"
        theirs["skfda"] = limit
    yield ", ".join(f"{name} {seconds:.1f} s" for name, seconds in theirs.items())
    for engine, own in ours.items():
        ratios = (
            f"{seconds / own.seconds:.1f} times as fast as {n}" for n, seconds in theirs.items()
        )
        yield f"--engine {engine}: {own.seconds:.1f} s, {', '.join(ratios)}"
        yield bench.stages(engine)


def matrix(bench: Bench) -> Iterator[str]:
    """`band_depth` on 100,000 × 75 against scikit-fda and a bare argsort, in one process."""
    simulation = Simulation(subjects=100_000)
    curves = np.vstack([simulation.chunk(index).truth for index in range(simulation.chunks)])
    answers: dict[str, Any] = {}
    ours = best_of(lambda: answers.update(ours=band_depth(curves)))
    theirs = best_of(lambda: answers.update(theirs=baselines.skfda_depth(curves)), 2)
    require(spearman(*answers.values()) > 0.999, "scikit-fda ranks alike")
    bare = best_of(lambda: np.argsort(curves, axis=0))
    yield f"band_depth {ours:.2f} s, scikit-fda {theirs:.2f} s, numpy.argsort {bare:.2f} s"
    yield f"{theirs / ours:.1f} times as fast as scikit-fda"


def kernel(bench: Bench) -> Iterator[str]:
    """Prediction with 100 replicates on one core: Numba against the NumPy reference."""
    for setting in (4, 1):
        simulation = Simulation(setting=setting, subjects=5_000)
        sample = simulation.chunk()
        rows = sample.observations().to_pandas()
        method = SparseDepth(alpha=0.3).fit(rows)._model.method
        offsets = offsets_of(sample.observed.sum(axis=1))
        data = Observations(sample.ids, offsets, rows["time"].to_numpy(), rows["value"].to_numpy())
        given = method.design.standardise(data), method.replicates, method.design.basis
        with one_blas_thread():
            for fast, slow in zip(
                predict.predict(*given), predict.predict_reference(*given), strict=True
            ):
                require(
                    np.allclose(fast, slow, rtol=1e-8, atol=1e-12), "kernel and reference agree"
                )
            numba = best_of(partial(predict.predict, *given)) / len(data) * 1e6
            numpy = best_of(partial(predict.predict_reference, *given), 1) / len(data) * 1e6
        yield (
            f"setting {setting}, {len(rows) / len(data):.1f} observations a subject: Numba "
            f"{numba:.1f} µs, NumPy {numpy:.0f} µs a subject, {numpy / numba:.1f} times as fast"
        )


def startup(bench: Bench) -> Iterator[str]:
    """`run --engine memory` on 200 subjects against a process that only imports."""
    source = bench.work / "small"
    sparsedepth("simulate", "--output", source, "--engine", "memory")
    job = (
        "run",
        "--engine",
        "memory",
        "--input",
        source,
        "--output",
        bench.work / "small-out",
        "--overwrite",
    )
    imports = "-c", "import numpy, scipy.linalg, pandas, pyarrow, numba"
    pairs = [(sparsedepth(*job).seconds, python(*imports).seconds) for _ in range(6)]
    require(bench.record("small-out")["n_subjects"] == 200, "all subjects were ranked")
    ours, bare = np.median(pairs[1:], axis=0)  # the first may have compiled
    yield f"run {ours:.2f} s, imports {bare:.2f} s, {ours / bare:.2f} times"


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


def scale(bench: Bench) -> Iterator[str]:
    """Ten times the subjects, with exact ranks."""
    each = []
    for subjects in (bench.subjects, 10 * bench.subjects):
        name = f"scale-{subjects}"
        own = bench.job(
            name, "run", "--input", bench.data(subjects), "--grid-size", bench.scale_grid
        )
        written = pd.read_parquet(bench.work / name / "depth", columns=["mbd", "depth", "rank"])
        require(len(written) == subjects, "all subjects were ranked")
        # Without ties, the ranks at each grid point are 1 to n, which fixes the mean MBD.
        require(
            abs(written["mbd"].mean() - (subjects + 4) / (3 * subjects)) < 1e-11, "ranks are exact"
        )
        require(
            written["rank"].eq(written["depth"].rank(method="min", ascending=False)).all(),
            "rank orders depth",
        )
        each.append(own.seconds / subjects)
        yield (
            f"{subjects:,} subjects, {bench.scale_grid} grid points: {own.seconds:.0f} s, "
            f"{each[-1] * 1e6:.0f} µs a subject, driver {own.driver_mb:.0f} MB, "
            f"largest worker {own.worker_mb:.0f} MB"
        )
        yield bench.stages(name)
        shutil.rmtree(bench.work / name)
    yield f"time a subject changes by {each[1] / each[0] - 1:+.0%}"


SECTIONS = {
    section.__name__: section
    for section in (
        run,
        options,
        local,
        auto,
        billion,
        score,
        likelihood,
        tied,
        depth,
        matrix,
        kernel,
        startup,
        flags,
        groups,
        many,
        scale,
        real,
        designs,
        paper,
    )
}
