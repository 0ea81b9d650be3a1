"""When each subject entered, and when it died, failed or left."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...settings import Settings
from ...stats import Array
from . import cells
from .layout import Layout
from .rows import naming_subject, reader

_NO_LIMITS = np.array([-np.inf, np.inf])


class VisitSpells(NamedTuple):
    owners: Array
    times: Array  # before any origin is taken off
    spells: Array  # (N, 2): the start and the end on each one's own row, or NaN
    is_dated: bool

    def beyond(self, limits: Array) -> Array:
        """(N, 2): which lie before these starts, and after these ends. An end that is a date takes
        in that whole day."""
        starts, ends = limits.T
        times = self.times
        slack = 1e-12 * np.abs(np.nan_to_num(times))
        whole_day = self.is_dated & (np.floor(ends) == ends)
        is_late = np.where(whole_day, times >= ends + 1, times > ends + slack)
        return np.column_stack([times < starts - slack, is_late])

    def outside(self, spans: Array) -> Array:
        """Which lie outside their own spell. An empty cell is the subject's."""
        limits = np.where(np.isnan(self.spells), spans[self.owners], self.spells)
        return np.logical_or(*self.beyond(limits).T)


def of_rows(table: pa.Table, layout: Layout, settings: Settings, kind: str | None) -> Array:
    """(rows, 2): each row's start and end, or NaN. `kind` is that of the times."""
    spans = np.full((len(table), 2), np.nan)
    for side, role in enumerate(("start", "end")):
        if role in layout.positions:
            with naming_subject(table):
                read = reader(role, layout, settings)
                spans[:, side], own_kind = read.optional_times(cells.flat(table[role]))
            if kind and own_kind and own_kind != kind:
                raise InputError(
                    f"--{role}-col holds {own_kind}s but the times are {kind}s: they must be of "
                    "one kind"
                )
    return spans


def of_subjects(
    spells: Array, owners: Array, visits: VisitSpells, subjects: pa.Array, layout: Layout
) -> Array:
    """(n, 2): from the least start to the greatest end of each subject's rows, or no limit.

    An empty cell may only spare a repeat. But if its row lies beyond the subject's other spells, it
    is of a spell that is open on that side."""
    spans = np.full((len(subjects) + 1, 2), np.nan)  # the last is for rows with no id
    np.fmin.at(spans[:, 0], owners, spells[:, 0])
    np.fmax.at(spans[:, 1], owners, spells[:, 1])
    is_open = np.zeros(spans.shape, dtype=bool)
    is_beyond = np.isnan(visits.spells) & visits.beyond(spans[visits.owners])
    np.logical_or.at(is_open, visits.owners, is_beyond)
    spans = np.where(np.isnan(spans) | is_open, _NO_LIMITS, spans)[:-1]
    if len(wrong := np.flatnonzero(spans[:, 1] < spans[:, 0])):
        raise InputError(
            f"subject {subjects[int(wrong[0])].as_py()!r} ends before it starts: see "
            f"{layout.labels['start']!r} and {layout.labels['end']!r}"
        )
    return spans
