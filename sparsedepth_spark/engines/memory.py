"""The in-process engine: the same stages on blocks held in a list. It starts no JVM."""

from __future__ import annotations

import functools
import operator
from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..errors import InputError
from ..io import local
from ..io.columns import ids
from ..io.columns.layout import Layout
from ..io.columns.rows import row_holding
from ..io.files import ArrowFiles, Files
from ..settings import Settings
from .base import Blocks, Engine, Keyed, Partial, Source, T, U, merging_partials
from .threads import cores, parallel_map

# A smaller table's work is mostly short NumPy calls, in which threads only wait for each other.
_FEWEST_FOR_THREADS = 20_000  # rows


class MemoryBlocks(Blocks[T]):
    def __init__(
        self, seeds: list[Any], workers: int, grow: Callable[[Any], Iterable[T]] = lambda x: [x]
    ) -> None:
        self._seeds, self._workers, self._grow = seeds, workers, grow

    def __iter__(self) -> Iterator[T]:
        for items in parallel_map(lambda seed: list(self._grow(seed)), self._seeds, self._workers):
            yield from items

    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Blocks[U]:
        grow = self._grow
        return MemoryBlocks(
            self._seeds, self._workers, lambda seed: (y for x in grow(seed) for y in function(x))
        )

    def keep(self) -> tuple[Blocks[Any], Any]:
        items = list(merging_partials(self))
        total = items.pop().value if items and isinstance(items[-1], Partial) else None
        return MemoryBlocks(items, self._workers), total

    def release(self) -> None:
        self._seeds.clear()

    def sum(self) -> T:
        items = iter(self)
        return functools.reduce(operator.add, items, next(items, None))  # type: ignore[return-value]

    def collect(self) -> list[T]:
        return list(self)

    def regroup(self, function: Callable[[list[Any]], Iterable[U]], size: int) -> Blocks[U]:
        groups = defaultdict(list)
        keyed: Any
        for keyed in self:
            groups[keyed.key].append(keyed.item)
        return MemoryBlocks(list(groups.values()), self._workers, function)

    def deal(self, function: Callable[[Iterator[Any]], Iterable[U]], tasks: int) -> Blocks[U]:
        return self.regroup(lambda items: function(iter(items)), 0)

    def under(self, key: int) -> Blocks[Any]:
        items: list[Any] = list(self)
        return MemoryBlocks([keyed.item for keyed in items if keyed.key == key], self._workers)

    def besides(self, key: int) -> Blocks[Keyed]:
        items: list[Any] = list(self)
        return MemoryBlocks([keyed for keyed in items if keyed.key != key], self._workers)

    def union(self, other: Blocks[U]) -> Blocks[T | U]:
        assert isinstance(other, MemoryBlocks)
        seeds = [(blocks._grow, seed) for blocks in (self, other) for seed in blocks._seeds]
        return MemoryBlocks(seeds, self._workers, lambda pair: pair[0](pair[1]))


class MemoryEngine(Engine):
    name = "memory"

    def __init__(self, workers: int | None = None) -> None:
        self.parallelism = workers or cores()

    def suited_to(self, rows: int) -> Engine:
        return self if rows >= _FEWEST_FOR_THREADS else MemoryEngine(workers=1)

    def read(self, settings: Settings) -> Source:
        return self.source(*local.read(settings))

    def adopt(self, frame: Any, settings: Settings, valued: bool = True) -> Source:
        return self.source(*local.adopt(frame, settings, valued))

    def source(
        self,
        table: pa.Table,
        layout: Layout,
        warnings: tuple[str, ...] = (),
        files: Sequence[tuple[str, int]] = (),
    ) -> Source:
        def file_of(role: str, cell: str) -> str | None:
            row = row_holding(table[role], cell)
            ends = list(accumulate(rows for _, rows in files))
            return files[bisect(ends, row)][0] if files and row is not None else None

        def of_subjects(named: Blocks[pa.Table], _: int) -> Blocks[pa.Table]:
            wanted = ids.checked(pa.concat_tables(named.collect())["id"], "id")
            return self.spread([table.filter(pc.is_in(ids.checked(table["id"], "id"), wanted))])

        tables = partial(self.spread, [table]), lambda *_: self.scan(table)
        return Source(layout, len(table), *tables, table.schema, warnings, file_of, of_subjects)

    def spread(self, items: Sequence[T]) -> Blocks[T]:
        return MemoryBlocks(list(items), self.parallelism)

    def frame(self, tables: Blocks[pa.Table], schema: pa.Schema) -> pa.Table:
        assert isinstance(tables, MemoryBlocks)
        return pa.concat_tables([schema.empty_table(), *tables])

    def write(self, frame: pa.Table, path: str) -> None:
        self.save(self.spread([frame]), frame.schema, path)

    def save(self, tables: Blocks[pa.Table], schema: pa.Schema, path: str) -> None:
        assert isinstance(tables, MemoryBlocks)
        folder = ArrowFiles.at(path)
        folder.make()
        local.write_parquet(tables, schema, folder, 0)

    def open(self, path: str) -> pa.Table:
        folder = ArrowFiles.at(path)
        return pq.read_table(folder.path, filesystem=folder.system, partitioning=None)

    def scan(self, frame: pa.Table) -> Blocks[pa.Table]:
        return self.spread([frame.slice(at, 20_000) for at in range(0, len(frame), 20_000)])

    def within(self, frame: pa.Table, group: pa.Table) -> pa.Table:
        for place, column in enumerate(group.columns):
            frame = frame.filter(pc.is_in(frame[place], column.combine_chunks()))
        return frame.select(range(group.num_columns, frame.num_columns))

    def select(self, frame: pa.Table, subjects: pa.Array) -> pa.Table:
        return frame.filter(pc.is_in(frame["id"], ids.like(subjects, frame["id"].type)))

    def files(self, path: str) -> Files:
        return ArrowFiles.at(path)

    def check_table(self, name: str, overwrite: bool, batched: bool) -> None:
        raise InputError(f"the catalog table {name!r} needs --engine spark")

    def write_table(self, frame: pa.Table, name: str, batch: str | None) -> None:
        self.check_table(name, overwrite=True, batched=False)

    def close(self) -> None:
        """Nothing outlives the blocks themselves."""
