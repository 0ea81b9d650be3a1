"""The Cholesky factor of a curvature, in the parameters that are free."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from .. import Array

_RIDGES = 10.0 ** np.arange(-10, 11, 2)  # as shares of the diagonal


@dataclass(frozen=True)
class Factor:
    """Solutions and inverses have zeros for the parameters that are held."""

    lower: Array  # of the matrix once it is scaled to a unit diagonal
    scales: Array

    @staticmethod
    def of(curvature: Array, is_free: Array) -> Factor:
        """Far from an optimum a curvature need not be positive, and gets the least ridge that
        makes it so (Levenberg and Marquardt)."""
        scales = is_free / np.sqrt(np.maximum(np.diag(curvature), 1e-200))
        for ridge in _RIDGES:
            scaled = curvature * scales
            scaled *= scales[:, None]
            np.fill_diagonal(scaled, 1 + ridge)
            lower, has_failed = dpotrf(scaled.T, lower=True, overwrite_a=True)
            if not has_failed:
                break
        return Factor(lower, scales)

    def solve(self, columns: Array) -> Array:
        scales = self.scales[:, None]
        return dpotrs(self.lower, columns * scales, lower=True)[0] * scales

    def last_columns(self, count: int) -> Array:
        """Of the inverse."""
        return self.solve(np.eye(len(self.scales), count, count - len(self.scales)))

    def inverse(self) -> Array:
        half = dpotri(self.lower, lower=True)[0] * self.scales * self.scales[:, None]
        whole = half + half.T
        np.fill_diagonal(whole, np.diag(half))
        return whole
