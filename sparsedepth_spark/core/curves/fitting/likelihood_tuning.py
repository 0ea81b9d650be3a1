"""The likelihood estimator as a whole: tuned on held-out subjects, then bootstrapped."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import Array, hashing
from ..basis import Basis
from ..fits import Fits, principal_loadings
from ..observations import Observations
from ..predicting.residuals import left_out
from .likelihood import Problem
from .moment_fit import smooth_mean

# Prior precisions of the loadings, in units of the residual variance. They weigh third differences,
# which spare a smooth bend, and a little of the second, so that the largest leave straight lines.
PENALTIES = (0.1, 0.4, 1.6, 6.4, 25.6, 100.0, 400.0, 6400.0)
FIRST_RANK = 6
RANK_STEP = 3
FOLDS = 5
# Fixed numbers of steps keep the fit a smooth function of the data, and so alike on every engine.
TUNING_STEPS = 25
REPLICATE_STEPS = 12


class Trial(NamedTuple):
    """One penalty and rank, fitted to all subjects and judged on held-out ones."""

    penalty: float
    fit: Fits
    held_out: Array  # (n): each subject's log likelihood under the fit that left it out
    errors: Array  # (n): its squared errors, each observation predicted from its others
    inflation: float  # held-out squared distances, over what the fits expect of them
    distances: Array  # (n): those distances

    @property
    def rank(self) -> int:
        return self.fit.loadings.shape[2]


@dataclass(frozen=True)
class Estimator:
    basis: Basis
    data: Observations
    statistics: Array
    start: Fits
    variance: float  # of the residuals from its mean

    @staticmethod
    def of(data: Observations, basis: Basis, start: Fits | None = None) -> Estimator:
        """With no moment fit to start from, EM starts from a smooth mean and a few slow waves."""
        statistics = data.statistics(basis)
        rough = start is None
        if start is None:
            mean = smooth_mean(statistics.sum(axis=0), basis)
            start = Fits(mean[None], _waves(basis.size, FIRST_RANK)[None], np.zeros(1))
        centring = np.append(-start.means[0], 1)
        squares = centring @ (basis.unpack @ statistics.sum(axis=0)) @ centring
        variance = max(squares / len(data.times), 1e-10)
        if rough:
            sizes = np.sqrt(variance / 2) / np.arange(1, FIRST_RANK + 1)
            start = replace(start, loadings=start.loadings * sizes)
        return Estimator(basis, data, statistics, start, variance)

    def fits(self, weights: Array, penalties: Array, rank: int, steps: int) -> tuple[Problem, Fits]:
        """A fit for each column of weights (n, R), and its penalty."""
        problem = self._problem(weights, penalties)
        first = self._first(rank)[np.zeros(len(penalties), dtype=int)]
        return problem, problem.improve(first, steps)

    def trials(self, penalties: Sequence[float], rank: int) -> list[Trial]:
        inside = folds_of(self.data)[:, None] != np.arange(FOLDS + 1)  # the last fit has everyone
        problem, fits = self.fits(
            np.tile(inside, len(penalties)), np.repeat(penalties, FOLDS + 1), rank, TUNING_STEPS
        )
        expected = problem.expect(fits)
        held_out, distance = (
            (values * (1 - problem.weights)).reshape(len(inside), -1, FOLDS + 1).sum(axis=2).T
            for values in (expected.log_likelihood, expected.distance)
        )
        observations = self.basis.counter @ self.statistics.sum(axis=0)
        wholes = fits[FOLDS :: FOLDS + 1]
        return [
            Trial(
                penalty,
                wholes[i : i + 1],
                held_out[i],
                self._errors(fits[i * (FOLDS + 1) : (i + 1) * (FOLDS + 1)], inside),
                float(distance[i].sum() / observations),
                distance[i],
            )
            for i, penalty in enumerate(penalties)
        ]

    def replicates(self, trials: Sequence[Trial], which: Array, bootstrap: int, pve: float) -> Fits:
        """These of the fits 0 (the sample's own) to `bootstrap`.

        Each picks a trial by its own resample of the held-out scores, so that the bands hold the
        uncertainty of the tuning too, and no single noisy choice decides the curves.
        """
        weights = hashing.bootstrap_weights(self.data.keys, bootstrap)[:, which]
        weights[:, (self.statistics @ self.basis.counter) @ weights < 2] = 1  # an empty resample
        picks = np.array([choose(trials, own) for own in weights.T])
        groups = [
            self._refit(self.pruned(trials[pick], pve), weights[:, picks == pick])
            for pick in np.unique(picks)
        ]
        return Fits.join(groups)[np.argsort(np.argsort(picks, kind="stable"))]

    def _refit(self, trial: Trial, weights: Array) -> Fits:
        """σ² is held, since a resample repeats subjects and would shrink σ² to fit them.

        A fit expects too little error of subjects that it has not seen, so all its variances are
        scaled by the held-out inflation. That widens the bands and moves no estimate.
        """
        count = weights.shape[1]
        problem = self._problem(weights, np.full(count, trial.penalty))
        fits = problem.improve(
            trial.fit[np.zeros(count, dtype=int)], REPLICATE_STEPS, hold_noise=True
        )
        inflation = float(np.clip(trial.inflation, 1, 2))
        loadings = np.zeros_like(fits.loadings)
        for own, covariance in zip(loadings, fits.covariances, strict=True):
            principal = principal_loadings(inflation * covariance, self.basis, 1 - 1e-9)[
                :, : trial.rank
            ]
            own[:, : principal.shape[1]] = principal
        return Fits(fits.means, loadings, inflation * fits.noise_variances)

    def pruned(self, trial: Trial, pve: float) -> Trial:
        """Without the components that the penalty has all but removed."""
        loadings = principal_loadings(trial.fit.covariances[0], self.basis, pve)
        return trial._replace(fit=replace(trial.fit, loadings=loadings[None, :, : trial.rank]))

    def _errors(self, fits: Fits, inside: Array) -> Array:
        errors = np.zeros(len(self.data))
        for fold in range(FOLDS):
            held = self.data.take(~inside[:, fold])
            squares = left_out(held, fits[fold : fold + 1], self.basis).errors ** 2
            errors[~inside[:, fold]] = np.bincount(held.owners, squares, len(held)) / held.counts
        return errors

    def _problem(self, weights: Array, penalties: Array) -> Problem:
        roughness, mean = self.basis.roughness(), self.start.means[0]
        # The mean may be about as rough as the moment fit's.
        bends = max(mean @ roughness @ mean / (self.basis.size - 2), self.variance / PENALTIES[-1])
        return Problem(
            self.basis,
            self.statistics,
            weights.astype(np.float64),
            np.broadcast_to(roughness / bends, (len(penalties), *roughness.shape)),
            penalties[:, None, None] * (self.basis.roughness(3) + roughness / 20) / self.variance,
        )

    def _first(self, rank: int) -> Fits:
        """The moment fit, with a little variance in every direction: EM cannot grow a zero."""
        waves = _waves(self.basis.size, rank)
        covariance = self.start.covariances[0] + 0.01 * self.variance * waves @ waves.T
        loadings = principal_loadings(covariance, self.basis, 1 - 1e-9)[:, :rank]
        loadings = np.pad(loadings, ((0, 0), (0, rank - loadings.shape[1])))
        noise = np.maximum(self.start.noise_variances, 0.1 * self.variance)
        return Fits(self.start.means, loadings[None], noise)


def _waves(size: int, count: int) -> Array:
    return np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(count)) / size)


def folds_of(data: Observations) -> Array:
    """Dealing the subjects out in the order of a hash makes folds of equal size."""
    return np.argsort(np.argsort(hashing.mix(data.keys, hashing.FOLDS), kind="stable")) % FOLDS


def choose(trials: Sequence[Trial], weights: Array | float = 1) -> int:
    """Which trial has the best held-out likelihood, or is simpler than that and predicts better.

    On data far from Gaussian, such as counts with many zeros, a rough fit can gain likelihood by
    being very sure where that is easy, and reconstruct the curves worse. The errors show that.
    """
    order = sorted(range(len(trials)), key=lambda i: (trials[i].rank, -trials[i].penalty))
    likeliest = _first_best([-np.sum(weights * trials[i].held_out) for i in order])
    errors = [np.sum(weights * trials[i].errors) for i in order[: likeliest + 1]]
    return order[_first_best(np.log(np.add(errors, 1e-300)).tolist())]


def _first_best(losses: list[float]) -> int:
    return int(np.argmax(np.array(losses) <= min(losses) + 1e-6))  # rounding decides nothing
