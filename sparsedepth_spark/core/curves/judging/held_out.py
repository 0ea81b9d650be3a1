"""How well a way of fitting predicts subjects that it has not seen.

Subjects are dealt into folds. Each observation of a held-out subject is predicted from that
subject's other observations, under the fit to the other folds.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ... import Array
from ..design import Design
from ..fits import Fits, following
from ..fitting.likelihood_tuning import FIRST_RANK, FOLDS, Estimator, folds_of
from ..fitting.moment_fit import fit_replicates
from ..fitting.moments import pooled_moments
from ..observations import Observations
from ..predicting.bands import Bounds, Units
from ..predicting.predict import predict
from ..predicting.residuals import left_out

JUDGES = 2_000  # subjects whose predictions are scored
_MOST_SCORED = 12  # observations of each
# Lighter than the real estimators, which tune over more penalties and average more replicates.
_PENALTIES = (0.4, 6.4, 400.0)
_STEPS = 15
_REPLICATES = 4
_LEVELS = (np.arange(7) + 0.5) / 7
_SCORES = np.array([NormalDist().inv_cdf(level) for level in _LEVELS])


class Check(NamedTuple):
    """Over observations of subjects that have others, in the data's units."""

    n_subjects: int
    error: float  # mean absolute
    own_mean_error: float  # the same of the mean of the subject's other observations
    clearly_worse: bool  # than that, beyond chance
    coverage: float  # of the 95% limits of a new observation
    pattern: float  # share of the errors' variance that subjects seen at one time have in common
    n_observations: int


class Verdict(NamedTuple):
    losses: Array  # (n): each subject's
    wild: bool  # curves run far outside the data
    check: Check | None  # None where too few subjects are seen twice


@dataclass(frozen=True)
class Trials:
    """Tries estimators and designs, all on the same subjects and folds."""

    sample: Observations  # in the order of the keys, so that its start is a random sample too
    bounds: Bounds
    pve: float
    visits: Array | None  # the few visits at which curves are to follow the data

    @cached_property
    def _folds(self) -> Array:
        return np.r_[folds_of(self._judges), folds_of(self.sample.take(slice(JUDGES, None)))]

    @cached_property
    def _judges(self) -> Observations:
        return self.sample.take(slice(JUDGES))

    @cached_property
    def _scored(self) -> tuple[Array, Array]:
        """The rows that are scored, and their subjects."""
        rows = self._judges.rows(slice(None), _MOST_SCORED)[0]
        return rows, self._judges.owners[rows]

    @cached_property
    def _centiles(self) -> tuple[Array, Array]:
        values = self._judges.values
        knots = np.unique(self._judges.quantiles(values, np.linspace(0, 1, 129)))
        return knots, np.add(*self._judges.shares(values, knots)) / 2

    def verdict(self, estimator: str, design: Design) -> Verdict:
        units = Units(design.transform, self.bounds)
        ways = self._by_moments(design) if estimator == "moments" else self._by_likelihood(design)
        if not ways:
            return Verdict(np.ones(len(self._judges)), True, None)
        if self.visits is not None:
            ways = [[following(fits, design, self.visits) for fits in way] for way in ways]
        data = design.standardise(self._judges)
        laws = [self._predict(data, way, design, estimator == "likelihood") for way in ways]
        losses = [self._losses(*law, units) for law in laws]
        best = int(np.argmin([round(loss.mean(), 12) for loss in losses]))
        plain = ~design.gross(self._judges)
        wild = _runs_wild(data.take(np.flatnonzero(plain)[:500]), ways[best][0], design)
        return Verdict(losses[best], wild, self._check(*laws[best], design, units, plain))

    def _training(self, design: Design, size: int) -> tuple[Observations, Array] | None:
        """The subjects to fit and their folds, if each fold leaves a pair of observations."""
        data = self.sample.take(slice(size))
        plain = ~design.gross(data)
        folds = self._folds[:size][plain]
        if len(np.unique(folds[data.counts[plain] > 1])) < 2:
            return None
        return design.standardise(data.take(plain)), folds

    def _by_moments(self, design: Design) -> list[list[Fits]]:
        """It is cheap, and its faults change with the sample's size, so it gets every subject."""
        if (training := self._training(design, len(self.sample))) is None:
            return []
        data, folds = training
        parts = [
            pooled_moments(data.take(folds == fold), design.basis, _REPLICATES, FOLDS * len(data))
            for fold in range(FOLDS)
        ]
        others = (reduce(operator.add, parts[:fold] + parts[fold + 1 :]) for fold in range(FOLDS))
        replicates = range(1, _REPLICATES + 1)
        return [[fit_replicates(sums, replicates, design.basis, self.pve)[0] for sums in others]]

    def _by_likelihood(self, design: Design) -> list[list[Fits]]:
        if (training := self._training(design, JUDGES)) is None:
            return []
        data, folds = training
        weights = np.tile(folds[:, None] != np.arange(FOLDS), len(_PENALTIES))
        rank = min(FIRST_RANK, design.basis.size)
        estimator = Estimator.of(data, design.basis)
        fits = estimator.fits(weights, np.repeat(_PENALTIES, FOLDS), rank, _STEPS)[1]
        each = [fits[index : index + 1] for index in range(len(fits))]
        return [each[start : start + FOLDS] for start in range(0, len(each), FOLDS)]

    def _predict(
        self, data: Observations, by_fold: list[Fits], design: Design, inflate: bool
    ) -> tuple[Array, Array]:
        """The mean and sd of each scored observation, on the modelled scale."""
        mean, variance = np.empty((2, len(data.times)))
        folds, distances = self._folds[: len(data)], np.empty(len(data))
        for fold, fits in enumerate(by_fold):
            held, rows = data.take(folds == fold), np.repeat(folds == fold, data.counts)
            each = [left_out(held, fits[r : r + 1], design.basis) for r in range(len(fits))]
            errors, variances = (np.array([found[part] for found in each]) for part in (0, 1))
            mean[rows] = held.values - errors.mean(axis=0)
            variance[rows] = variances.mean(axis=0) + errors.var(axis=0)
            distances[folds == fold] = each[0].distances
        if inflate:  # as the likelihood estimator does
            plain = ~design.gross(self._judges)
            variance *= np.clip(distances[plain].sum() / data.counts[plain].sum(), 1, 2)
        rows = self._scored[0]
        return design.centre + design.scale * mean[rows], design.scale * np.sqrt(variance[rows])

    def _losses(self, mean: Array, sd: Array, units: Units) -> Array:
        """The one criterion: the ranked probability score, with values counted in centiles.

        It rewards a right centre and a right spread. In centiles it is the same on any scale, as
        depth is, takes ties as they come, and no wild value can outweigh the rest.
        """
        rows, owners = self._scored
        predicted = np.interp(units.restore(mean + np.outer(_SCORES, sd)), *self._centiles)
        misses = np.interp(self._judges.values[rows], *self._centiles) - predicted
        losses = 2 * np.mean(misses * (_LEVELS[:, None] - (misses < 0)), axis=0)
        return np.bincount(owners, losses) / np.bincount(owners)

    def _check(
        self, mean: Array, sd: Array, design: Design, units: Units, plain: Array
    ) -> Check | None:
        data, (rows, owners) = self._judges, self._scored
        kept = (plain & (data.counts > 1))[owners]
        rows, owners, mean, sd = rows[kept], owners[kept], mean[kept], sd[kept]
        subjects, values = len(np.unique(owners)), data.values[rows]
        if subjects < 3:
            return None
        totals = np.bincount(data.owners, data.values)[owners]
        simple = np.abs(values - (totals - values) / (data.counts[owners] - 1))
        errors = np.abs(values - units.restore(mean))
        excess = np.bincount(owners, errors - simple)[np.unique(owners)]
        lower, upper = units.band(mean, sd)
        z = np.clip((design.transform.forward(values) - mean) / sd, -3, 3)
        return Check(
            subjects,
            float(errors.mean()),
            float(simple.mean()),
            beyond_chance(excess),
            float(np.mean((lower <= values) & (values <= upper))),
            _pattern(z, data.times[rows], owners),
            len(rows),
        )


def beyond_chance(differences: Array) -> bool:
    """Is their mean two standard errors above zero?"""
    return bool(differences.mean() > 2 * differences.std() / np.sqrt(len(differences)))


def _pattern(z: Array, times: Array, owners: Array) -> float:
    """The correlation of errors that are next to each other in time, and of different subjects."""
    order = np.argsort(times, kind="stable")
    z, apart = z[order] - z.mean(), np.diff(owners[order]) != 0
    spread = np.mean(z**2) * apart.sum()
    return float(np.sum((z[1:] * z[:-1])[apart]) / spread) if spread > 1e-12 else 0.0


def _runs_wild(data: Observations, fits: Fits, design: Design) -> bool:
    """Between observations, which no held-out one can show."""
    positions = design.positions(np.linspace(0, 1, 101))
    curves = design.basis.evaluate(positions, predict(data, fits, design.basis)[0])
    low, high = data.values.min(), data.values.max()
    beyond = np.maximum(low - curves.min(axis=0), curves.max(axis=0) - high) > (high - low) / 2
    return bool(beyond.sum() > max(3, 0.02 * len(data)))  # a few may only hold a wrong value
