"""What each subject's visits say of its scores z. The subject is the last axis of every array."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.basis import waves
from ..predict.model import SingleFit
from ..predict.precision import Precision
from ..predict.pseudo_observations import PseudoObservations, weighted

_MOST_DIRECTIONS, _WAVES = 8, 5
_OF_WAVES = 0.02  # of the curves' variance, so that a rare kind may differ where nobody else does
_FURTHEST = 1e3  # a standardised value counts for no more


def directions_of(model: SingleFit) -> Array:
    """P (M, D): the fit's components, and slow waves for what wanders or is too rare to be one."""
    basis = model.design.basis
    fit = model.fit
    loadings = fit.used_loadings
    variance = fit.serial.variance + _OF_WAVES * np.sum(basis.gram @ loadings * loadings)
    slow = waves(basis.size, _WAVES) * np.sqrt(variance) / np.arange(1, _WAVES + 1)
    both = np.hstack([loadings, slow])
    axes = np.linalg.eigh(both.T @ basis.gram @ both)[1][:, ::-1]
    count = min(max(loadings.shape[1] + 1, _WAVES), _MOST_DIRECTIONS, basis.size)
    return both @ axes[:, :count]


class Likelihoods(NamedTuple):
    """Each subject's log likelihood is pull'z - z'information z / 2, and a constant."""

    information: Array  # (D, D, n)
    pull: Array  # (D, n)

    @staticmethod
    def of(seen: PseudoObservations, directions: Array) -> Likelihoods:
        """The weights of the visits, the noise and the serial part are those of everyone's fit."""
        working = weighted(seen.cells, seen.likeliest, seen.fit)
        splines = seen.cells.splines
        size = directions.shape[1]
        residuals = (working.values - splines @ seen.fit.means[0]).clip(-_FURTHEST, _FURTHEST)
        columns = splines @ directions
        solved = Precision.of_shocks(working, seen.fit).times(columns).T.copy()
        starts = working.offsets[:-1]
        information = np.empty((size, size, len(working)))
        for row in range(size):
            products = np.add.reduceat(solved[row:] * columns[:, row], starts, axis=1)
            information[row, row:] = information[row:, row] = products
        return Likelihoods(information, np.add.reduceat(solved * residuals, starts, axis=1))

    def take(self, subjects: Array | slice) -> Likelihoods:
        return Likelihoods(self.information[..., subjects], self.pull[:, subjects])

    @property
    def size(self) -> int:
        return int(self.pull.shape[1])


class Marginal(NamedTuple):
    """With z = m + Wu and u ~ N(0, I): the likelihood of m, and the distribution of u given m."""

    of_mean: Likelihoods
    constant: Array  # (n): what W adds to the log likelihood
    covariance: Array  # (D, D, n): of u
    scores: Array  # (D, n): u's mean is this, less `gain` times m
    gain: Array  # (D, D, n)

    @staticmethod
    def of(subjects: Likelihoods, root: Array) -> Marginal:
        crossed = np.tensordot(root.T, subjects.information, 1)
        pull = root.T @ subjects.pull
        precision = np.matmul(root.T, crossed) + np.eye(len(root))[..., None]
        covariance, log_determinant = _inverses(precision)
        gain = np.einsum("abn,bcn->acn", covariance, crossed)
        scores = np.einsum("abn,bn->an", covariance, pull)
        of_mean = Likelihoods(
            subjects.information - np.einsum("abn,acn->bcn", crossed, gain),
            subjects.pull - np.einsum("abn,an->bn", crossed, scores),
        )
        constant = (np.sum(pull * scores, axis=0) - log_determinant) / 2
        return Marginal(of_mean, constant, covariance, scores, gain)

    def slopes(self, means: Array) -> Array:
        """(K, D, n): the log likelihood's gradient at each of these means (K, D)."""
        return self.of_mean.pull - np.tensordot(means, self.of_mean.information, 1)


def _inverses(matrices: Array) -> tuple[Array, Array]:
    """Of positive definite matrices (D, D, n), in place, with their log determinants."""
    log_determinant = np.zeros(matrices.shape[2])
    for k in range(len(matrices)):
        pivot = matrices[k, k].clip(1)
        column = matrices[:, k].copy()
        column[k], matrices[:, k], matrices[k, k] = 0, 0, 1
        matrices[k] /= pivot
        matrices -= column[:, None] * matrices[k]
        log_determinant += np.log(pivot)
    return matrices, log_determinant
