"""Files that Spark fetches and Python parses.

Spark's CSV reader knows no title lines or Windows code pages, and would not read a file exactly as
the memory engine does. Its Parquet reader refuses the nanosecond timestamps that pandas writes.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from ....errors import InputError
from ....io import delimited, foreign
from ....io.delimited import Dialect
from ....io.headers import HEAD_ROWS
from ....settings import Settings
from ...base import Partial
from ..blocks import ROWS, SparkBlocks, for_spark
from ..cluster import Cluster
from ..inputs import Input, literal

SPLIT_BYTES = 32 << 20  # a larger CSV file is split among tasks, by lines
_LARGEST_FILE = 2**31 - 1  # that Spark hands over whole
_FILE_COLUMNS = ("path", "modificationTime", "length", "content")


@dataclass(frozen=True)
class _Counted:
    rows: int = 0
    headers: int = 0
    warnings: frozenset[str] = frozenset()

    def __add__(self, other: _Counted) -> _Counted:
        return _Counted(
            self.rows + other.rows, self.headers + other.headers, self.warnings | other.warnings
        )


# From a file's bytes, or some lines of it, and its name.
Parser = Callable[[bytes, str], tuple[pa.Table, _Counted]]


def head(cluster: Cluster, path: str, count: int = HEAD_ROWS) -> bytes:
    """A file's first lines, decompressed but not decoded."""
    lines = cluster.read.text(literal(path)).limit(count)
    return b"\n".join(
        bytes(row[0])
        for row in lines.select(
            sql.substring(sql.col("value").cast("binary"), 1, delimited.LONGEST_LINE + 9)
        ).collect()
    )


def read_csv(cluster: Cluster, path: str, files: DataFrame, settings: Settings) -> Input:
    first, count, largest, total = _sizes(files)
    name = first.removeprefix("file:")
    wanted = 32 << 20  # bytes, which hold a text file's header
    if largest > min(SPLIT_BYTES, wanted):
        if kind := foreign.kind_of(head(cluster, first, 1)):
            foreign.check_size(kind, largest, name if count == 1 else f"a file of {settings.input}")
            wanted = largest
        elif json.detect_encoding(start := head(cluster, first)).startswith("utf-8"):
            dialect = delimited.dialect_of(start, name, settings)
            lines = cluster.load("text", path, all_text=True)
            pieces = lines.toDF("content", *lines.columns[1:]).withColumn(
                "content", sql.col("content").cast("binary")
            )
            parser = _line_parser(dialect, settings)
            given, counted = _parse(
                cluster, pieces, parser, _text_schema(dialect), dialect.names, total, settings
            )
            if counted.headers < count:
                raise InputError(
                    f"the files of {settings.input} are large, and must all have one header"
                )
            return given._replace(delimiter=dialect.delimiter)
    _check_size(largest, "UTF-16 text", settings)
    dialect = delimited.dialect_of(_part_of(cluster, first, 1, wanted), name, settings)

    def parse(content: bytes, name: str) -> tuple[pa.Table, _Counted]:
        parsed = delimited.read(content, name, settings)
        return delimited.conform(parsed, dialect.names, name), _Counted(
            warnings=frozenset(parsed.warnings)
        )

    given, _ = _parse(cluster, files, parse, _text_schema(dialect), dialect.names, total, settings)
    return given._replace(delimiter=dialect.delimiter)


def read_parquet(cluster: Cluster, files: DataFrame, settings: Settings) -> Input:
    first, _, largest, total = _sizes(files)
    _check_size(largest, "Parquet with nanosecond timestamps", settings)
    # The footer alone gives the schema.
    stored = pq.read_schema(pa.BufferReader(_part_of(cluster, first, -(8 << 20), 8 << 20)))
    schema = pa.schema([(f"c{i}", for_spark(field.type)) for i, field in enumerate(stored)])
    names = tuple(stored.names)

    def parse(content: bytes, name: str) -> tuple[pa.Table, _Counted]:
        try:
            table = pq.ParquetFile(pa.BufferReader(content)).read(list(names))
            return table.rename_columns(schema.names).cast(schema, safe=False), _Counted()
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"cannot read {name} as Parquet: {error}") from None

    zones = [getattr(kind, "tz", None) for kind in stored.types]
    return _parse(cluster, files, parse, schema, names, total, settings)[0]._replace(zones=zones)


def _sizes(files: DataFrame) -> tuple[str, int, int, int]:
    """The first file, the number of files, and the largest and total size."""
    totals = sql.min("path"), sql.count("path"), sql.max("length"), sql.sum("length")
    first, count, largest, total = files.where(sql.col("length") > 0).agg(*totals).collect()[0]
    if not count:
        raise InputError("the input is empty")
    return first, count, largest, total


def _check_size(largest: int, kind: str, settings: Settings) -> None:
    if largest > _LARGEST_FILE:
        raise InputError(f"{settings.input} is {kind}, which is read in files of at most 2 GB")


def _part_of(cluster: Cluster, path: str, start: int, size: int) -> bytes:
    """Some bytes of one file, opened alone: a filter on the path would have Spark read them all."""
    file = cluster.read.format("binaryFile").load(literal(path))
    return bytes(file.select(sql.substring("content", start, size)).collect()[0][0])


def _text_schema(dialect: Dialect) -> pa.Schema:
    return pa.schema([(f"c{index}", pa.string()) for index in range(len(dialect.names))])


def _line_parser(dialect: Dialect, settings: Settings) -> Parser:
    def parse(content: bytes, name: str) -> tuple[pa.Table, _Counted]:
        text, warnings = delimited.decode(content, name, settings)
        lines = text.replace("\ufeff", "").split("\n")
        preamble = set(dialect.preamble)
        data = "\n".join(line for line in lines if line not in preamble)
        counted = _Counted(0, lines.count(dialect.preamble[-1]), frozenset(warnings))
        return delimited.parse(data, dialect, name), counted

    return parse


def _parse(
    cluster: Cluster,
    pieces: DataFrame,
    parser: Parser,
    schema: pa.Schema,
    names: tuple[str, ...],
    size: int,
    settings: Settings,
) -> tuple[Input, _Counted]:
    """Parse whole files (they have a `path`) or lines, keeping their partition columns."""
    keys = [name for name in pieces.columns if name not in _FILE_COLUMNS and name not in names]
    whole = "path" in pieces.columns
    label = sql.col("path") if whole else sql.lit(settings.input)
    partition = [
        pieces["`" + key.replace("`", "``") + "`"].cast("string").alias(f"k{i}")
        for i, key in enumerate(keys)
    ]
    pieces = pieces.select("content", label.alias("name"), *partition)
    for name in (*(f"k{index}" for index in range(len(keys))), "file"):
        schema = schema.append(pa.field(name, pa.string()))

    def parse(batch: pa.RecordBatch) -> Iterator[pa.Table | Partial]:
        runs: dict[tuple[str | None, ...], list[bytes]] = {}
        for content, *place in zip(*(column.to_pylist() for column in batch.columns), strict=True):
            if content:
                runs.setdefault(tuple(place), []).append(content)
        for (name, *values), contents in runs.items():
            table, counted = parser(b"\n".join(contents), str(name).removeprefix("file:"))
            yield Partial(counted + _Counted(len(table)))
            values.append(str(name).rpartition("/")[2] if whole else None)
            constants = [pa.repeat(pa.scalar(value, pa.string()), len(table)) for value in values]
            table = pa.table([*table.columns, *constants], schema=schema)
            for start in range(0, len(table), 200_000):  # `take` copies; a slice would pickle whole
                yield table.take(pa.array(range(start, min(start + 200_000, len(table)))))

    parts = max(cluster.parallelism, 1 + size // (128 << 20))
    batches = SparkBlocks[pa.RecordBatch](cluster, pieces, parts, None, ROWS)
    parsed, counted = batches.flat_map(parse).keep()
    frame = parsed.to_frame(schema)
    warnings = tuple(sorted(counted.warnings))
    return Input(
        frame.drop("file"), [*names, *keys], None, counted.rows, warnings, named=frame
    ), counted
