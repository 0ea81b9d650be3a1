"""What Spark's event log says of a job: its Spark jobs, and how well it used its cores."""

import json
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    jobs: int
    serial_seconds: float  # from the first job to the last, with no task running or only one


def logging_to(folder: Path) -> dict[str, str]:
    folder.mkdir(parents=True)
    settings = {"enabled": "true", "dir": folder.as_uri(), "compress": "false"}
    return {f"spark.eventLog.{name}": value for name, value in settings.items()}


def usage(folder: Path) -> Usage:
    files = [path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".")]
    events = [json.loads(line) for path in files for line in path.read_text().splitlines()]
    starts = [e["Submission Time"] for e in events if e["Event"] == "SparkListenerJobStart"]
    tasks = [e["Task Info"] for e in events if e["Event"] == "SparkListenerTaskEnd"]
    changes = [(t["Launch Time"], 1) for t in tasks] + [(t["Finish Time"], -1) for t in tasks]
    running, serial, last = 0, 0, min(starts)
    for time, change in sorted(changes):
        serial += (time - last) * (running < 2)
        running, last = running + change, time
    return Usage(len(starts), serial / 1000)
