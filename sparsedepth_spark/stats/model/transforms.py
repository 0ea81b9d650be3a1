"""The scale on which values are modelled: as they are, their logarithm, or their normal scores.

Band depth is the same on any increasing scale, but a Gaussian model is not. So curves are fitted
and ranked on the scale that suits them, and only what users read is mapped back.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from .. import Array
from ..observations import Observations

HEAVY_TIE = 0.02  # a least or greatest value with this share of the sample is a floor or ceiling
_FEWEST_BEYOND = 8  # subjects' worth of values beyond the outermost quantile that is trusted
_TAIL_END, _FAR = 8.0, 50.0  # normal scores: where a tail stops bending, and where it stops
_NEWTON_STEPS = 12
_CERTAIN = 5.0  # normal scores; beyond, a probability has too few digits to keep curves apart


class Transform:
    """No transform, and what every transform offers."""

    name = "none"
    # The least and greatest value that a curve can take, each with the modelled value at which it
    # is reached.
    ends: tuple[tuple[float, float] | None, tuple[float, float] | None] = (None, None)

    def forward(self, values: Array) -> Array:
        return values

    def inverse(self, modelled: Array) -> Array:
        return modelled


class Link(Transform):
    """A family's own scale, from which `inverse` gives the mean of an observation."""

    def averaged(self, mean: Array, variance: Array) -> Array:
        """The modelled value whose inverse is the mean of the inverse of a Gaussian one."""
        raise NotImplementedError

    def median(self, averaged: Array, variance: Array) -> Array:
        """The way back from `averaged`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Log(Transform):
    floor: float  # well below all fitted values. A new value below it, such as 0, counts as this

    name = "log"
    ends = ((1e-300, float(np.log(1e-300))), (1e300, float(np.log(1e300))))

    @staticmethod
    def of(sample: Observations, least: float) -> Log:
        low, high = sample.quantiles(sample.values, np.array([0.05, 0.95]))
        return Log(max(least * min(low / high, 0.5), 1e-300))

    def forward(self, values: Array) -> Array:
        return np.log(np.maximum(values, self.floor))

    def inverse(self, modelled: Array) -> Array:
        return np.exp(np.minimum(modelled, 700))


@dataclass(frozen=True)
class Rate(Link):
    """The link of counts: a curve's mean count."""

    shift: float  # what the noise in the log rate adds to the mean

    name = "rate"
    ends = ((0.0, -690.0), (1e300, 690.0))

    def forward(self, values: Array) -> Array:
        return np.log(np.maximum(values, 1e-300)) - self.shift

    def inverse(self, modelled: Array) -> Array:
        return np.exp(np.minimum(modelled + self.shift, 700))

    def averaged(self, mean: Array, variance: Array) -> Array:
        return mean + variance / 2

    def median(self, averaged: Array, variance: Array) -> Array:
        return averaged - variance / 2


@dataclass(frozen=True)
class Probability(Link):
    """The link of yes or no: the mean of the two values, which for 0 and 1 is the chance of 1."""

    no: float
    yes: float
    sd: float  # of the noise

    name = "probability"

    @property
    def ends(self) -> tuple[tuple[float, float], tuple[float, float]]:  # type: ignore[override]
        return (self.no, -_CERTAIN * self.sd), (self.yes, _CERTAIN * self.sd)

    def forward(self, values: Array) -> Array:
        shares = np.clip((values - self.no) / (self.yes - self.no), 0, 1)
        return self.sd * np.clip(ndtri(shares), -_CERTAIN, _CERTAIN)

    def inverse(self, modelled: Array) -> Array:
        return self.no + (self.yes - self.no) * ndtr(modelled / self.sd)

    def averaged(self, mean: Array, variance: Array) -> Array:
        return mean / np.sqrt(1 + variance / self.sd**2)

    def median(self, averaged: Array, variance: Array) -> Array:
        return averaged * np.sqrt(1 + variance / self.sd**2)


@dataclass(frozen=True)
class Amount(Link):
    """The link of a hurdle: the chance of any amount, times the mean of those that are not zero."""

    intercept: float
    slope: float
    shift: float  # what the noise in the logarithm adds to the mean

    name = "amount"
    ends = ((0.0, -690.0), (1e300, 690.0))

    def forward(self, values: Array) -> Array:
        return self._solved(np.log(np.maximum(values, 1e-300)) - self.shift, 0.0)

    def inverse(self, modelled: Array) -> Array:
        return np.exp(np.minimum(self._log_mean(modelled, 0.0)[0] + self.shift, 700))

    def averaged(self, mean: Array, variance: Array) -> Array:
        return self._solved(self._log_mean(mean, variance)[0], 0.0)

    def median(self, averaged: Array, variance: Array) -> Array:
        return self._solved(self._log_mean(averaged, 0.0)[0], variance)

    def _log_mean(self, mean: Array, variance: Array | float) -> tuple[Array, Array]:
        """The logarithm of the mean amount, and its derivative in the latent mean."""
        sd = np.sqrt(1 + self.slope**2 * variance)
        score = np.maximum((self.intercept + self.slope * (mean + variance)) / sd, -1e3)
        log_probability = log_ndtr(score)
        hazard = np.exp(-(np.minimum(score, _FAR) ** 2) / 2 - log_probability) / np.sqrt(2 * np.pi)
        return mean + variance / 2 + log_probability, 1 + hazard * self.slope / sd

    def _solved(self, target: Array, variance: Array | float) -> Array:
        """The latent mean with this `_log_mean`, by Newton's method, which on a concave function
        closes in from one side."""
        mean = target - variance / 2
        for _ in range(_NEWTON_STEPS):
            log_mean, slope = self._log_mean(mean, variance)
            mean = mean - (log_mean - target) / slope
        return mean


@dataclass(frozen=True)
class NormalScores(Transform):
    """A broken line through the sample's quantiles and their normal scores.

    A floor or ceiling stands in it twice, and so is flat: it is read as the middle of its stretch
    of scores, and every score from the stretch's inner edge outwards maps back to it.
    """

    values: Array
    scores: Array

    name = "normal"

    @staticmethod
    def of(sample: Observations) -> NormalScores:
        """The outer values decide nothing, or outliers would be given ordinary scores."""
        reach = float(np.clip(-ndtri(min(_FEWEST_BEYOND / len(sample), 0.5)), 1.25, 1.75))
        steps = np.linspace(-reach, reach, 9 if len(sample) < 500 else 15)
        values = np.unique(sample.quantiles(sample.values, ndtr(steps)))
        if len(values) == 1:
            values = np.unique([sample.values.min(), values[0], sample.values.max()])
        below, through = sample.shares(sample.values, values)
        scores = ndtri((below + through) / 2)
        lower = _tail(
            -values[::-1], -scores[::-1], 1 - through[0], 1 - below[0], -sample.values.min()
        )
        upper = _tail(values, scores, below[-1], through[-1], sample.values.max())
        return NormalScores(
            np.r_[-lower[0][::-1], values[1:-1], upper[0]],
            np.r_[-lower[1][::-1], scores[1:-1], upper[1]],
        )

    @staticmethod
    def of_rounded(sample: Observations, step: float) -> Transform:
        """Through the edges between the values, where the shares below are known exactly."""
        edges = np.unique(sample.values)[:-1] + step / 2
        shares = sample.shares(sample.values, edges)[0]
        least = min(4 / len(sample), 0.05)
        trusted = (shares > least) & (shares < 1 - least)
        shares, first = np.unique(shares[trusted], return_index=True)
        edges = edges[trusted][first]
        scores = ndtri(shares)
        if len(edges) < 2:
            return Transform()
        inner = min(2, len(edges) - 1)
        low, high = (
            edges[end] + (far - scores[end]) * np.ptp(edges[[end, by]]) / np.ptp(scores[[end, by]])
            for end, by, far in ((0, inner, -_FAR), (-1, -1 - inner, _FAR))
        )
        return NormalScores(np.r_[low, edges, high], np.r_[-_FAR, scores, _FAR])

    @property
    def ends(self) -> tuple[tuple[float, float], tuple[float, float]]:  # type: ignore[override]
        tied = np.flatnonzero(np.diff(self.values) == 0)
        low = 2 if 1 in tied else 0
        high = -3 if len(self.values) - 3 in tied else -1
        return (self.values[low], self.scores[low]), (self.values[high], self.scores[high])

    def forward(self, values: Array) -> Array:
        scores = np.interp(values, self.values, self.scores)
        if self.values[1] == self.values[2]:  # of two equal knots, interp takes the later
            return np.where(values == self.values[1], self.scores[1], scores)
        return scores

    def inverse(self, modelled: Array) -> Array:
        return np.interp(modelled, self.scores, self.values)


def _tail(
    values: Array, scores: Array, below: float, through: float, most: float
) -> tuple[Array, Array]:
    """The knots from the last quantile upwards, which has these shares below and through it.

    `most` is the greatest value of all.
    """
    step = min(1.0, (scores[-1] - scores[0]) / 2)
    inner, middle, last = np.interp(scores[-1] - step * np.arange(2, -1, -1), scores, values)
    if through > 1 - 1e-9 and below < 1 - HEAVY_TIE:
        # Two ends that are all there is share an edge; they must not share a knot.
        edge = ndtri(below) + 1e-3
        far = last + (last - middle) / step * _FAR
        return np.array([last, last, far]), np.array([edge, max(scores[-1], edge + 1e-3), _FAR])
    if last < 0 == most:  # zeros are rare but real, and nothing is beyond them
        edge = min(scores[-1] - last / (last - middle) * step, _TAIL_END)
        return np.array([last, 0, 0, -inner * _FAR]), np.array(
            [scores[-1], edge, edge + 1e-3, _FAR]
        )
    beyond = np.linspace(0, _TAIL_END - scores[-1], 25) / step
    growth = min(np.log((last - middle) / (middle - inner)), 2 * step)
    if growth > 1e-6:  # the gaps between quantiles widen, and go on doing so, as a log-normal's
        tail = last + (last - middle) * np.expm1(growth * beyond) / -np.expm1(-growth)
    elif most < 0:  # towards zero, which values of one sign near but do not cross
        tail = last * np.maximum(last / middle, np.exp(-2 * step)) ** beyond
    else:
        tail = last + (last - middle) * beyond
    far = tail[-1] + (tail[-1] - tail[-2]) * (_FAR - _TAIL_END) / (beyond[1] * step)
    return np.r_[tail, far], np.r_[scores[-1] + beyond * step, _FAR]
