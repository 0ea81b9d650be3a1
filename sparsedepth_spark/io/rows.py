"""A table in any layout as one row an observation."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core import Array
from ..core.curves.observations import offsets_of
from ..errors import InputError
from ..settings import Settings
from . import cells
from .layout import Layout

STAMP_TYPES = {"number": (pa.int64(), pa.float64()), "date": (pa.date32(), pa.timestamp("us"))}


class Rows(NamedTuple):
    parents: Array  # the table row that each observation came from
    times: Array  # NaN where missing
    values: Array
    time_kind: str | None
    dropped: Counter[str]
    origins: Array | None = None  # of each table row, already taken off the times
    stamps: pa.Array | None = None  # the times as they were given, unless `times` says it all
    stamp_type: pa.DataType | None = None  # in which they are given back


def reader(role: str, layout: Layout, settings: Settings) -> cells.Reader:
    label = f"the column {layout.labels[role]!r}"
    return cells.Reader(label, settings.decimal, settings.date_order, layout.point_is_decimal)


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
    if settings.layout == "wide":
        rows = _from_wide(table, layout, settings)
    elif settings.layout == "array":
        rows = _from_arrays(table, layout, settings)
    else:
        given = cells.flat(table["time"])
        times, kind = reader("time", layout, settings).times(given)
        values = reader("value", layout, settings).numbers(cells.flat(table["value"]))
        rows = Rows(np.arange(len(table)), times, values, kind, Counter(), stamps=given)
    rows = _stamped(rows, layout, settings)
    if "origin" not in layout.positions:
        return rows
    origins, origin_kind = reader("origin", layout, settings).times(cells.flat(table["origin"]))
    if origin_kind and rows.time_kind and origin_kind != rows.time_kind:
        raise InputError(
            f"--origin-col holds {origin_kind}s but the times are {rows.time_kind}s: "
            "they must be of one kind"
        )
    return rows._replace(
        times=rows.times - origins[rows.parents], time_kind="number", origins=origins
    )


def _stamped(rows: Rows, layout: Layout, settings: Settings) -> Rows:
    """Times that have no type of their own, as in CSV, get the plainest that holds them."""
    if rows.stamps is not None and not layout.from_text:
        stamps, kind = rows.stamps, rows.stamps.type
    else:
        stamps, known = pa.array(rows.times), rows.times[np.isfinite(rows.times)]
        whole = np.all((known == np.rint(known)) & (np.abs(known) < 2**53))
        plain, finer = STAMP_TYPES[rows.time_kind or "number"]
        kind = (plain if whole else finer) if len(known) else None
    needed = settings.has_origin or stamps.type != pa.float64()
    return rows._replace(stamps=stamps if needed else None, stamp_type=kind)


def finer(one: pa.DataType | None, other: pa.DataType | None) -> pa.DataType | None:
    """Of the types that two parts of one input gave a column, the one that holds both."""
    plain = one is None or any(one == pair[0] for pair in STAMP_TYPES.values())
    return other if plain and other is not None else one


def as_stamps(times: pa.Array, kind: pa.DataType) -> pa.Array:
    """Stamps, or the numbers that stand for them, in the type in which they are given back."""
    if times.type != pa.float64() or not pa.types.is_temporal(kind):
        return times.cast(kind)
    if kind == pa.date32():
        return times.cast(pa.int32()).cast(kind)
    return pa.array(np.rint(times.to_numpy() * 86_400e6).astype(np.int64)).cast(kind)


def _from_wide(table: pa.Table, layout: Layout, settings: Settings) -> Rows:
    assert layout.wide_times is not None
    columns = [cells.flat(table[f"v{index}"]) for index in range(len(layout.wide_times))]
    if all(column.type == pa.string() for column in columns):
        # Read as one, so that any column's evidence of the decimal mark serves them all.
        together = cells.Reader("a time column", settings.decimal, None, layout.point_is_decimal)
        matrix = together.numbers(pa.concat_arrays(columns)).reshape(len(columns), -1)
    else:
        matrix = np.stack(
            [reader(f"v{i}", layout, settings).numbers(column) for i, column in enumerate(columns)]
        )
    present = ~np.isnan(matrix)  # an empty cell is a time not observed, and no dropped row
    points, parents = np.nonzero(present)
    dropped = Counter(empty_row=int(np.sum(~present.any(axis=0))))
    return Rows(parents, layout.wide_times[points], matrix[present], layout.wide_kind, dropped)


def _from_arrays(table: pa.Table, layout: Layout, settings: Settings) -> Rows:
    elements, lengths = unpack_lists(table, "value", layout)
    values = reader("value", layout, settings).numbers(elements)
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
        parents, times, values, kind, Counter(empty_row=int(np.sum(lengths == 0))), stamps=moments
    )
