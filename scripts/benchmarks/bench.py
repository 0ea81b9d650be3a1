"""What the measurements share: the workload, and the jobs on it."""

import json
import shutil
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from . import baselines
from .measure import PROPERTIES, ROOT, Deployed, Measured, sparsedepth, submitted


def require(holds: Any, claim: str) -> None:
    if not holds:
        raise SystemExit(f"the answers disagree; it is not true that {claim}")


def by_id(path: Path) -> pd.DataFrame:
    return pd.read_parquet(path).sort_values("id", ignore_index=True)


@dataclass
class Bench:
    work: Path
    subjects: int
    patience: float
    rounds: int
    against: str = "HEAD"  # a git revision
    done: dict[str, Measured] = field(default_factory=dict)
    peaks: dict[str, Measured] = field(default_factory=dict)  # of the last submitted under a name
    floors: dict[Path, str] = field(default_factory=dict)  # the faster one for each input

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

    def submit(
        self,
        name: str,
        *flags: object,
        source: Path | None = None,
        log: Path | None = None,
        verb: str = "run",
        properties: Path = PROPERTIES,
        deployed: Deployed | None = None,
        root: Path = ROOT,
    ) -> tuple[float, dict[str, float]]:
        """The seconds of a job by spark-submit, afresh each time, and those of its stages."""
        shutil.rmtree(self.work / name, ignore_errors=True)
        places = "--input", source or self.data(self.subjects), "--output", self.work / name
        if root != ROOT:
            deployed = Deployed(
                Path(sys.executable), None, dict.fromkeys(("PYTHONPATH", "PWD"), str(root))
            )
        measured = submitted(
            root / "jobs" / f"{verb}.py",
            *places,
            *flags,
            log=log,
            properties=properties,
            deployed=deployed,
        )
        self.peaks[name] = measured
        return measured.seconds, self.record(name)["timings"]

    def floor(self, source: Path, subjects: int) -> float:
        """Its seconds by the faster of two ways to write it, which the first call finds."""
        seconds = {}
        for way in [self.floors[source]] if source in self.floors else ("floor_arrow", "floor_sql"):
            seconds[way] = submitted(Path(baselines.__file__), way, source, self.work / way).seconds
            require(ds.dataset(self.work / way).count_rows() == subjects, "the floor wrote all")
            shutil.rmtree(self.work / way)
        self.floors[source] = min(seconds, key=seconds.__getitem__)
        return seconds[self.floors[source]]

    def record(self, name: str) -> dict[str, Any]:
        return json.loads((self.work / name / "run.json").read_text())

    def gap(self, first: str, second: str) -> float:
        one, other = (by_id(self.work / name / "depth") for name in (first, second))
        require(one["id"].equals(other["id"]), f"{first} and {second} have the same subjects")
        return float((one[["mbd", "depth"]] - other[["mbd", "depth"]]).abs().to_numpy().max())

    def stages(self, name: str) -> str:
        return stages([self.record(name)["timings"]])


def stages(timings: Iterable[dict[str, float]]) -> str:
    means = pd.DataFrame(list(timings)).mean()
    return "  stages: " + ", ".join(f"{stage} {time:.1f}" for stage, time in means.items())
