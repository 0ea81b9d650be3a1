"""One observation against a Gaussian belief about its curve.

Each function gives the observation's log likelihood, with its slope and its curvature (less the
second derivative) in the belief's mean. Those are all that the smoother needs of a family.
"""

import math
from typing import Any

import numpy as np

from .. import Array
from ..jit import inline, kernel
from .constants import BINOMIAL, FAR, LOG_ROOT_2PI, NEWTON_STEPS, NODE_WEIGHTS, NODES, POISSON

_MOST_STEPS = 30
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
def _of_trials(successes: float, trials: float, probit: float) -> _Tilted:
    """At a known probit, and without the binomial coefficient."""
    yes, no = _of_cell(0.0, np.inf, probit, 1.0), _of_cell(-np.inf, 0.0, probit, 1.0)
    failures = trials - successes
    return (
        successes * yes[0] + failures * no[0],
        successes * yes[1] + failures * no[1],
        successes * yes[2] + failures * no[2],
    )


@inline
def _of_successes(successes: float, trials: float, mean: float, variance: float) -> _Tilted:
    """By Gauss-Hermite quadrature about the mode."""
    mode = math.log((successes + 0.5) / (trials - successes + 0.5)) / 1.8
    peak = information = 0.0
    for _ in range(_MOST_STEPS):
        peak, slope, information = _of_trials(successes, trials, mode)
        information += 1 / variance
        step = (slope - (mode - mean) / variance) / information
        if step * step * information < 1e-6:
            break
        mode += step
    sd, total, first, second = 1 / math.sqrt(information), 0.0, 0.0, 0.0
    for node in range(len(NODES)):
        step = NODES[node] * sd
        rise = _of_trials(successes, trials, mode + step)[0] - peak + NODES[node] ** 2 / 2
        weight = NODE_WEIGHTS[node] * math.exp(rise - step * (mode - mean + step / 2) / variance)
        total += weight
        first += weight * step
        second += weight * step * step
    first, second = first / total, second / total
    peak += math.lgamma(trials + 1) - math.lgamma(successes + 1)
    peak -= math.lgamma(trials - successes + 1) + (mode - mean) ** 2 / (2 * variance)
    return (
        peak + math.log(total * sd) - math.log(variance) / 2 - LOG_ROOT_2PI,
        (mode + first - mean) / variance,
        (1 - (second - first * first) / variance) / variance,
    )


@inline
def tilt(
    lower: float, upper: float, mean: float, variance: float, noise: float, family: Any
) -> _Tilted:
    """`family` says what is counted, and has the intercept and slope of any hurdle. Successes
    are `lower`, and their trials `upper`."""
    counted, intercept, steepness = family
    if counted == BINOMIAL:
        return _of_successes(lower, upper, mean, variance + noise)
    if counted == POISSON:
        return _of_count(lower, mean, variance + noise)
    log_z, slope, curvature = _of_cell(lower, upper, mean, variance + noise)
    if math.isnan(intercept):
        return log_z, slope, curvature
    # The chance of there being an amount or none, under the belief that the amount gives.
    rest = 1 - variance * curvature
    score = intercept + steepness * (mean + variance * slope)
    low, high = (0.0, np.inf) if lower == upper else (-np.inf, 0.0)
    passed = _of_cell(low, high, score, 1 + steepness * steepness * variance * rest)
    rest *= steepness
    return log_z + passed[0], slope + rest * passed[1], curvature + rest * rest * passed[2]


@kernel
def likelihoods(beliefs: Array, family: Any, found: Array) -> None:
    """Fill in `tilt` (3, N) of each column of `beliefs` (5, N), which has its first arguments."""
    for j in range(beliefs.shape[1]):
        lower, upper = beliefs[0, j], beliefs[1, j]
        mean, variance, noise = beliefs[2, j], beliefs[3, j], beliefs[4, j]
        found[0, j], found[1, j], found[2, j] = tilt(lower, upper, mean, variance, noise, family)
