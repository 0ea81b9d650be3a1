"""Before a daily job's shuffle: the window of time to fit, and the subjects that have a new row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..engines.base import Blocks, Keyed
from ..errors import InputError
from ..io import cells, ids
from ..io.recency import new_rows
from ..io.rows import long_rows, naming_subject, reader, split
from ..stats import Array
from .task import Task

_MOST_BYTES = 16 << 20  # of the filter. Beyond some ten million subjects it lets more others pass
_PART = 600_000  # rows in a task


def windowed(task: Task) -> Task:
    """With the domain that `--window` means today."""
    source, settings, layout = task.source, task.settings, task.source.layout
    if settings.window is None or not source.rows:
        return task

    def latest(table: pa.Table) -> list[float]:
        if settings.layout != "long":
            times = long_rows(table, layout, settings).times
        else:
            with naming_subject(table):
                times = reader("time", layout, settings).times(cells.flat(table["time"]))[0]
        return [float(times[np.isfinite(times)].max(initial=-np.inf))]

    with task.progress.stage("window"):
        stop = max(source.ungrouped().map(latest).sum())
    if not np.isfinite(stop):
        raise InputError("no row of the input has a time")
    domain = stop - settings.window, stop
    return replace(task, settings=replace(settings, domain=domain))


@dataclass(frozen=True)
class _Bits:
    """A Bloom filter of subjects, with one hash."""

    packed: Array
    rows: int  # that were new

    def __add__(self, other: _Bits) -> _Bits:
        return _Bits(self.packed | other.packed, self.rows + other.rows)


def of_new_subjects(task: Task) -> tuple[Task, int]:
    """With only the subjects that have a new row; and the number of rows that this leaves out."""
    source = task.source
    with task.progress.stage("find new rows"):
        found = (source.recent(task.settings) or _filtered(task)) if source.rows else None
        if found is None:
            return task, 0
        kept, rows = found.keep_with(len)
    if not rows:
        return task, 0
    narrowed = replace(source, rows=rows, grouped=lambda: kept, ungrouped=lambda: kept)
    return replace(task, sources=[narrowed]), source.rows - rows


def _filtered(task: Task) -> Blocks[pa.Table] | None:
    """For any column and any number of new rows, in two passes. None if no row is new."""
    source, settings, layout = task.source, task.settings, task.source.layout
    size = int(np.clip(source.rows // 4, 1 << 10, _MOST_BYTES))

    def hashes(table: pa.Table) -> Array:
        return ids.row_keys(ids.checked(table["id"], layout.labels["id"]), 0)

    def places(keys: Array) -> tuple[Array, Array]:
        bits = (keys >> np.uint64(8)) % np.uint64(8 * size)
        return (bits >> np.uint64(3)).astype(int), (1 << (bits & np.uint64(7)).astype(int)).astype(
            "u1"
        )

    def marked(table: pa.Table) -> _Bits:
        new, packed = (
            table.filter(pa.array(new_rows(table, layout, settings)[0])),
            np.zeros(size, "u1"),
        )
        np.bitwise_or.at(packed, *places(hashes(new)))
        return _Bits(packed, len(new))

    bits = source.ungrouped().map(marked).sum()
    if bits is None or not bits.rows:
        return None
    share = np.unpackbits(bits.packed).sum() / (8 * size)
    subjects = -8 * size * np.log1p(-min(share, 0.999))
    guess = min(source.rows, 30 * subjects + share * source.rows)
    cores = task.engine.parallelism
    parts = settings.partitions or cores * (1 + int(guess) // (_PART * cores))

    def send(table: pa.Table) -> Iterator[Keyed]:
        byte, bit = places(keys := hashes(table))
        passed = np.flatnonzero(bits.packed[byte] & bit)
        homes = (keys[passed] % np.uint64(parts)).astype(int)
        return (Keyed(*piece) for piece in split(table.take(passed), homes))

    def receive(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
        table = pa.concat_tables(pieces)
        column = ids.checked(table["id"], layout.labels["id"])
        wanted = column.filter(pa.array(new_rows(table, layout, settings)[0]))
        if len(table := table.filter(pc.is_in(column, wanted))):
            yield table

    return source.ungrouped().flat_map(send).deal(receive, parts)
