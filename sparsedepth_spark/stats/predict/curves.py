"""Each subject's curve given its weighted observations: BLUPs, combined over replicates (IEV).

Observations and wanted times are on the splines' clock, and values are standardised.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import Array, kernels
from ..compiled import in_lanes
from ..model.basis import Basis
from ..model.fits import Fits
from ..observations import Observations


class CurveParts(NamedTuple):
    """Under each of R fits, n curves at G times are mean + loadings · z + a rest, with z ~ N(0, I).
    The rest is what the visits leave open of the serial part and the jumps."""

    mean: Array  # (R, n, G)
    rest: Array  # (R, n, G): its variance
    lagged: Array  # (R, n, G): its covariance with that at the next time
    variance: Array  # (R, n, G): of the whole curve
    loadings: Array  # (R, n, G, K)

    @property
    def correlations(self) -> Array:
        """(R, n, G - 1): of the whole curve at each time with the next."""
        shared = np.sum(self.loadings[..., 1:, :] * self.loadings[..., :-1, :], axis=-1)
        sd = np.sqrt(np.maximum(self.variance, 1e-300))
        return np.clip((shared + self.lagged[..., :-1]) / sd[..., 1:] / sd[..., :-1], -1, 1)

    def drawn(self, of_scores: Array, of_rest: Array | None) -> Array:
        """Curves (G, R, D, n), from standard normals (n, R, D, K) and (G, R, D, n). The rest is
        taken to be a Markov chain; without normals of its own it follows the last score."""
        curves = self.loadings @ of_scores.transpose(1, 0, 3, 2)
        curves = np.ascontiguousarray(curves.transpose(2, 0, 3, 1))
        mean, variance, lagged = (part.transpose(2, 0, 1)[:, :, None] for part in self[:3])
        if of_rest is None:
            curves += mean + np.sqrt(variance) * of_scores[..., -1].transpose(1, 2, 0)
            return curves
        rest = np.sqrt(variance[0]) * of_rest[0]
        for point in range(len(curves)):
            if point:
                slope = lagged[point - 1] / np.maximum(variance[point - 1], 1e-300)
                new = np.maximum(variance[point] - slope * lagged[point - 1], 0)
                rest = slope * rest + np.sqrt(new) * of_rest[point]
            curves[point] += mean[point] + rest
        return curves


def on_grid(data: Observations, fits: Fits, basis: Basis, times: Array) -> tuple[Array, Array]:
    """The curves' means and variances (n, G) at these ascending times."""
    mean, variance = _combined(data, fits, basis, _shared(len(data), basis, times))
    return mean.reshape(-1, len(times)), variance.reshape(-1, len(times))


def at(
    data: Observations, fits: Fits, basis: Basis, subjects: Array, times: Array
) -> tuple[Array, Array]:
    """The mean and the variance of each of these subjects' curves at its own time."""
    order = np.lexsort((times, subjects))
    edges = subjects[order].searchsorted(np.arange(len(data) + 1))
    wanted = edges[:-1].copy(), edges[1:].copy(), *basis.local(times[order]), times[order]
    moments = np.empty((2, len(times)))
    moments[:, order] = _combined(data, fits, basis, wanted)
    return moments[0], moments[1]


def parts(data: Observations, fits: Fits, basis: Basis, times: Array) -> CurveParts:
    """The curves' whole distributions at these ascending times, under each fit."""
    described = np.empty((len(fits), len(data), len(times), 4 + fits.loadings.shape[2]))
    wanted = _shared(len(data), basis, times)
    kernels.load("curves").describe(_visits(data, basis), wanted, _in_lanes(fits), described)
    return CurveParts(*np.moveaxis(described[..., :4], -1, 0), described[..., 4:])  # type: ignore[call-arg]


def _combined(data: Observations, fits: Fits, basis: Basis, wanted: Any) -> tuple[Array, Array]:
    size = np.sum(wanted[1] - wanted[0])
    mean, variance = np.empty(size), np.empty(size)
    if size:
        given = _visits(data, basis), wanted, _in_lanes(fits), in_lanes(np.ones(len(fits)))
        kernels.load("curves").combine(*given, mean, variance)
    return mean, variance


def _shared(subjects: int, basis: Basis, times: Array) -> tuple[Array, ...]:
    starts = np.zeros(subjects, np.int64)
    return starts, starts + len(times), *basis.local(times), times.copy()


def _visits(data: Observations, basis: Basis) -> tuple[Array, ...]:
    """Copies are writable, which spares Numba a second compilation."""
    rows = len(data.times)
    return (
        data.offsets.copy(),
        *basis.local(data.times),
        data.times.copy(),
        data.values.copy(),
        np.ones(rows) if data.weights is None else data.weights.copy(),
        np.tile([1.0, 0.0], (rows, 1)) if data.shocks is None else data.shocks.copy(),
        np.ones(len(data)) if data.scale is None else data.scale.copy(),
    )


def _in_lanes(fits: Fits) -> tuple[Any, ...]:
    columns = np.concatenate([fits.loadings.swapaxes(1, 2), fits.means[:, None]], axis=1)
    noise = in_lanes(fits.noise_variances, padding=1)
    return in_lanes(columns), noise, float(fits.serial.variance), float(fits.serial.reach)
