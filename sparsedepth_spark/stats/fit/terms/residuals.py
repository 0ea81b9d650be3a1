"""Subjects' residuals from the mean, and the inverse of their covariance V.

Each observation is its Gaussian site (see `families/ep.py`), so every family takes this path. With
W the sites' precisions and Φ the loadings at a subject's times, V = W⁻¹ + ΦΦ'.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from ... import Array, kernels
from ...families.ep import Posterior
from ...model.censoring import CensoredData
from ...observations import Observations
from ...predict.pseudo_observations import PseudoObservations
from ...predict.scores import used_loadings

_FURTHEST_Z = 3.0  # a doubted value weighs as if its noise were wide enough to put it here


@dataclass(frozen=True)
class Precision:
    """V⁻¹ = W - RR'."""

    offsets: Array
    diagonal: Array
    root: Array  # (N, K): each subject's R, in its rows

    @staticmethod
    def of(data: Observations, phi: Array, diagonal: Array) -> Precision:
        """R = WΦC'⁻¹, for the Cholesky factor C of I + Φ'WΦ. All subjects are factored at once."""
        rank, counts = phi.shape[1], data.counts
        columns = np.ascontiguousarray(phi.T)
        root = columns * diagonal
        factor = np.zeros((rank, rank, len(data)))
        for k in range(rank):
            column = np.add.reduceat(columns[k:] * (columns[k] * diagonal), data.offsets[:-1], 1)
            column -= np.einsum("ljn,jn->ln", factor[k:, :k], factor[k, :k])
            column[0] += 1
            factor[k:, k] = column / np.sqrt(np.maximum(column[0], 1))
            at_rows = factor[k, : k + 1].repeat(counts, axis=1)
            root[k] = (root[k] - np.einsum("jn,jn->n", at_rows[:k], root[:k])) / at_rows[k]
        return Precision(data.offsets.copy(), diagonal, root.T.copy())

    @staticmethod
    def independent(data: Observations, diagonal: Array) -> Precision:
        return Precision(data.offsets.copy(), diagonal, np.empty((len(diagonal), 0)))

    def times(self, columns: Array) -> Array:
        """V⁻¹X, for dense X."""
        if (compiled := kernels.load("precision")) is None:
            return self.diagonal[:, None] * columns - self._sparse @ (self._sparse.T @ columns)
        columns, found = np.require(columns, np.float64, ["C", "W"]), np.empty(columns.shape)
        compiled.times(self.offsets, self.diagonal, self.root, columns, found)
        return found

    def between(self, columns: csr_matrix, whole: bool) -> Array:
        """X'V⁻¹X for sparse X, or only its diagonal."""
        if (compiled := kernels.load("precision")) is None:
            explained = self._sparse.T @ columns
            found = columns.T @ scaled(columns, self.diagonal) - explained.T @ explained
            return found.toarray() if whole else found.diagonal().clip(0)
        half = np.zeros((columns.shape[1], columns.shape[1] if whole else 1))
        rows = columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data
        compiled.between(self.offsets, self.diagonal, self.root, rows, half)
        return half + half.T if whole else (2 * half[:, 0]).clip(0)

    @cached_property
    def _sparse(self) -> csr_matrix:
        """R, with K columns for each subject."""
        (size, rank), subjects = self.root.shape, len(self.offsets) - 1
        places = np.arange(subjects * rank).reshape(subjects, rank).repeat(np.diff(self.offsets), 0)
        entries = self.root.ravel(), places.ravel(), rank * np.arange(size + 1)
        return csr_matrix(entries, (size, rank * subjects))


def scaled(matrix: csr_matrix, by_row: Array) -> csr_matrix:
    values = matrix.data * by_row.repeat(np.diff(matrix.indptr))
    return csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)


@dataclass(frozen=True)
class SiteResiduals:
    """The residuals of the sites, on the adjusted scale. Every subject has a row."""

    seen: PseudoObservations

    @cached_property
    def splines(self) -> csr_matrix:
        return self.seen.design.basis.sparse_from(*self.seen.cells.splines)

    @cached_property
    def phi(self) -> Array:
        return self.splines @ used_loadings(self.seen.fit)

    @cached_property
    def spreads(self) -> Array:
        design, data = self.seen.design, self.seen.data
        if design.terms is None or not any(own.log_sd.size for own in design.terms.each):
            return np.ones(len(data.times))
        return design.terms.at(data, lambda: self.splines)[1]

    @cached_property
    def cells(self) -> CensoredData:
        """The observations, with any changes' shifts."""
        cells, changes = self.seen.solved.cells, self.seen.solved.changes
        return cells.shifted(changes.shifts(cells.data)) if changes.size.any() else cells

    @cached_property
    def posterior(self) -> Posterior:
        return self.seen.solver.polished(self.cells, self.seen.solved.posterior)

    @cached_property
    def _sites(self) -> tuple[Array, Array]:
        """Wrong values and changes keep a little weight. What everyone shares on one day looks like
        those until it is learned, and then outvotes the prior."""
        (cells, _, kept, _, changes), posterior = self.seen.solved, self.posterior
        precision = posterior.precision.copy()
        values = posterior.natural_mean / np.where(kept, precision, 1)
        if (doubted := ~kept | changes.run).any():
            noise = (self.seen.solver.noises(cells) + cells.observation_variance)[doubted]
            values[doubted] = cells.data.values[doubted].clip(-1e6, 1e6)
            errors = (values - posterior.mean + changes.shifts(cells.data))[doubted]
            noise = np.maximum(noise, (errors / _FURTHEST_Z) ** 2)
            precision[doubted] = np.isfinite(cells.outlier_log_density[doubted]) / noise
        values -= self.splines @ self.seen.fit.means[0]
        return values if cells.shifts is None else values - cells.shifts, precision

    @property
    def values(self) -> Array:
        return self._sites[0]

    @property
    def raw(self) -> Array:
        """The residuals without the allowance for uncertain effects; see `fpca/levels.py`."""
        data = self.seen.data
        if data.level is None:
            return self.values
        return self.values + data.level[data.owners, 0] / self.spreads

    @cached_property
    def precision(self) -> Precision:
        return Precision.of(self.seen.data, self.phi, self._sites[1])

    @cached_property
    def robust_weights(self) -> Array:
        """The weight of each subject: 1, unless its curve is far out, so that it hardly pulls its
        category."""
        data, squares = self.seen.data, self.posterior.score_squares
        if data.level is not None:  # the allowance may widen a distance, which must not cost weight
            solved = self.precision.times(self.raw[:, None])
            scores = np.add.reduceat(self.phi * solved, data.offsets[:-1])
            squares = np.minimum(squares, np.sum(scores**2, axis=1))
        freedom = data.totals(self.posterior.leverage)
        usual = freedom + 3 * np.sqrt(2 * freedom) + 5
        return (usual / np.maximum(squares, usual)) ** 2
