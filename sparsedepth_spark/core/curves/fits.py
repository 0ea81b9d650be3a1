"""Fitted functional PCA models: what every estimator returns and prediction reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import Array
from .basis import Basis
from .design import Design

_NOISE_KEPT = 0.05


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


def following(fits: Fits, design: Design, visits: Array) -> Fits:
    """The same law at these few visits, but with nearly all of the noise read as signal.

    The data cannot tell the two readings apart, and under this one curves follow the observations.
    """
    fine = np.union1d(np.linspace(0, 1, 201), design.unit(visits))
    splines = design.basis.matrix(design.positions(fine))
    tents = np.stack([np.interp(fine, design.unit(visits), row) for row in np.eye(len(visits))], 1)
    penalty = 1e-3 * design.basis.roughness()
    tents = np.linalg.solve(splines.T @ splines + penalty, splines.T @ tents)
    tents = tents @ np.linalg.pinv(splines[fine.searchsorted(design.unit(visits))] @ tents, 1e-3)
    moved = (1 - _NOISE_KEPT) * fits.noise_variances[:, None, None] * (tents @ tents.T)
    parts = [
        Fits(mean[None], principal_loadings(covariance, design.basis, 1 - 1e-6)[None], noise[None])
        for mean, covariance, noise in zip(
            fits.means, fits.covariances + moved, _NOISE_KEPT * fits.noise_variances, strict=True
        )
    ]
    return Fits.join(parts)
