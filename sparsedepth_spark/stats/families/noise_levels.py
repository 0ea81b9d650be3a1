"""A noise level for each subject, drawn towards the population's.

The factor of a subject's noise variance has a distribution that is estimated on a grid: a log-
normal one, improved by some steps of EM. The evidence is the subject's leave-one-out errors, each
counting for the share of its variance that is noise: those shares add up to its residual degrees of
freedom.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from .. import Array
from ..kernels.constants import WIDE
from ..model.censoring import CensoredData
from ..model.family import Family
from ..observations import Observations
from .ep import ExpectationPropagation, Posterior
from .parameters import complexity_penalty
from .tilted import core_variance

_NODES = np.arange(-3, 5.1, 2 / 3)  # in sds of the log level
_LOGS = np.linspace(-6, 6, 37)  # the grid of log levels on which their distribution is estimated
_CENTRES = np.linspace(-3, 1, 25)
_SPREADS = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 1.0, 1.25, 1.5])  # the first stands for none
_TAILS = (0.0, 0.03, 0.1, 0.2)
_EM_STEPS, _EM_PENALTY = 40, 2.0
_LOG_NORMAL = 0.1  # of that distribution, so that it has tails
_MOST_FREEDOM = 30  # of one subject, in that estimate
_ANYWHERE = 1 / 3  # the density of a wrong value


@dataclass(frozen=True)
class LeaveOneOutErrors:
    """The errors of the observations that are exact enough to show their noise, at a level of 1."""

    data: Observations
    squares: Array  # of their normal scores
    shares: Array
    sds: Array

    @staticmethod
    def of(
        cells: CensoredData, posterior: Posterior, solver: ExpectationPropagation
    ) -> LeaveOneOutErrors:
        noises, plain = solver.noises(cells), solver.noises(replace(cells, levels=None))
        variances = posterior.variance.clip(0) + noises
        z = np.clip(solver.family.z(cells, posterior.mean, variances), -1e6, 1e6)
        telling = np.isfinite(cells.upper - cells.lower + cells.outlier_log_density) & (
            cells.observation_variance < plain
        )
        squares, levels = np.where(telling, z * z, 0), noises / plain
        shares = telling * noises / variances
        return LeaveOneOutErrors(cells.data, squares * levels, shares, np.sqrt(variances / levels))

    def log_likelihoods(self, logs: Array, tail: float, wrong: float) -> Array:
        """(levels, n)."""
        found, floor = [], wrong * _ANYWHERE * np.sqrt(2 * np.pi) * self.sds
        for core in core_variance(np.exp(logs), tail):
            wide = np.exp(np.maximum(self.squares * (-0.5 / core / WIDE**2), -70))
            density = wide * wide
            density *= density
            density *= density  # times `wide`, this is the narrow part, as WIDE² is 9
            density *= (1 - tail) / np.sqrt(core)
            density += tail / WIDE / np.sqrt(core)
            density *= wide
            density += floor
            found.append(self.data.totals(self.shares * np.log(density)))
        return np.array(found)

    def levels(self, family: Family) -> Array:
        """The posterior means."""
        logs = family.usual_level + family.level_spread * _NODES
        heights = self.log_likelihoods(logs, family.tail, family.wrong)
        heights += np.log(family.level_weights)[:, None]
        weights = np.exp(heights - heights.max(axis=0))
        return np.add.reduce(weights * np.exp(logs)[:, None]) / np.add.reduce(weights)

    def family(self, family: Family) -> Family:
        """The family, with levels if they clearly gain. Much of a heavy tail may then be gone."""
        freedom = self.data.totals(self.shares)
        counting = np.minimum(_MOST_FREEDOM / freedom.clip(1), 1)
        priors = np.exp(-(((_LOGS - _CENTRES[:, None]) / _SPREADS[:, None, None]) ** 2) / 2)
        priors /= priors.sum(axis=2, keepdims=True)
        penalty, fits = complexity_penalty(counting @ freedom), []
        for tail in (family.tail,) if family.pinned else _TAILS:
            heights = counting * self.log_likelihoods(_LOGS, tail, family.wrong)
            likelihoods = np.exp(heights - heights.max(axis=0)) + 1e-100
            base = heights.max(axis=0).sum() - penalty * (tail > 0)
            fit = np.log(priors @ likelihoods).sum(axis=2).round(6)
            weights = priors[1:].reshape(-1, len(_LOGS))[fit[1:].argmax()]
            for _ in range(_EM_STEPS):
                weights = weights * (likelihoods @ (1 / (weights @ likelihoods))) / len(freedom)
            free = np.log(weights @ likelihoods).sum() - penalty - _EM_PENALTY
            fits += [(base + fit[0].max(), tail, None), (base + free, tail, weights)]
        _, tail, mixture = max(fits, key=lambda own: round(own[0], 6))
        if mixture is None:
            return family
        return _with_levels(
            replace(family, tail=tail, widening=family.widening if tail else 1), mixture
        )


def _with_levels(family: Family, weights: Array) -> Family:
    mean = round(float(weights @ _LOGS), 4)
    sd = round(max(float(np.sqrt(weights @ (_LOGS - mean) ** 2)), _SPREADS[0]), 4)
    near = np.maximum(1 - np.abs((_LOGS - mean) / sd - _NODES[:, None]) / np.diff(_NODES)[0], 0)
    normal = np.exp(-(_NODES**2) / 2)
    shares = (1 - _LOG_NORMAL) * (near @ weights).round(6) + _LOG_NORMAL * normal / normal.sum()
    return replace(family, usual_level=mean, level_spread=sd, level_weights=tuple(shares.tolist()))


def noisiness(family: Family, squares: Array, freedom: Array) -> Array:
    """The normal score of each subject's residual sum of squares, at a level of 1, among subjects
    of all levels. Each level's χ² is by Wilson and Hilferty's cube root."""
    variance = 2 / 9 / freedom.clip(1)
    roots, tail = np.cbrt(squares / freedom.clip(1)), np.full(len(squares), 1e-300)
    for weight, node in zip(family.level_weights, _NODES, strict=True):
        level = np.exp((family.usual_level + family.level_spread * node) / 3)
        tail += weight * ndtr((1 - variance - roots / level) / np.sqrt(variance))
    return -ndtri(tail.clip(0, 0.5))
