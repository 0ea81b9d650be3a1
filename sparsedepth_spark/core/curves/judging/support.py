"""Where in time the observations, and pairs of them, fall; and where none do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import Array
from ..observations import Observations

BINS = 50
STRETCHES = 10  # the covariance is checked on pairs of these


def _bin(unit_times: Array, bins: int) -> Array:
    # The nudge keeps a lattice point that lies on an edge in one bin under any change of units.
    return np.minimum((unit_times * bins + 1e-4).astype(np.int64), bins - 1)


@dataclass(frozen=True)
class Support:
    histogram: Array  # (BINS): observations
    together: Array  # (STRETCHES, STRETCHES): subjects seen in both

    @staticmethod
    def of(data: Observations) -> Support:
        """Of standardised observations."""
        seen = np.zeros((len(data), STRETCHES))
        seen[data.owners, _bin(data.times, STRETCHES)] = 1
        return Support(np.bincount(_bin(data.times, BINS), minlength=BINS), seen.T @ seen)

    def __add__(self, other: Support) -> Support:
        return Support(self.histogram + other.histogram, self.together + other.together)

    def empty_stretches(self, unit_grid: Array) -> list[tuple[float, float]]:
        """Parts of [0, 1], a tenth or longer, that have grid points and no observation."""
        edges = np.flatnonzero(np.diff(np.r_[0, self.histogram == 0, 0])).reshape(-1, 2)
        gridded = np.bincount(_bin(unit_grid, BINS), minlength=BINS)
        return [
            (start / BINS, stop / BINS)
            for start, stop in edges
            if stop - start >= BINS // STRETCHES and gridded[start:stop].any()
        ]

    def unpaired(self) -> list[tuple[float, float]]:
        """Midpoints of pairs of observed tenths that no subject spans, nearest pairs first."""
        observed = np.diag(self.together) > 0
        empty = np.argwhere(np.triu((self.together == 0) & np.outer(observed, observed)))
        ordered = sorted(empty.tolist(), key=lambda pair: pair[1] - pair[0])
        return [((a + 0.5) / STRETCHES, (b + 0.5) / STRETCHES) for a, b in ordered]
