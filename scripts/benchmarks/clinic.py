"""Whole jobs on a table like a clinic's, which takes the path that real tables take."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from . import baselines
from .bench import Bench, require, stages
from .measure import submitted
from .unusual_samples import clinic_like

_COVARIATES = "age", "weight", "dose", "sex", "site"


def clinic_rows(bench: Bench, subjects: int) -> Path:
    """In random order. 2% of the subjects have a row that was `loaded` on day 1."""
    if not (path := bench.work / f"clinic-{subjects}").exists():
        rows, random = clinic_like(subjects).drop(columns="planted"), np.random.default_rng(0)
        ids = rows["id"].to_numpy()
        rows[list(_COVARIATES[:3])] = random.normal(size=(subjects, 3))[ids]
        rows["sex"], rows["site"] = (
            np.array(["F", "M"])[ids % 2],
            np.array(list("abcdefg"))[ids % 7],
        )
        last = rows["time"] == rows.groupby("id")["time"].transform("max")
        rows["loaded"] = 1 * (last & (ids % 50 == 0))
        path.mkdir()
        for number, part in enumerate(np.array_split(random.permutation(len(rows)), 4)):
            rows.iloc[part].to_parquet(path / f"{number}.parquet", index=False)
    return path


def clinic(bench: Bench) -> Iterator[str]:
    """`run`, with five covariates, `score` and `score --since`: all by spark-submit."""
    source, grid = clinic_rows(bench, bench.subjects), ("--grid-size", 75)
    model = "--model", bench.work / "run"
    jobs: dict[str, tuple[str, tuple[object, ...]]] = {
        "run": ("run", grid),
        "covariates": ("run", (*grid, "--covariates", *_COVARIATES)),
        "score": ("score", model),
        "since": ("score", (*model, "--since", 1, "--arrival-col", "loaded")),
    }
    bench.submit("run", *grid, source=clinic_rows(bench, 5_000))  # which compiles the kernels
    for _ in range(bench.rounds):
        floor = submitted(Path(baselines.__file__), "floor_arrow", source, bench.work / "floor")
        shutil.rmtree(bench.work / "floor")
        yield f"the floor: {floor.seconds:.1f} s"
        for name, (verb, flags) in jobs.items():
            seconds, timings = bench.submit(name, *flags, source=source, verb=verb)
            peaks = bench.peaks[name]
            yield (
                f"{name}: {seconds:.1f} s, {seconds / floor.seconds:.2f} times the floor; driver "
                f"{peaks.driver_mb:.0f} MB, largest worker {peaks.worker_mb:.0f} MB"
            )
            yield stages([timings])
        bound = bench.record("score")["ranks"]["error_bound"]
        require(bench.gap("run", "score") <= bound, "the fitted subjects score as they ranked")
        monitored = bench.record("since")["alerts"]["subjects"]
        require(monitored == bench.subjects // 50, "all who have a new row are monitored")
