"""Pointwise bands about curves, and the bounds that both keep to."""

from statistics import NormalDist

import numpy as np

from .. import Array

Bounds = tuple[float | None, float | None]


def clip(values: Array, bounds: Bounds) -> Array:
    """Hold values to the bounds, in place."""
    return values if bounds == (None, None) else np.clip(values, *bounds, out=values)


def with_bands(
    estimate: Array, sd: Array, alpha: float, bounds: Bounds, out: Array | None = None
) -> Array:
    """Layers (G, 3, n): the estimate, then its lower and upper 100(1 - α)% limits."""
    layers = np.empty((len(estimate), 3, estimate.shape[1])) if out is None else out
    layers[:, 0] = estimate
    np.multiply(sd, NormalDist().inv_cdf(1 - alpha / 2), out=layers[:, 2])
    np.subtract(estimate, layers[:, 2], out=layers[:, 1])
    layers[:, 2] += estimate
    return clip(layers, bounds)
