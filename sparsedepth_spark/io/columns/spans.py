"""When each subject entered, and when it died, failed or left."""

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...settings import Settings
from ...stats import Array
from . import cells
from .layout import Layout
from .rows import naming_subject, reader


def of_subjects(
    table: pa.Table,
    layout: Layout,
    settings: Settings,
    owners: Array,
    subjects: pa.Array,
    kind: str | None,
) -> Array:
    """(n, 2): the least start and the greatest end of each subject's rows, or no limit. `kind` is
    that of the times, before any origin is taken off."""
    found = np.full((2, len(subjects) + 1), np.nan)  # the last is for rows with no id
    for own, role, outer in zip(found, ("start", "end"), (np.fmin, np.fmax), strict=True):
        if role in layout.positions:
            with naming_subject(table):
                times, own_kind = reader(role, layout, settings).times(cells.flat(table[role]))
            if kind and own_kind and own_kind != kind:
                raise InputError(
                    f"--{role}-col holds {own_kind}s but the times are {kind}s: they must be of "
                    "one kind"
                )
            outer.at(own, owners, times)
    spans = np.where(np.isnan(found), [[-np.inf], [np.inf]], found).T[:-1]
    if len(wrong := np.flatnonzero(spans[:, 1] < spans[:, 0])):
        raise InputError(
            f"subject {subjects[int(wrong[0])].as_py()!r} ends before it starts: see "
            f"{layout.labels['start']!r} and {layout.labels['end']!r}"
        )
    return spans


def outside(times: Array, spans: Array, is_dated: bool) -> Array:
    """Which rows lie outside their subject's span. An end that is a date takes in that whole
    day."""
    starts, ends = spans.T
    slack = 1e-12 * np.abs(np.nan_to_num(times))
    whole_day = is_dated & (np.floor(ends) == ends)
    return (times < starts - slack) | np.where(whole_day, times >= ends + 1, times > ends + slack)
