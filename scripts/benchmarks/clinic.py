"""Whole jobs on a table like a clinic's, which takes the path that real tables take. All run by
spark-submit, with Spark's own Parquet."""

import shutil
import subprocess
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from llvmlite.binding import get_host_cpu_name

from .bench import Bench, require
from .jobs import against_plain
from .measure import ROOT, Deployed
from .samples.unusual import clinic_like

_COVARIATES = "age", "weight", "dose", "sex", "site"
_GRID = "--grid-size", 75
_AT_ONCE = 1_000_000  # subjects that are drawn, and whose rows are mixed


def clinic_rows(bench: Bench, subjects: int) -> Path:
    """In random order. 2% of the subjects have a row that was `loaded` on day 1."""
    if (path := bench.work / f"clinic-{subjects}").exists():
        return path
    path.mkdir()
    for seed, first in enumerate(range(0, subjects, _AT_ONCE)):
        size, random = min(_AT_ONCE, subjects - first), np.random.default_rng(seed)
        rows = clinic_like(size, seed).drop(columns="planted")
        ids = rows["id"].to_numpy()
        rows[list(_COVARIATES[:3])] = random.normal(size=(size, 3))[ids]
        rows["sex"] = pd.Categorical.from_codes(ids % 2, list("FM"))
        rows["site"] = pd.Categorical.from_codes(ids % 7, list("abcdefg"))
        last = rows["time"] == rows.groupby("id")["time"].transform("max")
        rows = rows.assign(loaded=1 * (last & (ids % 50 == 0)), id=first + ids)
        for number, part in enumerate(np.array_split(random.permutation(len(rows)), 4)):
            rows.iloc[part].to_parquet(path / f"{seed}-{number}.parquet", index=False)
    return path


def _peaks(bench: Bench, name: str) -> str:
    own = bench.peaks[name]
    return f"driver {own.driver_mb:.0f} MB, largest worker {own.worker_mb:.0f} MB"


def _against_floor(
    bench: Bench, subjects: int, jobs: dict[str, tuple[str, tuple[object, ...]]]
) -> Iterator[str]:
    """A shared machine's speed drifts, so the floor is taken before and after each round."""
    source = clinic_rows(bench, subjects)
    floors, measured = [bench.floor(source, subjects)], defaultdict(list)
    for _ in range(bench.rounds):
        for name, (verb, flags) in jobs.items():
            measured[name].append(bench.submit(name, *flags, source=source, verb=verb))
        floors.append(bench.floor(source, subjects))
    yield from against_plain(floors, measured, "the floor")
    yield from (f"{name}: {_peaks(bench, name)}" for name in jobs)


def clinic(bench: Bench) -> Iterator[str]:
    """`run` and `score`, against the floor."""
    jobs = {"run": ("run", _GRID), "score": ("score", ("--model", bench.work / "run"))}
    lines = list(_against_floor(bench, bench.subjects, dict(jobs)))
    bound = bench.record("score")["ranks"]["error_bound"]
    require(bench.gap("run", "score") <= bound, "the fitted subjects score as they ranked")
    yield from lines


def additions(bench: Bench) -> Iterator[str]:
    """`run`, `run` with five covariates, and `score --since`, against the floor."""
    since = "--model", bench.work / "run", "--since", 1, "--arrival-col", "loaded"
    jobs = {"run": _GRID, "covariates": (*_GRID, "--covariates", *_COVARIATES)}
    runs = {name: ("run", flags) for name, flags in jobs.items()}
    lines = list(_against_floor(bench, bench.subjects, {**runs, "since": ("score", since)}))
    monitored = bench.record("since")["alerts"]["subjects"]
    require(monitored == bench.subjects // 50, "all who have a new row are monitored")
    yield from lines


def scale(bench: Bench) -> Iterator[str]:
    """`run` on four times the subjects, with exact and sketched ranks, against the floor."""
    subjects = 4 * bench.subjects
    if way := bench.floors.get(bench.work / f"clinic-{bench.subjects}"):
        bench.floors[clinic_rows(bench, subjects)] = way
    sketched = *_GRID, "--ranks", "sketch"
    jobs = {"scale": ("run", _GRID), "sketch": ("run", sketched)}
    lines = list(_against_floor(bench, subjects, dict(jobs)))
    bound = bench.record("sketch")["ranks"]["error_bound"]
    require(bench.gap("scale", "sketch") <= bound, "the sketch is within its bound")
    written = pd.read_parquet(bench.work / "scale" / "depth", columns=["mbd", "depth", "rank"])
    require(len(written) == subjects, "all subjects were ranked")
    # The ranks at each grid point are 1 to n, which fixes the mean MBD. Twins move it far less.
    require(abs(written["mbd"].mean() - (subjects + 4) / (3 * subjects)) < 1e-11, "ranks are exact")
    order = written["depth"].rank(method="min", ascending=False)
    require(written["rank"].eq(order).all(), "rank orders depth")
    for name in jobs:
        shutil.rmtree(bench.work / name)
    yield from lines


def _new_environment(folder: Path) -> Path:
    """A Python that finds this one's libraries, but not this checkout."""
    subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
    (site,) = folder.glob("lib/*/site-packages")
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "bin" / "python"


def fresh(bench: Bench) -> Iterator[str]:
    """`run` from the wheel and from the archive with no cache, against kernels compiled here."""
    source, dist = clinic_rows(bench, bench.subjects), bench.work / "dist"
    subprocess.run([ROOT / "scripts" / "package", dist], check=True, capture_output=True)
    own = {"NUMBA_CPU_NAME": get_host_cpu_name(), "NUMBA_CACHE_DIR": str(bench.work / "warm-cache")}
    warm, measured = Deployed(Path(sys.executable), None, own), defaultdict(list)
    measured["compiling"].append(bench.submit("warm", *_GRID, source=source, deployed=warm))
    plain = []
    for _ in range(bench.rounds):
        for name in ("wheel", "archive"):
            python, cache = _new_environment(bench.work / "environment"), bench.work / "no-cache"
            if name == "wheel":
                pip = str(python), "-m", "pip", "install", "--no-deps", "--ignore-installed"
                subprocess.run([*pip, *dist.glob("*.whl")], check=True, capture_output=True)
            archive = dist / "sparsedepth_spark.zip" if name == "archive" else None
            variables = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(cache))
            deployed = Deployed(python, archive, variables | {"PYTHONPATH": ""})
            measured[name].append(bench.submit(name, *_GRID, source=source, deployed=deployed))
            require(not any(cache.rglob("*.nbc")), "nothing was compiled")
            require(bench.gap(name, "warm") == 0, "shipped kernels give the same depths")
            if name == "wheel":  # between the two
                plain.append(bench.submit("warm", *_GRID, source=source, deployed=warm)[0])
    yield from against_plain(plain, measured, "warm")
