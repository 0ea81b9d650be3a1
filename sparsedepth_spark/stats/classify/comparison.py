"""Do classes differ in their mean curve, in their depth, or in how their curves vary? How much?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from .. import Array
from ..model.basis import waves
from ..model.transforms import Link
from ..observations import Observations
from ..predict.bands import reach_of
from ..predict.model import FpcaModel, curve_variance
from ..predict.precision import Precision
from ..predict.scores import Conditional, conditionals
from .score_tests import Score, chi_squared

TESTS = ("mean", "depth", "any")
COVARIANCE = "covariance"
_FURTHEST_SCORE = 4.0
_LEADING = 6  # components whose covariance a class has of its own
_TESTED = 3  # of those
_FOR_SHIFTS, _SHIFTS = 2_000, 25  # subjects, and quantiles of their effects
_NODES = 31
_FURTHEST = 10  # sds a visit; a subject beyond counts as if it were there


@dataclass(frozen=True)
class ClassSums:
    # Under the family, for estimates: the spline coefficients of the mean, and the
    # covariance of the leading scores.
    mean: Score
    covariance: Score
    # Of the normal scores, for the tests: the same two, and the mean depth of an observation.
    level: Score
    pattern: Score
    depth: Score

    def __add__(self, other: ClassSums) -> ClassSums:
        return ClassSums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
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
    """A class's true curves, in the data's units."""

    mean: Estimate  # (G): over its subjects, had they everyone's covariates
    median: Array  # (G)
    central: Array  # (2, G): the quartiles
    level: Estimate  # the mean's average over time
    spread: Estimate  # that of the distance between the quartiles


@dataclass(frozen=True)
class Comparer:
    fpca: FpcaModel  # fitted to all classes together
    usual_depth: float = 1 / 3  # of an observation; more where many are tied
    # Of the variance of a difference in mean, where covariates tell much of the class.
    inflation: float = 1.0
    # Some values of what the terms add, for each grid point or for all: equally likely ones.
    shifts: Array = field(default_factory=lambda: np.zeros((1, 1)))
    informative: float = 1.0  # how much a visit says, as a share of what an exact value would

    @staticmethod
    def of(fpca: FpcaModel, sample: Observations, inflation: float = 1.0) -> Comparer:
        usual = _band_depth(Comparer(fpca)._normal_scores(sample)[1]).mean()
        some = sample.take(slice(_FOR_SHIFTS))
        described = fpca.described(replace(some, level=None))
        shifts = fpca.offsets_on_grid(described, len(some))[0]
        levels = (np.arange(_SHIFTS) + 0.5) / _SHIFTS
        shifts = np.quantile(shifts.reshape(len(shifts), -1), levels, axis=1)
        seen = fpca.read(some)
        variance = seen.smoother.population(seen.cells)[1]
        hidden = (seen.posterior.site_variance - seen.posterior.usual_noise) * ~seen.cells.is_exact
        share = float(np.mean(variance / (variance + hidden.clip(0))))
        return Comparer(fpca, float(usual), inflation, fpca.design.scale * shifts, share)

    def sums(self, data: Observations, buckets: Array | None = None) -> ClassSums:
        """The sums of some subjects of one class, and the buckets of their clusters.

        No family is exact, and what a wrong one makes of a subject depends on how often it was
        seen. So the tests use only sums and products of single observations' normal scores, whose
        means need no family to be right."""
        mean, covariance = self._scores(self.fpca.read(data).working, buckets, with_noise=False)
        scored, z, shared = self._normal_scores(data)
        level, pattern = self._scores(scored, buckets, with_noise=True)
        return ClassSums(mean, covariance, level, pattern, self._depth(scored, z, shared, buckets))

    def _normal_scores(self, data: Observations) -> tuple[Observations, Array, Array]:
        """Gaussian observations that have the same normal scores among all subjects at their times;
        those scores; and the share of each one's variance that is its curve's."""
        design = self.fpca.design
        fit = self.fpca.fits[:1]
        family = design.family
        cells = design.cells(data)
        splines = design.basis.matrix(cells.data.times)
        mean = splines @ fit.means[0]
        signal = curve_variance(design, fit, splines)
        noise = fit.noise_variances[0] * family.noise_factor * cells.noisiness
        shifts = 0 if cells.shifts is None else cells.shifts
        z = family.z(cells, mean + shifts, signal + noise).clip(-_FURTHEST_SCORE, _FURTHEST_SCORE)
        usual = design.transform.inverse(design.unadjusted(data, mean + shifts)[0])
        noise = noise + design.observation_variance(data, usual)
        values = mean + z * np.sqrt(signal + noise)
        weights = fit.noise_variances[0] / noise
        shocks = np.tile([family.step_factor, 0.0], (len(z), 1))
        scored = Observations(
            data.keys, data.offsets, cells.data.times, values, weights=weights, shocks=shocks
        )
        return scored, z, signal / (signal + noise)

    def _scores(
        self, data: Observations, buckets: Array | None, with_noise: bool
    ) -> tuple[Score, Score]:
        """The scores for the mean and for the covariance, of Gaussian observations."""
        basis = self.fpca.design.basis
        means = []
        covariances = []
        for batch, given in conditionals(data, self.fpca.fits[:1], basis):
            visits = data.counts[batch].clip(1)
            held = 1 / np.maximum(np.sqrt(given.distance / visits) / _FURTHEST, 1)
            part = data.take(batch)
            gram = Precision.of_shocks(part, self.fpca.fits).between(basis.sparse(part.times))
            scores, information = given.of_mean(gram)
            batch_buckets = None if buckets is None else buckets[batch]
            means.append(Score.of(held[:, None] * scores, information, batch_buckets))
            given = given._replace(
                mean=held[:, None] * given.mean, distance=held**2 * given.distance
            )
            covariances.append(_covariance(given, visits if with_noise else None, batch_buckets))
        return sum(means[1:], means[0]), sum(covariances[1:], covariances[0])

    def _depth(self, data: Observations, z: Array, shared: Array, buckets: Array | None) -> Score:
        """The band depth of each observation, less the usual one, as a spline in time.
        A subject's observations weigh less the more alike they are."""
        alike = data.totals(shared**2) / data.counts / 2
        weights = (1 / (1 + (data.counts - 1) * alike))[data.owners]
        splines = self.fpca.design.basis.matrix(data.times)
        each = splines * (weights * (_band_depth(z) - self.usual_depth))[:, None]
        return Score.of(
            np.add.reduceat(each, data.offsets[:-1]), splines.T * weights @ splines, buckets
        )

    @cached_property
    def _prior_root(self) -> Array:
        """Classes may differ as subjects do, or in any smooth way by as much."""
        loadings = self.fpca.fits.used_loadings
        size = self.fpca.design.basis.size
        variance = np.sum(loadings**2) / size + 0.01 * self.fpca.fits.noise_variances[0]
        smooth = waves(size, size) * np.sqrt(variance) / np.arange(1, size + 1) ** 1.5
        variances, axes = np.linalg.eigh(loadings @ loadings.T + smooth @ smooth.T)
        return axes * np.sqrt(variances.clip(1e-12 * variances[-1]))

    def tests(self, classes: Sequence[ClassSums]) -> dict[str, tuple[float, float]]:
        """The statistic and p-value of each of `TESTS`, and of one of the `COVARIANCE` alone.

        A test of several parts takes the least of their p-values, by Šidák's rule, so that a plain
        difference in level or in spread is not lost among many degrees of freedom.
        """
        root = self._prior_root
        means = [of_class.level.along(self._prior_root) for of_class in classes]
        shapes = np.linalg.svd(root - root.mean(axis=0))[0][:, :-1]
        # More subjects show more detail.
        count = round(sum(score.subjects for score in means) ** 0.25)
        directions = np.linalg.solve(root, np.column_stack([np.ones(len(root)), shapes[:, :count]]))
        directions /= np.linalg.norm(directions, axis=0)
        level, both = (chi_squared(means, directions[:, :stop]) for stop in (1, None))
        shape = both[0] - level[0], both[1] - level[1]
        level = level[0] / self.inflation, level[1]
        shape = shape[0] / self.inflation, shape[1]
        depth = chi_squared([of_class.depth for of_class in classes], np.ones((len(root), 1)))
        leading = min(self.fpca.fits.used_loadings.shape[1], _LEADING)
        changes = np.pad(_of_equal_trace(leading), ((0, 1), (0, 0)))  # and none to the noise
        pattern = chi_squared([of_class.pattern for of_class in classes], changes)
        parts = {"mean": [level, shape], "depth": [depth], "any": [level, shape, depth, pattern]}
        return {
            name: _least(tests) for name, tests in (parts | {COVARIANCE: [depth, pattern]}).items()
        }

    def profile(self, sums: ClassSums) -> Profile:
        design = self.fpca.design
        loadings = self.fpca.fits.used_loadings
        restore = self.fpca.units.restore
        splines = design.basis.matrix(design.grid_positions)
        shift, covariance = sums.mean.along(self._prior_root).estimate()
        covariance = self.inflation * covariance
        rows = design.scale * splines @ self._prior_root
        centre = design.on_grid(self.fpca.fits.means[:1].T)[:, 0] + rows @ shift
        error = np.sqrt(np.einsum("gm,ml,gl->g", rows, covariance, rows).clip(1e-300))

        # The second moments of the leading scores are about the pooled mean, and not the class's.
        offset = sums.mean.along(loadings).estimate()[0][:_LEADING]
        excess, doubt = sums.covariance.estimate()
        excess = excess.reshape(len(offset), -1) - np.outer(offset, offset)
        # Visits that say little, as yes and no do, show a wider class as they show a higher one.
        # The shift has counted that already.
        scatter = np.eye(len(offset)) + self.informative * excess
        variances, axes = np.linalg.eigh(scatter)
        first, rest = np.split(design.scale * splines @ loadings, [len(offset)], axis=1)
        variance = (first @ axes) ** 2 @ variances.clip(0.01) + np.sum(rest**2, axis=1)
        variance += design.scale**2 * self.fpca.fits.serial.variance * design.family.step_factor
        quartiles = centre + reach_of(0.5) * np.sqrt(variance) * np.array([[0], [-1], [1]])
        median, lower, upper = restore(quartiles)

        # The errors go to the data's units by the slopes of the scale there.
        _, *ends = (restore(quartiles + error) - restore(quartiles - error)) / (2 * error)
        widening = (ends[1] - ends[0]) @ rows / len(rows)
        pull = (upper - lower) / (2 * variance.clip(1e-300)) @ _outer(first) / len(rows)
        spread_error = np.sqrt(pull @ doubt @ pull + widening @ covariance @ widening)
        mean, above, below = (self._mean(centre + side * error, variance) for side in (0, 1, -1))
        slope = (above - below) / (2 * error)
        level = slope @ rows / len(rows)
        return Profile(
            Estimate(mean, slope * error),
            median,
            np.stack([lower, upper]),
            Estimate(mean.mean(), np.sqrt(level @ covariance @ level)),
            Estimate(np.mean(upper - lower), spread_error),
        )

    def _mean(self, centre: Array, variance: Array) -> Array:
        """That of the values, where curves on the modelled scale have this mean and variance."""
        design = self.fpca.design
        restore = self.fpca.units.restore
        centres = centre + self.shifts
        if isinstance(link := design.transform, Link):
            return restore(link.averaged(centres, variance)).mean(axis=0)
        noise = self.fpca.fits.noise_variances[0] * design.family.noise_factor * design.scale**2
        sd = np.sqrt(variance + noise * design.family.noisiness(design.grid_positions))
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        values = restore(centres + nodes[:, None, None] * sd).mean(axis=1)
        return weights @ values / weights.sum()


def _band_depth(z: Array) -> Array:
    return 2 * ndtr(z) * ndtr(-z)


def _outer(rows: Array) -> Array:
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


def _covariance(given: Conditional, visits: Array | None, buckets: Array | None) -> Score:
    """For that of the leading scores; with the numbers of visits, and then for the noise's."""
    scores = given.mean[:, :_LEADING]
    covariance = given.covariance[:, :_LEADING, :_LEADING]
    size = scores.shape[1]
    effective_parameters = (np.eye(size) - covariance).reshape(len(scores), -1)
    pairs = (
        (effective_parameters.T @ effective_parameters)
        .reshape([size] * 4)
        .swapaxes(1, 2)
        .reshape(size**2, -1)
    )
    if visits is None:
        return Score.of((_outer(scores) - effective_parameters) / 2, pairs / 2, buckets)
    squared = given.covariance @ given.covariance
    spare = visits - given.mean.shape[1]
    left = given.distance - np.sum(given.mean**2, axis=1)
    noise = left - spare - np.trace(given.covariance, axis1=1, axis2=2)
    both = (given.covariance - squared)[:, :size, :size].sum(axis=0).reshape(-1, 1)
    of_noise = np.sum(spare + np.trace(squared, axis1=1, axis2=2))
    information = np.block([[pairs, both], [both.T, np.full((1, 1), of_noise)]])
    return Score.of(
        np.column_stack([_outer(scores) - effective_parameters, noise]) / 2,
        information / 2,
        buckets,
    )


def _of_equal_trace(size: int) -> Array:
    """The changes to a covariance's first entries that leave the overall spread, as columns."""
    unit = np.eye(size)
    tested = range(min(size, _TESTED))
    changes = [np.diag(unit[0] - unit[k]) for k in tested[1:]]
    changes += [np.outer(unit[j], unit[k]) for k in tested for j in range(k)]
    return np.reshape([change + change.T for change in changes], (-1, size**2)).T


def _least(parts: list[tuple[float, int]]) -> tuple[float, float]:
    """The χ² of the most significant part, and the p-value of them all."""
    tried = [(chdtrc(freedom, max(value, 0)), -value) for value, freedom in parts if freedom > 0]
    least, value = min(tried, default=(1.0, 0.0))
    return -value, 1.0 if least == 1 else float(-np.expm1(len(tried) * np.log1p(-least)))
