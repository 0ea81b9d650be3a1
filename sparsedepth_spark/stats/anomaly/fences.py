"""The functional boxplot (Sun and Genton 2011) and the outliergram (Arribas-Gil and Romo 2014)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..depth.depth import Scores
from ..model.thresholds import CURRENT, Thresholds

# The extremes of the deepest half move outwards without end as the sample grows, and the fences
# with them. So of the central curves beyond the first CLASSICAL, the share TRIM is set aside on
# each side at each grid point: the original rule up to 400 subjects, a fixed quantile in the limit.
CLASSICAL = 200
TRIM = 0.05
# The central region of a few curves pinches wherever they cross, and their quartiles are rough.
SMALL_SAMPLE = 50
_FEWEST_PRESENT = 15  # central curves at a point from which others have left, to give it a fence

REASONS = (None, "high", "low", "shape", "visit", "gross", "flat", "mismatch", "change")
HIGH, LOW, SHAPE, VISIT, GROSS, FLAT, MISMATCH, CHANGE = range(1, 9)
_LEVELS = np.linspace(0, 1, 41)


@dataclass(frozen=True)
class Crossing:
    """The outliergram's rule among some other curves than the estimates."""

    quantiles: Array  # (G, levels): of those curves
    limit: float

    @staticmethod
    def of(curves: Array, factor: float) -> Crossing:
        unlimited = Crossing(_quantiles(curves, _LEVELS).T, np.inf)
        # Half the fence, since an estimate is smoother than the curve that it estimates.
        return replace(unlimited, limit=_wiggle_fence(unlimited.wiggle(curves), factor) / 2)

    def wiggle(self, curves: Array) -> Array:
        pairs = zip(curves, self.quantiles, strict=True)
        ranks = np.ma.masked_invalid(
            [np.interp(row, quantiles, _LEVELS) for row, quantiles in pairs]
        )
        return ranks.var(axis=0).filled(0)


@dataclass(frozen=True)
class Fences:
    """The limits beyond which a curve is flagged."""

    box: Array  # (2, G): the edges of the central region
    limits: Array  # (2, G): the box, widened
    wiggle: float
    crossing: Crossing | None = None  # a second test that a misshapen curve must fail
    thresholds: Thresholds = CURRENT

    @staticmethod
    def of(estimate: Array, scores: Scores, factor: float, shape_factor: float) -> Fences:
        """The fences from a sample's curves (G, n) which are NaN where absent, and their scores
        within it."""
        central = np.sort(estimate[:, scores.depth >= np.median(scores.depth)], axis=1)
        sizes = np.sum(~np.isnan(central), axis=1)
        points = np.arange(len(central))
        aside = (TRIM * np.maximum(sizes - CLASSICAL, 0)).astype(int)
        low, high = central[points, aside], central[points, sizes - 1 - aside]
        # Where the central curves all coincide, as at a bound, there is no scale to judge by.
        is_thin = (sizes < central.shape[1]) & (sizes < _FEWEST_PRESENT)
        reach = np.where((high > low) & ~is_thin, factor * (high - low), np.inf)
        limits = np.stack([low - reach, high + reach])
        if estimate.shape[1] < SMALL_SAMPLE:
            limits = _widened(limits, estimate, factor)
        return Fences(np.stack([low, high]), limits, _wiggle_fence(scores.wiggle, shape_factor))

    def allowing(self, drawn: Array, factor: float, shape_factor: float) -> Fences:
        """The fences, widened to flag no curve that would be ordinary among the true ones.

        An estimate from few visits is drawn to the centre, so among estimates a subject that was
        seen often stands out for that alone. One curve drawn from each subject's conditional
        distribution gives a sample with the spread of the true curves, whoever was seen how
        often."""
        limits = _widened(self.limits, drawn, factor)
        return replace(self, limits=limits, crossing=Crossing.of(drawn, shape_factor))

    def outside(self, estimate: Array) -> Array:
        """For each curve (G, n): 0, or HIGH or LOW if it crosses that fence, or SHAPE if both."""
        lower, upper = self.limits[..., None]
        return (HIGH * np.any(estimate > upper, 0) + LOW * np.any(estimate < lower, 0)).astype("u1")

    def misshapen(self, scores: Scores, curves_of: Callable[[Array], Array]) -> Array:
        """`curves_of` gives the estimates (G, n) of the subjects at some positions."""
        # Rounding alone must flag no parallel curve.
        is_misshapen = scores.wiggle > self.wiggle + 1e-12
        if self.crossing is not None and is_misshapen.any():
            is_misshapen[is_misshapen] = (
                self.crossing.wiggle(curves_of(np.flatnonzero(is_misshapen))) > self.crossing.limit
            )
        return is_misshapen


def _widened(limits: Array, curves: Array, factor: float) -> Array:
    """The limits, widened to as many standard deviations from the median as these curves seldom
    go."""
    centre = _quantiles(curves, np.array([0.5]))[0]
    sd = _sd(curves)
    size = curves.shape[1]
    if size < SMALL_SAMPLE:  # too few for quantiles
        reach = factor * (2 + 4 / size) * sd
    else:
        furthest = np.fmax.reduce(
            np.abs((curves.T - centre)[:, sd > 0] / sd[sd > 0]), axis=1, initial=0
        )
        # At the usual factor, one Gaussian curve in 200 goes further, whatever its rank.
        middle, high = np.quantile(furthest, [0.5, 0.9])
        reach = (middle + 1.5 * factor * (high - middle)) * sd
    return np.stack([np.minimum(limits[0], centre - reach), np.maximum(limits[1], centre + reach)])


def _wiggle_fence(wiggle: Array, factor: float) -> float:
    """The wiggle is a variance, and as skewed as one: a boxplot of it flags some 5% of ordinary
    curves. Its cube root is close to normal."""
    first, third = np.quantile(np.cbrt(wiggle), [0.25, 0.75])
    if len(wiggle) < SMALL_SAMPLE:
        factor *= 1 + 12 / len(wiggle) + (10 / len(wiggle)) ** 2
    return float(third + factor * (third - first)) ** 3


def _sd(curves: Array) -> Array:
    """The sd at each grid point, with the outer values moved in to the rest, as they may be
    outliers."""
    trim = np.clip(1 / (curves.shape[1] - 1), 0.025, 0.06)
    held = np.clip(curves, *_quantiles(curves, np.array([trim, 1 - trim]))[..., None])
    size = np.fmax.reduce(np.abs(held), axis=1, initial=1e-300)  # so that no square overflows
    return size * np.ma.masked_invalid(held / size[:, None]).std(axis=1, ddof=1).filled(0)


def _quantiles(curves: Array, levels: Array) -> Array:
    """(levels, G), among those who are present. They are NaN where nobody is."""
    quantiles = np.full((len(levels), len(curves)), np.nan)
    some = ~np.isnan(curves).all(axis=1)
    quantiles[:, some] = np.nanquantile(curves[some], levels, axis=1)
    return quantiles
