"""The family of successes out of so many trials."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from .. import Array
from ..kernels.constants import BINOMIAL, LOG_ROOT_2PI
from ..observations import Observations
from .censoring import CensoredData
from .family import NEVER, Family, Intervals, Mapping
from .transforms import Probability, Transform

_NEWTON_STEPS = 12
_FURTHEST = 30.0  # probit


@dataclass(frozen=True)
class Binomial(Family):
    """With a probit link. The noise is in the probit, and so is the overdispersion. A cell runs
    from the successes to the trials, which are the observations' `exposure`."""

    counted = BINOMIAL

    @property
    def name(self) -> str:
        return "binomial"

    def link(self, noise: float) -> Transform:
        return Probability(0.0, 1.0, (1 + noise) ** 0.5)

    def plausible(self, highest: float) -> tuple[float, float]:
        return 0.0, np.inf

    def trials(self, data: Observations) -> Array | None:
        return data.exposure

    def read(self, data: Observations, standardise: Mapping) -> Intervals:
        trials = np.ones(len(data.times)) if data.exposure is None else data.exposure
        successes = np.clip(data.values, 0, trials)
        share = (successes + 0.5) / (trials + 1)
        probit = ndtri(share)
        variance = share * (1 - share) * 2 * np.pi * np.exp(probit**2) / trials
        # A wrong number is any that there could be. A single trial is never taken for a slip.
        if_wrong = np.where(trials > 1, -np.log1p(trials), NEVER)
        if_wrong[data.values < 0] = np.inf
        return Intervals(probit, successes, trials, variance, if_wrong)

    def quantiles(
        self, scores: Array, mean: Array, sd: Array, restore: Mapping, trials: Array | None = None
    ) -> Array:
        """By bisection. With no trials, they are those of a visit's own probability."""
        if trials is None:
            return ndtr(mean + scores * sd)
        scores, mean, variance, trials = np.broadcast_arrays(scores, mean, sd**2, trials)
        too_few = np.full(trials.shape, -1.0)
        enough = trials.copy()
        while (is_open := enough - too_few > 1).any():
            middle = np.floor((too_few + enough)[is_open] / 2)
            below = _at_most(middle, trials[is_open], mean[is_open], variance[is_open])
            suffices = below >= scores[is_open]
            too_few[is_open] = np.where(suffices, too_few[is_open], middle)
            enough[is_open] = np.where(suffices, middle, enough[is_open])
        return enough

    def _edges(self, cells: CensoredData, mean: Array, variance: Array) -> tuple[Array, Array]:
        successes, trials = cells.lower, cells.upper
        below, above = np.full(len(mean), -np.inf), np.full(len(mean), np.inf)
        for edge, most in ((below, successes - 1), (above, successes)):
            inner = (most >= 0) & (most < trials)
            edge[inner] = _at_most(most[inner], trials[inner], mean[inner], variance[inner])
        return below, above


def _at_most(successes: Array, trials: Array, mean: Array, variance: Array) -> Array:
    """The normal score of the probability of no more than so many successes.

    That is the probability of the latent value being below the next in order of `trials` standard
    normals, here by Barndorff-Nielsen's r*."""
    above = np.maximum(trials - successes - 1, 0)

    def of_order_statistic(probit: Array) -> tuple[Array, Array, Array]:
        """Its log density but for a constant, and the slope and the curvature of that."""
        height = -(probit**2) / 2
        slope = -probit
        curvature = np.ones(len(probit))
        for count, side in ((successes, 1), (above, -1)):
            log_share = log_ndtr(side * probit)
            hazard = np.exp(-(probit**2) / 2 - LOG_ROOT_2PI - log_share)
            height += count * log_share
            slope += count * side * hazard
            curvature += count * hazard * (hazard + side * probit)
        return height, slope, curvature

    def mode(start: Array, precision: Array | float) -> Array:
        """Of its density times a normal one about `mean`."""
        for _ in range(_NEWTON_STEPS):
            _, slope, curvature = of_order_statistic(start)
            step = (slope - (start - mean) * precision) / (curvature + precision)
            start = (start + step).clip(-_FURTHEST, _FURTHEST)
            if np.all(step**2 * (curvature + precision) < 1e-16):
                break
        return start

    alone = mode(ndtri((successes + 1) / (trials + 1)), 0.0)
    joint = mode(alone, 1 / variance)
    peak, _, at_peak = of_order_statistic(alone)
    height, _, curvature = of_order_statistic(joint)
    pull = (joint - mean) / variance
    root = np.sign(pull) * np.sqrt(np.maximum(2 * (peak - height), 0) + pull**2 * variance)
    wald = pull * np.sqrt((1 + variance * curvature) / at_peak)
    is_central = np.abs(root) < 1e-3  # where the correction is 0/0
    divisor = np.where(is_central, 1, root)
    return root + np.log(np.where(is_central, 1, wald) / divisor) / divisor
