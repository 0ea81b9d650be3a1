"""One observation's likelihood against its cavity, for `ep.py`. `families/tilted.py` defines it in
NumPy."""

import math
from typing import Any

import numpy as np

from ..jit import inline
from .constants import FAR, LEAST_CURVATURE, LOG_ROOT_2PI, NEWTON_STEPS, NODE_WEIGHTS, NODES, WIDE

_Tilted = tuple[float, float, float]


@inline
def _of_cell(lower: float, upper: float, mean: float, variance: float) -> _Tilted:
    sd = math.sqrt(variance)
    a, b, sign = (lower - mean) / sd, (upper - mean) / sd, 1.0
    if lower == upper:
        return -a * a / 2 - math.log(sd) - LOG_ROOT_2PI, a / sd, 1 / variance
    if b < -a:
        a, b, sign = -b, -a, -1.0
    if a > FAR:
        log_z = -a * a / 2 - math.log(a) - LOG_ROOT_2PI
        return log_z, sign * (a + 1 / a) / sd, (1 - 1 / (a * a)) / variance
    a, b = max(a, -FAR), min(b, 2 * FAR)
    z, at_b = math.erfc(a / math.sqrt(2)), 0.0
    if b < 2 * FAR:
        z, at_b = z - math.erfc(b / math.sqrt(2)), math.exp(-b * b / 2 - LOG_ROOT_2PI)
    z = max(z, 1e-300) / 2
    at_a, at_b = math.exp(-a * a / 2 - LOG_ROOT_2PI) / z, at_b / z
    slope = at_a - at_b
    return math.log(z), sign * slope / sd, (slope * slope + b * at_b - a * at_a) / variance


@inline
def _of_count(count: float, mean: float, variance: float) -> _Tilted:
    log_variance = math.log(variance)
    target = log_variance + mean + variance * count
    root = target if target < 1 else math.log(target)
    for _ in range(NEWTON_STEPS):
        grown = math.exp(root)
        root -= (grown + root - target) / (grown + 1)
    mode = root - log_variance
    rate = math.exp(mode)
    sd = 1 / math.sqrt(rate + 1 / variance)
    middle = len(NODES) // 2
    total, first, second = NODE_WEIGHTS[middle], 0.0, 0.0
    for node in range(middle):  # they come in pairs
        step = NODES[node] * sd
        grown, even = math.exp(step), 1 + step * step / 2
        one = NODE_WEIGHTS[node] * math.exp(-rate * (grown - even - step))
        other = NODE_WEIGHTS[node] * math.exp(-rate * (1 / grown - even + step))
        total += one + other
        first += (one - other) * step
        second += (one + other) * step * step
    first, second = first / total, second / total
    peak = count * mode - rate - math.lgamma(count + 1) - (mode - mean) ** 2 / (2 * variance)
    return (
        peak + math.log(total * sd) - log_variance / 2 - LOG_ROOT_2PI,
        (mode + first - mean) / variance,
        (1 - (second - first * first) / variance) / variance,
    )


@inline
def of_exact(
    error: float, variance: float, core: float, tail: float
) -> tuple[float, float, float, float]:
    """As `tilt`, with no logarithm: Z is the exponential of the first number times the root of
    the last. Most observations are exact, and their Z is needed only after the last sweep."""
    narrow = 1 / (variance + core)
    if tail == 0:
        return -error * error * narrow / 2 - LOG_ROOT_2PI, error * narrow, narrow, narrow
    wide = 1 / (variance + WIDE * WIDE * core)
    odds = math.sqrt(narrow / wide) * math.exp(max(error * error * (wide - narrow) / 2, -200.0))
    both = tail + (1 - tail) * odds
    share, gap = tail / both, error * (wide - narrow)
    curvature = narrow + share * (wide - narrow)
    return (
        -error * error * wide / 2 - LOG_ROOT_2PI,
        error * ((1 - share) * narrow + share * wide),
        max(curvature - share * (1 - share) * gap * gap, LEAST_CURVATURE * curvature),
        both * both * wide,
    )


@inline
def tilt(
    lower: float, upper: float, mean: float, variance: float, core: float, family: Any
) -> _Tilted:
    _, tail, counted, intercept, steepness = family
    if counted:
        return _of_count(lower, mean, variance + core)
    log_z, slope, curvature = _of_cell(lower, upper, mean, variance + core)
    if not math.isnan(intercept):
        rest = 1 - variance * curvature
        score = intercept + steepness * (mean + variance * slope)
        low, high = (0.0, np.inf) if lower == upper else (-np.inf, 0.0)
        passed = _of_cell(low, high, score, 1 + steepness * steepness * variance * rest)
        rest *= steepness
        return log_z + passed[0], slope + rest * passed[1], curvature + rest * rest * passed[2]
    if tail == 0:
        return log_z, slope, curvature
    wide = _of_cell(lower, upper, mean, variance + WIDE * WIDE * core)
    top = max(log_z, wide[0])
    one, other = (1 - tail) * math.exp(log_z - top), tail * math.exp(wide[0] - top)
    share, gap = other / (one + other), wide[1] - slope
    curvature += share * (wide[2] - curvature)
    return (
        top + math.log(one + other),
        (1 - share) * slope + share * wide[1],
        max(curvature - share * (1 - share) * gap * gap, LEAST_CURVATURE * curvature),
    )
