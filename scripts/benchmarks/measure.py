"""Timing a whole process, with the peak memory of its Python parts."""

import contextlib
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import psutil

from . import events

ROOT = Path(__file__).parents[2]
PROPERTIES = ROOT / "conf" / "laptop.properties"


@dataclass(frozen=True)
class Measured:
    seconds: float
    driver_mb: float
    worker_mb: float  # the largest Python worker


class Deployed(NamedTuple):
    """Where a job finds the package, if not in this checkout."""

    python: Path
    archive: Path | None
    variables: dict[str, str]


def python(
    *arguments: object, environment: dict[str, str] | None = None, limit: float = math.inf
) -> Measured:
    return measured([sys.executable, *map(str, arguments)], environment, limit)


def submitted(
    script: Path,
    *arguments: object,
    log: Path | None = None,
    properties: Path = PROPERTIES,
    deployed: Deployed | None = None,
) -> Measured:
    """By spark-submit, with Spark's own Parquet as on a cluster. `log` takes Spark's events."""
    settings = {"spark.sparsedepth.directParquet": "false"} | (
        events.logging_to(log) if log else {}
    )
    interpreter, archive, variables = deployed or Deployed(Path(sys.executable), None, {})
    command = [
        Path(sys.executable).with_name("spark-submit"),
        *("--properties-file", properties),
        *(word for pair in settings.items() for word in ("--conf", "=".join(pair))),
        *(("--py-files", archive) if archive else ()),
        *(script, *arguments),
    ]
    pythons = dict.fromkeys(("PYSPARK_PYTHON", "PYSPARK_DRIVER_PYTHON"), str(interpreter))
    return measured(list(map(str, command)), pythons | {"SPARK_LOCAL_IP": "127.0.0.1"} | variables)


def measured(
    command: list[str], environment: dict[str, str] | None, limit: float = math.inf
) -> Measured:
    """Run the command, and stop the benchmark if it fails.

    A process that passes `limit` seconds is killed, and its time is infinite.
    """
    peaks: dict[int, float] = {}
    given = environment or {}  # Spark's workers import from the folder that it starts in
    os.sync()  # or this process would pay for writing out the last one's files
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=log, stderr=log, env=os.environ | given, cwd=given.get("PWD")
        )
        while True:
            try:
                process.wait(0.5)
                break
            except subprocess.TimeoutExpired:
                _note_peaks(process.pid, peaks)
            if time.perf_counter() - start > limit:
                process.kill()
                process.wait()
                return Measured(math.inf, 0, 0)
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"{' '.join(command)} failed:\n{log.read()[-4000:]}")
    # Under spark-submit the driver is not the process itself, but the first Python to start.
    return Measured(seconds, peaks.pop(next(iter(peaks), 0), 0), max(peaks.values(), default=0))


def _note_peaks(pid: int, peaks: dict[int, float]) -> None:
    with contextlib.suppress(psutil.Error, OSError):
        driver = psutil.Process(pid)
        for process in (driver, *driver.children(recursive=True)):
            if process.name().startswith("python") and "find_spark_home" not in str(
                process.cmdline()
            ):
                peaks[process.pid] = max(peaks.get(process.pid, 0), _peak_bytes(process) / 2**20)


def _peak_bytes(process: psutil.Process) -> int:
    """Linux keeps the high-water mark, so no peak between two looks is missed."""
    if sys.platform == "linux":
        with open(f"/proc/{process.pid}/status") as status:
            for line in status:
                if line.startswith("VmHWM"):
                    return int(line.split()[1]) * 1024
    return process.memory_info().rss


def sparsedepth(*arguments: object, **environment: str) -> Measured:
    return python("-m", "sparsedepth_spark", *arguments, environment=environment)


def baseline(name: str, source: object, output: object, limit: float = math.inf) -> Measured:
    return python("-m", "benchmarks.baselines", name, source, output, limit=limit)
