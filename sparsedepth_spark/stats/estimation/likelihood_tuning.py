"""The likelihood estimator as a whole: tuned on held-out subjects, then bootstrapped."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import Array, hashing
from ..fit.moment_fit import smooth_mean
from ..model.basis import Basis
from ..model.fits import Fits, principal_loadings
from ..observations import Observations
from ..predict.residuals import left_out
from ..predict.scores import conditionals
from .likelihood import EmProblem
from .tolerances import EM

# Prior precisions of the loadings, in units of the residual variance.
PENALTIES = (0.1, 0.4, 1.6, 6.4, 25.6, 100.0, 400.0, 6400.0)
FIRST_RANK = 6
RANK_STEP = 3
FOLDS = 5
_QUICK_PENALTIES = (0.4, 6.4, 400.0)


class PenaltyFit(NamedTuple):
    """One penalty and rank, fitted to all subjects and judged on held-out ones."""

    penalty: float
    fit: Fits
    held_out: Array  # (n): each subject's log likelihood under the fit that left it out
    errors: Array  # (n): its squared errors, each observation predicted from its others
    inflation: float  # held-out squared distances, over what the fits expect of them
    distances: Array  # (n): those distances
    by_fold: Fits  # the fits that left each fold out

    @property
    def widening(self) -> float:
        return float(np.clip(self.inflation, 1, 2))

    @property
    def rank(self) -> int:
        return self.fit.loadings.shape[2]


@dataclass(frozen=True)
class LikelihoodEstimator:
    basis: Basis
    data: Observations
    statistics: Array
    start: Fits
    variance: float  # the unit of the penalties: by default, of the residuals from that mean
    bends: float | None = None  # see `problem`
    least: float = 0.0  # a component must add this much variance to the average observation
    straightening: Array | float = 0.0  # (M, M): added to both penalties

    @staticmethod
    def of(data: Observations, basis: Basis, start: Fits | None = None) -> LikelihoodEstimator:
        """With no moment fit to start from, EM starts from a smooth mean and a few slow waves."""
        statistics = data.statistics(basis)
        rough = start is None
        if start is None:
            mean = smooth_mean(statistics.sum(axis=0), basis)
            start = Fits(mean[None], waves(basis.size, FIRST_RANK)[None], np.zeros(1))
        centring = np.append(-start.means[0], 1)
        squares = centring @ (basis.unpack @ statistics.sum(axis=0)) @ centring
        variance = max(squares / len(data.times), 1e-10)
        if rough:
            sizes = np.sqrt(variance / 2) / np.arange(1, FIRST_RANK + 1)
            start = replace(start, loadings=start.loadings * sizes)
        return LikelihoodEstimator(basis, data, statistics, start, variance)

    def trials(self, penalties: Sequence[float], rank: int) -> list[PenaltyFit]:
        folds = folds_of(self.data)
        return self.with_errors(
            self._trials(penalties, rank, folds, FOLDS + 1, EM.tuning_steps), folds
        )

    def quick_trials(self, rank: int, folds: Array) -> list[PenaltyFit]:
        """Fewer penalties and steps, and the last fold's fit stands for that of all subjects. They
        have no `errors` until `with_errors` adds them."""
        return self._trials(_QUICK_PENALTIES, rank, folds, FOLDS, EM.quick_steps)

    def _trials(
        self, penalties: Sequence[float], rank: int, folds: Array, each: int, steps: int
    ) -> list[PenaltyFit]:
        """Trials with `each` fits a penalty. One beyond the folds has everyone."""
        inside = folds[:, None] != np.arange(each)
        problem = self.problem(np.tile(inside, len(penalties)), np.repeat(penalties, each))
        first = self._first(rank)[np.zeros(each * len(penalties), dtype=int)]
        fits = problem.improve(first, steps, hold_noise=self._on_sites)
        expected = problem.expect(fits)

        def summed(values: Array, weights: Array) -> Array:
            return (values * weights).reshape(len(inside), -1, each).sum(axis=2).T

        held_out = summed(expected.log_likelihood, 1 - problem.weights)
        distance = summed(expected.distance, 1 - problem.weights)
        # What a fit expects is 1 an observation; of sites, what it finds of its own subjects.
        usual = np.full(len(penalties), self.basis.counter @ self.statistics.sum(axis=0))
        if self._on_sites:
            usual = summed(expected.distance, problem.weights).sum(axis=1) / (each - 1) + 1e-300
        return [
            PenaltyFit(
                penalty,
                fits[(i + 1) * each - 1 : (i + 1) * each],
                held_out[i],
                np.empty(0),
                float(distance[i].sum() / usual[i]),
                distance[i],
                fits[i * each : i * each + FOLDS],
            )
            for i, penalty in enumerate(penalties)
        ]

    @property
    def _on_sites(self) -> bool:
        """Are the data sites? Their variances come from the family, so this estimator must not
        change σ²."""
        return self.data.weights is not None

    def as_delivered(self, trial: PenaltyFit, pve: float) -> list[Fits]:
        """The trial's fit without each fold, cut and inflated as the replicates are."""
        each = (trial._replace(fit=trial.by_fold[fold : fold + 1]) for fold in range(FOLDS))
        return [self.pruned(own, pve).fit.inflated(trial.widening) for own in each]

    def replicates(
        self, trials: Sequence[PenaltyFit], which: Array, bootstrap: int, pve: float
    ) -> Fits:
        """These of the fits 0 (the sample's own) to `bootstrap`.

        Each picks a trial by its own resample of the held-out scores, so that the bands hold the
        uncertainty of the tuning too, and no single noisy choice decides the curves.
        """
        weights = hashing.bootstrap_weights(self.data.keys, bootstrap)[:, which]
        counts = self.data.counts if self._on_sites else self.statistics @ self.basis.counter
        weights[:, counts @ weights < 2] = 1  # an empty resample
        picks = np.array([choose(trials, own) for own in weights.T])
        if self._on_sites:  # one set of sites serves every replicate, so they must share σ²
            trials = [_on(self.start, trial, trials[choose(trials)]) for trial in trials]
        groups = [
            self._refit(self.pruned(trials[pick], pve), weights[:, picks == pick])
            for pick in np.unique(picks)
        ]
        return Fits.join(groups)[np.argsort(np.argsort(picks, kind="stable"))]

    def about(self, trial: PenaltyFit, bootstrap: int, pve: float) -> tuple[Fits, Fits]:
        """The trial's fit and its replicates, and the fits without each fold. Only the mean is
        fitted again, by one Newton step.

        The sites of counts and of yes or no hold only near the fit that gave them. Refitted on
        them, a covariance can grow without bound wherever a resample happens to have more events.
        """
        fit, basis = self.pruned(trial, pve).fit, self.basis
        each = (given.of_mean(basis) for _, given in conditionals(self.data, fit, basis))
        scores, information = zip(*each, strict=True)
        penalty = self.problem(np.ones((1, 1)), np.ones(1)).mean_penalty[0]
        system = sum(information) + penalty + 1e-6 * np.eye(basis.size)

        def moved(by: Array) -> Fits:
            steps = np.linalg.solve(system, np.vstack(scores).T @ by).T
            return replace(fit[np.zeros(len(steps), dtype=int)], means=fit.means + steps)

        weights = hashing.bootstrap_weights(self.data.keys, bootstrap) - 1.0
        weights[:, 1:] -= weights[:, 1:].sum(axis=1, keepdims=True) / max(bootstrap, 1)
        outside = folds_of(self.data)[:, None] == np.arange(FOLDS)
        return moved(weights), moved((1 - FOLDS * outside) / (FOLDS - 1))

    def _refit(self, trial: PenaltyFit, weights: Array) -> Fits:
        """σ² is held, since a resample repeats subjects and would shrink σ² to fit them.

        A fit expects too little error of subjects that it has not seen, so all its variances are
        scaled by the held-out inflation. That widens the bands and moves no estimate.
        """
        count = weights.shape[1]
        problem = self.problem(weights, np.full(count, trial.penalty))
        fits = problem.improve(
            trial.fit[np.zeros(count, dtype=int)], EM.replicate_steps, hold_noise=True
        )
        inflation = trial.widening
        loadings = np.zeros_like(fits.loadings)
        for own, covariance in zip(loadings, fits.covariances, strict=True):
            principal = principal_loadings(inflation * covariance, self.basis, 1 - 1e-9)[
                :, : trial.rank
            ]
            own[:, : principal.shape[1]] = principal
        return Fits(fits.means, loadings, inflation * fits.noise_variances)

    def pruned(self, trial: PenaltyFit, pve: float) -> PenaltyFit:
        """The trial without the components that the penalty has all but removed."""
        loadings = principal_loadings(trial.fit.covariances[0], self.basis, pve)
        if self.least:
            sums = self.statistics.sum(axis=0)
            seen = (self.basis.unpack @ sums)[:-1, :-1] / (self.basis.counter @ sums)
            added = np.einsum("mk,ml,lk->k", loadings, seen, loadings)
            loadings = loadings[:, added >= min(self.least, added.max())]
        return trial._replace(fit=replace(trial.fit, loadings=loadings[None, :, : trial.rank]))

    def with_errors(self, trials: Sequence[PenaltyFit], folds: Array) -> list[PenaltyFit]:
        inside = folds[:, None] != np.arange(FOLDS)
        return [own._replace(errors=self._errors(own.by_fold, inside)) for own in trials]

    def _errors(self, fits: Fits, inside: Array) -> Array:
        errors = np.zeros(len(self.data))
        for fold in range(FOLDS):
            held = self.data.take(~inside[:, fold])
            squares = left_out(held, fits[fold : fold + 1], self.basis).errors ** 2
            errors[~inside[:, fold]] = np.bincount(
                held.owners, squares, len(held)
            ) / held.counts.clip(1)
        return errors

    def problem(self, weights: Array, penalties: Array) -> EmProblem:
        roughness, mean = self.basis.roughness(), self.start.means[0]
        # The mean square of its second differences; by default about that of the moment fit's.
        bends = self.bends or max(
            mean @ roughness @ mean / (self.basis.size - 2), self.variance / PENALTIES[-1]
        )
        loading = self.basis.loading_roughness() + self.straightening
        return EmProblem(
            self.basis,
            self.statistics,
            weights.astype(np.float64),
            np.broadcast_to(
                (roughness + self.straightening) / bends, (len(penalties), *roughness.shape)
            ),
            penalties[:, None, None] * loading / self.variance,
        )

    def _first(self, rank: int) -> Fits:
        """The moment fit, with a little variance in every direction: EM cannot grow a zero."""
        slow = waves(self.basis.size, rank)
        covariance = self.start.covariances[0] + 0.01 * self.variance * slow @ slow.T
        loadings = principal_loadings(covariance, self.basis, 1 - 1e-9)[:, :rank]
        loadings = np.pad(loadings, ((0, 0), (0, rank - loadings.shape[1])))
        noise = np.maximum(self.start.noise_variances, 0.1 * self.variance * (not self._on_sites))
        return Fits(self.start.means, loadings[None], noise)


def _on(start: Fits, trial: PenaltyFit, chosen: PenaltyFit) -> PenaltyFit:
    """The trial with the noise of `start`, and the inflation of the one that was chosen."""
    fit = replace(trial.fit, noise_variances=start.noise_variances)
    return trial._replace(fit=fit, inflation=chosen.inflation)


def waves(size: int, count: int) -> Array:
    return np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(count)) / size)


def folds_of(data: Observations) -> Array:
    """Dealing the subjects out in the order of a hash makes folds of equal size."""
    return np.argsort(np.argsort(hashing.mix(data.keys, hashing.FOLDS), kind="stable")) % FOLDS


def choose(trials: Sequence[PenaltyFit], weights: Array | float = 1) -> int:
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
