"""Where in time the observations, and pairs of them, fall; and where none do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..observations import Observations

BINS = 50
STRETCHES = 10  # the covariance is checked on pairs of these
_LONGEST_VISIT = 8  # bins
_ATTENDED = 0.25  # of the subjects


def _bin(unit_times: Array, bins: int) -> Array:
    # The nudge keeps a lattice point that lies on an edge in one bin under any change of units.
    return np.minimum((unit_times * bins + 1e-4).astype(np.int64), bins - 1)


def _runs(mask: Array) -> Array:
    """The start and the stop of each."""
    return np.flatnonzero(np.diff(np.r_[0, mask, 0])).reshape(-1, 2)


@dataclass(frozen=True)
class Support:
    histogram: Array  # (BINS): observations
    together: Array  # (STRETCHES, STRETCHES): subjects seen in both

    @staticmethod
    def of(data: Observations) -> Support:
        """The support of standardised observations."""
        seen = np.zeros((len(data), STRETCHES))
        seen[data.owners, _bin(data.times, STRETCHES)] = 1
        return Support(np.bincount(_bin(data.times, BINS), minlength=BINS), seen.T @ seen)

    def __add__(self, other: Support) -> Support:
        return Support(self.histogram + other.histogram, self.together + other.together)

    def _scheduled(self, subjects: int) -> Array:
        """Which bins are of a scheduled visit: a short stretch of time in which many are seen."""
        is_scheduled = np.zeros(BINS + 1, dtype=bool)
        for start, stop in _runs(self.histogram > 0):
            is_attended = self.histogram[start:stop].sum() >= _ATTENDED * subjects
            is_scheduled[start:stop] = is_attended and stop - start <= _LONGEST_VISIT
        return is_scheduled

    def empty_stretches(self, unit_grid: Array, subjects: int) -> list[tuple[float, float]]:
        """Parts of [0, 1], a tenth or longer, that have grid points and no observation. Those that
        lie between a visit and the next scheduled one are meant to be empty."""
        gridded = np.bincount(_bin(unit_grid, BINS), minlength=BINS)
        scheduled = self._scheduled(subjects)
        return [
            (start / BINS, stop / BINS)
            for start, stop in _runs(self.histogram == 0)
            if stop - start >= BINS // STRETCHES
            and gridded[start:stop].any()
            and not (start and scheduled[stop])
        ]

    def unpaired(self, subjects: int) -> list[tuple[float, float]]:
        """Midpoints of pairs of observed tenths that no subject spans, nearest pairs first."""
        observed = np.diag(self.together) > 0
        # One scheduled visit may fall in two neighbouring tenths, and nobody comes to it twice.
        astride = self._scheduled(subjects)[BINS // STRETCHES : BINS : BINS // STRETCHES]
        together = self.together + np.diag(astride, 1)
        empty = np.argwhere(np.triu((together == 0) & np.outer(observed, observed)))
        ordered = sorted(empty.tolist(), key=lambda pair: pair[1] - pair[0])
        return [((a + 0.5) / STRETCHES, (b + 0.5) / STRETCHES) for a, b in ordered]
