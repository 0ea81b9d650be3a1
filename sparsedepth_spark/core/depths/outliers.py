"""The functional boxplot (Sun and Genton 2011) and the outliergram (Arribas-Gil and Romo 2014)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array
from .depth import Scores

# The extremes of the deepest half move outwards without end as the sample grows, and the fences
# with them. So of the central curves beyond the first CLASSICAL, the share TRIM is set aside on
# each side at each grid point: the original rule up to 400 subjects, a fixed quantile in the limit.
CLASSICAL = 200
TRIM = 0.05


@dataclass(frozen=True)
class Fences:
    """The limits beyond which a curve is flagged."""

    box: Array  # (2, G): the edges of the central region
    limits: Array  # (2, G): the box, widened
    wiggle: float

    @staticmethod
    def of(estimate: Array, scores: Scores, factor: float, shape_factor: float) -> Fences:
        """From a sample's curves (G, n) and their scores within it."""
        central = np.sort(estimate[:, scores.depth >= np.median(scores.depth)], axis=1)
        aside = int(TRIM * max(central.shape[1] - CLASSICAL, 0))
        low, high = central[:, aside], central[:, -1 - aside]
        # Where the central curves all coincide, as at a bound, there is no scale to judge by.
        reach = np.where(high > low, factor * (high - low), np.inf)
        # The wiggle is a variance, and as skewed as one: a boxplot of it flags some 5% of ordinary
        # curves. Its cube root is close to normal.
        first, third = np.quantile(np.cbrt(scores.wiggle), [0.25, 0.75])
        wiggle = float(third + shape_factor * (third - first)) ** 3
        return Fences(np.stack([low, high]), np.stack([low - reach, high + reach]), wiggle)

    def outside(self, estimate: Array) -> Array:
        """Which curves (G, n) cross a fence anywhere."""
        lower, upper = self.limits[..., None]
        return np.any((estimate < lower) | (estimate > upper), axis=0)

    def misshapen(self, scores: Scores) -> Array:
        return scores.wiggle > self.wiggle + 1e-12  # rounding alone must flag no parallel curve
