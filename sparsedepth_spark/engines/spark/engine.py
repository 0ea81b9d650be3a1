"""The engine on a Spark session, which it never stops or reconfigures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import BinaryType, DataType

from ...io.columns import ids
from ...io.files import Files
from ...settings import Settings
from ..base import Blocks, Engine, Source, T
from . import blocks, catalog, direct
from .blocks import SparkBlocks
from .cluster import BULKY_ROWS, PARQUET_OPTIONS, Cluster
from .files import for_hadoop
from .inputs import Input
from .reading import opening, source
from .session import is_classic
from .table_names import qualified


class SparkEngine(Engine):
    name = "spark"
    task_bytes = 350e6

    def __init__(self, spark: SparkSession, scratch: str | None = None) -> None:
        self.spark = spark
        self.cluster = Cluster(spark, scratch)

    @property
    def parallelism(self) -> int:  # type: ignore[override]
        return self.cluster.parallelism

    def offer_scratch(self, folder: str) -> None:
        self.cluster.scratch = self.cluster.scratch or folder

    @contextmanager
    def labelling(self, stage: str) -> Iterator[None]:
        """The caller's own description is put back. Spark Connect has none to set."""
        try:
            context = self.spark.sparkContext if is_classic(self.spark) else None
            before = context and context.getLocalProperty("spark.job.description")
        except Exception:  # a shared cluster closes the context, each in its own way
            context = None
        if context is None:
            yield
            return
        context.setJobDescription(f"{before + ' / ' if before else ''}sparsedepth: {stage}")
        try:
            yield
        finally:
            context.setJobDescription(before)  # type: ignore[arg-type]

    def read(self, settings: Settings) -> Source:
        return source.from_input(self.cluster, opening.read(self.cluster, settings), settings)

    def distribute(self, table: pa.Table) -> DataFrame:
        """A table that is on the driver, as a DataFrame."""
        schema = pa.schema(
            [(f"c{i}", blocks.for_spark(t)) for i, t in enumerate(table.schema.types)]
        )
        cast = table.rename_columns(schema.names).cast(schema, safe=False)
        if int(self.spark.version.split(".")[0]) >= 4:
            frame = self.spark.createDataFrame(
                cast, blocks.struct_of(schema)
            )  # or zones are guessed
        else:
            frame = self.frame(self.spread([cast]), schema)
        return frame.toDF(*table.column_names)

    def gather(self, frame: DataFrame) -> pa.Table:
        return source.gather(self.cluster, frame)

    def adopt(self, frame: Any, settings: Settings, valued: bool = True) -> Source:
        distributed = self.distribute(frame) if isinstance(frame, pa.Table) else frame
        types = frame.schema.types if isinstance(frame, pa.Table) else ()
        given = Input(
            distributed, distributed.columns, zones=[getattr(kind, "tz", None) for kind in types]
        )
        return source.from_input(self.cluster, given, settings, valued)

    def spread(self, items: Sequence[T]) -> Blocks[T]:
        return blocks.spread(self.cluster, items)

    def close(self) -> None:
        self.cluster.close()

    def frame(self, tables: Blocks[pa.Table], schema: pa.Schema) -> DataFrame:
        assert isinstance(tables, SparkBlocks)
        return tables.to_frame(schema)

    def write(self, frame: DataFrame, path: str) -> None:
        bulky = any(
            isinstance(field.dataType, BinaryType) and field.name != "id" for field in frame.schema
        )
        frame.write.options(**PARQUET_OPTIONS, **(BULKY_ROWS if bulky else {})).parquet(
            for_hadoop(path)
        )

    def save(self, tables: Blocks[pa.Table], schema: pa.Schema, path: str) -> None:
        assert isinstance(tables, SparkBlocks)
        if not direct.write(self.cluster, tables, schema, path):
            self.write(self.frame(tables, schema), path)

    def open(self, path: str) -> DataFrame:
        return self.cluster.open(path)

    def changed(self, path: str) -> None:
        self.cluster.changed(path)

    def scan(self, frame: DataFrame) -> Blocks[pa.Table]:
        return source.scan(self.cluster, frame)

    def within(self, frame: DataFrame, group: pa.Table) -> DataFrame:
        names = frame.columns
        width = group.num_columns
        frame = frame.toDF(*(f"c{index}" for index in range(len(names))))
        for field, column in zip(frame.schema, group.columns, strict=False):
            value = _literal(column[0].as_py(), field.dataType)
            frame = frame.where(sql.col(field.name).eqNullSafe(value))
        return frame.select(*frame.columns[width:]).toDF(*names[width:])

    def select(self, frame: DataFrame, subjects: pa.Array) -> pa.Table:
        kind = frame.schema["id"].dataType
        wanted = ids.like(subjects, source.schema_of(frame).field("id").type)
        is_wanted = frame["id"].isin([_literal(one, kind) for one in wanted.to_pylist()])
        return self.gather(frame.where(is_wanted))

    def files(self, path: str) -> Files:
        return self.cluster.files(path)

    def identity(self, table: str) -> tuple[str, ...]:
        return qualified(self.spark, table)

    def check_table(self, name: str, overwrite: bool, batched: bool) -> None:
        catalog.check(self.cluster, name, overwrite, batched)

    def earlier_batches(self, name: str, batch: str) -> DataFrame | None:
        return catalog.other_batches(self.cluster, name, batch)

    def check_batch(self, frame: DataFrame, name: str) -> None:
        catalog.check_rows(self.cluster, frame, name)

    def write_table(self, frame: DataFrame, name: str, batch: str | None) -> None:
        catalog.write(self.cluster, frame, name, batch)


def _literal(value: Any, kind: DataType) -> Column:
    """PySpark would read a datetime in this machine's zone."""
    return sql.lit(value.isoformat() if isinstance(value, date) else value).cast(kind)
