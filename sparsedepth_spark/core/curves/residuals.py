"""Each observation against what its subject's other observations predict, under one fit."""

from typing import NamedTuple

import numpy as np

from .. import Array
from ..compiled import kernels
from .basis import Basis
from .fits import Fits
from .observations import Observations


class Residuals(NamedTuple):
    errors: Array  # (N): the observation less its prediction from the subject's others
    variances: Array  # (N): of those errors
    distances: Array  # (n): each subject's squared Mahalanobis distance from the mean

    @property
    def z(self) -> Array:
        return self.errors / np.sqrt(self.variances)


def left_out(data: Observations, fit: Fits, basis: Basis) -> Residuals:
    """Of standardised data. Leaving an observation out divides both its residual and σ² by one less
    its leverage."""
    columns = np.column_stack([fit.loadings[0][:, : max(fit.components[0], 1)], fit.means[0]])
    noise = float(fit.noise_variances[0])
    if (compiled := kernels(__package__)) is None:
        residuals, leverages, distances = _reference(data, basis, columns, noise)
    else:
        residuals, leverages = np.empty((2, len(data.times)))
        distances = np.empty(len(data))
        rows = data.offsets.copy(), *basis.local(data.times), data.values.copy()
        compiled.residuals(
            rows, np.ascontiguousarray(columns), noise, residuals, leverages, distances
        )
    rest = np.maximum(1 - leverages, 1e-12)
    return Residuals(residuals / rest, noise / rest, distances)


def _reference(
    data: Observations, basis: Basis, columns: Array, noise: float
) -> tuple[Array, Array, Array]:
    evaluated = basis.matrix(data.times) @ columns
    phi, centred = evaluated[:, :-1], data.values - evaluated[:, -1]
    starts, owners = data.offsets[:-1], data.owners
    gram = np.add.reduceat(phi[:, :, None] * phi[:, None, :], starts)
    inverse = np.linalg.inv(gram + noise * np.eye(phi.shape[1]))
    scores = np.einsum("nkl,nl->nk", inverse, np.add.reduceat(phi * centred[:, None], starts))
    residuals = centred - np.sum(phi * scores[owners], axis=1)
    distances = np.add.reduceat(residuals**2, starts) / noise + np.sum(scores**2, axis=1)
    return residuals, np.einsum("jk,jkl,jl->j", phi, inverse[owners], phi), distances
