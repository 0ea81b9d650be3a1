"""From a statistic that is large for surprising subjects to a p-value that means what it says.

Under the Gaussian model the statistic is about standard exponential. Real tails are heavier, and
the more so the more visits a subject has. So its law is taken from the sample, apart for subjects
with different numbers of visits: the quantiles up to the top tenth, and a generalised Pareto tail
beyond, which lets a p-value fall far below one in n.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from .. import Array

_FEWEST_IN_STRATUM = 300
_STARTS = (2, 3, 4, 6, 10, 16, 25, 50, 100)  # numbers of visits at which a stratum may begin
_SURVIVAL = np.linspace(1, 0.1, 19)
_SHAPES = np.linspace(1e-6, 1.5, 51)[:, None, None]
_SCALES = np.exp(np.linspace(-2, 5, 141))[:, None]
_SMALL_SAMPLE = 1_000
_UNLIKELY = 0.01  # a value is an outlier if so few of its like are expected in the whole sample
_MOST_ROUNDS = 8


@dataclass(frozen=True)
class Calibration:
    starts: Array  # (S): the fewest visits of each stratum
    quantiles: Array  # (S, levels)
    scales: Array  # (S)
    shapes: Array  # (S)
    # A small sample fits itself too well, and says little of the tail. Its p-values are at least
    # those of the model with this shape; 0 for a large sample.
    caution: float

    @staticmethod
    def of(surprise: Array, visits: Array) -> Calibration:
        """Outliers would thicken the tail and hide in it. So the search starts without the top
        values, and takes back all that the tail so far could well have given, until none is left:
        a heavy tail comes back step by step, and what lies beyond a gap does not."""
        starts, size = strata(visits), len(surprise)
        stratum = stratum_of(starts, visits)
        caution = min(8 / size, 0.3) if size < _SMALL_SAMPLE else 0.0
        tops = [np.quantile(surprise[stratum == s], 0.96) for s in range(len(starts))]
        kept = surprise <= np.array(tops)[stratum]
        for _ in range(_MOST_ROUNDS):
            samples = [surprise[kept & (stratum == s)] for s in range(len(starts))]
            found = Calibration(starts, *_fit(samples), caution)
            returning = ~kept & (found.p_values(surprise, visits) > _UNLIKELY / size)
            if not returning.any():
                break
            kept |= returning
        return found

    def p_values(self, surprise: Array, visits: Array) -> Array:
        stratum, p = stratum_of(self.starts, visits), np.empty(len(surprise))
        for s, (quantiles, shape) in enumerate(zip(self.quantiles, self.shapes, strict=True)):
            values = surprise[stratum == s]
            excess = np.maximum(values - quantiles[-1], 0) / self.scales[s]
            # Read from above, so that tied subjects count as at least as surprising as each other.
            body = np.interp(-values, -quantiles[::-1], _SURVIVAL[::-1])
            p[stratum == s] = body * np.exp(-np.log1p(shape * excess) / shape)
        if self.caution:
            p = np.maximum(p, (1 + self.caution * np.maximum(surprise, 0)) ** (-1 / self.caution))
        return to_six_digits(p)


def to_six_digits(p: Array) -> Array:
    """The last ones would only show the order in which sums were made."""
    p = np.maximum(p, 1e-300)
    shift = 10 ** (5 - np.floor(np.log10(p)))
    return np.minimum(np.rint(p * shift) / shift, 1)


def strata(visits: Array) -> Array:
    """The fewest visits of each."""
    starts = [1]
    for start in _STARTS:
        sizes = np.sum((visits >= starts[-1]) & (visits < start)), np.sum(visits >= start)
        starts += [start] if min(sizes) >= _FEWEST_IN_STRATUM else []
    return np.array(starts)


def stratum_of(starts: Array, visits: Array) -> Array:
    return np.searchsorted(starts, visits, "right") - 1


def chi_squared(values: Array, freedom: Array) -> Array:
    """-log of the upper tail; where that underflows, of its leading term."""
    tail = chdtrc(freedom, values)
    return np.where(tail > 1e-300, -np.log(np.maximum(tail, 1e-300)), values / 2)


def _fit(samples: list[Array]) -> tuple[Array, Array, Array]:
    """Each stratum's quantiles, scale and shape."""
    quantiles = np.array([np.quantile(sample, 1 - _SURVIVAL) for sample in samples])
    fit = np.array([_tail_fit(s, q[-1]) for s, q in zip(samples, quantiles, strict=True)])
    # With little data a stratum's shape stays near that of all, and that near the model's, 0.
    profile, shapes = fit.max(axis=2), _SHAPES.ravel()
    common = shapes[np.argmax(profile.sum(axis=0) - (shapes / 0.15) ** 2 / 2)]
    leeway = 0.15 if len(samples) > 1 else 1e-3
    best = np.argmax(profile - ((shapes - common) / leeway) ** 2 / 2, axis=1)
    return (
        quantiles,
        _SCALES.ravel()[fit[np.arange(len(samples)), best].argmax(axis=1)],
        shapes[best],
    )


def _tail_fit(sample: Array, threshold: float) -> Array:
    """The log likelihood of each shape and scale, with a weak prior on the scale."""
    excess = np.sort(sample[sample > threshold])[::-1] - threshold
    # Runs of like values count as their mean, which is as good and quicker.
    starts = np.unique(np.geomspace(1, len(excess) + 1, 30).astype(int))[:-1] - 1
    sizes = np.diff(starts, append=len(excess))
    middles = np.add.reduceat(excess, starts) / sizes if len(excess) else excess
    logs, log_scales = np.log1p(_SHAPES * middles / _SCALES), np.log(_SCALES.T)
    return (
        -(1 / _SHAPES[..., 0] + 1) * (logs @ sizes) - len(excess) * log_scales - log_scales**2 / 2
    )
