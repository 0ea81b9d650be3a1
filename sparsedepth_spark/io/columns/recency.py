"""Which rows are new, by `--since` or `--day`."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ... import checks
from ...errors import InputError
from ...settings import Settings
from ...stats import Array
from . import cells
from .dates import packed_dates
from .layout import Layout
from .rows import naming_subject, reader


class Recency(NamedTuple):
    is_new: Array  # a row with no time of arrival is not
    is_later: Array  # than the day that is judged
    kind: str | None  # of the times that say so


def clock_role(layout: Layout) -> str:
    """The column by which rows are new."""
    return "arrival" if "arrival" in layout.positions else "time"


def recency_of(table: pa.Table, layout: Layout, settings: Settings) -> Recency:
    since = settings.since
    role = clock_role(layout)
    assert since is not None
    with naming_subject(table):
        read = reader(role, layout, settings)
        column = cells.flat(table[role])
        times, kind = read.optional_times(column) if role == "arrival" else read.times(column)
    start, stop = checks.new_times(since, settings.timezone, cells.are_instants(column))
    is_date = isinstance(since, str)
    if kind == "date" and not is_date and settings.date_order == "ymd":
        start = float(packed_dates(np.array([start]))[0])
        is_date = True
    if kind is not None and is_date != (kind == "date"):
        given = "--day" if stop < np.inf else "--since"
        raise InputError(
            f"{given} is a {'date' if is_date else 'number'}, but the column "
            f"{layout.labels[role]!r} holds {kind}s"
        )
    is_later = np.isfinite(times) & (times >= stop)
    return Recency((times >= start) & ~is_later, is_later, kind)
