"""Each subject's curve given its observations: BLUPs, combined over replicates (IEV).

Everything stays in spline coefficients, so the grid is touched once, afterwards.
"""

from collections.abc import Iterator

import numpy as np

from .. import Array, kernels
from ..compiled import LANES, from_lanes, in_lanes
from ..conditional import GaussianConditional
from ..model.basis import Basis
from ..model.fits import Fits
from ..observations import Observations

_REFERENCE_BATCH = 10_000  # subjects × replicates at a time


def predict(data: Observations, fits: Fits, basis: Basis) -> tuple[Array, Array]:
    """The mean (M, n) of each subject's coefficients, and the band of their covariance."""
    compiled = kernels.load("subjects")
    if compiled is None:
        return predict_reference(data, fits, basis)
    mean, band = np.empty((len(data), basis.size)), np.empty((len(data), len(basis.band[0])))
    covariances, real = in_lanes(fits.covariances), in_lanes(np.ones(len(fits)))
    compiled.predict(kernel_rows(data, basis), _fits_in_lanes(fits), covariances, real, mean, band)
    return mean.T.copy(), band.T.copy()


def draw(data: Observations, fits: Fits, basis: Basis, normals: Array) -> Array:
    """Coefficients (n, M, R) from each replicate's posterior, given normals (n, K, R)."""
    compiled = kernels.load("subjects")
    if compiled is None:
        return draw_reference(data, fits, basis, normals)
    normals = in_lanes(np.moveaxis(normals, 2, 0)).swapaxes(0, 1).copy()
    draws = np.empty((*normals.shape[:2], basis.size, LANES))
    compiled.draw(kernel_rows(data, basis), _fits_in_lanes(fits), normals, draws)
    # The copy leaves the subjects innermost in memory, as the next step wants them.
    return from_lanes(draws.transpose(1, 2, 0, 3), len(fits)).T


def predict_reference(data: Observations, fits: Fits, basis: Basis) -> tuple[Array, Array]:
    """`predict` as the paper writes it: iterated expectation, and iterated variance."""
    rows, columns = basis.band
    mean, band = np.empty((basis.size, len(data))), np.empty((len(rows), len(data)))
    for subjects, means, roots in conditional_distributions(data, fits, basis):
        average = means.mean(axis=1, keepdims=True)
        within = roots @ roots.swapaxes(2, 3)
        between = (means - average) * (means - average).swapaxes(2, 3)
        mean[:, subjects] = average[:, 0, :, 0].T
        band[:, subjects] = (within + between).mean(axis=1)[:, rows, columns].T
    return mean, band


def draw_reference(data: Observations, fits: Fits, basis: Basis, normals: Array) -> Array:
    """`draw` in plain NumPy."""
    draws = np.empty((len(data), basis.size, len(fits)))
    for subjects, means, roots in conditional_distributions(data, fits, basis):
        drawn = means + roots @ normals[subjects].swapaxes(1, 2)[..., None]
        draws[subjects] = drawn[..., 0].swapaxes(1, 2)
    return draws


def conditional_distributions(
    data: Observations, fits: Fits, basis: Basis
) -> Iterator[tuple[slice, Array, Array]]:
    """By batches: the coefficients' mean (n, R, M, 1) and a root of their covariance."""
    loadings, means = fits.loadings, fits.means[..., None]
    transposed, noise = loadings.swapaxes(1, 2), fits.noise_variances[:, None, None]
    step = max(1, _REFERENCE_BATCH // len(fits))
    for start in range(0, len(data), step):
        batch = data.take(slice(start, start + step))
        statistics = batch.statistics(basis)
        sums = np.tensordot(statistics, basis.unpack, axes=(1, 2))[:, None]
        gram, cross = sums[..., :-1, :-1], sums[..., :-1, -1:]

        projection = transposed @ (cross - gram @ means) / noise
        given = GaussianConditional(transposed @ gram @ loadings / noise, projection[..., 0])
        blup = means + loadings @ given.mean[..., None]
        yield slice(start, start + step), blup, loadings @ given.root


def kernel_rows(data: Observations, basis: Basis) -> tuple[Array, ...]:
    """The observations as the kernels read them. Copies are writable, which spares Numba a second
    compilation.

    An observation of weight w is one of weight 1 whose value and splines are √w times as large."""
    (first, splines), values = basis.local(data.times), data.values.copy()
    if data.weights is not None:
        roots = np.sqrt(data.weights)
        splines *= roots[:, None]
        values *= roots
    return data.offsets.copy(), first, splines, values


def _fits_in_lanes(fits: Fits) -> tuple[Array, ...]:
    """μ; the columns of [L μ] with three zeros at either end, so a band never overruns them; σ²."""
    columns = np.concatenate([fits.loadings.swapaxes(1, 2), fits.means[:, None]], axis=1)
    padded = np.pad(columns, ((0, 0), (0, 0), (3, 3)))
    return in_lanes(fits.means), in_lanes(padded), in_lanes(fits.noise_variances, padding=1)
