"""A table in any layout as one row an observation."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import BadCell, InputError
from ...settings import Settings
from ...stats import Array
from ...stats.observations import offsets_of
from . import cells
from .dates import packed_dates
from .layout import Layout

STAMP_TYPES = {"number": (pa.int64(), pa.float64()), "date": (pa.date32(), pa.timestamp("us"))}
_READ = (
    "time",
    "origin",
    "start",
    "end",
    "size",
    "arrival",
    "v",
)  # how the roles begin whose cells are read as numbers


class Rows(NamedTuple):
    parents: Array  # the table row that each observation came from
    times: Array  # NaN where missing
    values: Array
    time_kind: str | None
    dropped: Counter[str]
    origins: Array | None = None  # of each table row, already taken off the times
    stamps: pa.Array | None = None  # the times as they were given, unless `times` says it all
    stamp_type: pa.DataType | None = None  # in which they are given back
    sides: Array | None = None  # see `cells.Values`
    look_dated: bool = False  # the times are numbers such as 20240131
    habits: Counter[str] | None = None  # see `Reader.habits`
    clock_kind: str | None = None  # of the times, before an origin was taken off


def reader(role: str, layout: Layout, settings: Settings) -> cells.Reader:
    label = f"the column {layout.labels[role]!r}"
    return cells.Reader(
        label,
        settings.decimal,
        settings.date_order,
        layout.point_is_decimal,
        settings.missing or (),
        settings.limits,
        settings.levels or (),
    )


def sizes_of(table: pa.Table, layout: Layout, settings: Settings) -> Array | None:
    """Each row's exposure, trials or weight."""
    if "size" not in layout.positions:
        return None
    with naming_subject(table):
        read = replace(reader("size", layout, settings), levels=())
        column = cells.flat(table["size"])
        is_days = pa.types.is_duration(column.type)
        return read.times(column)[0] if is_days else read.values(column).numbers


def unpack_lists(table: pa.Table, role: str, layout: Layout) -> tuple[pa.Array, Array]:
    """A list column's elements, and the length of each list."""
    column = cells.flat(table[role])
    if "list" not in str(column.type).split("<")[0]:
        raise InputError(
            f"--layout array needs lists in the column {layout.labels[role]!r}, "
            f"which holds {column.type}"
        )
    return column.flatten(), pc.list_value_length(column).fill_null(0).to_numpy()


def long_rows(table: pa.Table, layout: Layout, settings: Settings) -> Rows:
    with naming_subject(table):
        return _long_rows(table, layout, settings)


@contextmanager
def naming_subject(table: pa.Table) -> Iterator[None]:
    try:
        yield
    except BadCell as error:
        for role in (name for name in table.column_names if name.startswith(_READ)):
            if (row := row_holding(table[role], error.cell)) is not None:
                message = f"subject {table['id'][row].as_py()!r}: {error}"
                raise BadCell(message, error.cell, role) from None
        raise


def row_holding(column: pa.ChunkedArray, cell: str) -> int | None:
    spelled = cells.flat(column)
    rows = None
    if pa.types.is_nested(spelled.type):
        spelled, rows = spelled.flatten(), pc.list_parent_indices(spelled)
    place = pc.index(pc.utf8_trim_whitespace(spelled.cast(pa.string())), cell).as_py()
    return None if place < 0 else place if rows is None else rows[place].as_py()


def _long_rows(table: pa.Table, layout: Layout, settings: Settings) -> Rows:
    if settings.layout == "wide":
        rows = _from_wide(table, layout, settings)
    elif settings.layout == "array":
        rows = _from_arrays(table, layout, settings)
    else:
        given = cells.flat(table["time"])
        times, kind = reader("time", layout, settings).times(given)
        values, _, sides = reader("value", layout, settings).values(cells.flat(table["value"]))
        rows = Rows(
            np.arange(len(table)), times, values, kind, Counter(), stamps=given, sides=sides
        )
    if rows.stamps is not None:
        habits = reader("time", layout, settings).habits(rows.stamps, rows.time_kind)
        rows = rows._replace(habits=habits)
    rows = _stamped(rows, layout, settings)
    if "origin" not in layout.positions:
        return rows
    read = reader("origin", layout, settings)
    origins, origin_kind = read.optional_times(cells.flat(table["origin"]))
    if origin_kind and rows.time_kind and origin_kind != rows.time_kind:
        raise InputError(
            f"--origin-col holds {origin_kind}s but the times are {rows.time_kind}s: "
            "they must be of one kind"
        )
    origins = _filled(origins, table["id"])
    return rows._replace(
        times=rows.times - origins[rows.parents],
        time_kind="number",
        origins=origins,
        clock_kind=rows.time_kind,
    )


def _filled(origins: Array, subjects: pa.ChunkedArray) -> Array:
    """A row without an origin takes its subject's, if the other rows agree on one."""
    if not (empty := np.isnan(origins)).any():
        return origins
    owners = cells.flat(subjects).dictionary_encode().indices.fill_null(-1).to_numpy()
    least, greatest = np.full((2, owners.max() + 2), np.nan)
    np.fmin.at(least, owners, origins)
    np.fmax.at(greatest, owners, origins)
    return np.where(empty & (least == greatest)[owners], least[owners], origins)


def _stamped(rows: Rows, layout: Layout, settings: Settings) -> Rows:
    """Times that have no type of their own, as in CSV, get the plainest that holds them."""
    if rows.stamps is not None and not layout.from_text:
        stamps = rows.stamps
        kind = rows.stamps.type
    else:
        stamps = pa.array(rows.times)
        known = rows.times[np.isfinite(rows.times)]
        whole = np.all((known == np.rint(known)) & (np.abs(known) < 2**53))
        plain, finer = STAMP_TYPES[rows.time_kind or "number"]
        kind = (plain if whole else finer) if len(known) else None
    needed = settings.has_origin or stamps.type != pa.float64()
    dated = (
        rows.time_kind != "date"
        and all(  # a few suffice to tell that they are not
            np.array_equal(np.isnan(packed_dates(times)), np.isnan(times))
            for times in (rows.times[:100], rows.times)
        )
    )
    return rows._replace(stamps=stamps if needed else None, stamp_type=kind, look_dated=dated)


def finer(one: pa.DataType | None, other: pa.DataType | None) -> pa.DataType | None:
    """Of the types that two parts of one input gave a column, the one that holds both."""
    plain = one in (None, pa.null(), *(pair[0] for pair in STAMP_TYPES.values()))
    return other if plain and other not in (None, pa.null()) else one


def as_stamps(times: pa.Array, kind: pa.DataType) -> pa.Array:
    """Stamps, or the numbers that stand for them, in the type in which they are given back."""
    if times.type != pa.float64() or not pa.types.is_temporal(kind):
        return times.cast(kind)
    if kind == pa.date32():
        return times.cast(pa.int32()).cast(kind)
    return pa.array(np.rint(times.to_numpy() * 86_400e6).astype(np.int64)).cast(kind)


def like_stamps(times: Array, kind: pa.DataType | None, is_dated: bool) -> pa.Array:
    """Times that no row has, in the type of those that rows have."""
    kind = kind or pa.float64()
    ticks = pa.array(np.rint(times * 86_400e6).astype(np.int64))
    if pa.types.is_duration(kind):
        return ticks.cast(pa.duration("us")).cast(kind, safe=False)
    if not is_dated:
        return pa.array(times if pa.types.is_floating(kind) else times.round(9)).cast(
            kind, safe=False
        )
    moments = ticks.cast(pa.timestamp("us"))
    if pa.types.is_temporal(kind):
        return moments.cast(kind, safe=False)
    form = (
        ("%Y-%m-%d %H:%M:%S" if np.any(times % 1) else "%Y-%m-%d")
        if cells.is_text(kind)
        else "%Y%m%d"
    )
    return pc.strftime(moments.cast(pa.timestamp("s"), safe=False), form).cast(kind)


def _from_wide(table: pa.Table, layout: Layout, settings: Settings) -> Rows:
    assert layout.wide_times is not None
    columns = [cells.flat(table[f"v{index}"]) for index in range(len(layout.wide_times))]
    if all(column.type == pa.string() for column in columns):
        # Read as one, so that any column's evidence of the decimal mark serves them all.
        together = replace(reader("v0", layout, settings), label="a time column")
        read = [together.values(pa.concat_arrays(columns))]
    else:
        read = [
            reader(f"v{i}", layout, settings).values(column) for i, column in enumerate(columns)
        ]
    matrix, coded, sides = (
        np.concatenate(parts).reshape(len(columns), -1) for parts in zip(*read, strict=True)
    )
    # An empty cell is a time not observed, and no dropped row.
    present = ~np.isnan(matrix) | coded | (sides != 0)
    points, parents = np.nonzero(present)
    dropped = Counter(empty_row=int(np.sum(~present.any(axis=0))))
    return Rows(
        parents,
        layout.wide_times[points],
        matrix[present],
        layout.wide_kind,
        dropped,
        sides=sides[present],
    )


def _from_arrays(table: pa.Table, layout: Layout, settings: Settings) -> Rows:
    elements, lengths = unpack_lists(table, "value", layout)
    values, _, sides = reader("value", layout, settings).values(elements)
    parents = np.repeat(np.arange(len(table)), lengths)
    kind: str | None = "number"
    moments = None
    if "time" in layout.positions:
        moments, time_lengths = unpack_lists(table, "time", layout)
        if np.any(lengths != time_lengths):
            subject = table["id"][int(np.argmax(lengths != time_lengths))].as_py()
            raise InputError(f"subject {subject!r} has lists of times and values of unequal length")
        times, kind = reader("time", layout, settings).times(moments)
    else:
        times = np.arange(len(values), dtype=np.float64) - offsets_of(lengths)[parents]
        if settings.domain is not None:
            start, stop = settings.domain
            share = times / np.maximum(lengths - 1, 1)[parents]
            times = np.minimum(start + (stop - start) * share, stop)
    return Rows(
        parents,
        times,
        values,
        kind,
        Counter(empty_row=int(np.sum(lengths == 0))),
        stamps=moments,
        sides=sides,
    )


def split(table: pa.Table, homes: Array) -> Iterator[tuple[int, pa.Table]]:
    """Each home's rows, copied, as a slice would pickle whole. A negative home takes none."""
    order = np.argsort(homes, kind="stable")
    distinct, starts = np.unique(homes[order], return_index=True)
    table = table.combine_chunks()
    for home, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
        if home >= 0:
            yield home, table.take(rows)
