"""From a statistic that is large for surprising subjects to a p-value that means what it says.

Under the model the statistic is about standard exponential. Real tails are heavier, and the more so
the more visits a subject has. So its null distribution is taken from the sample's ordinary
subjects, apart for different numbers of visits: the quantiles up to the top tenth, and a
generalised Pareto tail beyond, which lets a p-value fall far below one in n.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, logsumexp, softmax

from .. import Array
from .fdr import RATE

_FEWEST_IN_STRATUM = 300
_STARTS = (2, 3, 4, 6, 10, 16, 25, 50, 100)  # numbers of visits at which a stratum may begin
SURVIVAL = np.linspace(1, 0.1, 19)
_SHAPES = np.linspace(1e-6, 1, 41)[:, None, None]
_SCALES = np.exp(np.linspace(-0.2, 5, 105))[:, None]
_SHAPE_SD, _SCALE_SD = 0.12, 0.35  # of the priors, about 0 and about the log of the body's scale
_SMALL_SAMPLE = 1_000
_MOST_ROUNDS = 12
_BINS, _BIN_WIDTH = 3_000, 0.002  # in the logarithm of one more than the statistic
# Subjects are kept out of a fit at this false discovery rate, but none with a larger p than this.
_SET_ASIDE, _MOST_CUT = 0.2, 0.02
MOST_UNUSUAL = 0.125  # of a sample; more than these are a kind of ordinary subject


@dataclass(frozen=True)
class Calibration:
    starts: Array  # (S): the fewest visits of each stratum
    quantiles: Array  # (S, levels)
    scales: Array  # (S)
    shapes: Array  # (S)
    # A small sample fits itself too well, and says little of the tail. Its p-values are at least
    # those of the model with this shape; 0 for a large sample.
    min_tail_shape: float

    @staticmethod
    def of(surprise: Array, visits: Array, counts: Array | None = None) -> Calibration:
        """Fits the null distribution from subjects' statistics, or from those of a histogram with
        its `counts`.

        The unusual would thicken the tail and hide in it. So the tail is fitted only up to where
        the discoveries begin, starting from the exponential one that the body implies. A tail that
        runs on from the bulk comes back step by step, and what lies beyond a gap does not."""
        order = np.argsort(surprise, kind="stable")
        counts = np.ones(len(order), dtype=int) if counts is None else counts[order]
        surprise = surprise[order]
        visits = visits[order]
        starts = strata(visits, counts)
        size = int(counts.sum())
        stratum = stratum_of(starts, visits)
        min_tail_shape = min_tail_shape_for(size)
        each = [_Sample(surprise[stratum == s], counts[stratum == s]) for s in range(len(starts))]
        quantiles = np.array([sample.quantiles() for sample in each])
        scales = _body_scales(quantiles)
        quantiles[:, -3:] = quantiles[:, [-4]] - scales[:, None] * np.log(SURVIVAL[-3:] / 0.25)
        calibration = Calibration(starts, quantiles, scales, 1e-6 + 0 * scales, min_tail_shape)
        cut = 0.0
        for _ in range(_MOST_ROUNDS):
            count = counts @ set_aside(calibration.p_values(surprise, visits), counts)
            before = cut
            cut = min((RATE + _SET_ASIDE * count) / size, _MOST_CUT)
            if cut == before:
                break
            # Of each stratum, up to where its p-values reach the cut.
            excess = np.expm1(-calibration.shapes * np.log(cut / SURVIVAL[-1]))
            ends = calibration.quantiles[:, -1] + calibration.scales / calibration.shapes * excess
            fitted = [sample.up_to(end) for sample, end in zip(each, ends, strict=True)]
            calibration = Calibration(starts, *_fit(fitted, ends), min_tail_shape)
        return calibration

    def p_values(self, surprise: Array, visits: Array) -> Array:
        stratum = stratum_of(self.starts, visits)
        p = np.empty(len(surprise))
        for s, (quantiles, shape) in enumerate(zip(self.quantiles, self.shapes, strict=True)):
            values = surprise[stratum == s]
            excess = np.maximum(values - quantiles[-1], 0) / self.scales[s]
            # Read from above, so that tied subjects count as at least as surprising as each other.
            body = np.interp(-values, -quantiles[::-1], SURVIVAL[::-1])
            p[stratum == s] = body * np.exp(-np.log1p(shape * excess) / shape)
        if self.min_tail_shape:
            p = np.maximum(p, pareto_p_values(surprise, self.min_tail_shape))
        return to_six_digits(p)


@dataclass(frozen=True)
class SurpriseCounts:
    """A histogram of the statistic for each range of visits. A bin keeps its greatest member, so
    that tied subjects stay tied."""

    counts: Array
    greatest: Array

    @staticmethod
    def of(surprise: Array, visits: Array) -> SurpriseCounts:
        bins = np.minimum(np.log1p(surprise.clip(0)) / _BIN_WIDTH, _BINS - 1).astype(int)
        bins += _BINS * np.searchsorted(_STARTS, visits, "right")
        greatest = np.full(_BINS * (len(_STARTS) + 1), -np.inf)
        np.maximum.at(greatest, bins, surprise)
        return SurpriseCounts(np.bincount(bins, minlength=len(greatest)), greatest)

    def __add__(self, other: SurpriseCounts) -> SurpriseCounts:
        return SurpriseCounts(self.counts + other.counts, np.maximum(self.greatest, other.greatest))

    def calibration(self) -> Calibration:
        bins = np.flatnonzero(self.counts)
        visits = np.array([1, *_STARTS])[bins // _BINS]
        return Calibration.of(self.greatest[bins], visits, self.counts[bins])


class _Sample(NamedTuple):
    values: Array  # ascending
    counts: Array

    def quantiles(self) -> Array:
        """The quantiles that NumPy would give if each value were repeated by its count."""
        ends = np.cumsum(self.counts)
        places = (1 - SURVIVAL) * (ends[-1] - 1)
        low, high = (
            self.values[ends.searchsorted(f(places), "right")] for f in (np.floor, np.ceil)
        )
        return low + places % 1 * (high - low)

    def up_to(self, end: float) -> _Sample:
        kept = self.values <= max(end, self.values[0])
        return _Sample(self.values[kept], self.counts[kept])


def discoveries(p_values: Array, rate: float = RATE, counts: Array | None = None) -> Array:
    """Benjamini and Hochberg's, of a sample in which each p-value stands so many times."""
    order = np.argsort(p_values)
    ranks = np.arange(1, len(order) + 1) if counts is None else np.cumsum(counts[order])
    passed = p_values[order] < rate * ranks / ranks[-1:]
    return p_values <= p_values[order][passed].max(initial=-1)


def set_aside(p_values: Array, counts: Array | None = None) -> Array:
    """More than the discoveries, or those who just miss would come back and mask the rest."""
    return discoveries(p_values, _SET_ASIDE, counts) & (p_values < _MOST_CUT)


def pareto_p_values(surprise: Array, shape: float) -> Array:
    """Those of a statistic that is -log p, but for a tail that is so much heavier."""
    return np.exp(-np.log1p(shape * np.maximum(surprise, 0)) / shape)


def min_tail_shape_for(subjects: int) -> float:
    return min(8 / subjects, 0.3) if subjects < _SMALL_SAMPLE else 0.0


def to_six_digits(p: Array) -> Array:
    """The last ones would only show the order in which sums were made."""
    p = np.maximum(p, 1e-300)
    shift = 10 ** (5 - np.floor(np.log10(p)))
    return np.minimum(np.rint(p * shift) / shift, 1)


def strata(visits: Array, counts: Array | int = 1) -> Array:
    """The fewest visits of each."""
    starts = [1]
    for start in _STARTS:
        sides = (visits >= starts[-1]) & (visits < start), visits >= start
        sizes = [np.sum(counts * side) for side in sides]
        starts += [start] if min(sizes) >= _FEWEST_IN_STRATUM else []
    return np.array(starts)


def stratum_of(starts: Array, visits: Array) -> Array:
    return np.searchsorted(starts, visits, "right") - 1


def chi_squared(values: Array, freedom: Array) -> Array:
    """-log of the upper tail; where that underflows, of its leading term."""
    tail = chdtrc(freedom, values)
    return np.where(tail > 1e-300, -np.log(np.maximum(tail, 1e-300)), values / 2)


def _body_scales(quantiles: Array) -> Array:
    """The exponential scale of each stratum, from the median and the third quartile."""
    return np.maximum((quantiles[:, -4] - quantiles[:, -9]) / np.log(2), 1)


def _fit(samples: list[_Sample], ends: Array) -> tuple[Array, Array, Array]:
    """Each stratum's quantiles and scale, and their common shape: the posterior mean and one sd
    more, as a tail that is too light does the more harm."""
    quantiles = np.array([sample.quantiles() for sample in samples])
    given = zip(samples, quantiles[:, -1], ends, _body_scales(quantiles), strict=True)
    fit = np.array([_tail_fit(*arguments) for arguments in given])
    shapes = _SHAPES.ravel()
    heights = logsumexp(fit, axis=2).sum(axis=0) - (shapes / _SHAPE_SD) ** 2 / 2
    weights = softmax(heights)
    mean = weights @ shapes
    best = np.argmin(np.abs(shapes - mean - np.sqrt(weights @ (shapes - mean) ** 2)))
    scales = np.exp(softmax(fit[:, best], axis=1) @ np.log(_SCALES.ravel()))
    return quantiles, scales, np.full(len(samples), shapes[best])


def _tail_fit(sample: _Sample, threshold: float, end: float, body: float) -> Array:
    """The log posterior of each shape and scale, of a sample that was cut off at `end`."""
    above = sample.values > threshold
    excess = sample.values[above] - threshold
    counts = sample.counts[above]
    reach = np.log1p(_SHAPES * max(end - threshold, 1e-9) / _SCALES)[..., 0] / _SHAPES[..., 0]
    prior = -((np.log(_SCALES.T / body) / _SCALE_SD) ** 2) / 2
    seen = counts.sum() * np.log(-np.expm1(-reach))
    return pareto_fit(excess, _SHAPES, _SCALES, counts) - seen + prior


def pareto_fit(excess: Array, shapes: Array, scales: Array, counts: Array | None = None) -> Array:
    """The log likelihood of each shape (A, 1, 1) and scale (B, 1)."""
    # Runs of like values count as their mean, which is as good and quicker.
    order = np.argsort(excess)[::-1]
    counts = np.ones(len(order), dtype=int) if counts is None else counts[order]
    ranks, sums = (np.r_[0, np.cumsum(column)] for column in (counts, counts * excess[order]))
    edges = np.unique(np.geomspace(1, ranks[-1] + 1, 30).astype(int)) - 1
    sizes = np.diff(edges)
    middles = np.diff(np.interp(edges, ranks, sums)) / sizes
    logs = np.log1p(shapes * middles / scales)
    return -(1 / shapes[..., 0] + 1) * (logs @ sizes) - ranks[-1] * np.log(scales.T)
