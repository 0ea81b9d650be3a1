"""What Spark's event log says of a job: its Spark jobs, and how well it used its cores."""

import json
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    jobs: int
    serial_seconds: float  # from reading the input to the end, with no task running or only one


def logging_to(folder: Path) -> dict[str, str]:
    folder.mkdir(parents=True)
    settings = {"enabled": "true", "dir": folder.as_uri(), "compress": "false"}
    return {f"spark.eventLog.{name}": value for name, value in settings.items()}


def usage(folder: Path) -> Usage:
    files = [path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".")]
    events = [json.loads(line) for path in files for line in path.read_text().splitlines()]
    jobs = [e for e in events if e["Event"] == "SparkListenerJobStart"]
    # Only a stage's jobs have a description. Workers are started before, while Spark itself starts.
    first = min(e["Submission Time"] for e in jobs if "spark.job.description" in e["Properties"])
    tasks = [e["Task Info"] for e in events if e["Event"] == "SparkListenerTaskEnd"]
    changes = [(t["Launch Time"], 1) for t in tasks] + [(t["Finish Time"], -1) for t in tasks]
    running, serial, last = 0, 0, first
    for time, change in sorted(changes):
        serial += max(time - last, 0) * (running < 2)
        running, last = running + change, max(time, last)
    return Usage(len(jobs), serial / 1000)
