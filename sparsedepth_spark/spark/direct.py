"""Parquet read and written by the Python workers themselves, where they share the driver's disk.

Spark moves a list between Parquet and Python one element at a time, about ten times slower than
pyarrow does. On a cluster that is the price of its file systems and commit protocol. Under a local
master, with a local path, neither is needed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import TaskContext
from pyspark.sql import DataFrame

from ..engine import Blocks
from ..errors import InputError
from ..io.files import ArrowFiles
from ..io.layout import Layout
from ..io.local import write_parquet
from .blocks import SparkBlocks
from .session import is_classic

if TYPE_CHECKING:
    from .engine import SparkEngine

SWITCH = "spark.sparsedepth.directParquet"  # "false" leaves all Parquet to Spark
_TASK_BYTES = 128 << 20


def _reachable(engine: SparkEngine, path: str) -> ArrowFiles | None:
    spark = engine.spark
    if not is_classic(spark) or spark.conf.get(SWITCH, "true") == "false":
        return None
    if not re.fullmatch(r"local(\[.*\])?", spark.sparkContext.master or ""):
        return None
    place = engine.files(path)
    return place if isinstance(place, ArrowFiles) and place.is_local else None


def write(engine: SparkEngine, tables: SparkBlocks[pa.Table], schema: pa.Schema, path: str) -> bool:
    """A file for each partition; a retry writes the same file again. False if Spark must write."""
    folder = _reachable(engine, path)
    if folder is None:
        return False

    def own(items: Iterator[pa.Table]) -> Iterator[int]:
        context = TaskContext.get()
        assert context is not None
        yield write_parquet(items, schema, folder, context.partitionId())

    folder.make()
    tables.then(own).sum()
    return True


def read(engine: SparkEngine, frame: DataFrame, layout: Layout) -> Blocks[pa.Table] | None:
    """The layout's columns of a plain read of Parquet files. None if Spark must read them."""
    listed = sorted(frame.inputFiles())
    if not listed or _reachable(engine, listed[0]) is None:
        return None
    columns, groups, size = list(layout.labels.values()), [], 0
    for path in (ArrowFiles.at(uri).path for uri in listed):
        try:
            stored = pq.ParquetFile(path)
        except (pa.ArrowException, OSError):
            return None
        if not set(columns) <= set(stored.schema_arrow.names):  # as with a partition column
            return None
        groups += [(path, index) for index in range(stored.num_row_groups)]
        size += sum(
            stored.metadata.row_group(i).total_byte_size for i in range(stored.num_row_groups)
        )

    def own(share: list[tuple[str, int]]) -> Iterator[pa.Table]:
        for path, index in share:
            try:
                stored = pq.ParquetFile(path, coerce_int96_timestamp_unit="us")
                for rows in stored.iter_batches(20_000, [index], columns, use_threads=False):
                    yield pa.table({role: rows[label] for role, label in layout.labels.items()})
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"cannot read {path} as Parquet: {error}") from None

    tasks = min(len(groups), engine.partitions_for(size, _TASK_BYTES))
    return engine.spread([groups[task::tasks] for task in range(tasks)]).flat_map(own)
