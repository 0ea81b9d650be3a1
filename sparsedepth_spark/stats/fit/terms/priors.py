"""A penalised regression from its sums, with its prior variances by Fellner and Schall's updates
(Wood and Fasiolo 2017). They shrink a set of coefficients that is of no use to nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import Array

FREE = -1  # the prior of a coefficient that has none
_UPDATES = 20
_WIDEST, _NARROWEST = 1e-3, 1e9  # prior precisions, in the information of one subject
_FIRST_CHANGE = 0.1  # the variance of the levels' changes in time starts so much smaller
_OUTLYING = 20.0  # the χ² beyond which a level's own estimate sets its prior variance


class Levels(NamedTuple):
    """The coefficients of L levels and Q shapes in time, whose information is a block for each
    level. Each band of shapes has one prior variance."""

    information: Array  # (L, Q, Q)
    cross: Array  # (L, Q, D): with the dense coefficients
    target: Array  # (L, Q)

    @staticmethod
    def single(information: Array, cross: Array, target: Array) -> Levels:
        """Those of one shape."""
        return Levels(information[:, None, None], cross[:, None], target[:, None])


def bands_of(shapes: Array) -> Array:
    """The level, the slow changes, and then each octave of quicker ones."""
    return np.searchsorted([1, 4, 8, 16], shapes, "right")


class Solution(NamedTuple):
    coefficients: Array
    covariance: Array
    precisions: Array  # of their priors
    levels: Array  # (L, Q), as are the next two
    level_variances: Array  # given the dense coefficients
    level_prior: Array  # each one's prior variance
    usual_prior: float  # that of the level of one that is not outlying

    @property
    def freedom(self) -> float:
        dense = 1 - self.precisions * np.diag(self.covariance)
        return float(dense.sum() + np.sum(1 - self.level_variances / self.level_prior))

    def evidence(self, columns: slice) -> float:
        """Twice the log Bayes factor for these coefficients, by the Savage-Dickey ratio."""
        roots = np.sqrt(self.precisions[columns])
        covariance = self.covariance[columns, columns]
        scaled = self.coefficients[columns] * roots
        covariance = covariance * np.outer(roots, roots)
        return float(
            scaled @ np.linalg.solve(covariance, scaled) + np.linalg.slogdet(covariance)[1]
        )

    @property
    def level_evidence(self) -> float:
        shares = self.level_variances / self.level_prior
        return float(np.sum(self.levels**2 / self.level_variances + np.log(shares)))

    @property
    def unshrunk(self) -> tuple[Array, Array]:
        """Each level's coefficients as they would be without their own prior, and their
        information."""
        information = np.maximum(
            1 / self.level_variances - 1 / self.level_prior, 1e-6 / self.level_prior
        )
        return self.levels / self.level_variances / information, information


def solve(
    information: Array, target: Array, priors: Array, unit: float, levels: Levels | None = None
) -> Solution:
    """`target` is X'V⁻¹y, and `unit` the information that one subject has of its level. The levels
    are eliminated first, so their cost is linear."""
    levels = levels or Levels.single(np.empty(0), np.empty((0, len(target))), np.empty(0))
    is_seen = np.einsum("lqq->l", levels.information) != 0  # the others stay at their prior
    levels = Levels(*(part[is_seen] for part in levels))
    precisions = np.where(priors == FREE, 1e-6 * unit, unit)
    sets = priors + 1
    bands = bands_of(np.arange(levels.target.shape[1]))
    usual = np.where(bands > 0, _FIRST_CHANGE, 1) / unit
    least = np.zeros(levels.target.shape)
    for _ in range(_UPDATES):
        solution = _given_priors(information, target, precisions, levels, usual, least)
        of_unseen = usual
        freedom = np.bincount(sets, 1 - precisions * np.diag(solution.covariance)).clip(1e-9)
        better = freedom / np.bincount(sets, solution.coefficients**2).clip(1e-200)
        better = better.clip(_WIDEST * unit, _NARROWEST * unit)
        precisions = np.where(priors == FREE, precisions, better[sets])
        if len(least):
            freedom = np.sum(1 - solution.level_variances / solution.level_prior, axis=0)
            squares = np.bincount(bands, np.sum(solution.levels**2, axis=0))
            usual = (squares / np.bincount(bands, freedom).clip(1e-9))[bands]
            usual = usual.clip(1 / (_NARROWEST * unit), 1 / (_WIDEST * unit))
            estimates, seen = solution.unshrunk
            least = estimates**2 - _OUTLYING * (usual + 1 / seen)
    effects, variances, prior = np.zeros((3, len(is_seen), len(usual)))
    variances[:] = prior[:] = of_unseen
    effects[is_seen], variances[is_seen], prior[is_seen] = solution[3:6]
    return solution._replace(levels=effects, level_variances=variances, level_prior=prior)


def _given_priors(
    information: Array, target: Array, precisions: Array, levels: Levels, usual: Array, least: Array
) -> Solution:
    prior = np.maximum(usual, least)
    blocks = _inverses(levels.information + np.eye(len(usual)) / prior[..., None])
    flat = -1, len(target)
    weighted, cross = np.matmul(blocks, levels.cross).reshape(flat), levels.cross.reshape(flat)
    covariance = _inverse(information + np.diag(precisions) - weighted.T @ cross)
    coefficients = covariance @ (target - levels.target.ravel() @ weighted)
    left = levels.target - (cross @ coefficients).reshape(prior.shape)
    effects, variances = np.einsum("lqr,lr->lq", blocks, left), np.einsum("lqq->lq", blocks)
    return Solution(coefficients, covariance, precisions, effects, variances, prior, usual[0])


def _inverses(blocks: Array) -> Array:
    """Of many small positive definite matrices, by Gauss-Jordan elimination on all at once."""
    work = np.moveaxis(blocks, 0, -1).copy()
    for k in range(len(work)):
        pivot = 1 / work[k, k]
        column = work[:, k].copy()
        column[k], work[:, k], work[k, k] = 0, 0, 1
        work[k] *= pivot
        work -= column[:, None] * work[k]
    return np.ascontiguousarray(np.moveaxis(work, -1, 0))


def _inverse(matrix: Array) -> Array:
    """The inverse. The matrix is scaled first, since the priors' precisions span fifteen orders of
    magnitude."""
    scales = np.abs(np.diag(matrix)) ** -0.5
    both = np.outer(scales, scales)
    return np.linalg.inv(matrix * both + 1e-12 * np.eye(len(matrix))) * both
