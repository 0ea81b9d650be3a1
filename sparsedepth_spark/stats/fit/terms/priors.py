"""A penalised regression from its sums, with its prior variances by Fellner and Schall's updates
(Wood and Fasiolo 2017). They shrink a set of coefficients that is of no use to nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import Array

FREE = -1  # the prior of a coefficient that has none
_UPDATES = 20
_WIDEST, _NARROWEST = 1e-3, 1e9  # prior precisions, in the information of one subject
_OUTLYING = 20.0  # the χ² beyond which a level's own estimate sets its prior variance


class Levels(NamedTuple):
    """Many coefficients with one prior variance, whose information is diagonal."""

    information: Array  # (L)
    cross: Array  # (L, D): with the dense coefficients
    target: Array  # (L)


class Solution(NamedTuple):
    coefficients: Array
    covariance: Array
    precisions: Array  # of their priors
    levels: Array
    level_variances: Array  # given the dense coefficients
    level_prior: Array  # each one's prior variance
    usual_prior: float  # that of a level that is not outlying

    @property
    def freedom(self) -> float:
        dense = 1 - self.precisions * np.diag(self.covariance)
        return float(dense.sum() + np.sum(1 - self.level_variances / self.level_prior))

    def evidence(self, columns: slice) -> float:
        """Twice the log Bayes factor for these coefficients, by the Savage-Dickey ratio."""
        roots = np.sqrt(self.precisions[columns])
        own, found = self.covariance[columns, columns], self.coefficients[columns] * roots
        own = own * np.outer(roots, roots)
        return float(found @ np.linalg.solve(own, found) + np.linalg.slogdet(own)[1])

    @property
    def level_evidence(self) -> float:
        shares = self.level_variances / self.level_prior
        return float(np.sum(self.levels**2 / self.level_variances + np.log(shares)))


def solve(
    information: Array, target: Array, priors: Array, unit: float, levels: Levels | None = None
) -> Solution:
    """`target` is X'V⁻¹y, and `unit` the information that one subject has of its level. The levels
    are eliminated first, so their cost is linear."""
    own, cross, pull = levels or (np.empty(0), np.empty((0, len(target))), np.empty(0))
    precisions, usual, sets = np.where(priors == FREE, 1e-6 * unit, unit), 1 / unit, priors + 1
    least = np.zeros(len(own))
    for _ in range(_UPDATES):
        prior = np.maximum(usual, least)
        variances = 1 / (own + 1 / prior)
        weighted = cross.T * variances
        covariance = _inverse(information + np.diag(precisions) - weighted @ cross)
        found = covariance @ (target - weighted @ pull)
        left = pull - cross @ found
        solution = Solution(
            found, covariance, precisions, variances * left, variances, prior, usual
        )
        freedom = np.bincount(sets, 1 - precisions * np.diag(covariance)).clip(1e-9)
        better = freedom / np.bincount(sets, found**2).clip(1e-200)
        better = better.clip(_WIDEST * unit, _NARROWEST * unit)
        precisions = np.where(priors == FREE, precisions, better[sets])
        if len(own):
            usual = np.sum(solution.levels**2) / max(np.sum(own * variances), 1e-9)
            usual = float(np.clip(usual, 1 / (_NARROWEST * unit), 1 / (_WIDEST * unit)))
            seen = np.maximum(own, 1e-6 * unit)
            least = (left**2 / seen - _OUTLYING * (1 + usual * seen)) / seen
    return solution


def _inverse(matrix: Array) -> Array:
    """The inverse. The matrix is scaled first, since the priors' precisions span fifteen orders of
    magnitude."""
    scales = np.abs(np.diag(matrix)) ** -0.5
    both = np.outer(scales, scales)
    return np.linalg.inv(matrix * both + 1e-12 * np.eye(len(matrix))) * both
