"""What blocks and readers need of a session: its size, its files, and a place to keep data."""

import math
import re
import uuid
from contextlib import suppress
from functools import cached_property
from itertools import takewhile
from urllib.parse import unquote

from pyspark import StorageLevel
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql.types import StringType, StructField, StructType

from ...errors import InputError
from ...io import partitions
from ...io.files import Files
from .failures import first_line
from .files import files_at, for_hadoop
from .inputs import literal
from .properties import spark_property
from .session import is_classic

# Doubles that never repeat gain nothing from a dictionary or from compression, and both are slow.
PARQUET_OPTIONS = {
    "parquet.enable.dictionary": "false",
    "compression": "none",
    "parquet.block.size": str(32 << 20),
}
# A reader holds a whole row group, and a writer looks at its size only every hundred rows.
BULKY_ROWS = {"parquet.page.size.row.check.min": "1", "parquet.page.size.row.check.max": "1"}
_ROWS_A_BATCH, _BATCH_BYTES = "spark.sql.execution.arrow.maxRecordsPerBatch", 16 << 20
_BYTES_A_BATCH = "spark.sql.execution.arrow.maxBytesPerBatch"
_CONNECT_PARALLELISM = 8  # a Connect client cannot ask, and the server may scale


def _bytes(size: str | None) -> float:
    """From Spark's spelling, such as 4m. It is infinite if it is not known."""
    if not (spelled := re.fullmatch(r"(\d+)([kmgtp]?)b?", (size or "").strip().lower())):
        return math.inf
    return int(spelled[1]) << 10 * " kmgtp".index(spelled[2] or " ") or math.inf


class Cluster:
    def __init__(self, spark: SparkSession, scratch: str | None = None) -> None:
        self.spark = spark
        self.scratch = scratch
        self._must_spill = scratch is not None
        self._kept: list[tuple[DataFrame, Files | None]] = []

    @property
    def parallelism(self) -> int:
        if is_classic(self.spark):
            return self.spark.sparkContext.defaultParallelism
        return _CONNECT_PARALLELISM

    @cached_property
    def bytes_a_row(self) -> int | None:
        """How many bytes a row of an Arrow batch may stand for. None where Spark itself is known to
        bound a batch's bytes well: Spark 3 does not, and Spark 4's default is far too large."""
        is_recent = int(self.spark.version.split(".")[0]) >= 4
        if is_recent and _bytes(spark_property(self.spark, _BYTES_A_BATCH)) <= _BATCH_BYTES:
            return None
        rows = int(spark_property(self.spark, _ROWS_A_BATCH) or 10_000)
        return max(_BATCH_BYTES // rows, 64) if rows > 0 else None

    def partitions_for(self, amount: int, most: int) -> int:
        """Partitions of at most `most`, in whole waves of tasks unless there is little to do."""
        cores = self.parallelism
        if amount < most * cores // 8:
            return 1 + amount * 8 // most
        return cores * -(-amount // (most * cores))

    def files(self, path: str) -> Files:
        return files_at(self.spark, path)

    @property
    def read(self) -> DataFrameReader:
        """A reader of files as they are now. Spark answers a read from any cache of an equal read,
        however old, and no other read has this option."""
        return self.spark.read.option("sparsedepth.read", uuid.uuid4().hex)

    def open(self, path: str) -> DataFrame:
        return self.read.parquet(literal(for_hadoop(path)))

    def load(self, form: str, path: str, all_text: bool = False) -> DataFrame:
        """A file or a folder. A column in the names of folders is text, unless the type that Spark
        guesses keeps its values as they are."""
        frame = self.read.format(form).load(literal(path))
        paths = [unquote(uri) for uri in frame.inputFiles()]
        named = partitions.of_file(paths[0]) if paths else {}
        texts = named if all_text or not named else partitions.only_text(paths)
        # Folders above the input are not columns, and those below it come last.
        below = takewhile(lambda field: field.name in named, reversed(frame.schema.fields))
        guessed = {
            column.name
            for column in below
            if column.name in texts and column.dataType != StringType()
        }
        if not guessed:
            return frame
        fields = [
            StructField(f.name, StringType()) if f.name in guessed else f for f in frame.schema
        ]
        return self.read.format(form).schema(StructType(fields)).load(literal(path))

    def changed(self, path: str) -> None:
        with suppress(Exception):  # a platform that has no cache refuses, each in its own way
            self.spark.catalog.refreshByPath(for_hadoop(path))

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
            folder.make_private()  # blocks hold the rows, and are pickled
            writer = frame.write.mode("append").options(**PARQUET_OPTIONS, **BULKY_ROWS)
            writer.parquet(for_hadoop(str(folder)))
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
