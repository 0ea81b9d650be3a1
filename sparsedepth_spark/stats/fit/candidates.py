"""Quick fits of each estimator and design, all judged on the same subjects and folds."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .. import Array
from ..estimation.ep_em import FIRST_PENALTY, EpEmState
from ..estimation.likelihood_tuning import (
    FIRST_RANK,
    FOLDS,
    LikelihoodEstimator,
    PenaltyFit,
    choose,
    folds_of,
)
from ..estimation.tolerances import EM
from ..families.parameters import estimate, with_limits
from ..model.design import Design
from ..model.fits import Fits
from ..observations import Observations
from ..predict.bands import Bounds
from ..predict.blup import predict
from ..predict.pseudo_observations import PseudoObservations
from .moment_fit import PAPERS_PVE, fit_replicates
from .moments import pooled_moments
from .validation import VALIDATION_SUBJECTS, Check, ValidationFolds

_REPLICATES = 4
_ROWS, _SUBJECTS = 6_000, 200


class CandidateScore(NamedTuple):
    losses: Array  # (n): each subject's
    wild: bool  # curves run far outside the data
    design: Design  # with its family as estimated
    by_fold: list[Fits]  # none where too few subjects are seen twice
    converged: EpEmState | None = None  # for the likelihood estimator to go on from
    penalty: float = FIRST_PENALTY

    @property
    def wrong(self) -> float:
        """The share of the values that it calls wrong."""
        return self.design.family.wrong

    @property
    def varies(self) -> bool:
        """Does its noise change with time?"""
        return bool(self.design.family.places)


@dataclass(frozen=True)
class CandidateFits:
    sample: Observations  # in the order of the keys, so that its start is a random sample too
    bounds: Bounds
    pve: float | None

    @cached_property
    def validation(self) -> ValidationFolds:
        data = self.sample.take(slice(VALIDATION_SUBJECTS))
        return ValidationFolds(data, folds_of(data), self.bounds)

    def score(self, estimator: str, design: Design) -> CandidateScore:
        size = len(self.sample) if estimator == "moments" else VALIDATION_SUBJECTS
        if (training := self._training(design, size)) is None:
            return CandidateScore(np.ones(len(self.validation.data)), True, design, [])
        if estimator == "moments":
            return self._by_moments(design, *training)
        return self.by_likelihood(design, *training)

    def by_likelihood(self, design: Design, data: Observations, folds: Array) -> CandidateScore:
        cells = design.cells(data)
        converged = EpEmState.first(cells, design.family).after(
            cells, FIRST_PENALTY, EM.quick_rounds
        )
        on_sites = converged.estimator(cells)
        each = on_sites.quick_trials(min(FIRST_RANK, design.basis.size), folds)
        design = design.under(converged.family, float(converged.fit.noise_variances[0]))
        if design.family.automatic:
            each = [max(each, key=lambda own: round(own.held_out.sum(), 6))]
        score = self.best(replace(design, is_rough=design.family.automatic), each)
        return score._replace(design=design, converged=converged)

    def check_moments(self, candidate: CandidateScore) -> Check | None:
        """The moment estimator's last components are mostly noise, so what `--pve` costs it is
        read off a likelihood fit, with and without the cut."""
        design, validation = candidate.design, self.validation
        check = (
            validation.check(validation.predict(design, candidate.by_fold))
            if candidate.by_fold
            else None
        )
        if (
            check is None
            or not self.pve
            or not (training := self._training(design, VALIDATION_SUBJECTS))
        ):
            return check
        estimator, each = self.gaussian(design, *training)
        cut, whole = (
            validation.predict(design, estimator.as_delivered(each[choose(each)], pve))
            for pve in (self.pve, 1)
        )
        return check._replace(pve_cost=validation.cost(cut, whole))

    def _training(self, design: Design, size: int) -> tuple[Observations, Array] | None:
        """The subjects to fit and their folds, if each fold leaves a pair of observations."""
        data = self.sample.take(slice(size))
        plain = ~design.gross(data)
        folds = np.r_[self.validation.folds, folds_of(data.take(slice(VALIDATION_SUBJECTS, None)))][
            plain
        ]
        if len(np.unique(folds[data.counts[plain] > 1])) < 2:
            return None
        return data.take(plain), folds

    def _by_moments(self, design: Design, data: Observations, folds: Array) -> CandidateScore:
        """Scores the moment estimator. It is cheap, and its faults change with the sample's size,
        so it gets every subject."""
        data, basis = design.standardise(data), design.basis
        parts = [
            pooled_moments(data.take(folds == fold), basis, _REPLICATES, FOLDS * len(data))
            for fold in range(FOLDS)
        ]
        others = (reduce(operator.add, parts[:fold] + parts[fold + 1 :]) for fold in range(FOLDS))
        replicates, pve = range(1, _REPLICATES + 1), self.pve or PAPERS_PVE
        by_fold = [fit_replicates(sums, replicates, basis, pve)[0] for sums in others]
        design = self.with_estimated_family(design, by_fold)
        losses = self.validation.losses(self.validation.predict(design, by_fold))
        return self._judged(design, by_fold, losses)

    def with_estimated_family(self, design: Design, by_fold: list[Fits]) -> Design:
        """Estimates the noise distribution from held-out residuals."""
        _, mean, variance, noise = self.validation.predict(design, by_fold)
        cells = design.cells(self.validation.data)
        family = estimate(design.family, cells, mean, variance, noise)[0]
        return design.under(with_limits(family, cells, mean, variance, noise), noise)

    @staticmethod
    def gaussian(
        design: Design, data: Observations, folds: Array
    ) -> tuple[LikelihoodEstimator, list[PenaltyFit]]:
        estimator = LikelihoodEstimator.of(design.standardise(data), design.basis)
        each = estimator.quick_trials(min(FIRST_RANK, design.basis.size), folds)
        return estimator, estimator.with_errors(each, folds)

    def best(self, design: Design, trials: list[PenaltyFit]) -> CandidateScore:
        losses = [
            self.validation.losses(self.validation.predict(design, _by_fold(t))) for t in trials
        ]
        best = int(np.argmin([round(loss.mean(), 12) for loss in losses]))
        candidate = self._judged(design, _by_fold(trials[best]), losses[best])
        return candidate._replace(penalty=trials[best].penalty)

    def _judged(self, design: Design, by_fold: list[Fits], losses: Array) -> CandidateScore:
        some = design.for_fit(self.validation.data).take(slice(500))
        return CandidateScore(losses, _runs_wild(some, by_fold[0], design), design, by_fold)


def to_compare_on(sample: Observations) -> Observations:
    """As much of a sample as shows a plain difference between fits."""
    return sample.take(slice(max(int(sample.offsets.searchsorted(_ROWS)), _SUBJECTS)))


def _by_fold(trial: PenaltyFit) -> list[Fits]:
    fits = trial.by_fold.inflated(trial.widening)
    return [fits[fold : fold + 1] for fold in range(FOLDS)]


def _runs_wild(data: Observations, fits: Fits, design: Design) -> bool:
    """Do curves run far outside the data between observations, where no held-out one can show it?
    Past a floor nothing is wild."""
    seen = PseudoObservations(data, design, fits[:1])
    positions, cells = design.positions(np.linspace(0, 1, 101)), seen.cells
    curves = design.basis.evaluate(positions, predict(seen.working, fits, design.basis)[0])
    low, high = cells.guesses.values.min(), cells.guesses.values.max()
    under = (low - curves.min(axis=0)) * (not cells.counted and np.isfinite(cells.lower).all())
    over = (curves.max(axis=0) - high) * np.isfinite(cells.upper).all()
    beyond = np.maximum(under, over) > (high - low) / 2
    return bool(beyond.sum() > max(3, 0.02 * len(data)))  # a few may only hold a wrong value
