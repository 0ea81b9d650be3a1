"""The paper's estimator: a penalised-spline mean and a smoothed method-of-moments covariance."""

import operator
from collections import Counter
from collections.abc import Iterable
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy.linalg import eigh

from .. import Array
from ..model.basis import Basis
from ..model.fits import Fits, principal_loadings
from ..observations import Observations
from .moments import FOLDS, Moments, pooled_moments

# On sparse data σ² is often estimated at or below zero; it is held to this share of the pooled
# residual variance. The absolute floor serves data that its own mean fits exactly.
NOISE_FLOOR = 0.01
SMALLEST_VARIANCE = 1e-10
PAPERS_PVE = 0.99

_FOLD_REPLICATES = 4
_SMOOTHING = np.logspace(-6, 4, 41)[:, None]
_DEPENDENCE = 1.1  # a subject's rows are not independent, so REML is told of a tenth fewer
_RIDGE = 1e-7  # settles what neither data nor penalty does, as when all pairs share two times


def fit_replicates(
    moments: Moments, replicates: Iterable[int], basis: Basis, pve: float
) -> tuple[Fits, Counter[str]]:
    """Fit the given replicates, and count the bootstrap ones that needed each repair."""
    fits = []
    repairs = Counter[str]()
    for replicate in replicates:
        # A resample of a tiny sample can miss every subject that was seen twice.
        usable = basis.counter @ moments.pairs[replicate] @ basis.counter > 1
        source = replicate if usable else 0
        fit, floored = _fit(
            moments.singles[source], moments.middle[source], moments.pairs[source], basis, pve
        )
        fits.append(fit)
        if replicate or len(moments.singles) == 1:
            repairs.update(noise_floor=int(floored), empty_resample=int(not usable))
    return Fits.join(fits), repairs


def without_folds(data: Observations, folds: Array, basis: Basis, pve: float) -> list[Fits] | None:
    """A few replicates of the fit to standardised data without each fold; none unless two folds
    have a subject that was seen twice."""
    if len(np.unique(folds[data.counts > 1])) < 2:
        return None
    total = FOLDS * len(data)
    parts = [
        pooled_moments(data.take(folds == f), basis, _FOLD_REPLICATES, total) for f in range(FOLDS)
    ]
    others = (reduce(operator.add, parts[:fold] + parts[fold + 1 :]) for fold in range(len(parts)))
    return [fit_replicates(sums, range(1, _FOLD_REPLICATES + 1), basis, pve)[0] for sums in others]


def _fit(
    singles: Array, middle: Array, pairs: Array, basis: Basis, pve: float
) -> tuple[Fits, bool]:
    count = basis.counter @ singles
    mean = smooth_mean(singles, basis)

    # The residual r = y - b'mean makes r b and r² linear in an observation's statistics.
    centring = np.append(-mean, 1)
    residual_times = np.tensordot(centring, basis.unpack, axes=1)
    residual_squared = centring @ residual_times
    covariance = _smooth_covariance(pairs, residual_times[:-1], residual_squared, basis)
    loadings = principal_loadings(covariance, basis, pve)

    if basis.counter @ middle < 0.5:
        middle = singles
    explained = np.sum((basis.unpack @ middle)[:-1, :-1] * (loadings @ loadings.T))
    noise = (residual_squared @ middle - explained) / (basis.counter @ middle)
    floor = max(NOISE_FLOOR * (residual_squared @ singles) / count, SMALLEST_VARIANCE)
    return Fits(mean[None], loadings[None], np.array([max(noise, floor)])), noise < floor


def smooth_mean(singles: Array, basis: Basis) -> Array:
    sums = basis.unpack @ singles
    count = basis.counter @ singles
    return smooth(sums[:-1, :-1], sums[:-1, -1], sums[-1, -1], count, basis.roughness(), 2)


def _smooth_covariance(
    pairs: Array, residual_times: Array, residual_squared: Array, basis: Basis
) -> Array:
    """Regress the products rⱼ rₖ (j < k) on b(tⱼ)' Θ b(tₖ), with Θ symmetric."""
    size = basis.size
    symmetric, penalty = _symmetric_tensor(size)
    pairs = pairs / 2
    outer = basis.unpack[:-1, :-1].reshape(size * size, -1)
    gram = (outer @ pairs @ outer.T).reshape((size,) * 4).swapaxes(1, 2).reshape(size * size, -1)
    coefficients = smooth(
        symmetric.T @ gram @ symmetric,
        symmetric.T @ (residual_times @ pairs @ residual_times.T).ravel(),
        residual_squared @ pairs @ residual_squared,
        basis.counter @ pairs @ basis.counter,
        penalty,
        3,
    )
    return (symmetric @ coefficients).reshape(size, size)


@cache
def _symmetric_tensor(size: int) -> tuple[Array, Array]:
    """The map from the upper triangle of Θ to all of it, and the penalty on that triangle."""
    rows, columns = np.triu_indices(size)
    symmetric = np.zeros((size * size, len(rows)))
    index = np.arange(len(rows))
    symmetric[rows * size + columns, index] = symmetric[columns * size + rows, index] = 1
    return symmetric, symmetric.T @ np.kron(Basis(size).roughness(), np.eye(size)) @ symmetric


def smooth(
    gram: Array, cross: Array, squares: Any, count: Any, penalty: Array, unpenalised: int
) -> Array:
    """Penalised least squares from X'X, X'y, y'y and the row count, smoothing chosen by REML.

    `unpenalised` is the dimension of the penalty's null space.
    """
    penalty = (penalty / np.trace(penalty) + _RIDGE * np.eye(len(gram))) * np.trace(gram)
    data_share, vectors = eigh(gram, gram + penalty, check_finite=False)
    data_share = np.clip(data_share, 0, 1)
    rotated = vectors.T @ cross
    gain = 1 / (data_share + _SMOOTHING * (1 - data_share))
    residual = np.maximum(squares - gain @ rotated**2, 1e-10 * abs(squares) + 1e-300)
    score = (
        max(count / _DEPENDENCE - unpenalised, 0) * np.log(residual)
        - np.log(gain).sum(axis=1)
        - (len(gram) - unpenalised) * np.log(_SMOOTHING[:, 0])
    )
    # Where the data cannot tell candidates apart, rounding must not: take the smoothest.
    best = np.flatnonzero(score <= score.min() + 1e-3)[-1]
    return vectors @ (rotated * gain[best])
