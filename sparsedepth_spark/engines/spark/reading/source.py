"""A DataFrame's rows as Arrow tables in tasks of bounded size. Grouping is the one shuffle."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from inspect import signature
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import (
    ArrayType,
    DateType,
    MapType,
    StructType,
    TimestampNTZType,
    TimestampType,
)

from ....errors import InputError
from ....io.columns.layout import Layout, find_layout
from ....io.files import ArrowFiles
from ....settings import Settings
from ...base import Blocks, Source
from .. import direct
from ..blocks import ROWS, SparkBlocks
from ..cluster import Cluster
from ..failures import first_line
from ..inputs import Input, unreadable

PARTITION_OBSERVATIONS = 1_000_000
# Later releases of PySpark ask for the zone that the earlier ones take for granted.
_ZONE: dict[str, Any] = dict.fromkeys(
    {"timezone"} & signature(to_arrow_schema).parameters.keys(), "UTC"
)
_TABLE_BYTES = 12 << 20
_MOST_BROADCAST = 500_000  # ids
_HISTORY = 30  # rows for each new one, as a guess


def from_input(cluster: Cluster, given: Input, settings: Settings, valued: bool = True) -> Source:
    layout = find_layout(given.names, settings, given.delimiter, valued)
    frame = _select(given, layout, settings)
    for role in ("id", *layout.by, *{"label", "measure"} & layout.positions.keys()):
        if isinstance(frame.schema[role].dataType, ArrayType | MapType | StructType):
            raise InputError(f"the column {layout.labels[role]!r} must hold single values")
    whole = settings.where is None
    with unreadable(settings):
        files = direct.footers(cluster, given.frame) if given.is_parquet and whole else None
        known = sum(file.rows for file in files) if files else given.rows
        rows = known if known is not None and whole else frame.count()

    def grouped() -> Blocks[pa.Table]:
        observations = rows * layout.values_a_row
        if settings.layout == "array" and isinstance(frame.schema["value"].dataType, ArrayType):
            observations = max(rows, frame.agg(sql.sum(sql.size("value"))).collect()[0][0] or 0)
        return by_subject(frame, observations)

    def by_subject(rows: DataFrame, observations: int) -> Blocks[pa.Table]:
        parts = settings.partitions or cluster.partitions_for(observations, PARTITION_OBSERVATIONS)
        # Rows without an id are only counted, and are scattered lest they all meet in one task.
        scatter = sql.when(sql.col("id").isNull(), sql.hash(*rows.columns))
        return SparkBlocks(
            cluster, rows.repartition(parts, "id", scatter), parts, _whole, ROWS, exact=True
        )

    def of_subjects(named: Any, count: int) -> Blocks[pa.Table]:
        new = named.to_frame(schema_of(frame.select("id"))).toDF("new")
        new = sql.broadcast(new) if count <= _MOST_BROADCAST else new
        chosen = frame.join(new, sql.col("id").eqNullSafe(sql.col("new")), "left_semi")
        return by_subject(chosen, min(rows, _HISTORY * count))

    def ungrouped(*needed: str) -> Blocks[pa.Table]:
        if needed:
            tasks = cluster.parallelism + rows // 100_000
            return SparkBlocks(cluster, frame.select(*needed), tasks, _bounded, ROWS)
        if (
            files
            and not (settings.partitions or layout.by)
            and (tables := direct.read(cluster, files, layout))
        ):
            return tables
        if settings.partitions and not layout.by:
            # Sorted, or a retry would form other blocks from the order in which rows were fetched.
            ordered = frame.repartition(settings.partitions, "id").sortWithinPartitions("id")
            return SparkBlocks(cluster, ordered, settings.partitions, _bounded, ROWS)
        return SparkBlocks(cluster, frame, cluster.parallelism + rows // 100_000, _bounded, ROWS)

    def file_of(role: str, cell: str) -> str | None:
        if given.named is None:
            return None
        named = given.named.toDF(*(f"c{index}" for index in range(len(given.names))), "file")
        holding = named.where(
            sql.trim(sql.col(f"c{layout.positions[role]}").cast("string")) == cell
        )
        return next((row[0] for row in holding.select("file").take(1)), None)

    try:
        schema = schema_of(frame)
    except TypeError as error:
        raise InputError(f"a column's type cannot be read: {first_line(error)}") from None
    is_zoned = "time" in schema.names and getattr(schema.field("time").type, "tz", None)
    zone = (
        _stored_zone(given.frame, layout.labels["time"]) if is_zoned and given.is_parquet else None
    )
    zone = given.zones[layout.positions["time"]] if is_zoned and given.zones else zone
    about = schema, given.warnings, file_of, of_subjects, zone
    is_shown = any(isinstance(column.dataType, TimestampType) for column in frame.schema)
    shown_in = cluster.spark.conf.get("spark.sql.session.timeZone") if is_shown else None
    return Source(layout, rows, grouped, ungrouped, *about, _by_stretch(cluster, frame), shown_in)


def _by_stretch(cluster: Cluster, frame: DataFrame) -> Callable[[float, int], pa.Table] | None:
    """For dates and timestamps, which then need not pass through Python."""
    kind = frame.schema["time"].dataType if "time" in frame.columns else None
    if not isinstance(kind, DateType | TimestampType | TimestampNTZType):
        return None

    def counted(days: float, most: int) -> pa.Table:
        since = sql.col("time") - sql.lit("1970-01-01").cast(kind)
        unit = 1 if isinstance(kind, DateType) else 86_400
        stretches = frame.groupBy(sql.floor(since.cast("long") / (days * unit)).alias("stretch"))
        by_stretch = stretches.agg(sql.max("time").alias("time"), sql.count("*").alias("rows"))
        return gather(cluster, by_stretch.orderBy(sql.desc("stretch")).limit(most))

    return counted


def _stored_zone(frame: DataFrame, name: str) -> str | None:
    """Spark drops the zone that Arrow wrote into a Parquet file. This reads one file's footer, if
    the driver can reach it."""
    try:
        place = ArrowFiles.at(min(frame.inputFiles()))
        return getattr(
            pq.read_schema(place.path, filesystem=place.system).field(name).type, "tz", None
        )
    except (InputError, pa.ArrowException, OSError, KeyError, ValueError):
        return None


def schema_of(frame: DataFrame) -> pa.Schema:
    return to_arrow_schema(frame.schema, **_ZONE)


def scan(cluster: Cluster, frame: DataFrame) -> Blocks[pa.Table]:
    """Spark's UDFs would read the columns' names as SQL, so they get them by position."""
    names = frame.columns
    numbered = frame.toDF(*(f"c{index}" for index in range(len(names))))
    tables = SparkBlocks[pa.Table](cluster, numbered, cluster.parallelism, _bounded, ROWS)
    return tables.map(lambda table: table.rename_columns(names))


def gather(cluster: Cluster, frame: DataFrame) -> pa.Table:
    """`toPandas` would put timestamps in the session's zone, and drop the zone."""
    if hasattr(type(frame), "toArrow"):  # from Spark 4
        return frame.toArrow()
    return pa.concat_tables(scan(cluster, frame).collect() or [schema_of(frame).empty_table()])


def _select(given: Input, layout: Layout, settings: Settings) -> DataFrame:
    """Columns are taken by position, so that no character in a name is ever read as SQL."""
    frame = given.frame
    if settings.where is not None:
        try:
            frame = frame.toDF(*given.names).where(settings.where)
            frame.schema  # noqa: B018  (Spark Connect analyses a plan only when asked)
        except AnalysisException as error:
            raise InputError(f"--where is not valid here: {first_line(error)}") from None
    frame = frame.toDF(*(f"c{index}" for index in range(len(given.names))))
    return frame.select(*(sql.col(f"c{i}").alias(role) for role, i in layout.positions.items()))


def _whole(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    if collected := [batch for batch in batches if len(batch)]:
        yield pa.Table.from_batches(collected)


def _bounded(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    collected: list[pa.RecordBatch] = []
    for batch in batches:
        collected.append(batch)
        if sum(batch.nbytes for batch in collected) > _TABLE_BYTES:
            yield pa.Table.from_batches(collected)
            collected = []
    yield from _whole(iter(collected))
