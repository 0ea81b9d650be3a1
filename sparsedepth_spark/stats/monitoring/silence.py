"""Subjects that have stopped reporting, each judged by how regularly it used to.

A subject's schedule is its median gap. Each report that is due comes or fails to, with a chance
that has a beta prior about the fleet's rate of misses. Among many subjects that come at random, a
few seem regular by luck, and a long wait is no surprise for those.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, betaln

from .. import Array
from ..observations import Observations

_FEWEST_GAPS, _LEAST_REGULAR = 7, 0.7  # and the share of them that are near the median
_PRIOR, _LEAST_MISSED = 10.0, 0.002  # reports' worth of the fleet's rate, and the least such rate
_LONGEST = 12  # missed reports, and two weeks of finer ones, after which a subject has left
_BEYOND_LUCK = 0.01
_MONTH = 31.0  # days. Nobody waits for a report that is rarer


class Schedules(NamedTuple):
    is_regular: Array
    gap: Array
    jitter: Array  # as a share of the gap
    kept: Array  # reports that came
    missed: Array
    last: Array
    luck: Array  # the chance that random visits are as regular

    @staticmethod
    def of(data: Observations, is_dated: bool) -> "Schedules":
        """Every subject has a row."""
        assert data.clock is not None
        gaps = _intervals_between(data)
        kept = data.counts - 1
        gap = _medians(gaps)
        ratios = gaps.values / np.maximum(gap, 1e-300)[gaps.owners]
        is_regular = (kept >= _FEWEST_GAPS) & (gap > 0) & (gap <= (_MONTH if is_dated else np.inf))
        near = gaps.totals(np.abs(ratios - 1) < 0.5).astype(int)
        is_regular &= near >= _LEAST_REGULAR * kept
        jitter = _medians(replace(gaps, values=np.abs(ratios - 1)))
        missed = gaps.totals((np.rint(ratios) - 1).clip(0, 1e6))
        last = data.clock[data.offsets[1:] - 1]
        luck = bdtrc(near - 1, kept, 0.5)
        return Schedules(is_regular, gap, jitter, kept, missed, last, luck)

    @property
    def odds(self) -> float:
        """The odds that a subject with enough visits has no schedule."""
        regular = np.sum(self.is_regular & (self.luck < _BEYOND_LUCK))
        return float(np.sum(~self.is_regular & (self.kept >= _FEWEST_GAPS)) / (regular + 1))

    @property
    def rate(self) -> float:
        """The rate of misses, for the usual regular subject."""
        rates = (self.missed / (self.missed + self.kept).clip(1))[self.is_regular]
        return float(np.mean(np.minimum(rates, np.quantile(rates, 0.9)))) if len(rates) else 0.0


def _intervals_between(data: Observations) -> Observations:
    assert data.clock is not None
    return replace(data, values=np.diff(data.clock, prepend=0)).where(data.places > 0)


def _medians(data: Observations) -> Array:
    ordered = np.append(data.values[np.lexsort((data.values, data.owners))], 0)
    return ordered[data.offsets[:-1] + (data.counts - 1).clip(0) // 2] * (data.counts > 0)


@dataclass(frozen=True)
class Silence:
    rate: float  # see `Schedules.rate`
    odds: float
    is_dated: bool

    def p_values(self, data: Observations, schedules: Schedules, now: float) -> Array:
        """The p-values of having been silent until `now`. It is 1 for one who is not due, or left
        long ago."""
        gap = np.maximum(schedules.gap, 1e-300)
        waited = now - schedules.last
        due = np.floor(waited / gap - 4 * schedules.jitter + 0.05).clip(0, 1e9)
        is_recent = (due <= _LONGEST) | (self.is_dated & (waited <= 14))
        rate = max(self.rate, _LEAST_MISSED)
        misses = schedules.missed + _PRIOR * rate
        reports = schedules.kept + _PRIOR * (1 - rate)
        probability = np.exp(betaln(misses + due, reports) - betaln(misses, reports))
        # A pause that it often makes, as over a night or a weekend, is no surprise.
        gaps = _intervals_between(data)
        longer = gaps.totals(gaps.values > (waited + gap / 2)[gaps.owners]) / schedules.kept.clip(1)
        at_random = (1 + waited.clip(0) / gaps.totals(gaps.values).clip(1e-300)) ** -schedules.kept
        probability = np.maximum(probability, at_random * np.minimum(self.odds * schedules.luck, 1))
        p_values = np.maximum(probability, np.where(longer * schedules.kept > 1, longer, 0)).clip(
            1e-300
        )
        return np.where(schedules.is_regular & is_recent, p_values, 1.0)
