"""Fitted functional PCA models: what every estimator returns and prediction reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import Array
from .basis import Basis


@dataclass(frozen=True)
class Serial:
    """An Ornstein-Uhlenbeck process, with the covariance variance · exp(-|s - t| / reach). Its
    clock is that of the splines, on which the domain is 1 long."""

    variance: float = 0.0
    reach: float = 1.0

    def steps(self, gaps: Array) -> tuple[Array, Array]:
        """The share of the process that lasts over each gap, and the variance of what is new."""
        if not self.variance:
            return np.zeros(len(gaps)), np.zeros(len(gaps))
        lost = -np.expm1(-gaps / self.reach)
        return 1 - lost, self.variance * lost * (2 - lost)


@dataclass(frozen=True)
class Fits:
    """R models of standardised values: y(t) = b(t)'(mean + loadings ξ) + u(t) + ε, with
    ξ ~ N(0, I) and u the serial part, which they share.

    Column k of the loadings is √λₖ φₖ in spline coefficients. A replicate with fewer than K
    components is padded with zero columns, which change nothing.
    """

    means: Array  # (R, M)
    loadings: Array  # (R, M, K)
    noise_variances: Array  # (R): σ²
    serial: Serial = Serial()

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, replicates: Array | slice) -> Fits:
        return replace(
            self,
            means=self.means[replicates],
            loadings=self.loadings[replicates],
            noise_variances=self.noise_variances[replicates],
        )

    @cached_property
    def used_loadings(self) -> Array:
        """Those of the first fit (M, K), without the padding."""
        return self.loadings[0][:, : max(self.components[0], 1)]

    @property
    def components(self) -> Array:
        """Each replicate's number of components."""
        return np.any(self.loadings != 0, axis=1).sum(axis=1)

    @property
    def covariances(self) -> Array:
        """Θ (R, M, M), where Σ(s, t) = b(s)' Θ b(t). Summed without BLAS, so alike on any CPU."""
        columns = np.moveaxis(self.loadings, 2, 0)
        return np.add.reduce(columns[..., :, None] * columns[..., None, :], axis=0)

    def principal(self, basis: Basis, pve: float = 1.0) -> Fits:
        """The fits, all turned alike so that the first has orthogonal components, largest first,
        and cut to the fewest that explain `pve` of its variance."""
        variances, turn = np.linalg.eigh(self.loadings[0].T @ basis.gram @ self.loadings[0])
        explained = np.cumsum(variances[::-1].clip(0))
        count = int(np.searchsorted(explained, min(pve, 1 - 1e-12) * explained[-1])) + 1
        loadings = self.loadings @ turn[:, ::-1][:, :count]
        peaks = np.take_along_axis(loadings[0], np.abs(loadings[0]).argmax(axis=0)[None], axis=0)
        return replace(self, loadings=loadings * np.where(peaks < 0, -1, 1))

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
            parts[0].serial,
        )


def principal_loadings(covariance: Array, basis: Basis, pve: float) -> Array:
    """√λₖ φₖ (M, K) for the fewest components that explain `pve` of the positive variance.

    A covariance with no positive eigenvalue gives one column of zeros.
    """
    root = np.linalg.cholesky(basis.gram)
    variances, vectors = np.linalg.eigh(root.T @ covariance @ root)
    variances = np.maximum(variances[::-1], 0)
    vectors = vectors[:, ::-1]
    explained = np.cumsum(variances)
    count = int(np.searchsorted(explained, pve * explained[-1])) + 1
    loadings = np.linalg.solve(root.T, vectors[:, :count]) * np.sqrt(variances[:count])
    peaks = np.take_along_axis(loadings, np.abs(loadings).argmax(axis=0)[None], axis=0)
    return loadings * np.where(peaks < 0, -1, 1)
