"""What the stages need from an engine. `memory.py` and `spark/` each provide it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

import pyarrow as pa

from ..io.columns.layout import Layout
from ..io.files import Files
from ..settings import Settings

T = TypeVar("T")
U = TypeVar("U")

Frame = Any  # the engine's own table: a Spark DataFrame, or an Arrow table


class Keyed(NamedTuple):
    """An item addressed to the group with this int64 key."""

    key: int
    item: Any


class Partial(NamedTuple):
    """An item that is not kept, but added (with +) to its like on the way to the driver."""

    value: Any


class Sums(tuple[Any, ...]):
    """Several things that are added up side by side."""

    def __add__(self, other: Any) -> Sums:
        return Sums(one + another for one, another in zip(self, other, strict=True))


class Blocks(ABC, Generic[T]):
    """A lazy collection of a few large items, each standing for thousands of subjects."""

    @abstractmethod
    def flat_map(self, function: Callable[[T], Iterable[U]]) -> Blocks[U]: ...

    @abstractmethod
    def keep(self) -> tuple[Blocks[Any], Any]:
        """Compute the items now, and only once however often they are used.

        Also returns the sum of the `Partial` items among them, which saves it a pass of its own.
        """

    @abstractmethod
    def release(self) -> None:
        """Free what `keep` holds."""

    @abstractmethod
    def sum(self) -> T:
        """Add up all items; None if there are none. The caller sees to it that it is bounded."""

    @abstractmethod
    def collect(self) -> list[T]:
        """All items, in order. The caller sees to it that they are bounded together."""

    @abstractmethod
    def regroup(self, function: Callable[[list[Any]], Iterable[U]], size: int) -> Blocks[U]:
        """Apply `function` to each group of `Keyed` items, about `size` bytes in all."""

    @abstractmethod
    def deal(self, function: Callable[[Iterator[Any]], Iterable[U]], tasks: int) -> Blocks[U]:
        """Stream `Keyed` items, whose keys are below `tasks`, through `function`. Each key has a
        task, though `function` must allow for keys that share one."""

    @abstractmethod
    def under(self, key: int) -> Blocks[Any]:
        """The kept `Keyed` items with this key, unwrapped. The others are not loaded."""

    @abstractmethod
    def besides(self, key: int) -> Blocks[Keyed]:
        """The kept `Keyed` items with other keys. They must be regrouped next."""

    @abstractmethod
    def union(self, other: Blocks[U]) -> Blocks[T | U]:
        """The items of both. If they are `Keyed`, the union must be kept or regrouped next."""

    def compact(self, size: int, is_heavy: bool = False) -> Blocks[T]:
        """Kept items of about `size` bytes in all, in no more tasks than that is worth. Heavy work
        keeps a task for each core."""
        return self

    def map(self, function: Callable[[T], U]) -> Blocks[U]:
        return self.flat_map(lambda item: [function(item)])

    def keep_with(self, function: Callable[[T], Any]) -> tuple[Blocks[T], Any]:
        """The kept items, and the sum of `function` over them."""
        return self.flat_map(lambda item: [item, Partial(function(item))]).keep()


def union_of(parts: Iterable[Blocks[Any]]) -> Blocks[Any]:
    """The items of all. There must be at least one part."""
    return reduce(lambda one, other: one.union(other), parts)


def _whole_sources_only(*_: object) -> NoReturn:
    raise RuntimeError("subjects are picked from a whole input, and not from one of its groups")


@dataclass(frozen=True)
class Source:
    """Input whose columns have been found. Its tables have the layout's columns only."""

    layout: Layout
    rows: int
    grouped: Callable[[], Blocks[pa.Table]]  # all of a subject's rows in one table
    # As they come. It may be given the names of the only columns that are needed.
    ungrouped: Callable[..., Blocks[pa.Table]]
    schema: pa.Schema  # of those tables
    warnings: tuple[str, ...] = ()
    file_of: Callable[[str, str], str | None] = lambda role, cell: None  # one that has this cell
    # `grouped`, of only the subjects in these tables of ids, which have so many rows
    of_subjects: Callable[[Blocks[pa.Table], int], Blocks[pa.Table]] = _whole_sources_only
    zone: str | None = None  # of the time column, where the engine's own type for it has lost that
    # Where the engine can read the times itself: the greatest `time` and the number of `rows` in
    # each stretch of so many days, for the latest so many stretches.
    by_stretch: Callable[[float, int], pa.Table] | None = None
    session_zone: str | None = None  # in which Spark shows its timestamps


class Engine(ABC):
    name: str
    parallelism: int
    task_bytes: float = math.inf  # of arrays, beyond which a task that can use its disk does

    def offer_scratch(self, folder: str) -> None:  # noqa: B027
        """Where to keep blocks, should the engine need a folder for it and have none."""

    def labelling(self, stage: str) -> AbstractContextManager[Any]:
        """Within this, the engine's jobs are shown under the stage's name."""
        return nullcontext()

    @abstractmethod
    def read(self, settings: Settings) -> Source:
        """Open the input that the settings name."""

    @abstractmethod
    def adopt(self, frame: Any, settings: Settings, valued: bool = True) -> Source:
        """Open a caller's DataFrame. One that is not `valued` has only ids and times."""

    @abstractmethod
    def spread(self, items: Sequence[T]) -> Blocks[T]:
        """A task for each of a few small items."""

    def suited_to(self, rows: int) -> Engine:
        """The engine for the work on a table of so many rows."""
        return self

    def each(self, function: Callable[[T], U], items: Iterable[T]) -> list[U]:
        """`map` of a few small items, shared among tasks."""
        given = list(items)
        tasks = min(self.parallelism, len(given))
        shares = self.spread([given[task::tasks] for task in range(tasks)])
        results = shares.map(lambda share: list(map(function, share))).collect()
        return [results[index % tasks][index // tasks] for index in range(len(given))]

    @abstractmethod
    def frame(self, tables: Blocks[pa.Table], schema: pa.Schema) -> Frame: ...

    @abstractmethod
    def write(self, frame: Frame, path: str) -> None:
        """Write a new Parquet folder."""

    @abstractmethod
    def save(self, tables: Blocks[pa.Table], schema: pa.Schema, path: str) -> None:
        """`write` of `frame`, by the shortest way."""

    @abstractmethod
    def open(self, path: str) -> Frame:
        """Read a Parquet folder that `write` made."""

    def changed(self, path: str) -> None:  # noqa: B027
        """The files below this path were replaced, so what the caller cached of them is stale."""

    @abstractmethod
    def scan(self, frame: Frame) -> Blocks[pa.Table]: ...

    @abstractmethod
    def within(self, frame: Frame, group: pa.Table) -> Frame:
        """The rows whose leading columns are the one row of `group`, without those columns."""

    @abstractmethod
    def select(self, frame: Frame, subjects: pa.Array) -> pa.Table:
        """The rows of a few subjects, on the driver. Ids may be given in any type."""

    @abstractmethod
    def files(self, path: str) -> Files: ...

    def identity(self, table: str) -> Hashable:
        """Equal for all the names of one catalog table."""
        return table

    @abstractmethod
    def check_table(self, name: str, overwrite: bool, batched: bool) -> None:
        """Refuse a catalog table that may not be written."""

    def earlier_batches(self, name: str, batch: str) -> Frame | None:
        """The rows of a catalog table's other batches, if there is such a table."""
        return None

    def check_batch(self, frame: Frame, name: str) -> None:  # noqa: B027
        """Refuse rows that a table of batches cannot take."""

    @abstractmethod
    def write_table(self, frame: Frame, name: str, batch: str | None) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Free all kept blocks."""


def merging_partials(items: Iterable[Any]) -> Iterator[Any]:
    """The items, with all `Partial` ones added into a last one."""
    total = None
    for item in items:
        if not isinstance(item, Partial):
            yield item
        else:
            total = item.value if total is None else total + item.value
    if total is not None:
        yield Partial(total)
