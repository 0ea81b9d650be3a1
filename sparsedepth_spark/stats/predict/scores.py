"""The posterior of each subject's scores ξ under one fit, where a priori ξ ~ N(0, I)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.basis import Basis
from ..model.fits import Fits
from ..observations import Observations
from .precision import Precision, by_subject

_BATCH_NUMBERS = 300_000


class Conditional(NamedTuple):
    """The scores' distribution, with B the splines at a subject's times, L the loadings, and r its
    residuals from the mean. Products are weighted by R⁻¹; see `Precision`."""

    mean: Array  # (n, K)
    covariance: Array  # (n, K, K)
    residuals: Array  # (n, M): B'r
    loadings: Array  # (n, M, K): B'BL
    distance: Array  # (n): the squared Mahalanobis distance of the observations from the mean
    log_likelihood: Array  # (n), but for a constant of each subject

    def of_mean(self, gram: Array) -> tuple[Array, Array]:
        """Each subject's score (n, M) for the mean's coefficients, and their information in all.
        `gram` is the sum of their B'B."""
        explained = np.tensordot(self.loadings @ self.covariance, self.loadings, ((0, 2), (0, 2)))
        return self.residuals - np.einsum("nmk,nk->nm", self.loadings, self.mean), gram - explained


def conditionals(
    data: Observations, fit: Fits, basis: Basis
) -> Iterator[tuple[slice, Conditional]]:
    """The scores' distribution given working observations, by batches of subjects."""
    loadings = fit.used_loadings
    step = max(1, _BATCH_NUMBERS // (loadings.size + len(loadings)))
    for start in range(0, len(data), step):
        batch = slice(start, start + step)
        part = data.take(batch)
        splines = basis.sparse(part.times)
        precision = Precision.of_shocks(part, fit)
        residuals = part.values - splines @ fit.means[0]
        weighted = precision.times(np.column_stack([splines @ loadings, residuals]))
        products = by_subject(splines, part.offsets, weighted)
        system = loadings.T @ products
        information = system[..., :-1] + np.eye(loadings.shape[1])
        covariance = np.linalg.inv(information)
        mean = np.einsum("nkl,nl->nk", covariance, system[..., -1])
        distance = part.totals(residuals * weighted[:, -1]) - np.sum(mean * system[..., -1], axis=1)
        volume = np.linalg.slogdet(information)[1] - part.totals(precision.log_determinants)
        seen = products[..., -1], products[..., :-1]
        yield (
            batch,
            Conditional(mean, covariance, *seen, distance.clip(0), -(distance + volume) / 2),
        )
