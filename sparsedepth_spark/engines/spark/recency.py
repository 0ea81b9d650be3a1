"""The subjects that have a new row, where Spark can tell them without Python.

The test of a row is then pushed down to the files or the table, and the others' history never
leaves the JVM. It must agree with `io.recency.new_rows`, which reads every other kind of column.
"""

from __future__ import annotations

from datetime import time, timedelta, timezone

from pyspark.sql import Column, DataFrame, types
from pyspark.sql import functions as sql

from ... import checks
from ...settings import Settings

MOST_NEW_ROWS = 500_000  # whose ids are broadcast


def _is_new(frame: DataFrame, settings: Settings) -> Column | None:
    role = "arrival" if "arrival" in frame.columns else "time"
    column, kind, since = sql.col(role), frame.schema[role].dataType, settings.since
    if not isinstance(since, str):
        is_plain = isinstance(kind, types.IntegralType | types.FloatType | types.DoubleType)
        if not is_plain or settings.date_order == "ymd":
            return None
        return (column >= sql.lit(since)) & ~sql.isnan(column)  # to Spark, NaN is the greatest
    if settings.timezone and isinstance(kind, types.TimestampNTZType):
        return None  # only its values tell whether they are dates
    zone = None if isinstance(kind, types.DateType) else settings.timezone
    start = checks.instant(since, zone).astimezone(timezone.utc)
    if isinstance(kind, types.DateType):
        spelled = (start.date() + timedelta(days=start.time() > time())).isoformat()
    elif isinstance(kind, types.TimestampType | types.TimestampNTZType):
        spelled = start.isoformat()  # a cast to the second ignores the zone
    else:
        return None
    return column >= sql.lit(spelled).cast(kind)


def of_new_subjects(frame: DataFrame, settings: Settings) -> tuple[DataFrame, int] | None:
    """All their rows, and the number of the new ones. None if Spark cannot tell which those are,
    or if there are none, too many to broadcast, or some with no id to join by."""
    if (is_new := _is_new(frame, settings)) is None:
        return None
    new = frame.where(is_new).select(sql.col("id").alias("new"))
    rows, named = new.agg(sql.count(sql.lit(1)), sql.count("new")).collect()[0]
    if not 0 < rows == named <= MOST_NEW_ROWS:
        return None
    return frame.join(sql.broadcast(new), sql.col("id") == sql.col("new"), "left_semi"), rows
