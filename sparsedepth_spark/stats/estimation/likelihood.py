"""Penalised reduced-rank likelihood, by EM with parameter expansion, for many fits at once.

A fit maximises the Gaussian likelihood of y = B(μ + Lξ) + ε less the roughness of μ and of each
column of L. The fits of a batch (axis R) share the subjects and differ in the weights that they
give them, so bootstrap replicates and cross-validation folds are the same computation.

A subject enters only through its statistics (see `Basis`), and an E step returns sums over
subjects, which add across blocks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array, kernels
from ..compiled import LANES, aligned
from ..fit.moment_fit import SMALLEST_VARIANCE
from ..model.basis import Basis
from ..model.fits import Fits

_BLOCK = 6_000  # subjects × fits at a time, so that the small matrices stay in cache
_RIDGE = 1e-6


class Expected(NamedTuple):
    """The E step's sums. With u = (1, ξ), `cross` is Σ weight × statistics × E[u u']."""

    cross: Array  # (R, K + 1, K + 1, F)
    scores: Array  # (R, K + 1, K + 1): Σ weight × E[u u']
    log_likelihood: Array  # (n, R): of each subject, whatever its weight
    distance: Array  # (n, R): its squared Mahalanobis distance from the mean


@dataclass(frozen=True)
class EmProblem:
    basis: Basis
    statistics: Array  # (n, F)
    weights: Array  # (n, R)
    mean_penalty: Array  # (R, M, M), and like the next no wider than the band of B'B
    loading_penalty: Array  # (R, M, M)

    def expect(self, fits: Fits) -> Expected:
        """Each subject's scores given its observations, under each fit."""
        cross, scores, distance, determinant = self._expectations(fits, everyone=True)
        volume = np.log(determinant) + np.outer(self._counts, np.log(fits.noise_variances))
        return Expected(cross, scores, -(distance + volume) / 2, distance)

    def _expectations(self, fits: Fits, everyone: bool) -> tuple[Array, ...]:
        """The E step. Unless `everyone`, subjects of no weight may have no distance and
        determinant."""
        count, size, rank = fits.loadings.shape
        # With C = [[μ, L], [-1, 0]], C'[B y]'[B y]C holds r'r, -Φ'r and Φ'Φ for r = y - Bμ, Φ = BL.
        columns = np.zeros((count, size + 1, rank + 1))
        columns[:, :size, 0], columns[:, size, 0] = fits.means, -1
        columns[:, :size, 1:] = fits.loadings
        columns /= np.sqrt(fits.noise_variances)[:, None, None]
        if (compiled := kernels.load("em")) is None:
            cross, scores, *by_subject = self._sums_reference(columns)
        else:
            cross, scores, *by_subject = self._sums(compiled, columns, everyone)
        place = _upper_places(rank + 1)
        return cross[:, place], scores[:, place], *by_subject

    def _sums_reference(self, columns: Array) -> tuple[Array, ...]:
        """The sums over the E upper entries of E[u u']: `cross` (R, E, F) and `scores` (R, E). Then
        each subject's distance and |I + Φ'Φ/σ²|, both (n, R)."""
        count, rank = len(columns), columns.shape[2] - 1
        left, right = np.triu_indices(rank + 1)
        rows, others = self.basis.entries
        first, second = columns.transpose(1, 2, 0)[rows], columns.transpose(1, 2, 0)[others]
        maps = first[:, left] * second[:, right] + first[:, right] * second[:, left]
        maps[rows == others] /= 2
        maps = np.ascontiguousarray(maps.transpose(1, 2, 0)).reshape(-1, len(rows))

        cross, scores = np.zeros_like(maps), np.zeros((len(left), count))
        distance, determinant = np.empty((2, len(self.statistics), count))
        step = max(1, _BLOCK // count)
        for start in range(0, len(self.statistics), step):
            batch = slice(start, start + step)
            system = (maps @ self.statistics[batch].T).reshape(len(left), count, -1)
            distance[batch].T[:], determinant[batch].T[:] = _condition(system, rank)
            system *= self.weights[batch].T
            cross += system.reshape(len(maps), -1) @ self.statistics[batch]
            scores += system.sum(axis=2)
        return cross.reshape(len(left), count, -1).swapaxes(0, 1), scores.T, distance, determinant

    def _sums(self, compiled: ModuleType, columns: Array, everyone: bool) -> tuple[Array, ...]:
        count, order = len(columns), columns.shape[2]
        statistics, weights = self._for_kernel
        entries, rows = order * (order + 1) // 2, len(self.basis.counter) + 1
        # The last row of `cross` takes `scores`, and the kernel has its entries in quads of lanes.
        cross = aligned((count, -(-entries // (4 * LANES)), rows, 4, LANES))
        distance, determinant = np.ones((2, *weights.shape))
        compiled.expect(
            statistics, self.basis.entries, columns, weights, everyone, cross, distance, determinant
        )
        cross = cross.transpose(0, 1, 3, 4, 2).reshape(count, -1, rows)[:, :entries]
        return cross[..., :-1], cross[..., -1], distance.T, determinant.T

    @cached_property
    def _for_kernel(self) -> tuple[tuple[Array, ...], Array]:
        sparse = csr_matrix(self.statistics)
        return (sparse.indptr, sparse.indices, sparse.data), self.weights.T.astype(float, order="C")

    @cached_property
    def _counts(self) -> Array:
        return self.statistics @ self.basis.counter

    def maximise(self, cross: Array, scores: Array, fits: Fits) -> Fits:
        """One column of [μ, L] at a time, then σ², then the scores' own mean and covariance."""
        columns = np.concatenate([fits.means[:, None], fits.loadings.swapaxes(1, 2)], axis=1)
        penalties = np.stack([self.mean_penalty, self.loading_penalty], axis=1)
        penalties += _RIDGE * np.eye(self.basis.size)
        penalties *= fits.noise_variances[:, None, None, None]
        if (compiled := kernels.load("em")) is None:
            squares = self._solve_reference(cross, penalties, columns)
        else:
            squares, columns = np.empty(len(fits)), np.ascontiguousarray(columns)
            compiled.solve_columns(
                np.ascontiguousarray(cross), self.basis.band, penalties, columns, squares
            )

        observations = cross[:, 0, 0] @ self.basis.counter
        noise = np.maximum(squares / observations, SMALLEST_VARIANCE)
        means, loadings = self._expand(scores, columns[:, 0], columns[:, 1:].swapaxes(1, 2))
        return Fits(means, loadings, noise)

    def _solve_reference(self, cross: Array, penalties: Array, columns: Array) -> Array:
        """Update the columns (R, K + 1, M) in place, and return the sums of squared residuals."""
        size = self.basis.size
        sums = cross[..., self.basis.unpack.argmax(axis=2)] * self.basis.unpack.max(axis=2)
        gram, target = sums[..., :size, :size], sums[:, :, 0, :size, size]
        for k in range(columns.shape[1]):
            columns[:, k] = 0
            rest = target[:, k] - np.einsum("rlab,rlb->ra", gram[:, k], columns)
            system = gram[:, k, k] + penalties[:, min(k, 1)]
            columns[:, k] = np.linalg.solve(system, rest[..., None])[..., 0]
        fitted = np.einsum("rklab,rlb->rka", gram, columns)
        return sums[:, 0, 0, size, size] + np.sum(columns * (fitted - 2 * target), axis=(1, 2))

    def _expand(self, scores: Array, means: Array, loadings: Array) -> tuple[Array, Array]:
        """Let the scores have any mean and covariance, and fold the best into μ and L.

        Plain EM crawls along just these directions when the noise is small.
        """
        transposed, total = loadings.swapaxes(1, 2), scores[:, :1, :1]
        average = scores[:, 1:, :1] / total
        pull = transposed @ self.mean_penalty
        shift = np.linalg.solve(
            total * np.eye(loadings.shape[2]) + pull @ loadings,
            total * average - pull @ means[..., None],
        )
        off = average - shift
        spread = (
            scores[:, 1:, 1:] / total - average * average.swapaxes(1, 2) + off * off.swapaxes(1, 2)
        )
        rooted = loadings @ np.linalg.cholesky(spread + 1e-12 * np.eye(loadings.shape[2]))
        rough, turn = np.linalg.eigh(rooted.swapaxes(1, 2) @ self.loading_penalty @ rooted / total)
        # Along each turned direction the best variance s solves rough s² + s - 1 = 0.
        variance = 2 / (1 + np.sqrt(1 + 4 * np.maximum(rough, 0)))
        return means + (loadings @ shift)[..., 0], rooted @ turn * np.sqrt(variance)[:, None]

    def improve(self, fits: Fits, steps: int, hold_noise: bool = False) -> Fits:
        for _ in range(steps):
            cross, scores = self._expectations(fits, everyone=False)[:2]
            better = self.maximise(cross, scores, fits)
            fits = replace(better, noise_variances=fits.noise_variances) if hold_noise else better
        return fits


@cache
def _upper_places(order: int) -> Array:
    """Where each entry of a symmetric matrix stands in its upper triangle, row by row."""
    left, right = np.triu_indices(order)
    place = np.zeros((order, order), dtype=int)
    place[left, right] = place[right, left] = np.arange(len(left))
    return place


def _condition(system: Array, rank: int) -> tuple[Array, Array]:
    """Turn the upper triangles of C'[B y]'[B y]C / σ² into those of E[u u'], in place.

    Returns the Mahalanobis distance, and |I + Φ'Φ/σ²|. This is the sweep operator, applied to
    all the subjects and fits on the last two axes at once.
    """
    left, right = np.triu_indices(rank + 1)
    entry = {}
    for values, a, b in zip(system, left.tolist(), right.tolist(), strict=True):
        entry[a, b] = entry[b, a] = values
    determinant = np.ones_like(system[0])
    for k in range(1, rank + 1):
        entry[k, k] += 1
    for k in range(1, rank + 1):
        determinant *= entry[k, k]
        inverse = 1 / entry[k, k]
        for a in range(rank + 1):
            if a != k:
                scaled = entry[a, k] * inverse
                for b in range(a, rank + 1):
                    if b != k:
                        entry[a, b] -= scaled * entry[b, k]
                entry[a, k][:] = scaled
        np.negative(inverse, out=entry[k, k])
    distance = entry[0, 0].copy()
    # Now entry[0, k] is -E[ξₖ], and entry[k, l] is -Cov(ξₖ, ξₗ).
    entry[0, 0][:] = 1
    for a in range(1, rank + 1):
        for b in range(a, rank + 1):
            np.subtract(entry[0, a] * entry[0, b], entry[a, b], out=entry[a, b])
    system[1 : rank + 1] *= -1
    return distance, determinant
