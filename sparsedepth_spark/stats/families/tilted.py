"""One observation against a Gaussian belief about its latent value.

Each function gives log Z, the log likelihood of the observation, with its slope and its bend (less
the second derivative) in the belief's mean. Those two are all that the solver needs of a family.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfc, gammaln

from .. import Array
from ..kernels.constants import (
    FAR,
    LEAST_CURVATURE,
    LOG_ROOT_2PI,
    NEWTON_STEPS,
    NODE_WEIGHTS,
    NODES,
    WIDE,
)


class Tilted(NamedTuple):
    log_z: Array
    slope: Array
    curvature: Array


def core_variance(noise: Any, tail: float) -> Any:
    """The variance of the narrow part of a noise with this variance in all."""
    return noise / (1 + tail * (WIDE**2 - 1))


def tilt(
    lower: Array,
    upper: Array,
    mean: Array,
    variance: Array,
    core: Array,
    tail: float,
    counted: bool,
    intercept: float = np.nan,
    slope: float = 0.0,
) -> Tilted:
    """The tilted moments under a belief about the curve's value, to which the noise is added here.
    The last two are `Family.hurdle`."""
    if not np.isnan(intercept):
        amount = tilt(lower, upper, mean, variance, core, tail, counted)
        return with_hurdle(amount, lower == upper, mean, variance, intercept, slope)
    if counted:
        return of_count(lower, mean, variance + core)
    narrow = of_cell(lower, upper, mean, variance + core)
    if not tail:
        return narrow
    wide = of_cell(lower, upper, mean, variance + WIDE**2 * core)
    one, other = narrow.log_z + np.log1p(-tail), wide.log_z + np.log(tail)
    log_z = np.logaddexp(one, other)
    share = np.exp(np.minimum(other - log_z, 0))
    gap = wide.slope - narrow.slope
    curvature = narrow.curvature + share * (wide.curvature - narrow.curvature)
    return Tilted(
        log_z,
        (1 - share) * narrow.slope + share * wide.slope,
        np.maximum(curvature - share * (1 - share) * gap * gap, LEAST_CURVATURE * curvature),
    )


def with_hurdle(
    amount: Tilted, some: Array, mean: Array, variance: Array, intercept: Any, slope: Any
) -> Tilted:
    """Times the chance of there being an amount or none, under the belief that the amount gives."""
    rest = 1 - variance * amount.curvature
    score = intercept + slope * (mean + variance * amount.slope)
    lower, upper, score, spread = np.broadcast_arrays(
        np.where(some, 0, -np.inf), np.where(some, np.inf, 0), score, 1 + slope**2 * variance * rest
    )
    passed = of_cell(lower, upper, score, spread)
    return Tilted(
        amount.log_z + passed.log_z,
        amount.slope + rest * slope * passed.slope,
        amount.curvature + (rest * slope) ** 2 * passed.curvature,
    )


def of_cell(lower: Array, upper: Array, mean: Array, variance: Array) -> Tilted:
    """The latent value is `lower`, if that is `upper`, and else lies between them."""
    sd = np.sqrt(variance)
    a, b = (lower - mean) / sd, (upper - mean) / sd
    exact = lower == upper
    log_z, slope, curvature = -a * a / 2 - np.log(sd) - LOG_ROOT_2PI, a.copy(), np.ones_like(a)
    if not exact.all():
        log_z[~exact], slope[~exact], curvature[~exact] = _between(a[~exact], b[~exact])
    return Tilted(log_z, slope / sd, curvature / variance)


def _between(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The tilted moments of a cell, for a standard normal. It is mirrored so that the cell is in
    the upper tail, if in any."""
    sign = np.where(b < -a, -1.0, 1.0)
    a, b = np.where(sign < 0, -b, a), np.where(sign < 0, -a, b)
    edge, near, far = np.maximum(a, FAR), np.clip(a, -FAR, FAR), np.minimum(b, 2 * FAR)
    z = np.maximum(erfc(near / np.sqrt(2)) - erfc(far / np.sqrt(2)), 1e-300) / 2
    at_near, at_far = (np.exp(-x * x / 2 - LOG_ROOT_2PI) / z for x in (near, far))
    slope = at_near - at_far
    beyond = a > FAR
    return (
        np.where(beyond, -edge * edge / 2 - np.log(edge) - LOG_ROOT_2PI, np.log(z)),
        sign * np.where(beyond, edge + 1 / edge, slope),
        np.where(beyond, 1 - 1 / (edge * edge), slope * slope + far * at_far - near * at_near),
    )


def count_mode(count: Array, mean: Array, variance: Array) -> Array:
    """The likeliest log rate. It is a Lambert W, found in logarithms so that nothing overflows."""
    target = np.log(variance) + mean + variance * count
    root = np.where(target < 1, target, np.log(np.maximum(target, 1)))
    for _ in range(NEWTON_STEPS):
        grown = np.exp(root)
        root = root - (grown + root - target) / (grown + 1)
    return root - np.log(variance)


def of_count(count: Array, mean: Array, variance: Array) -> Tilted:
    """A Poisson count whose log rate is the latent value, by Gauss-Hermite about the mode."""
    mode = count_mode(count, mean, variance)
    rate = np.exp(mode)
    sd = 1 / np.sqrt(rate + 1 / variance)
    steps = NODES[:, None] * sd
    weights = NODE_WEIGHTS[:, None] * np.exp(-rate * (np.expm1(steps) - steps - steps * steps / 2))
    total = weights.sum(axis=0)
    first, second = ((weights * steps**power).sum(axis=0) / total for power in (1, 2))
    peak = count * mode - rate - gammaln(count + 1) - (mode - mean) ** 2 / (2 * variance)
    return Tilted(
        peak + np.log(total * sd / np.sqrt(variance)) - LOG_ROOT_2PI,
        (mode + first - mean) / variance,
        (1 - (second - first * first) / variance) / variance,
    )
