"""Small parts: the kernel, starting up, and choosing the fit."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.engines.threads import one_blas_thread
from sparsedepth_spark.stats.observations import Observations, offsets_of
from sparsedepth_spark.stats.predict import blup
from sparsedepth_spark.study.generators import Simulation

from .baselines import best_of
from .bench import Bench, require
from .measure import python, sparsedepth


def auto(bench: Bench) -> Iterator[str]:
    """`auto` against `moments` on 200 subjects, in one process."""
    rows = Simulation().chunk().observations().to_pandas()
    ours, papers = (
        best_of(partial(SparseDepth(estimator=e).fit, rows), 5) for e in ("auto", "moments")
    )
    yield f"auto {ours:.2f} s, moments {papers:.2f} s, {ours / papers:.1f} times"


def kernel(bench: Bench) -> Iterator[str]:
    """Prediction with 100 replicates on one core: Numba against the NumPy reference."""
    for setting in (4, 1):
        simulation = Simulation(setting=setting, subjects=5_000)
        sample = simulation.chunk()
        rows = sample.observations().to_pandas()
        fpca = SparseDepth(alpha=0.3).fit(rows)._model.fpca
        offsets = offsets_of(sample.observed.sum(axis=1))
        data = Observations(sample.ids, offsets, rows["time"].to_numpy(), rows["value"].to_numpy())
        given = fpca.read(data).working, fpca.replicates, fpca.design.basis
        with one_blas_thread():
            for fast, slow in zip(
                blup.predict(*given), blup.predict_reference(*given), strict=True
            ):
                require(
                    np.allclose(fast, slow, rtol=1e-8, atol=1e-12), "kernel and reference agree"
                )
            numba = best_of(partial(blup.predict, *given)) / len(data) * 1e6
            numpy = best_of(partial(blup.predict_reference, *given), 1) / len(data) * 1e6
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
