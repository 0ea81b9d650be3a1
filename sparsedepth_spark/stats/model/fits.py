"""Fitted functional PCA models: what every estimator returns and prediction reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import Array
from .basis import Basis


@dataclass(frozen=True)
class Fits:
    """R models of standardised values: y(t) = b(t)'(mean + loadings ξ) + ε, with ξ ~ N(0, I).

    Column k of the loadings is √λₖ φₖ in spline coefficients. A replicate with fewer than K
    components is padded with zero columns, which change nothing.
    """

    means: Array  # (R, M)
    loadings: Array  # (R, M, K)
    noise_variances: Array  # (R): σ²

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, replicates: Array | slice) -> Fits:
        return Fits(
            self.means[replicates], self.loadings[replicates], self.noise_variances[replicates]
        )

    @property
    def components(self) -> Array:
        """Each replicate's number of components."""
        return np.any(self.loadings != 0, axis=1).sum(axis=1)

    @property
    def covariances(self) -> Array:
        """Θ (R, M, M), where Σ(s, t) = b(s)' Θ b(t). Summed without BLAS, so alike on any CPU."""
        columns = np.moveaxis(self.loadings, 2, 0)
        return np.add.reduce(columns[..., :, None] * columns[..., None, :], axis=0)

    def inflated(self, factor: float) -> Fits:
        """The fits with all variances so many times as large, which moves no Gaussian estimate."""
        return Fits(self.means, self.loadings * factor**0.5, self.noise_variances * factor)

    @staticmethod
    def join(parts: Sequence[Fits]) -> Fits:
        width = max(part.loadings.shape[2] for part in parts)
        padded = [
            np.pad(part.loadings, ((0, 0), (0, 0), (0, width - part.loadings.shape[2])))
            for part in parts
        ]
        return Fits(
            np.concatenate([part.means for part in parts]),
            np.concatenate(padded),
            np.concatenate([part.noise_variances for part in parts]),
        )


def principal_loadings(covariance: Array, basis: Basis, pve: float) -> Array:
    """√λₖ φₖ (M, K) for the fewest components that explain `pve` of the positive variance.

    A covariance with no positive eigenvalue gives one column of zeros.
    """
    root = np.linalg.cholesky(basis.gram)
    variances, vectors = np.linalg.eigh(root.T @ covariance @ root)
    variances, vectors = np.maximum(variances[::-1], 0), vectors[:, ::-1]
    explained = np.cumsum(variances)
    count = int(np.searchsorted(explained, pve * explained[-1])) + 1
    loadings = np.linalg.solve(root.T, vectors[:, :count]) * np.sqrt(variances[:count])
    peaks = np.take_along_axis(loadings, np.abs(loadings).argmax(axis=0)[None], axis=0)
    return loadings * np.where(peaks < 0, -1, 1)
