"""How the leading scores of several measures are correlated (Happ and Greven's two steps).

Each measure's own fit says of its scores that they have the mean a and the covariance I - H. Let
all the scores have the covariance I + Δ, where Δ is zero within a measure. With T = (I + ΔH)⁻¹Δ and
V = I - H, they then have the mean a + VTa and the covariance V + VTV. A measure that a subject
lacks has a = 0 and H = 0, and needs no care of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .. import Array
from ..anomaly.calibration import Calibration, chi_squared
from ..model.thresholds import CURRENT

_FOLDS = 5
_RIDGES = (0.3, 3.0, 30.0, 300.0)  # in subjects, for the first components; more for later ones
_LEAST_VARIANCE = 0.02  # of any combination of scores
_MOST_GAIN = 8.0  # of one subject, in log likelihood either way
_ODD = CURRENT.mismatched  # a subject with this surprise is kept out of the fit
_FEWEST_COMPARED = 0.05  # the mismatch that a subject must be able to show, for it to be tested
_LEAST_SCALE, _FEWEST_CALIBRATED = 0.8, 100
_BATCH_NUMBERS = 200_000


def components_for(measures: int) -> int:
    """The leading ones of each measure, as many as keep a subject's system small."""
    return int(np.clip(48 // measures, 2, 4))


class Evidence(NamedTuple):
    scores: Array  # (n, P, k): a
    effective_parameters: Array  # (n, P, k, k): H

    def take(self, subjects: Array | slice) -> Evidence:
        return Evidence(self.scores[subjects], self.effective_parameters[subjects])

    def batches(self) -> Iterator[tuple[slice, Evidence]]:
        step = max(1, _BATCH_NUMBERS // (self.scores.shape[1] * self.scores.shape[2]) ** 2)
        parts = (slice(start, start + step) for start in range(0, max(len(self.scores), 1), step))
        return ((part, self.take(part)) for part in parts)

    def only(self, measures: Array) -> Evidence:
        """The evidence of some measures, chosen by a mask (P) or (n, P)."""
        return Evidence(
            self.scores * measures[..., None], self.effective_parameters * measures[..., None, None]
        )

    def times(self, matrix: Array) -> Array:
        """H times one matrix (D, D), or one for each subject."""
        count, measures, rank = self.scores.shape
        blocks = matrix.reshape(*matrix.shape[:-2], measures, rank, measures * rank)
        return (self.effective_parameters @ blocks).reshape(count, measures * rank, measures * rank)


class Coupled(NamedTuple):
    pull: Array  # (n, P, k): Ta
    gain: Array  # (n, P, k, k): the diagonal blocks of T
    surprise: Array  # (n): -log p of the mismatch; NaN where the measures can show none
    blame: Array  # (n): the measure with the most of it

    def trust(self, mismatched: float) -> Array:
        """Measures that contradict each other do not borrow from each other."""
        return 1 / (1 + np.exp(np.minimum(np.nan_to_num(self.surprise) - mismatched, 50)))


@dataclass(frozen=True)
class Coupling:
    excess: Array  # (D, D): Δ
    scale: float = 1.0  # of the surprise, from the sample
    tail: float = 0.0  # as `Calibration.min_tail_shape`
    borrows: Array = field(default_factory=lambda: np.empty(0, bool))  # (P); see `borrowing.py`
    calibration: Calibration | None = None  # of the surprise; where there is none, `tail` serves

    @staticmethod
    def of(sample: Evidence) -> tuple[Coupling, Coupled]:
        """The coupling, and what each subject gets of one that was fitted without it. Δ is zero
        unless held-out subjects show that the measures are correlated."""
        count, measures, rank = sample.scores.shape
        ordinary = everyone = (
            np.count_nonzero(sample.effective_parameters.any(axis=(2, 3)), axis=1) > 1
        )
        for _ in range(2):  # mismatched subjects would weaken the very correlation that shows them
            rough = Coupling(_excess(_moments(sample.take(ordinary)), _RIDGES[1]))
            ordinary = everyone & ~(rough(sample).surprise > _ODD)
        folds = [np.arange(count) % _FOLDS == fold for fold in range(_FOLDS)]
        parts = [sample.take(fold & ordinary) for fold in folds]
        sums = np.array(list(map(_moments, parts)))
        whole = sums.sum(axis=0)

        def gains(ridge: float) -> Array:
            pairs = zip(whole - sums, parts, strict=True)
            ratios = [_log_ratios(_excess(others, ridge), part) for others, part in pairs]
            return np.concatenate(ratios).clip(-_MOST_GAIN, _MOST_GAIN)

        ridge, best_gains = max(
            ((ridge, gains(ridge)) for ridge in _RIDGES), key=lambda p: p[1].sum()
        )
        if not is_clear(best_gains, 2):
            apart = Coupling(np.zeros((measures * rank,) * 2))
            return apart, apart(sample)
        each = [
            Coupling(_excess(whole - held_out, ridge))(sample.take(f))
            for held_out, f in zip(sums, folds, strict=True)
        ]
        back = np.argsort(np.concatenate(list(map(np.flatnonzero, folds))))
        held_out = Coupled(*(np.concatenate(parts)[back] for parts in zip(*each, strict=True)))
        surprise = held_out.surprise[~np.isnan(held_out.surprise)]
        scale = 1.0
        if len(usual := surprise[surprise < 2 * _ODD]) >= _FEWEST_CALIBRATED:
            scale = max(float(np.quantile(usual, 0.9) / np.log(10)), _LEAST_SCALE)
        tail = 0.01 + min(4 / max(len(surprise), 1), 0.3)
        coupling = Coupling(_excess(whole, ridge), scale, tail)
        if len(surprise) >= _FEWEST_CALIBRATED:
            calibration = Calibration.of(surprise / scale, np.ones(len(surprise)))
            coupling = replace(coupling, calibration=calibration)
        return coupling, held_out

    def __call__(self, evidence: Evidence) -> Coupled:
        parts = (self._coupled(batch) for _, batch in evidence.batches())
        return Coupled(*map(np.concatenate, zip(*parts, strict=True)))

    def _coupled(self, evidence: Evidence) -> Coupled:
        """The mismatch is (Ta)'H(Ta): how far the other measures would move each one's scores,
        against what its own observations say. It is a weighted sum of χ², here Satterthwaite's."""
        count, measures, rank = evidence.scores.shape
        seen = evidence.times(self.excess)
        system = np.eye(len(self.excess)) + seen.swapaxes(1, 2)
        gain = np.linalg.solve(system, np.broadcast_to(self.excess, system.shape))
        pull = (gain @ evidence.scores.reshape(count, -1, 1)).reshape(evidence.scores.shape)
        shares = np.einsum("npk,npkl,npl->np", pull, evidence.effective_parameters, pull)
        weights = evidence.times(gain) @ seen
        mean, squares = np.einsum("nii->n", weights), np.einsum("nij,nji->n", weights, weights)
        tested = mean > _FEWEST_COMPARED
        surprise = np.full(count, np.nan)
        unit = squares[tested] / mean[tested]
        surprise[tested] = chi_squared(
            shares[tested].sum(axis=1).clip(0) / unit, mean[tested] / unit
        )
        blocks = np.einsum("npkpl->npkl", gain.reshape(count, measures, rank, measures, rank))
        return Coupled(pull, blocks.copy(), surprise / self.scale, shares.argmax(axis=1))

    def p_values(self, surprise: Array) -> Array:
        if self.calibration is not None:
            p_values = self.calibration.p_values(np.nan_to_num(surprise), np.ones(len(surprise)))
            return np.where(np.isnan(surprise), np.nan, p_values)
        return (1 + self.tail * surprise) ** (-1 / self.tail) if self.tail else np.exp(-surprise)


def is_clear(gains: Array, errors: float) -> bool:
    """Is the subjects' mean gain so many standard errors above zero?"""
    return bool(gains.sum() > errors * np.linalg.norm(gains) + 1e-6)


def _moments(evidence: Evidence) -> Array:
    """For each pair of measures (P, P, k², k² + 1): Σ H⊗H, and then Σ aa' less what is expected.
    The one times the pair's block of Δ is the mean of the other."""
    count, measures, rank = evidence.scores.shape
    effective_parameters = evidence.effective_parameters.reshape(count, measures, rank * rank)
    sums = np.zeros((measures, measures, rank * rank, rank * rank + 1))
    for one, other in combinations_with_replacement(range(measures), 2):
        pairs = (
            (effective_parameters[:, one].T @ effective_parameters[:, other])
            .reshape([rank] * 4)
            .swapaxes(1, 2)
        )
        products = (evidence.scores[:, one].T @ evidence.scores[:, other]).ravel()
        expected = effective_parameters[:, one].sum(axis=0) * (one == other)
        sums[one, other] = np.column_stack([pairs.reshape(rank * rank, -1), products - expected])
    return sums


def _excess(moments: Array, ridge: float) -> Array:
    measures = len(moments)
    rank = round(moments.shape[2] ** 0.5)
    order = np.arange(1, rank + 1)
    system = moments[..., :-1] + np.diag(ridge * np.outer(order, order).ravel())
    blocks = np.linalg.solve(system, moments[..., -1:]).reshape(measures, measures, rank, rank)
    upper = np.triu(blocks.swapaxes(1, 2).reshape(measures * rank, -1))
    covariance = upper + np.triu(upper, 1).T + np.eye(len(upper))
    within = np.kron(np.eye(measures), np.ones((rank, rank)))
    for _ in range(2):  # to a correlation between measures that is safely positive definite
        variances, axes = np.linalg.eigh(covariance)
        covariance = axes * variances.clip(_LEAST_VARIANCE) @ axes.T
        variances, axes = np.linalg.eigh(covariance * within)
        whitener = axes / np.sqrt(variances) @ axes.T
        covariance = whitener @ covariance @ whitener
    return covariance * (1 - within)


def _log_ratios(excess: Array, evidence: Evidence) -> Array:
    """Each subject's log likelihood, less what it would be if the measures were independent."""
    ratios = []
    for _, batch in evidence.batches():
        system = np.eye(len(excess)) + batch.times(excess).swapaxes(1, 2)
        scores = batch.scores.reshape(-1, len(excess), 1)
        squares = np.sum(scores * np.linalg.solve(system, excess @ scores), axis=(1, 2))
        ratios.append((squares - np.linalg.slogdet(system)[1]) / 2)
    return np.concatenate(ratios)
