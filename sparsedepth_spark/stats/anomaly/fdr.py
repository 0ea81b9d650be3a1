"""Benjamini and Hochberg's q-values, from counts of p-values whose size is bounded.

A subject's q is the least, over all p-values from its own up, of p × n / (the number up to p).
p-values are counted in bins that keep their greatest member, at which that ratio is exact. So a
q-value is never too small, and too large by at most a bin's width. In a sample that is not large,
each p-value is a bin.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array

RATE = 0.05  # of false discoveries
_LARGE = 100_000  # subjects
_WIDTH = 0.000_99  # of a bin, in the logarithm


@dataclass(frozen=True)
class PValueCounts:
    greatest: Array  # of each bin that is not empty, in order
    counts: Array
    binned: bool

    @staticmethod
    def of(p_values: Array, total: int) -> PValueCounts:
        """The counts of some of the `total` subjects."""
        return _merged(p_values, np.ones(len(p_values), dtype=np.int64), total > _LARGE)

    def __add__(self, other: PValueCounts) -> PValueCounts:
        both = np.r_[self.greatest, other.greatest], np.r_[self.counts, other.counts]
        return _merged(*both, self.binned)

    def q_values(self) -> QValues:
        ratios = self.greatest * self.counts.sum() / np.cumsum(self.counts)
        q = np.minimum.accumulate(ratios[::-1])[::-1]
        last = np.diff(q, append=np.inf) > 0  # of each run of bins with one q
        return QValues(self.greatest[last], q[last], int(self.counts[q < RATE].sum()))


def _merged(values: Array, counts: Array, binned: bool) -> PValueCounts:
    order = np.argsort(values)
    values = values[order]
    bins = np.floor(np.log(values) / _WIDTH) if binned else values
    last = np.diff(bins, append=np.inf) > 0
    return PValueCounts(values[last], np.diff(np.cumsum(counts[order])[last], prepend=0), binned)


@dataclass(frozen=True)
class QValues:
    ends: Array  # the greatest p-value that has each q
    q: Array
    discoveries: int  # subjects whose q is below `RATE`

    def __call__(self, p_values: Array) -> Array:
        return self.q.take(np.searchsorted(self.ends, p_values), mode="clip")
