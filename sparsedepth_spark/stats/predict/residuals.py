"""Each observation against what its subject's other observations predict, under one fit."""

from typing import NamedTuple

import numpy as np

from .. import Array, kernels
from ..conditional import GaussianConditional
from ..model.basis import Basis
from ..model.fits import Fits
from ..observations import Observations
from .blup import kernel_rows


class Residuals(NamedTuple):
    errors: Array  # (N): the observation less its prediction from the subject's others
    variances: Array  # (N): of those errors
    distances: Array  # (n): each subject's squared Mahalanobis distance from the mean
    score_squares: Array  # (n): the part of it that is the subject's curve, and not its noise
    lean: Array  # (n): from -1, if all observations are equally far below the mean, to 1

    @property
    def z(self) -> Array:
        return self.errors / np.sqrt(self.variances)


def left_out(data: Observations, fit: Fits, basis: Basis) -> Residuals:
    """The leave-one-out residuals of standardised data. Leaving an observation out divides both its
    residual and σ² by one less its leverage. Those of weighted observations are multiplied by the
    roots of the weights."""
    columns = np.column_stack([fit.loadings[0][:, : max(fit.components[0], 1)], fit.means[0]])
    noise = float(fit.noise_variances[0])
    if (compiled := kernels.load("subjects")) is None:
        residuals, leverages, totals = _reference(data, basis, columns, noise)
    else:
        residuals, leverages = np.empty((2, len(data.times)))
        totals = np.empty((len(data), 4))
        rows = kernel_rows(data, basis)
        compiled.residuals(rows, np.ascontiguousarray(columns), noise, residuals, leverages, totals)
    rest = np.maximum(1 - leverages, 1e-12)
    distances, score_squares, plain, squared = totals.T
    lean = plain / np.sqrt(np.maximum(squared * data.counts, 1e-300))
    return Residuals(residuals / rest, noise / rest, distances, score_squares, lean)


def _reference(
    data: Observations, basis: Basis, columns: Array, noise: float
) -> tuple[Array, Array, Array]:
    evaluated = basis.matrix(data.times) @ columns
    phi, centred = evaluated[:, :-1], data.values - evaluated[:, -1]
    if data.weights is not None:
        phi, centred = phi * np.sqrt(data.weights)[:, None], centred * np.sqrt(data.weights)
    given = GaussianConditional.of_rows(data, phi, np.full(len(phi), 1 / noise), centred / noise)
    fitted, variance = given.at(phi, data.owners)
    residuals, score_squares = centred - fitted, np.sum(given.mean**2, axis=1)
    left, plain, squared = map(data.totals, (residuals**2, centred, centred**2))
    totals = np.column_stack([left / noise + score_squares, score_squares, plain, squared])
    return residuals, variance / noise, totals
