"""Which engine a job gets under `--engine auto`."""

import os
import re
import sys
from itertools import accumulate
from pathlib import Path

from ..io import table_formats
from ..io.files import ArrowFiles
from ..settings import Settings

SMALL = 16 << 20  # bytes of input, as it is stored
_OF_SUBMITTED = "PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION"
_ONLY_ON_SPARK = (
    *("input_table", "where", "depth_table", "curves_table", "alerts_table"),
    *("scratch", "partitions"),
)


def engine_for(settings: Settings) -> str:
    """`memory` for a small local file, unless Spark is at hand or something needs it."""
    if settings.engine != "auto":
        return settings.engine
    places = settings.input, settings.output, settings.model, *(settings.previous or ())
    needs_spark = (
        any(getattr(settings, name) is not None for name in _ONLY_ON_SPARK)
        or settings.input_format not in (None, "parquet", "csv")
        or any(is_remote(place) for place in places if place is not None)
    )
    if needs_spark or _is_spark_at_hand():
        return "spark"
    return "memory" if _is_small_and_plain(ArrowFiles.at(str(settings.input))) else "spark"


def is_remote(place: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", place)) and not place.startswith("file:")


def _is_spark_at_hand() -> bool:
    """The job was submitted, or its program has a session. Importing PySpark would take a
    second."""
    if any(name in os.environ for name in _OF_SUBMITTED):
        return True
    if "pyspark" not in sys.modules:
        return False
    from .spark.session import existing

    return existing() is not None


def _is_small_and_plain(place: ArrowFiles) -> bool:
    """A large folder is listed only until it is known to be large."""
    if table_formats.format_at(str(place), table_formats.probe_by(ArrowFiles.at)):
        return False
    path = Path(place.path)
    files = path.rglob("*") if path.is_dir() else [path]
    sizes = (file.stat().st_size for file in files if file.is_file())
    return all(total <= SMALL for total in accumulate(sizes))
