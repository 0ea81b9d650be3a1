"""The depth of dense curves, against other ways to compute it."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sparsedepth_spark import band_depth
from sparsedepth_spark.stats.depth.ranks import spearman
from sparsedepth_spark.study.generators import Simulation

from . import baselines
from .baselines import best_of
from .bench import Bench, by_id, require
from .measure import baseline, sparsedepth, submitted


def depth(bench: Bench) -> Iterator[str]:
    """`depth --layout array` against window ranks, both by spark-submit, and scikit-fda."""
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
    spark, _ = bench.submit("spark", "--layout", "array", source=source, verb="depth")
    memory = bench.job(
        "memory", "depth", "--input", source, "--layout", "array", "--engine", "memory"
    )
    ours, limit = {"spark": spark, "memory": memory.seconds}, bench.patience * spark
    script = Path(baselines.__file__)
    start = submitted(script, "start", source, work / "start").seconds
    theirs = {
        "window": submitted(script, "window", source, work / "window").seconds,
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
    yield f"a Spark job that does nothing: {start:.1f} s"
    for engine, own in ours.items():
        ratios = (f"{seconds / own:.1f} times as fast as {n}" for n, seconds in theirs.items())
        yield f"--engine {engine}: {own:.1f} s, {', '.join(ratios)}"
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
