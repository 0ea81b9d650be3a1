"""The posterior of each subject's scores ξ under one fit, where a priori ξ ~ N(0, I)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import Array
from ..conditional import GaussianConditional
from ..model.basis import Basis
from ..model.fits import Fits
from ..observations import Observations

_BATCH_NUMBERS = 300_000


class Conditional(NamedTuple):
    """The scores' distribution, with B the splines at a subject's times, L the loadings, and r its
    residuals from the mean. Products are weighted by the precisions of the observations."""

    mean: Array  # (n, K)
    covariance: Array  # (n, K, K)
    residuals: Array  # (n, M): B'r
    loadings: Array  # (n, M, K): B'BL
    distance: Array  # (n): the squared Mahalanobis distance of the observations from the mean
    statistics: Array  # (n, F), over σ²

    def of_mean(self, basis: Basis) -> tuple[Array, Array]:
        """Each subject's score (n, M) for the mean's coefficients, and their information in all."""
        gram = (basis.unpack @ self.statistics.sum(axis=0))[:-1, :-1]
        explained = np.tensordot(self.loadings @ self.covariance, self.loadings, ((0, 2), (0, 2)))
        return self.residuals - np.einsum("nmk,nk->nm", self.loadings, self.mean), gram - explained

    def along(self, directions: Array, basis: Basis) -> tuple[Array, Array]:
        """Each subject's score (n, Q) and information (n, Q, Q) for these changes to the mean."""
        gram = np.einsum("aq,abf,br->fqr", directions, basis.unpack[:-1, :-1], directions)
        seen = directions.T @ self.loadings
        scores = self.residuals @ directions - np.einsum("nqk,nk->nq", seen, self.mean)
        explained = seen @ self.covariance @ seen.swapaxes(1, 2)
        return scores, np.tensordot(self.statistics, gram, 1) - explained


def used_loadings(fit: Fits) -> Array:
    """(M, K), largest first."""
    return fit.loadings[0][:, : max(fit.components[0], 1)]


def conditionals(
    data: Observations, fit: Fits, basis: Basis
) -> Iterator[tuple[slice, Conditional]]:
    """The scores' distribution given standardised Gaussian observations, by batches of subjects."""
    loadings = used_loadings(fit)
    size, rank = loadings.shape
    columns = np.block([[loadings, -fit.means.T], [np.zeros((1, rank)), np.ones((1, 1))]])
    maps = np.einsum("abf,bk->fak", basis.unpack, columns).reshape(-1, columns.size)
    step = max(1, _BATCH_NUMBERS // columns.size)
    for start in range(0, len(data), step):
        batch = slice(start, start + step)
        statistics = data.take(batch).statistics(basis) / fit.noise_variances[0]
        products = (statistics @ maps).reshape(-1, size + 1, rank + 1)
        system = columns.T @ products
        given = GaussianConditional(system[:, :rank, :rank], system[:, :rank, rank])
        mean, covariance = given.mean, given.covariance
        distance = system[:, rank, rank] - np.einsum("nk,nk->n", mean, system[:, :rank, rank])
        residuals, seen = products[:, :size, rank], products[:, :size, :rank]
        yield batch, Conditional(mean, covariance, residuals, seen, distance.clip(0), statistics)
