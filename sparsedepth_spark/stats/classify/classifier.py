"""Which class a subject most resembles, and how probably.

Three judges give a log likelihood for each class: a Gaussian model with the class's own mean, one
with its own covariance too, and a forest, which sees what no Gaussian can. Their weights are those
that best predict held-out subjects, which also makes the probabilities mean what they say.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from .. import Array
from ..fit.moments import FOLDS
from ..fit.parameters import NOISE
from ..fit.solver import maximise
from ..fit.start import first_model
from ..model.basis import Basis
from ..model.fits import Fits
from ..observations import Observations
from ..predict import curves as predicted
from ..predict.model import SingleFit
from ..predict.pseudo_observations import PseudoObservations
from ..predict.scores import conditionals
from .forest import Forest

_STEPS = 4  # of the solver, from the pooled fit
_PRIOR_SUBJECTS = 10  # that draw a class's mean to the pooled one
_LEAST_WITHIN = 0.05  # of the pooled variance
_PRICES = np.array([0.0, 2.0, 2.0])  # of each judge's weight, so that the simplest is preferred
_POINTS = np.linspace(0, 1, 12)


class Record(NamedTuple):
    """How well labels are told, by cross-validation."""

    accuracy: float
    baseline: float  # of always guessing the largest class
    is_better: bool  # by the ROC area, beyond chance
    schedules_differ: bool
    n_subjects: int
    roc_area: float  # of each class against the rest, averaged; guessing has 1/2 at any sizes


@dataclass(frozen=True)
class Classifier:
    fits: Fits  # each class's with a shared covariance, and then each one's with its own
    forest: Forest | None
    weights: Array  # of the judges
    offsets: Array  # (classes): the log priors, less any that the forest has of its own

    @staticmethod
    def train(
        sample: PseudoObservations, classes: Array, sizes: Array, differ: tuple[bool, bool]
    ) -> tuple[Classifier, Record]:
        """`sizes` are those of the classes in the population, of which each is sampled apart.
        `differ` says whether the comparison, which no schedule sways, found a difference in any
        way, and one in the covariance."""
        counts = np.bincount(classes)
        folds = np.argsort(np.lexsort((sample.data.keys, classes))) % FOLDS
        fits = _class_fits(sample, classes, folds, sizes / sizes.sum())
        held_out = np.zeros((len(classes), 2, len(sizes)))
        for fold in np.unique(folds):
            held = sample.working.take(folds == fold)
            without = fits[fold :: FOLDS + 1]
            heights = _log_likelihoods(held, without, sample.design.basis)
            held_out[folds == fold] = heights.reshape(len(held), 2, -1)
        members = [*_bounded(held_out, sample).swapaxes(0, 1)]

        # A forest would learn who is seen how often, and call that resemblance. So do the
        # Gaussian judges, a little, which matters where they have nothing else to learn.
        forest = None
        schedules_differ = _schedules_differ(sample.data, classes)
        if not schedules_differ:
            forest, shares = Forest.grow(_features(sample), classes)
            members.append(_logs(shares) - _logs(counts / len(classes)))
        else:
            members = [judge * is_real for judge, is_real in zip(members, differ, strict=True)]
        prior = np.log(sizes / sizes.sum())
        case_weights = (sizes / counts)[classes]
        case_weights /= case_weights.mean()
        weights = _weigh(np.stack(members, axis=2), prior, classes, case_weights)

        odds = prior + np.stack(members, axis=2) @ weights
        right = odds.argmax(axis=1) == classes
        area, error = _roc_area(odds, classes, case_weights)
        is_better = area > 0.5 + 2 * error
        accuracy, baseline = float(np.mean(case_weights * right)), float(sizes.max() / sizes.sum())
        offsets = prior - weights[2:].sum() * _logs(counts / len(classes))
        return (
            Classifier(
                fits[FOLDS :: FOLDS + 1], forest if weights[2:].any() else None, weights, offsets
            ),
            Record(accuracy, baseline, is_better, schedules_differ, len(classes), area),
        )

    def probabilities(self, seen: PseudoObservations) -> Array:
        """(n, classes)."""
        heights = _log_likelihoods(seen.working, self.fits, seen.design.basis)
        odds = self.offsets + self.weights[:2] @ _bounded(
            heights.reshape(len(heights), 2, -1), seen
        )
        if self.forest is not None:
            odds += self.weights[2] * _logs(self.forest(_features(seen)))
        return softmax(odds, axis=1)


def _roc_area(odds: Array, classes: Array, case_weights: Array) -> tuple[float, float]:
    """The ROC area of each class against the rest, averaged; and its standard error under
    guessing."""
    from sklearn.metrics import roc_auc_score

    each = enumerate(log_softmax(odds, axis=1).T)
    areas = [
        roc_auc_score(classes == code, of_class, sample_weight=case_weights)
        for code, of_class in each
    ]
    counts = np.bincount(classes)
    variances = (1 / counts + 1 / (len(classes) - counts)) / 12
    return float(np.mean(areas)), float(np.sqrt(variances.mean() * 2 / len(counts)))


def _class_fits(sample: PseudoObservations, classes: Array, folds: Array, shares: Array) -> Fits:
    """The fits for each of the two Gaussian judges and each class: without each fold, and then with
    all."""
    basis = sample.design.basis
    loadings = sample.fit.used_loadings
    pooled = replace(sample.fit, loadings=loadings[None])[np.zeros(FOLDS + 1, dtype=int)]
    ordinary = ~sample.design.gross(sample.data)
    identity = np.eye(loadings.shape[1])
    prior = first_model(sample.design, sample.data.take(ordinary), False)[1]
    shifts = []
    free = []
    held = slice(NOISE + 1, None)  # all but the mean, the components and σ²
    for number in range(classes.max() + 1):
        members = classes == number
        # Gross subjects stay out of a fit, unless they are the class.
        members &= ordinary | (ordinary[members].mean() < 0.5)
        data = sample.working.take(members)
        inside = folds[members, None] != np.arange(FOLDS + 1)
        given = [conditional for _, conditional in conditionals(data, sample.fit, basis)]
        effective_parameters = identity - np.concatenate(
            [conditional.covariance for conditional in given]
        )
        system = np.tensordot(inside.T, effective_parameters, 1) + _PRIOR_SUBJECTS * identity
        pull = inside.T @ np.vstack([conditional.mean for conditional in given])
        shifts.append(np.linalg.solve(system, pull[..., None])[..., 0])
        start = SingleFit(sample.design, pooled[:1])
        of_class = sample.data.take(members)
        for chosen in inside.T:
            free.append(
                maximise(start, prior, of_class.take(chosen), most=_STEPS, held=held).model.fit
            )
    # The pooled covariance holds the differences between the classes, which no one class has.
    variances, axes = np.linalg.eigh(identity - np.einsum("c,cfk,cfl->fkl", shares, shifts, shifts))
    within = loadings @ axes * np.sqrt(variances.clip(_LEAST_WITHIN))[:, None]
    shifted = (
        replace(pooled, means=pooled.means + shift @ loadings.T, loadings=within)
        for shift in shifts
    )
    return Fits.join([*shifted, *free])


def _log_likelihoods(data: Observations, fits: Fits, basis: Basis) -> Array:
    """(n, fits)."""
    each = (conditionals(data, fits[r : r + 1], basis) for r in range(len(fits)))
    return np.column_stack(
        [np.concatenate([part.log_likelihood for _, part in fit]) for fit in each]
    )


def _bounded(logs: Array, seen: PseudoObservations) -> Array:
    return np.fmax(logs - logs.max(axis=-1, keepdims=True), -seen.design.thresholds.veto)


def _logs(shares: Array) -> Array:
    return np.log(shares + 0.04 / shares.shape[-1])


def _features(seen: PseudoObservations) -> Array:
    """The estimated curve, the residuals joined by lines, and the quartiles of the values."""
    data = seen.cells.data
    basis = seen.design.basis
    curves = predicted.on_grid(seen.working, seen.fit, basis, _POINTS)[0]
    values = data.values.clip(-1e3, 1e3)
    first = data.offsets[:-1]
    last = data.offsets[1:] - 1
    residuals = values - basis.matrix(data.times) @ seen.fit.means[0]
    earlier = np.column_stack([data.totals(data.times <= point) for point in _POINTS]).astype(int)
    left, right = (
        np.clip(first[:, None] + earlier + step, first[:, None], last[:, None]) for step in (-1, 0)
    )
    share = (_POINTS - data.times[left]) / np.maximum(data.times[right] - data.times[left], 1e-12)
    joined = residuals[left] + share * (residuals[right] - residuals[left])
    places = np.outer(data.counts - 1, np.linspace(0, 1, 5))
    ordered = values[np.lexsort((values, data.owners))]
    below, above = (ordered[first[:, None] + to(places).astype(int)] for to in (np.floor, np.ceil))
    return np.hstack([curves.clip(-1e3, 1e3), joined, below + places % 1 * (above - below)])


def _schedules_differ(data: Observations, classes: Array) -> bool:
    """Can the times of a subject's visits tell its class, beyond chance and more than a little?"""
    first, last = data.times[data.offsets[:-1]], data.times[data.offsets[1:] - 1]
    schedules = np.column_stack([data.counts, first, last, data.totals(data.times) / data.counts])
    shares = Forest.grow(schedules, classes)[1]
    usual = np.bincount(classes) / len(classes)
    gain = np.log((shares[np.arange(len(classes)), classes] / usual[classes] + 1) / 2)
    return bool(gain.mean() > 2 * gain.std() / np.sqrt(len(gain)))


def _weigh(members: Array, prior: Array, classes: Array, case_weights: Array) -> Array:
    """The weights under which held-out log likelihoods (n, classes, judges) best tell the class."""
    from scipy.optimize import minimize

    truth = np.eye(len(prior))[classes]
    prices = _PRICES[: members.shape[2]]

    def loss(weights: Array) -> tuple[float, Array]:
        logs = log_softmax(prior + members @ weights, axis=1)
        slope = np.einsum("n,nc,ncj->j", case_weights, np.exp(logs) - truth, members)
        price = (prices + weights / 2) @ weights
        return price - case_weights @ np.sum(truth * logs, axis=1), slope + prices + weights

    bounds = [(0, None)] * len(prices)
    tight = {"ftol": 1e-14, "gtol": 1e-9}
    return minimize(loss, np.full(len(prices), 0.3), jac=True, bounds=bounds, options=tight).x
