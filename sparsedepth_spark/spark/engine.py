"""The engine on a Spark session, which it never stops or reconfigures."""

from __future__ import annotations

import uuid
from collections.abc import Sequence

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import StructField, StructType

from ..engine import Blocks, Engine, Source, T
from ..errors import InputError
from ..io.files import Files
from ..settings import Settings
from . import direct, reading, source
from .blocks import SparkBlocks
from .files import files_at, first_line
from .session import is_classic

# Doubles that never repeat gain nothing from a dictionary or from compression, and both are slow.
PARQUET_OPTIONS = {
    "parquet.enable.dictionary": "false",
    "compression": "none",
    "parquet.block.size": str(32 << 20),
}
# A reader holds a whole row group, and a writer looks at its size only every hundred rows.
_BLOCK_ROWS = {"parquet.page.size.row.check.min": "1", "parquet.page.size.row.check.max": "1"}
_TABLE_MARK = "subject (written by sparsedepth)"
_CONNECT_PARALLELISM = 8  # a Connect client cannot ask, and the server may scale


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, spark: SparkSession, scratch: str | None = None) -> None:
        self.spark, self.scratch, self._must_spill = spark, scratch, scratch is not None
        self._kept: list[tuple[DataFrame, Files | None]] = []

    @property
    def parallelism(self) -> int:  # type: ignore[override]
        if is_classic(self.spark):
            return self.spark.sparkContext.defaultParallelism
        return _CONNECT_PARALLELISM

    def partitions_for(self, amount: int, most: int) -> int:
        """Partitions of at most `most`, in whole waves of tasks unless there is little to do."""
        cores = self.parallelism
        if amount < most * cores // 8:
            return 1 + amount * 8 // most
        return cores * -(-amount // (most * cores))

    def read(self, settings: Settings) -> Source:
        return source.from_input(self, reading.read(self, settings), settings)

    def adopt(self, frame: DataFrame, settings: Settings) -> Source:
        return source.from_input(self, reading.Input(frame, frame.columns), settings)

    def spread(self, items: Sequence[T]) -> Blocks[T]:
        # A row's item is its own number, spelled as pickle spells an integer.
        number = sql.format_string("I%d\n.", "id").cast("binary").alias("item")
        tasks = self.spark.range(0, len(items), numPartitions=len(items)).select(number)
        return SparkBlocks[int](self, tasks, len(items)).map(items.__getitem__)

    def keep(self, frame: DataFrame) -> DataFrame:
        """Cache a frame or, where that is refused as on serverless compute, write it to scratch."""
        if not self._must_spill:
            try:
                self._kept.append((frame.persist(StorageLevel.MEMORY_AND_DISK_DESER), None))
                return frame
            except Exception as error:  # each platform refuses in its own way
                if self.scratch is None:
                    raise InputError(
                        f"this Spark session refuses to cache ({first_line(error)}): "
                        "give a scratch folder, as scratch=... or --scratch"
                    ) from None
                self._must_spill = True
        folder = self.files(str(self.scratch)) / f"sparsedepth-{uuid.uuid4().hex}"
        try:
            frame.write.options(**PARQUET_OPTIONS, **_BLOCK_ROWS).parquet(str(folder))
        except BaseException:
            folder.delete()
            raise
        self._kept.append((self.open(str(folder)), folder))
        return self._kept[-1][0]

    def release(self, frame: DataFrame) -> None:
        for kept, folder in self._kept:
            if kept is frame:
                kept.unpersist() if folder is None else folder.delete()
        self._kept = [entry for entry in self._kept if entry[0] is not frame]

    def close(self) -> None:
        for frame, _ in reversed(self._kept):
            self.release(frame)

    def frame(self, tables: Blocks[pa.Table], schema: pa.Schema) -> DataFrame:
        assert isinstance(tables, SparkBlocks)
        return tables.to_frame(_struct(schema))

    def write(self, frame: DataFrame, path: str) -> None:
        frame.write.options(**PARQUET_OPTIONS).parquet(path)

    def save(self, tables: Blocks[pa.Table], schema: pa.Schema, path: str) -> None:
        assert isinstance(tables, SparkBlocks)
        if not direct.write(self, tables, schema, path):
            self.write(self.frame(tables, schema), path)

    def open(self, path: str) -> DataFrame:
        return self.spark.read.parquet(reading.literal(path))

    def files(self, path: str) -> Files:
        return files_at(self.spark, path)

    def check_table(self, name: str, overwrite: bool) -> None:
        try:
            if not self.spark.catalog.tableExists(name):
                return
            first = self.spark.table(name).schema.fields[0]
        except AnalysisException as error:
            raise InputError(f"cannot use the table {name!r}: {first_line(error)}") from None
        if first.metadata.get("comment") != _TABLE_MARK:
            raise InputError(
                f"the table {name!r} was not written by sparsedepth and is not replaced"
            )
        if not overwrite:
            raise InputError(f"the table {name!r} already exists: give --overwrite to replace it")

    def write_table(self, frame: DataFrame, name: str) -> None:
        marked = frame.withMetadata("id", {"comment": _TABLE_MARK})
        try:
            marked.write.mode("overwrite").option("overwriteSchema", "true").saveAsTable(name)
        except AnalysisException as error:
            raise InputError(
                f"the output folder is complete, but the table {name!r} could not be written: "
                f"{first_line(error)}"
            ) from None


def _struct(schema: pa.Schema) -> StructType:
    return StructType([StructField(own.name, from_arrow_type(own.type, True)) for own in schema])


def to_spark(spark: SparkSession, table: pa.Table) -> DataFrame:
    """A table that is already on the driver, as a DataFrame."""
    return spark.createDataFrame(table.to_pylist(), _struct(table.schema))
