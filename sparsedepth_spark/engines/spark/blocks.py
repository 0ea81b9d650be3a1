"""Blocks as a DataFrame with one row a block, and their functions as pandas UDFs.

A row is (key, side, item): the item is pickled, and `side` marks one that is bound for the driver.
Functions are composed in Python until something must be kept, shuffled or collected, so a chain of
them costs one trip between the JVM and Python.

An `InputError` in a task travels on as an item and is raised on the driver: bad input fails no
task, so Spark neither retries it nor buries the message in a stack trace.
"""

from __future__ import annotations

import gc
import os
import pickle
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import StructField, StructType

from ...errors import InputError
from ...io.columns.cells import is_text
from ..base import Blocks, Keyed, Partial, T, U, merging_partials
from ..threads import one_blas_thread
from .cluster import Cluster
from .placement import keys_by_partition
from .session import OWN_WORKERS
from .shipping import ship

SCHEMA = "key long, side boolean, item binary"
_PARTITION_BYTES = 128 << 20
_BATCH_BYTES = 8 << 20
_FAN_IN = 16  # partial results that one task merges
_DIRECT = 2  # partial results that may go straight to the driver, whatever their size
_DIRECT_BYTES = 16 << 20  # or up to _FAN_IN of them, of this size in all
_COMPRESSED_FROM = 1 << 20  # bytes of a partial result; a sketch's counts shrink tenfold

# What a frame holds, and so what its pending functions are given.
ITEMS = "items"  # a partition's items
ROWS = "rows"  # Arrow batches of ordinary rows
KEYED = "keyed"  # a partition's items, each as (key, item)

_KEY = itemgetter(0)

Stream = Callable[[Iterator[Any]], Iterator[Any]]


@dataclass(frozen=True)
class SparkBlocks(Blocks[T]):
    cluster: Cluster
    frame: DataFrame
    partitions: int  # at most, or about
    stream: Stream | None = None  # still to be applied to the frame's items
    holds: str = ITEMS
    kept: DataFrame | None = None
    exact: bool = False  # `partitions` is known, and not guessed

    def _on(self, frame: DataFrame) -> SparkBlocks[Any]:
        """Other items in the same partitions."""
        return SparkBlocks(self.cluster, frame, self.partitions, exact=self.exact)

    def then(self, stream: Stream) -> SparkBlocks[Any]:
        """Apply a function to all of a partition's items."""
        first = self.stream or iter
        return replace(self, stream=lambda items: stream(first(items)))

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> SparkBlocks[U]:
        return self.then(lambda items: (out for item in items for out in function(item)))

    def keep(self) -> tuple[SparkBlocks[Any], Any]:
        # A union is packed already, and would lose its keys if it were unpacked again.
        merged = self if self.stream is None else self.then(merging_partials)
        kept = self.cluster.keep(merged._packed())
        total = self._add_up(kept.where(sql.col("side")), is_kept=True)
        return replace(self._on(kept.where(~sql.col("side"))), kept=kept), total

    def release(self) -> None:
        if self.kept is not None:
            self.cluster.release(self.kept)

    def sum(self) -> T:
        return self._add_up(
            self.then(lambda items: merging_partials(map(Partial, items)))._packed()
        )

    def collect(self) -> list[T]:
        return list(_unpack(_collect(self._packed())))

    def _add_up(self, partials: DataFrame, is_kept: bool = False) -> Any:
        """Merge the `Partial` items by a tree. It ends in one task, so that the driver gets one
        sum however many partitions there turn out to be; only a known few go to it directly."""
        parts = self.partitions
        if is_kept and self.exact and _DIRECT < parts <= _FAN_IN:
            # Should they turn out too large, it costs little to read them again.
            small = sql.when(sql.length("item") <= _DIRECT_BYTES // parts, sql.col("item"))
            items = list(_collect(partials.select(small.alias("item"))))
            if all(item is not None for item in items):
                return _total(items)
        direct = self.exact and parts <= _DIRECT
        while not direct:
            parts = -(-parts // _FAN_IN)
            fewer = partials.withColumn("key", sql.spark_partition_id().cast("long"))
            merging = SparkBlocks[Any](self.cluster, fewer.repartition(parts, "key"), parts)
            partials = merging.then(merging_partials)._packed()
            direct = parts == 1
        return _total(_collect(partials))

    def regroup(self, function: Callable[[list[Any]], Iterable[U]], size: int) -> Blocks[U]:
        parts = self.cluster.partitions_for(size, _PARTITION_BYTES)
        shuffled = self._packed().repartition(parts, "key").sortWithinPartitions("key")
        return SparkBlocks(self.cluster, shuffled, parts, _by_key(function), KEYED, exact=True)

    def deal(self, function: Callable[[Iterator[Any]], Iterable[U]], tasks: int) -> Blocks[U]:
        keys = sql.split(sql.lit(",".join(map(str, keys_by_partition(tasks)))), ",")
        addressed = self._packed().withColumn("key", keys[sql.col("key").cast("int")].cast("long"))

        def stream(items: Iterator[Any]) -> Iterator[U]:
            for first in items:  # once, and not for a task that was sent nothing
                yield from function(chain([first], items))

        dealt = addressed.repartition(tasks, "key")
        return SparkBlocks(self.cluster, dealt, tasks, stream, exact=True)

    def compact(self, size: int, is_heavy: bool = False) -> Blocks[T]:
        parts = self.cluster.partitions_for(size, _PARTITION_BYTES)
        parts = max(parts, self.cluster.parallelism * is_heavy)
        if self.exact and parts >= self.partitions:
            return self
        fewer = self._packed().coalesce(parts)
        return SparkBlocks(self.cluster, fewer, parts, kept=self.kept, exact=self.exact)

    def under(self, key: int) -> Blocks[Any]:
        return self._on(self._packed().where(sql.col("key") == key))

    def besides(self, key: int) -> Blocks[Keyed]:
        return self._on(self._packed().where(sql.col("key") != key))

    def union(self, other: Blocks[U]) -> Blocks[T | U]:
        assert isinstance(other, SparkBlocks)
        one, two = (b if b.stream is None else b.then(merging_partials) for b in (self, other))
        both = one._packed().unionByName(two._packed())
        return SparkBlocks(self.cluster, both, self.partitions + other.partitions)

    def to_frame(self, schema: pa.Schema) -> DataFrame:
        """A DataFrame of items that are Arrow tables."""
        stream = ship(self.cluster, self.stream or iter)
        holds = self.holds

        def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            items = iter(batches) if holds == ROWS else _items(batches, holds)
            with one_blas_thread():
                for table in stream(items):
                    yield from table.to_batches(max_chunksize=4096)

        return self._fed().mapInArrow(apply, struct_of(schema))

    def _packed(self) -> DataFrame:
        """The frame with the pending functions applied."""
        if self.stream is None:
            return self.frame
        stream = ship(self.cluster, self.stream)
        holds = self.holds

        def from_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for rows in _pack(_lazily(stream, iter(batches))):
                yield pa.RecordBatch.from_pandas(_as_pandas(rows), preserve_index=False)
            _drain(batches)

        def from_items(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            yield from map(_as_pandas, _pack(_lazily(stream, _items(frames, holds))))
            _drain(frames)

        if self.holds == ROWS:
            return self.frame.mapInArrow(from_rows, SCHEMA)
        return self._fed().mapInPandas(from_items, SCHEMA)

    def _fed(self) -> DataFrame:
        """The frame as Python is to get it. Where a batch is bounded only in rows, each
        item is followed by empty rows in proportion to its size."""
        if self.holds == ROWS or (step := self.cluster.bytes_a_row) is None:
            return self.frame
        padding = f"array_repeat(CAST(NULL AS BINARY), CAST(length(item) / {step} AS INT))"
        keys = ["key"] * (self.holds == KEYED)
        return self.frame.selectExpr(*keys, f"explode(concat(array(item), {padding})) AS item")


def spread(cluster: Cluster, items: Sequence[T]) -> Blocks[T]:
    # A row's item is its own number, spelled as pickle spells an integer.
    number = sql.format_string("I%d\n.", "id").cast("binary").alias("item")
    tasks = cluster.spark.range(0, len(items), numPartitions=len(items)).select(number)
    return SparkBlocks[int](cluster, tasks, len(items), exact=True).map(items.__getitem__)


def for_spark(kind: pa.DataType) -> pa.DataType:
    """The nearest type that Spark has."""
    if pa.types.is_dictionary(kind):
        return for_spark(kind.value_type)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.list_(for_spark(kind.value_type))
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind == pa.uint64() else pa.int64()
    return pa.string() if is_text(kind) or kind == pa.null() or pa.types.is_time(kind) else kind


def struct_of(schema: pa.Schema) -> StructType:
    return StructType(
        [StructField(field.name, from_arrow_type(field.type, True)) for field in schema]
    )


Row = tuple[int, bool, bytes]


def _collect(frame: DataFrame) -> Iterable[Any]:
    if hasattr(type(frame), "toArrow"):  # from Spark 4; far quicker for large binary values
        return (item.as_buffer() for item in frame.toArrow()["item"])
    return (row.item for row in frame.collect())


def _total(pickles: Iterable[Any]) -> Any:
    return next((partial.value for partial in merging_partials(_unpack(pickles))), None)


def _items(batches: Iterable[pd.DataFrame | pa.RecordBatch], holds: str) -> Iterator[Any]:
    for batch in batches:
        is_arrow = isinstance(batch, pa.RecordBatch)
        batch = batch.filter(batch["item"].is_valid()) if is_arrow else batch[batch["item"].notna()]
        items = _unpack(item.as_buffer() if is_arrow else item for item in batch["item"])
        yield from zip(batch["key"].tolist(), items, strict=True) if holds == KEYED else items


def _by_key(function: Callable[[list[Any]], Iterable[Any]]) -> Stream:
    """Applies the function to each key's items, of pairs that come in the order of their keys.
    `applyInPandas` would hold a group three times over."""

    def stream(pairs: Iterator[Any]) -> Iterator[Any]:
        for _, group in groupby(pairs, _KEY):
            yield from function([item for _, item in group])

    return stream


def _lazily(stream: Stream, items: Iterator[Any]) -> Iterator[Any]:
    yield from stream(items)


def _drain(batches: Iterable[Any]) -> None:
    """Spark reuses a Python worker only if it has read all its input, even after an error."""
    for _ in batches:
        pass


def _pack(items: Iterator[Any]) -> Iterator[list[Row]]:
    """Compute the items, and give their rows in batches of bounded size."""
    rows = list[Row]()
    size = 0
    with one_blas_thread():
        try:
            for item in items:
                rows.append(_row(*item) if isinstance(item, Keyed) else _row(0, item))
                size += len(rows[-1][2])
                if size > _BATCH_BYTES:
                    yield rows
                    rows = []
                    size = 0
        except InputError as error:
            rows.append(_row(0, error))
    if rows:
        yield rows
    _spare_the_next_task()
    _end_quietly()


@cache  # once a process
def _spare_the_next_task() -> None:
    """Spark's worker collects garbage between tasks, and would walk every object of the libraries
    loaded here each time: 70 ms a task, and nearly a third of a small fit in a running session."""
    gc.collect()
    gc.freeze()


@cache
def _end_quietly() -> None:
    """When Spark stops, an idle worker reports that to the closed socket, and then prints the
    traceback of that failure unless it is killed first. With the default SIGPIPE it just ends."""
    if OWN_WORKERS in os.environ and hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)


def _row(key: int, item: Any) -> Row:
    side = isinstance(item, Partial | InputError)
    content = pickle.dumps(item, protocol=5)
    if side and len(content) > _COMPRESSED_FROM:
        content = pickle.dumps(_Compressed(content))
    return key, side, content


class _Compressed:
    """Unpickles as the item itself."""

    def __init__(self, content: bytes) -> None:
        self._arguments = pa.Codec("zstd", 3).compress(content, asbytes=True), len(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return _decompressed, self._arguments


def _decompressed(packed: bytes, size: int) -> Any:
    return pickle.loads(pa.decompress(packed, size, "zstd"))


def _as_pandas(rows: list[Row]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["key", "side", "item"])


def _unpack(pickles: Iterable[Any]) -> Iterator[Any]:
    for item in map(pickle.loads, pickles):
        if isinstance(item, InputError):
            raise item
        yield item
