"""Small parts: starting up, choosing the fit, and one very long subject."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.study.generators import Simulation

from .baselines import best_of
from .bench import Bench, require
from .measure import python, sparsedepth
from .samples.wandering import wandering


def auto(bench: Bench) -> Iterator[str]:
    """`auto` against `moments` on 200 subjects, in one process."""
    rows = Simulation().chunk().observations().to_pandas()
    ours, papers = (
        best_of(partial(SparseDepth(estimator=e).fit, rows), 5) for e in ("auto", "moments")
    )
    yield f"auto {ours:.2f} s, moments {papers:.2f} s, {ours / papers:.1f} times"


def long(bench: Bench) -> Iterator[str]:
    """One subject with 100,000 rows and with a million, one in 200 wrong, beside 300 others."""
    random, others, found = np.random.default_rng(0), wandering(300, 10, 0.2)[0], []
    for size in (100_000, 1_000_000):
        times = np.sort(random.random(size))
        values = random.normal(10 + np.sin(4 * times), 0.2) + 20 * (random.random(size) < 0.005)
        rows = pd.concat([others, pd.DataFrame({"id": -1, "time": times, "value": values})])
        rows.to_parquet(source := bench.work / "long.parquet")
        places = "--input", source, "--output", bench.work / "long", "--overwrite"
        found.append(sparsedepth("run", "--engine", "memory", "--observations", *places))
        suspect = pd.read_parquet(bench.work / "long" / "observations").query("suspect and id < 0")
        require(abs(len(suspect) / size - 0.005) < 0.001, "the wrong values are named")
    few, many = found
    yield (
        f"{few.seconds:.1f} s and {many.seconds:.1f} s, {many.seconds / few.seconds:.1f} times; "
        f"{many.driver_mb:.0f} MB"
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
