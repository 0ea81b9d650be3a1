"""Parquet read and written by the Python workers themselves, where they share the driver's disk.

Spark moves a list between Parquet and Python one element at a time, about ten times slower than
pyarrow does. On a cluster that is the price of its file systems and commit protocol. Under a local
master, with a local path, neither is needed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import TaskContext
from pyspark.sql import DataFrame

from ...errors import InputError
from ...io.columns.layout import Layout
from ...io.files import ArrowFiles
from ...io.local import write_parquet
from ..base import Blocks
from .blocks import SparkBlocks, spread
from .cluster import Cluster
from .properties import spark_property
from .session import is_classic

SWITCH = "spark.sparsedepth.directParquet"  # "false" leaves all Parquet to Spark
_TASK_BYTES = 128 << 20


class Footer(NamedTuple):
    path: str
    columns: frozenset[str]
    rows: int
    group_bytes: list[int]

    @staticmethod
    def at(path: str) -> Footer:
        with pq.ParquetFile(path) as file:
            about = file.metadata
            sizes = [about.row_group(i).total_byte_size for i in range(about.num_row_groups)]
            return Footer(path, frozenset(file.schema_arrow.names), about.num_rows, sizes)


def _reachable(cluster: Cluster, path: str) -> ArrowFiles | None:
    spark = cluster.spark
    if not is_classic(spark) or spark_property(spark, SWITCH) == "false":
        return None
    if not re.fullmatch(r"local(\[.*\])?", spark.sparkContext.master or ""):
        return None
    place = cluster.files(path)
    return place if isinstance(place, ArrowFiles) and place.is_local else None


def write(cluster: Cluster, tables: SparkBlocks[pa.Table], schema: pa.Schema, path: str) -> bool:
    """A file for each partition; a retry writes the same file again. False if Spark must write."""
    folder = _reachable(cluster, path)
    if folder is None:
        return False

    def write_part(items: Iterator[pa.Table]) -> Iterator[int]:
        context = TaskContext.get()
        assert context is not None
        yield write_parquet(items, schema, folder, context.partitionId())

    folder.make()
    tables.then(write_part).sum()
    return True


def footers(cluster: Cluster, frame: DataFrame) -> list[Footer] | None:
    """The footers of the files in a plain read of Parquet. None if only Spark can read them."""
    listed = sorted(frame.inputFiles())
    if not listed or _reachable(cluster, listed[0]) is None:
        return None
    try:
        return [Footer.at(ArrowFiles.at(uri).path) for uri in listed]
    except (pa.ArrowException, OSError):
        return None


def read(cluster: Cluster, files: list[Footer], layout: Layout) -> Blocks[pa.Table] | None:
    """The layout's columns. None if a file lacks one, as it does a partition column."""
    columns = list(dict.fromkeys(layout.labels.values()))
    if not all(file.columns.issuperset(columns) for file in files):
        return None
    groups = [(file.path, index) for file in files for index in range(len(file.group_bytes))]
    size = sum(sum(file.group_bytes) for file in files)

    def read_share(share: list[tuple[str, int]]) -> Iterator[pa.Table]:
        for path, index in share:
            try:
                stored = pq.ParquetFile(path, coerce_int96_timestamp_unit="us")
                for rows in stored.iter_batches(20_000, [index], columns, use_threads=False):
                    yield pa.table({role: rows[label] for role, label in layout.labels.items()})
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"cannot read {path} as Parquet: {error}") from None

    tasks = min(len(groups), cluster.partitions_for(size, _TASK_BYTES))
    return spread(cluster, [groups[task::tasks] for task in range(tasks)]).flat_map(read_share)
