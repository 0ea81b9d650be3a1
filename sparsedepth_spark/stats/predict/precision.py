"""The inverse of each subject's covariance, given the weights of its visits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array, kernels
from ..compiled import LANES, aligned
from ..model.basis import ORDER
from ..model.fits import Fits
from ..observations import Observations
from .posterior import gaps_of


@dataclass(frozen=True)
class Precision:
    """V⁻¹ = R⁻¹ - QQ'. R is the covariance of the noise, the serial part and the jumps, and
    V = R + ΦΦ' has the smooth part too. `kernels/precision.py` describes the gains."""

    offsets: Array
    gains: Array  # (N, 4)
    diagonal: Array  # of R⁻¹
    root: Array  # (N, K): each subject's Q, in its rows

    @staticmethod
    def of_shocks(working: Observations, fit: Fits) -> Precision:
        """R⁻¹ alone."""
        variances = np.zeros((4, len(working.times)))
        variances[0], variances[1] = fit.serial.steps(gaps_of(working))
        if working.shocks is not None:
            variances[1] *= working.shocks[:, 0]
            variances[2] = working.shocks[:, 1]
        variances[3] = (1 if working.weights is None else working.weights) / fit.noise_variances[0]
        return Precision._filtered(working, variances)

    @staticmethod
    def independent(data: Observations, diagonal: Array) -> Precision:
        return Precision._filtered(data, np.vstack([np.zeros((3, len(diagonal))), diagonal]))

    @staticmethod
    def _filtered(data: Observations, variances: Array) -> Precision:
        rows = len(data.times)
        offsets = data.offsets.copy()
        gains, diagonal = np.empty((rows, 4)), np.empty(rows)
        kernels.load("precision").filter_gains(offsets, variances, gains, diagonal)
        return Precision(offsets, gains, diagonal, np.empty((rows, 0)))

    def with_smooth_part(self, phi: Array) -> Precision:
        """V⁻¹, from R⁻¹."""
        phi = np.require(phi, np.float64, ["C", "W"])
        root = self.times(phi)
        kernels.load("precision").whiten_rows(self.offsets, phi, root)
        return replace(self, root=root)

    def take(self, rows: Array, offsets: Array) -> Precision:
        return Precision(offsets, self.gains[rows], self.diagonal[rows], self.root[rows])

    @property
    def log_determinants(self) -> Array:
        """Each row's part of that of R⁻¹; 0 for one with no weight."""
        return np.log(np.where(self.gains[:, 1] > 0, self.gains[:, 1], 1))

    def times(self, columns: Array) -> Array:
        """V⁻¹X, for dense X."""
        columns, product = np.require(columns, np.float64, ["C", "W"]), np.empty(columns.shape)
        kernels.load("precision").times(self.offsets, self.gains, self.root, columns, product)
        return product

    def between(self, columns: csr_matrix) -> Array:
        """X'V⁻¹X, for sparse X."""
        size = columns.shape[1]
        product = aligned((size, -(-size // LANES), LANES))
        rows = columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data
        kernels.load("precision").between(self.offsets, self.gains, self.root, rows, product)
        return product.reshape(size, -1)[:, :size]

    def blocks_between(self, columns: csr_matrix, shapes: Array) -> Array:
        """For X with at most one entry a row, and each of its columns times these shapes (N, Q):
        the blocks (columns, Q, Q) on the diagonal of `between`, as if R were diagonal."""
        size = columns.shape[1]
        count = shapes.shape[1]
        owners = np.arange(len(self.offsets) - 1).repeat(np.diff(self.offsets))
        rows = np.arange(len(owners)).repeat(np.diff(columns.indptr))
        pairs, which = np.unique(owners[rows] * size + columns.indices, return_inverse=True)
        entries = columns.data[:, None] * shapes[rows]
        blocks = by_level(columns.indices, size, entries * self.diagonal[rows, None], entries)
        in_pairs = by_level(which, len(pairs), self.root[rows], entries).reshape(-1, count)
        levels = (pairs % size).repeat(self.root.shape[1])
        return blocks - by_level(levels, size, in_pairs, in_pairs)


def by_level(levels: Array, size: int, left: Array, right: Array) -> Array:
    """For each of so many levels, the sum of its rows' outer products, (size, A, B)."""
    count, width = left.shape
    places = (levels[:, None].astype(np.int64) * width + np.arange(width)).ravel()
    apart = csr_matrix((left.ravel(), places, width * np.arange(count + 1)), (count, size * width))
    return (apart.T @ right).reshape(size, width, right.shape[1])


def by_subject(splines: csr_matrix, offsets: Array, columns: Array) -> Array:
    """Each subject's B'X, (n, M, columns)."""
    size = splines.shape[1]
    subjects = len(offsets) - 1
    places = splines.indices + (size * np.arange(subjects)).repeat(ORDER * np.diff(offsets))
    apart = csr_matrix((splines.data, places, splines.indptr), (len(columns), size * subjects))
    return (apart.T @ columns).reshape(subjects, size, columns.shape[1])
