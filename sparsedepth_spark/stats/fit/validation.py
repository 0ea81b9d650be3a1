"""How well fits predict subjects that they have not seen.

Subjects are dealt into folds. Each observation of a held-out subject is predicted from that
subject's other observations, under the fit to the other folds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .. import Array
from ..estimation.likelihood_tuning import FOLDS
from ..model.design import Design
from ..model.fits import Fits
from ..model.transforms import Link
from ..observations import Observations
from ..predict.bands import Bounds
from ..predict.model import limit_scores, quantiles, units_of
from ..predict.pseudo_observations import PseudoObservations

VALIDATION_SUBJECTS = 2_000  # subjects whose predictions are scored
_MOST_SCORED = 12  # observations of each
_LEVELS = (np.arange(7) + 0.5) / 7
_SCORES = ndtri(_LEVELS)


class Check(NamedTuple):
    """The held-out check, over observations of subjects that have others, in the data's units."""

    n_subjects: int
    error: float  # mean absolute
    own_mean_error: float  # the same of the mean of the subject's other observations
    clearly_worse: bool  # than that, beyond chance
    coverage: float  # of the 95% limits of a new observation
    pattern: float  # share of the errors' variance that subjects seen at one time have in common
    n_observations: int
    least_coverage: float  # in any quarter of the observations, by time
    pve_cost: float = 1.0  # the error over that with all components, where that is beyond chance
    # Each is what it should be unless it differs beyond chance: the values' mean centile in what
    # was predicted of them, and under a link the predicted mean over theirs.
    centile: float = 50.0
    mean_ratio: float = 1.0


class Predictions(NamedTuple):
    """The prediction of every observation, standardised: the curve's mean and variance there, and
    the noise's."""

    design: Design
    mean: Array
    variance: Array
    noise: float


@dataclass(frozen=True)
class ValidationFolds:
    data: Observations
    folds: Array
    bounds: Bounds

    def predict(self, design: Design, by_fold: Sequence[Fits]) -> Predictions:
        """The held-out predictions, averaged over each fold's replicates."""
        mean, variance = np.empty((2, len(self.data.times)))
        noise = float(np.mean([fits.noise_variances.mean() for fits in by_fold]))
        for fold, fits in enumerate(by_fold):
            held, rows = self._held[fold], np.repeat(self.folds == fold, self.data.counts)
            each = [
                PseudoObservations(held, design, fits[r : r + 1]).expected for r in range(len(fits))
            ]
            means, variances = np.swapaxes(each, 0, 1)
            mean[rows] = means.mean(axis=0)
            variance[rows] = variances.mean(axis=0) + means.var(axis=0)
            positions = design.positions(design.unit(held.times))
            own = design.family.noisiness(positions)
            variance[rows] += own * (fits.noise_variances.mean() - noise)
        return Predictions(design, mean, variance, noise)

    def losses(self, predicted: Predictions) -> Array:
        """The one criterion: the ranked probability score, with values counted in centiles.

        It rewards a right centre and a right spread. In centiles it is the same on any scale, as
        depth is, takes ties as they come, and no wild value can outweigh the rest.
        """
        rows, owners = self._scored
        found = np.interp(self._quantiles(predicted, _SCORES, rows), *self._centiles)
        misses = np.interp(self.data.values[rows], *self._centiles) - found
        losses = 2 * np.mean(misses * (_LEVELS[:, None] - (misses < 0)), axis=0)
        return np.bincount(owners, losses) / np.bincount(owners)

    def check(self, predicted: Predictions) -> Check | None:
        """The held-out check; none where too few subjects are seen twice."""
        data, design, (rows, owners) = self.data, predicted.design, self._checked(predicted)
        subjects, values = len(np.unique(owners)), data.values[rows]
        if subjects < 3:
            return None
        totals = np.bincount(data.owners, data.values)[owners]
        simple = np.abs(values - (totals - values) / (data.counts[owners] - 1))
        lower, median, upper = self._quantiles(predicted, limit_scores(design), rows)
        errors, inside = np.abs(values - median), (lower <= values) & (values <= upper)
        quarters = np.array_split(inside[np.argsort(data.times[rows], kind="stable")], 4)
        family, cells = design.family, design.cells(data)
        noises = predicted.noise * family.noisiness(cells.data.times)
        z = family.z(cells, predicted.mean, predicted.variance + noises)
        return Check(
            subjects,
            float(errors.mean()),
            float(simple.mean()),
            is_significant(np.bincount(owners, errors - simple)[np.unique(owners)]),
            float(inside.mean()),
            _pattern(np.clip(z[rows], -3, 3), data.times[rows], owners),
            len(rows),
            min(float(quarter.mean()) for quarter in quarters if len(quarter)),
            centile=50 + 100 * _clear_mean(ndtr(z[rows]) - 0.5, owners),
            mean_ratio=_mean_ratio(predicted, values, rows, owners),
        )

    def cost(self, worse: Predictions, better: Predictions) -> float:
        """The ratio of their mean absolute errors; 1 unless it is beyond chance."""
        rows, owners = self._checked(worse)
        one, other = (
            np.abs(self.data.values[rows] - self._quantiles(predicted, np.zeros(1), rows)[0])
            for predicted in (worse, better)
        )
        excess = np.bincount(owners, one - other)[np.unique(owners)]
        clear = len(excess) > 2 and is_significant(excess)
        return float(one.sum() / max(other.sum(), 1e-9 * one.sum())) if clear else 1.0

    def _quantiles(self, predicted: Predictions, scores: Array, rows: Array) -> Array:
        """One beyond a limit that the observation is beyond too counts as that limit."""
        design, mean, variance, noise = predicted
        modelled, spreads = design.unadjusted(self.data, mean)
        spreads, units = np.broadcast_to(spreads, mean.shape)[rows], units_of(design, self.bounds)
        given = modelled[rows], spreads**2 * variance[rows], spreads**2 * noise
        found = quantiles(design, units, scores[:, None], *given, self.data.times[rows])
        if self.data.sides is None:
            return found
        values = self.data.values[rows]
        return np.where(self.data.sides[rows] * (found - values) > 0, values, found)

    def _checked(self, predicted: Predictions) -> tuple[Array, Array]:
        rows, owners = self._scored
        kept = (~predicted.design.gross(self.data) & (self.data.counts > 1))[owners]
        return rows[kept], owners[kept]

    @cached_property
    def _held(self) -> list[Observations]:
        return [self.data.take(self.folds == fold) for fold in range(FOLDS)]

    @cached_property
    def _scored(self) -> tuple[Array, Array]:
        """The rows that are scored, and their subjects."""
        rows = self.data.rows(slice(None), _MOST_SCORED)[0]
        return rows, self.data.owners[rows]

    @cached_property
    def _centiles(self) -> tuple[Array, Array]:
        values = self.data.values
        knots = np.unique(self.data.quantiles(values, np.linspace(0, 1, 129)))
        return knots, np.add(*self.data.shares(values, knots)) / 2


def is_significant(differences: Array) -> bool:
    """Is their mean two standard errors above zero?"""
    return bool(differences.mean() > 2 * differences.std() / np.sqrt(len(differences)))


def _clear_mean(values: Array, owners: Array) -> float:
    """The values' mean if it is three standard errors from zero, and else zero."""
    totals = np.bincount(owners, values - values.mean())
    return float(values.mean()) if abs(values.sum()) > 3 * np.sqrt(totals @ totals) else 0.0


def _mean_ratio(predicted: Predictions, values: Array, rows: Array, owners: Array) -> float:
    """Centiles say little of rare events. Of yes and no, it is that of the rarer."""
    link = predicted.design.transform
    if not isinstance(link, Link):
        return 1.0
    means = link.inverse(link.averaged(predicted.mean[rows], predicted.variance[rows].clip(0)))
    size = min(abs(values.mean() - end[0]) for end in link.ends if end is not None)
    side = 1 if link.ends[0] and size == abs(values.mean() - link.ends[0][0]) else -1
    return 1 + side * _clear_mean(means - values, owners) / max(size, 1 / len(values))


def _pattern(z: Array, times: Array, owners: Array) -> float:
    """The correlation of errors that are next to each other in time, and of different subjects."""
    order = np.argsort(times, kind="stable")
    z, apart = z[order] - z.mean(), np.diff(owners[order]) != 0
    spread = np.mean(z**2) * apart.sum()
    return float(np.sum((z[1:] * z[:-1])[apart]) / spread) if spread > 1e-12 else 0.0
