"""When a table's subjects report: its slots of time, and the periods of their cycles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..observations import Observations

MOST_VISITS = 700  # of a subject, that are looked back on; and the most slots
_USUAL_VISITS, _CYCLES = 63, 5  # so many, or so many of the longest period
_LONGEST = 12  # visits of an incident, or two days of finer ones, after which it is the course
_DAYS, _GAPS = (1, 7, 365.25), (7, 12, 24)  # the periods of dates, and of numbers in usual gaps
_HAIR = 1e-6  # of a gap


@dataclass(frozen=True)
class Schedule:
    starts: Array  # of the slots that have readings, by the clock
    gap: float  # the usual one between visits
    periods: Array  # ascending
    visits: int  # that are looked back on
    longest: int  # incident, in visits
    first_new: int  # the slot in which the new readings begin, but for a few late ones

    @staticmethod
    def of(sample: Observations, is_dated: bool) -> Schedule:
        """From some subjects that have a new row."""
        clock = sample.clock
        assert clock is not None
        gaps = np.diff(clock)[(sample.places[1:] > 0) & (np.diff(clock) > 0)]
        gap = float(np.median(gaps)) if len(gaps) else 1.0
        starts = _starts(sample, gap, is_dated)[-MOST_VISITS:]
        seen = min(np.quantile(sample.counts, 0.75), MOST_VISITS)
        periods = np.array(_DAYS if is_dated else gap * np.array(_GAPS))
        periods = periods[(periods > 2.5 * gap) & (periods <= seen * gap / 1.8)]
        visits = np.clip(_CYCLES * periods.max(initial=0) / gap, _USUAL_VISITS, MOST_VISITS)
        longest = max(_LONGEST, round(2 / gap) * is_dated)
        first = starts.searchsorted(np.quantile(clock[sample.new], 0.02) + _HAIR * gap, "right")
        return Schedule(starts, gap, periods, int(visits), longest, max(int(first) - 1, 0))

    def slots(self, data: Observations) -> Array:
        """Each visit's. One before the first slot is in it."""
        assert data.clock is not None
        return (self.starts.searchsorted(data.clock + _HAIR * self.gap, "right") - 1).clip(0)

    @property
    def slack(self) -> float:
        """How far a visit may lie from the time one period before another."""
        return 0.45 * self.gap

    def links(self, data: Observations) -> Array:
        """(1 + periods, rows + 1): each row's visit before, and then its visit one period before,
        or -1. The last column is that of -1 itself."""
        assert data.clock is not None
        rows = np.arange(len(data.clock))
        clock = data.clock - data.clock.min()
        ordered = clock + data.owners * (2 * (clock.max() + self.periods.sum() + self.gap))
        links = [np.where(data.places > 0, rows - 1, -1)]
        for period in self.periods:
            first = ordered.searchsorted(ordered - period - self.slack)
            links.append(np.where(ordered[first] <= ordered - period + self.slack, first, -1))
        return np.pad(links, ((0, 0), (0, 1)), constant_values=-1)

    def looked_at(self, data: Observations) -> Array:
        """Which rows are recent enough: the new ones, and so many before the first of those."""
        assert data.new is not None
        left = data.counts[data.owners] - data.places
        earliest = data.greatest(left * data.new)[data.owners]
        return left <= earliest + self.visits


def _starts(sample: Observations, gap: float, is_dated: bool) -> Array:
    """A day begins at midnight. Any other slot lies about its readings' usual time."""
    clock = sample.clock
    assert clock is not None
    if is_dated and gap > 0.75:
        return np.unique(np.floor(clock + _HAIR))
    if len(times := np.unique(clock)) < len(clock) / 5:
        return times
    width = 1 / round(1 / gap) if is_dated else min(gap, np.ptp(clock[sample.new]) or gap)
    phase = present(sample, clock) + width / 2
    return phase + width * np.unique(np.floor((clock - phase) / width))


def present(sample: Observations, clock: Array) -> float:
    """The time that the sample has reached, which no stray date moves."""
    latest = np.sort(clock[sample.offsets[1:][sample.counts > 0] - 1])
    return float(latest[int(0.9 * (len(latest) - 1))])
