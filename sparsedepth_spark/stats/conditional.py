"""The distribution of a subject's scores given its observations, where a priori ξ ~ N(0, I).

With Φ the loadings at its times, W the observations' precisions and r their residuals from the
mean curve, ξ has the covariance (I + Φ'WΦ)⁻¹, and the mean is that times Φ'Wr.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from . import Array
from .observations import Observations


@dataclass(frozen=True)
class GaussianConditional:
    information: Array  # (..., K, K): Φ'WΦ
    projection: Array  # (..., K): Φ'Wr

    @staticmethod
    def of_rows(
        data: Observations, phi: Array, precision: Array, weighted: Array
    ) -> GaussianConditional:
        """The distribution from each observation's loadings (N, K), precision, and precision times
        residual."""
        information = np.zeros((len(data), phi.shape[1], phi.shape[1]))
        projection = np.zeros(information.shape[:2])
        np.add.at(
            information, data.owners, precision[:, None, None] * phi[:, :, None] * phi[:, None]
        )
        np.add.at(projection, data.owners, phi * weighted[:, None])
        return GaussianConditional(information, projection)

    @cached_property
    def precision(self) -> Array:
        return self.information + np.eye(self.information.shape[-1])

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.precision)

    @cached_property
    def mean(self) -> Array:
        return np.einsum("...kl,...l->...k", self.covariance, self.projection)

    @property
    def root(self) -> Array:
        """The upper triangular R with RR' the covariance."""
        return np.linalg.inv(np.linalg.cholesky(self.precision)).swapaxes(-1, -2)

    def at(self, phi: Array, owners: Array) -> tuple[Array, Array]:
        """The mean and variance of each row's curve, less the mean curve."""
        variance = np.einsum("jk,jkl,jl->j", phi, self.covariance[owners], phi)
        return np.sum(phi * self.mean[owners], axis=1), variance
