"""Which rows are new, by `--since`."""

import numpy as np
import pyarrow as pa

from ... import checks
from ...errors import InputError
from ...settings import Settings
from ...stats import Array
from . import cells
from .layout import Layout
from .rows import naming_subject, reader


def are_instants(kind: pa.DataType, times: Array) -> bool:
    """Are the times instants? Timestamps with no zone are dates if all are at midnight."""
    return bool(getattr(kind, "tz", None)) or bool(np.any(np.nan_to_num(times) % 1))


def new_rows(table: pa.Table, layout: Layout, settings: Settings) -> tuple[Array, str | None]:
    """Which rows are new, and the kind of the times that say so. A row with no time of arrival is
    not new."""
    role = "arrival" if "arrival" in layout.positions else "time"
    with naming_subject(table):
        read, column = reader(role, layout, settings), cells.flat(table[role])
        times, kind = read.optional_times(column) if role == "arrival" else read.times(column)
    zone = settings.timezone if kind == "date" and are_instants(column.type, times) else None
    since, is_date = checks.moment(settings.since, zone), isinstance(settings.since, str)
    if kind == "date" and not is_date and settings.date_order == "ymd":
        since, is_date = float(cells.packed_dates(np.array([since]))[0]), True
    if kind is not None and is_date != (kind == "date"):
        raise InputError(
            f"--since is a {'date' if is_date else 'number'}, but the column "
            f"{layout.labels[role]!r} holds {kind}s"
        )
    return times >= since, kind
