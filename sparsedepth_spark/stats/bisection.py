"""The places of many values among the same knots, far sooner than by bisection alone."""

from dataclasses import dataclass

import numpy as np

from . import Array

_BUCKETS = 4  # for each knot


@dataclass(frozen=True)
class Guide:
    """Buckets of equal width settle most places, and `np.searchsorted` finds the rest."""

    knots: Array  # ascending and finite, and then NaN
    starts: Array  # how many knots are in the buckets before each

    @staticmethod
    def of(knots: Array) -> "Guide":
        guide = Guide(np.append(knots, np.nan), np.zeros(_BUCKETS * len(knots) + 1, np.int32))
        guide.starts[:] = guide._buckets(knots).searchsorted(np.arange(len(guide.starts)))
        return guide

    def below(self, values: Array) -> Array:
        """How many knots are below each value. All are below NaN."""
        places = self.starts.take(self._buckets(values)).astype(np.int64)
        places += self.knots.take(places) < values
        rest = np.flatnonzero(~(self.knots.take(places) >= values))
        places[rest] = self.knots[:-1].searchsorted(values[rest])
        return places

    def _buckets(self, values: Array) -> Array:
        last = len(self.starts) - 1
        low, high = self.knots[[0, -2]] if last else (0.0, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = (values - low) * (last / (high - low) if high > low else 0.0)
        return np.fmin(np.fmax(scaled, 0), last).astype(np.int64)
