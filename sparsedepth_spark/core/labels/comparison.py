"""Do classes differ in their mean curve, in their depth, or in how their curves vary? How much?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, owens_t

from .. import Array
from ..curves.fitting.likelihood_tuning import waves
from ..curves.observations import Observations
from ..curves.predicting.bands import reach_of
from ..curves.predicting.reconstruction import Reconstruction
from ..curves.predicting.scores import Conditional, conditionals, used_loadings
from .score_tests import Score, chi_squared

TESTS = ("mean", "depth", "any")
_TIMES = 8  # at which depth is taken
_LEADING = 6  # components whose covariance a class has of its own
_TESTED = 3  # of those
_FURTHEST = 10  # sds a visit; a subject beyond counts as if it were there


@dataclass(frozen=True)
class ClassSums:
    mean: Score  # for the spline coefficients of the mean
    depth: Score  # for the spread at each of a few times
    covariance: Score  # for that of the leading scores

    def __add__(self, other: ClassSums) -> ClassSums:
        return ClassSums(
            self.mean + other.mean, self.depth + other.depth, self.covariance + other.covariance
        )


class Estimate(NamedTuple):
    value: Array
    error: Array  # standard

    def less(self, other: Estimate) -> Estimate:
        return Estimate(self.value - other.value, np.hypot(self.error, other.error))

    def with_limits(self) -> dict[str, Array]:
        reach = reach_of(0.05) * self.error
        return {"difference": self.value, "lower": self.value - reach, "upper": self.value + reach}


class Profile(NamedTuple):
    """Of a class's true curves, in the data's units."""

    median: Estimate  # (G)
    central: Array  # (2, G): the quartiles
    level: Estimate  # the median's average over time
    spread: Estimate  # that of the distance between the quartiles


@dataclass(frozen=True)
class Comparer:
    method: Reconstruction  # fitted to all classes together

    def sums(self, data: Observations) -> ClassSums:
        """Of some subjects of one class."""
        working, basis = self.method.read(data).working, self.method.design.basis
        parts = [
            self._sums(given, data.counts[batch])
            for batch, given in conditionals(working, self.method.fits[:1], basis)
        ]
        return sum(parts[1:], parts[0])

    def _sums(self, given: Conditional, visits: Array) -> ClassSums:
        held = 1 / np.maximum(np.sqrt(given.distance / visits) / _FURTHEST, 1)[:, None]
        scores = held * given.mean
        mean = held * given.residuals - np.einsum("nmk,nk->nm", given.loadings, scores)
        gram = (self.method.design.basis.unpack @ given.statistics.sum(axis=0))[:-1, :-1]
        explained = np.tensordot(
            given.loadings @ given.covariance, given.loadings, ((0, 2), (0, 2))
        )
        return ClassSums(
            Score.of(mean, gram - explained),
            self._depth(scores, given.covariance),
            _covariance(scores[:, :_LEADING], given.covariance[:, :_LEADING, :_LEADING]),
        )

    def _depth(self, scores: Array, covariance: Array) -> Score:
        """The band depth 2F(1 - F) that the true curve is expected to have, less the 1/3 of all."""
        rows = self._rows(self.method.design.positions((np.arange(_TIMES) + 0.5) / _TIMES))
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        unknown = covariance.reshape(len(scores), -1) @ _outer(rows).T
        depth = 4 * owens_t(scores @ rows.T / np.sqrt(1 + unknown), 1 / np.sqrt(1 + 2 * unknown))
        return Score.of(depth - 1 / 3, np.diag(np.sum(1 - unknown, axis=0)))

    def _rows(self, positions: Array) -> Array:
        return self.method.design.basis.matrix(positions) @ used_loadings(self.method.fits)

    @cached_property
    def _prior_root(self) -> Array:
        """Classes may differ as subjects do, or in any smooth way by as much."""
        loadings, size = used_loadings(self.method.fits), self.method.design.basis.size
        variance = np.sum(loadings**2) / size + 0.01 * self.method.fits.noise_variances[0]
        smooth = waves(size, size) * np.sqrt(variance) / np.arange(1, size + 1) ** 1.5
        variances, axes = np.linalg.eigh(loadings @ loadings.T + smooth @ smooth.T)
        return axes * np.sqrt(variances.clip(1e-12 * variances[-1]))

    def tests(self, classes: Sequence[ClassSums]) -> dict[str, tuple[float, float]]:
        """The statistic and p-value of each of `TESTS`.

        A test of several parts takes the least of their p-values, by Šidák's rule, so that a plain
        difference in level or in spread is not lost among many degrees of freedom.
        """
        root, means = self._prior_root, [own.mean.along(self._prior_root) for own in classes]
        shapes = np.linalg.svd(root - root.mean(axis=0))[0][:, :-1]
        count = round(sum(own.subjects for own in means) ** 0.25)  # more subjects show more detail
        directions = np.linalg.solve(root, np.column_stack([np.ones(len(root)), shapes[:, :count]]))
        directions /= np.linalg.norm(directions, axis=0)
        level, both = (chi_squared(means, directions[:, :stop]) for stop in (1, None))
        shape = both[0] - level[0], both[1] - level[1]
        depth = chi_squared([own.depth for own in classes], np.ones((_TIMES, 1)))
        leading = min(used_loadings(self.method.fits).shape[1], _LEADING)
        pattern = chi_squared([own.covariance for own in classes], _of_equal_trace(leading))
        parts = {"mean": [level, shape], "depth": [depth], "any": [level, shape, depth, pattern]}
        return {name: _least(parts[name]) for name in TESTS}

    def profile(self, sums: ClassSums) -> Profile:
        design, loadings = self.method.design, used_loadings(self.method.fits)
        restore, splines = self.method.units.restore, design.basis.matrix(design.grid_positions)
        shift, covariance = sums.mean.along(self._prior_root).estimate()
        rows = design.scale * splines @ self._prior_root
        centre = design.on_grid(self.method.fits.means[:1].T)[:, 0] + rows @ shift
        error = np.sqrt(np.einsum("gm,ml,gl->g", rows, covariance, rows).clip(1e-300))

        # The second moments of the leading scores are about the pooled mean, and not the class's.
        offset = sums.mean.along(loadings).estimate()[0][:_LEADING]
        excess, doubt = sums.covariance.estimate()
        scatter = np.eye(len(offset)) + excess.reshape(len(offset), -1) - np.outer(offset, offset)
        variances, axes = np.linalg.eigh(scatter)
        first, rest = np.split(design.scale * splines @ loadings, [len(offset)], axis=1)
        variance = (first @ axes) ** 2 @ variances.clip(0.01) + np.sum(rest**2, axis=1)
        quartiles = centre + reach_of(0.5) * np.sqrt(variance) * np.array([[0], [-1], [1]])
        median, lower, upper = restore(quartiles)

        # The errors go to the data's units by the slopes of the scale there.
        slope, *ends = (restore(quartiles + error) - restore(quartiles - error)) / (2 * error)
        level, widening = np.stack([slope, ends[1] - ends[0]]) @ rows / len(rows)
        pull = (upper - lower) / (2 * variance.clip(1e-300)) @ _outer(first) / len(rows)
        spread_error = np.sqrt(pull @ doubt @ pull + widening @ covariance @ widening)
        return Profile(
            Estimate(median, slope * error),
            np.stack([lower, upper]),
            Estimate(median.mean(), np.sqrt(level @ covariance @ level)),
            Estimate(np.mean(upper - lower), spread_error),
        )


def _outer(rows: Array) -> Array:
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


def _covariance(scores: Array, covariance: Array) -> Score:
    size = scores.shape[1]
    learnt = (np.eye(size) - covariance).reshape(len(scores), -1)
    pairs = (learnt.T @ learnt).reshape([size] * 4).swapaxes(1, 2).reshape(size**2, -1)
    return Score.of((_outer(scores) - learnt) / 2, pairs / 2)


def _of_equal_trace(size: int) -> Array:
    """The changes to a covariance's first entries that leave the overall spread, as columns."""
    unit, tested = np.eye(size), range(min(size, _TESTED))
    changes = [np.diag(unit[0] - unit[k]) for k in tested[1:]]
    changes += [np.outer(unit[j], unit[k]) for k in tested for j in range(k)]
    return np.reshape([change + change.T for change in changes], (-1, size**2)).T


def _least(parts: list[tuple[float, int]]) -> tuple[float, float]:
    """The χ² of the most significant part, and the p-value of them all."""
    tried = [(chdtrc(freedom, max(value, 0)), -value) for value, freedom in parts if freedom > 0]
    least, value = min(tried, default=(1.0, 0.0))
    return -value, 1.0 if least == 1 else float(-np.expm1(len(tried) * np.log1p(-least)))
