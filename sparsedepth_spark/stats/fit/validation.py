"""How well fits predict subjects that they have not seen.

Subjects are dealt into folds. Each observation of a held-out subject is predicted from that
subject's other observations, under the fit to the other folds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .. import Array
from ..model.design import Design
from ..model.family import t_variance
from ..model.fits import Fits
from ..model.transforms import Link
from ..observations import Observations
from ..predict import curves
from ..predict.bands import Bounds, reach_of
from ..predict.model import SingleFit, limit_scores, quantiles, units_of
from .by_covariate import worst_covariate
from .moments import FOLDS
from .objective import groups_of

_TURNS = 6
_MOST_SCORED = 12  # observations of each subject
_WRONG_SQUARE = 25
_MAYBE_TAIL = 0.01  # so many of the values that are called wrong may be the end of the tail


def folds_of(data: Observations) -> Array:
    return groups_of(data) % FOLDS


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
    # On the modelled scale: the error over that of joining the dots, at visits between two others,
    # and over that of the last value, at last visits. Each is 1 unless it differs beyond chance.
    dots_ratio: float = 1.0
    last_value_ratio: float = 1.0
    # Where some value of a covariate, in some stretch of time, lies off its own centiles beyond
    # chance: its name, and the values' mean centile there, with everyone's at 50.
    off_covariate: str | None = None
    off_centile: float = 50.0


class Predictions(NamedTuple):
    """The prediction of every observation, standardised: the curve's mean and variance there, and
    the noise's."""

    design: Design
    mean: Array
    variance: Array
    noise: Array  # before any change with time
    marginal_z: Array  # each value's among subjects with its covariates


@dataclass(frozen=True)
class ValidationFolds:
    data: Observations
    bounds: Bounds

    def predict(self, design: Design, by_fold: Sequence[Fits]) -> Predictions:
        """The held-out predictions, as `predict` would make them. Visits are taken away in turns,
        since one that stayed would have a say in its subject's weights."""
        data = self.data
        folds = folds_of(self.data)
        mean, variance, noise, marginal_z = np.empty((4, len(data.times)))
        for fold in np.unique(folds):
            held = data.take(folds == fold)
            fits = by_fold[fold]
            rows = np.flatnonzero(np.repeat(folds == fold, data.counts))
            marginal_z[rows] = SingleFit(design, fits[:1]).read(held).marginal_z
            for turn in range(min(_TURNS, held.counts.max())):
                is_hidden = held.places % _TURNS == turn
                seen = SingleFit(design, fits[:1]).read(held.where(~is_hidden))
                wanted = held.owners[is_hidden], design.places(held.times[is_hidden])
                moments = curves.at(seen.working, fits, design.basis, *wanted)
                mean[rows[is_hidden]], variance[rows[is_hidden]] = moments
                scales = seen.posterior.scale[wanted[0]] if design.family.scale_tail else 1
                noise[rows[is_hidden]] = scales * fits.noise_variances.mean()
        if (shifts := design.cells(data).shifts) is not None:
            mean += shifts
        variance *= design.family.inflation
        noise *= design.family.inflation * t_variance(design.family.tail)
        return Predictions(design, mean, variance, noise, marginal_z)

    def with_limits(self, predicted: Predictions) -> Predictions:
        """The variance of a heavy tail says little of its 95% limits, so they are read off the
        held-out visits. Discrete values have too little spread in z to narrow them. With no tail,
        variances are inflated until those visits' z² averages 1."""
        design = predicted.design
        family = predicted.design.family
        if not family.tails.any():
            squares = self._z(predicted)[self._checked(predicted)[0]] ** 2
            inflation = np.clip(np.mean(squares[squares < _WRONG_SQUARE].tolist() or 1), 1, 2)
            design = replace(design, family=replace(family, inflation=float(inflation)))
            variance = inflation * predicted.variance
            noise = inflation * predicted.noise
            return predicted._replace(design=design, variance=variance, noise=noise)
        share = 0.95 * (1 - max(family.wrong - _MAYBE_TAIL, 0))
        reach = np.quantile(np.abs(self._z(predicted)[self._scored[0]]), share) / reach_of(0.05)
        widening = float(np.clip(reach, 1 if family.is_discrete else 0.7, 4))
        return predicted._replace(design=replace(design, family=replace(family, widening=widening)))

    def _z(self, predicted: Predictions) -> Array:
        design, mean, variance, noise, _ = predicted
        cells = design.cells(self.data)
        noises = noise * cells.noisiness
        return design.family.z(cells, mean, variance + noises)

    def check(self, predicted: Predictions) -> Check | None:
        """The held-out check; none where too few subjects are seen twice."""
        data = self.data
        design = predicted.design
        rows, owners = self._checked(predicted)
        subjects = len(np.unique(owners))
        values = data.values[rows]
        if subjects < 3:
            return None
        totals = np.bincount(data.owners, data.values)[owners]
        simple = np.abs(values - (totals - values) / (data.counts[owners] - 1))
        lower, median, upper = self._quantiles(predicted, limit_scores(design), rows)
        errors = np.abs(values - median)
        inside = (lower <= values) & (values <= upper)
        quarters = np.array_split(inside[np.argsort(data.times[rows], kind="stable")], 4)
        z = self._z(predicted)
        dots_ratio, last_value_ratio = self._against_rules(predicted)
        off_covariate, off_z = worst_covariate(data, design, predicted.marginal_z)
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
            mean_ratio=_mean_ratio(predicted, data, rows, owners),
            dots_ratio=dots_ratio,
            last_value_ratio=last_value_ratio,
            off_covariate=off_covariate,
            off_centile=float(100 * ndtr(off_z)),
        )

    def _against_rules(self, predicted: Predictions) -> tuple[float, float]:
        design = predicted.design
        data = self.data
        medians = self._quantiles(predicted, np.zeros(1), np.arange(len(data.times)))[0]
        values = data.values
        if not isinstance(design.transform, Link):
            values, medians = map(design.transform.forward, (values, medians))
        left = data.counts[data.owners] - 1 - data.places
        has_earlier = (data.places > 0) & ~design.gross(data)[data.owners]
        inner, last = (np.flatnonzero(has_earlier & where) for where in (left > 0, left == 0))
        span = np.maximum(data.times[inner + 1] - data.times[inner - 1], 1e-300)
        share = (data.times[inner] - data.times[inner - 1]) / span
        dots = values[inner - 1] + share * (values[inner + 1] - values[inner - 1])
        errors = np.abs(values - medians)
        return (
            _clear_ratio(errors[inner], np.abs(values[inner] - dots), data.owners[inner]),
            _clear_ratio(errors[last], np.abs(values[last] - values[last - 1]), data.owners[last]),
        )

    def cost(self, worse: Predictions, better: Predictions) -> float:
        """The ratio of their mean absolute errors; 1 unless it is beyond chance."""
        rows, owners = self._checked(worse)
        one, other = (
            np.abs(self.data.values[rows] - self._quantiles(predicted, np.zeros(1), rows)[0])
            for predicted in (worse, better)
        )
        return max(_clear_ratio(one, other, owners), 1.0)

    def _quantiles(self, predicted: Predictions, scores: Array, rows: Array) -> Array:
        """One beyond a limit that the observation is beyond too counts as that limit."""
        design, mean, variance, noise, _ = predicted
        modelled, spreads = design.unadjusted(self.data, mean)
        spreads = np.broadcast_to(spreads, mean.shape)[rows]
        units = units_of(design, self.bounds)
        limits = quantiles(
            design,
            units,
            scores[:, None],
            mean=modelled[rows],
            variance=spreads**2 * variance[rows],
            noise=spreads**2 * noise[rows],
            wanted=self.data.each_row(rows),
        )
        if self.data.sides is None:
            return limits
        values = self.data.values[rows]
        return np.where(self.data.sides[rows] * (limits - values) > 0, values, limits)

    def _checked(self, predicted: Predictions) -> tuple[Array, Array]:
        rows, owners = self._scored
        kept = (~predicted.design.gross(self.data) & (self.data.counts > 1))[owners]
        return rows[kept], owners[kept]

    @cached_property
    def _scored(self) -> tuple[Array, Array]:
        """The rows that are scored, and their subjects."""
        rows = self.data.rows(slice(None), _MOST_SCORED)[0]
        return rows, self.data.owners[rows]


def is_significant(differences: Array, errors: float = 2) -> bool:
    """Is their mean so many standard errors above zero?"""
    return bool(differences.mean() > errors * differences.std() / np.sqrt(len(differences)))


def _clear_ratio(errors: Array, others: Array, owners: Array) -> float:
    """The ratio of their sums; 1 unless they differ beyond chance."""
    excess = np.bincount(owners, errors - others)[np.unique(owners)]
    if len(excess) < 3 or not (is_significant(excess) or is_significant(-excess)):
        return 1.0
    return float(errors.sum() / max(others.sum(), 1e-9 * errors.sum()))


def _clear_mean(values: Array, owners: Array) -> float:
    """The values' mean if it is three standard errors from zero, and else zero."""
    totals = np.bincount(owners, values - values.mean())
    return float(values.mean()) if abs(values.sum()) > 3 * np.sqrt(totals @ totals) else 0.0


def _mean_ratio(predicted: Predictions, data: Observations, rows: Array, owners: Array) -> float:
    """Centiles say little of rare events. Of yes and no, it is that of the rarer."""
    link = predicted.design.transform
    if not isinstance(link, Link):
        return 1.0
    means = link.inverse(link.averaged(predicted.mean[rows], predicted.variance[rows].clip(0)))
    trials = predicted.design.family.trials(data)
    values = (data.values if trials is None else data.values / trials)[rows]
    size = min(abs(values.mean() - end[0]) for end in link.ends if end is not None)
    side = 1 if link.ends[0] and size == abs(values.mean() - link.ends[0][0]) else -1
    return float(1 + side * _clear_mean(means - values, owners) / max(size, 1 / len(values)))


def _pattern(z: Array, times: Array, owners: Array) -> float:
    """The correlation of errors that are next to each other in time, and of different subjects."""
    order = np.argsort(times, kind="stable")
    z = z[order] - z.mean()
    apart = np.diff(owners[order]) != 0
    spread = np.mean(z**2) * apart.sum()
    return float(np.sum((z[1:] * z[:-1])[apart]) / spread) if spread > 1e-12 else 0.0
