"""The readings of a fleet that reports on a schedule, as a table of time slots by subjects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import Array
from ..observations import Observations

MOST_SLOTS = 700
_USUAL_SLOTS, _CYCLES = 63, 5  # that are looked back on: so many, or so many of the longest period
_FEWEST_SLOTS = 10  # of the past
_LEAST_FILLED = 0.6  # of the usual subject's slots
_LATER = 3  # slots by which a few subjects may be ahead of the rest


class Readings(NamedTuple):
    """(slots, subjects). Rows of one slot are averaged."""

    values: Array  # NaN where there is none
    new: Array
    rows: Array  # the last row of each


@dataclass(frozen=True)
class Slots:
    first: float  # the clock at which the first slot begins
    width: float
    count: int
    periods: tuple[int, ...]  # in slots: the day and the week, where the table holds some of them

    @staticmethod
    def of(sample: Observations, is_dated: bool) -> Slots | None:
        """The slots, found from some subjects that have a new row. None unless most report in most
        slots."""
        clock = sample.clock
        assert clock is not None
        gaps = np.diff(clock)[(sample.places[1:] > 0) & (np.diff(clock) > 0)]
        if len(gaps) < _FEWEST_SLOTS:
            return None
        width, now = float(np.median(gaps)), present(sample, clock)
        if is_dated:
            width = float(round(width)) if width > 0.75 else 1 / round(1 / width)
        lengths = [round(days / width) for days in (1, 7)] if is_dated else [7, 24]
        # A day begins at midnight. Any other slot lies about its readings' usual time.
        phase = 0.0 if is_dated and width == 1 else now + width / 2
        latest = clock[clock <= now + _LATER * width].max()
        last, first = np.floor(
            (np.array([latest, np.quantile(clock, 0.002)]) - phase) / width + 1e-6
        )
        periods = tuple(own for own in lengths if 1 < own <= min(last - first, MOST_SLOTS) / 2)
        most = np.clip(_CYCLES * max(periods, default=0), _USUAL_SLOTS, MOST_SLOTS)
        count = int(min(last - first + 1, most))
        slots = Slots(phase + (last + 1 - count) * width, width, count, periods)
        values, new, _ = slots.readings(sample)
        seen = ~np.isnan(values)
        is_long = np.median(np.sum(seen & ~new, axis=0)) >= _FEWEST_SLOTS
        return slots if is_long and np.median(seen.mean(axis=0)) >= _LEAST_FILLED else None

    @property
    def window(self) -> int:
        """The fewest slots that show a subject's level: a whole period, or else seven."""
        return max(min(self.periods, default=0), 7)

    def readings(self, data: Observations) -> Readings:
        assert data.clock is not None and data.new is not None
        slots = np.floor((data.clock - self.first) / self.width + 1e-6).clip(-1, self.count - 1)
        rows = np.flatnonzero(slots >= 0)
        cells, size = (
            slots[rows].astype(int) * len(data) + data.owners[rows],
            self.count * len(data),
        )
        counts, last = np.bincount(cells, minlength=size), np.zeros(size, dtype=int)
        values = np.bincount(cells, data.values[rows], size) / np.where(counts, counts, np.nan)
        last[cells] = rows
        each = values, np.bincount(cells, data.new[rows], size) > 0, last
        return Readings(*(own.reshape(self.count, -1) for own in each))


def present(sample: Observations, clock: Array) -> float:
    """The time that the sample has reached, which no stray date moves."""
    latest = np.sort(clock[sample.offsets[1:][sample.counts > 0] - 1])
    return float(latest[int(0.9 * (len(latest) - 1))])


def median_of(table: Array) -> Array:
    """The median of each column, passing over NaN. It is NaN for an empty one."""
    if not len(table):
        return np.full(table.shape[1:], np.nan)
    columns = table.reshape(len(table), -1)
    ordered, counts = np.sort(columns, axis=0), (~np.isnan(columns)).sum(axis=0, dtype=np.int32)
    middle = (chosen(ordered, (counts - 1) >> 1) + chosen(ordered, counts >> 1)) / 2
    return middle.reshape(table.shape[1:])


def chosen(table: Array, rows: Array) -> Array:
    """One entry of each column."""
    return table.take(rows.astype(np.intp) * len(rows) + np.arange(len(rows)))
