"""The hot loop of `families/ep.py`, which with `families/tilted.py` defines it in NumPy."""

import math
from typing import Any

import numpy as np

from .. import Array
from ..jit import inline, kernel
from .constants import (
    EP,
    FAR,
    LEAST_CURVATURE,
    LOG_ROOT_2PI,
    NEWTON_STEPS,
    NODE_WEIGHTS,
    NODES,
    WIDE,
)

BRAKE, SHORTEST_STEP = EP.brake, EP.shortest_step
FAINTEST, FIRST_DOUBT = EP.faintest, EP.first_doubt
# Numba's disk cache notices changes to this file alone, so one to these must touch it too.
assert (BRAKE, FAINTEST, FIRST_DOUBT, SHORTEST_STEP) == (0.6, 1e-6, 0.01, 0.2)
assert (FAR, LEAST_CURVATURE, NEWTON_STEPS, len(NODES), WIDE) == (20, 0.2, 5, 9, 3)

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
def _of_exact(
    error: float, variance: float, core: float, tail: float
) -> tuple[float, float, float, float]:
    """As `_tilt`, with no logarithm: Z is the exponential of the first number times the root of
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
def _tilt(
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


@inline
def _factorise(system: Array, scores: Array) -> None:
    """From [Φ'TΦ | Φ'r] to U, with U'U = I + Φ'TΦ and its diagonal inverted, and the scores."""
    rank = len(scores)
    for k in range(rank):
        for p in range(k):
            for other in range(k, rank + 1):
                system[k, other] -= system[p, k] * system[p, other]
        system[k, k] = 1 / math.sqrt(max(system[k, k], 0.0) + 1)
        for other in range(k + 1, rank + 1):
            system[k, other] *= system[k, k]
    for k in range(rank - 1, -1, -1):
        score = system[k, rank]
        for other in range(k + 1, rank):
            score -= system[k, other] * scores[other]
        scores[k] = score * system[k, k]


@kernel
def propagate(
    rows: Any, columns: Array, scales: Array, family: Any, sweeps: int, tolerance: float, found: Any
) -> None:
    """Fill in a `Posterior`, whose sites hold the start and whose centre any shifts."""
    offsets, first, splines, lower, upper = rows
    (
        precision,
        natural_mean,
        cavity_mean,
        cavity_variance,
        log_z,
        centre,
        step_z,
        evidence,
        score_squares,
    ) = found
    rank, longest = columns.shape[1] - 1, 0
    for i in range(len(scales)):
        longest = max(longest, offsets[i + 1] - offsets[i])
    phi, work = np.empty((longest, rank + 1)), np.empty((longest, 5))
    system, scores, row = np.empty((rank, rank + 1)), np.empty(rank), np.empty(rank)
    later, is_plain = np.empty(rank), not family[2] and math.isnan(family[3])

    for i in range(len(scales)):
        start, count = offsets[i], offsets[i + 1] - offsets[i]
        for j in range(count):
            at = start + j
            a = first[at]
            for k in range(rank + 1):
                phi[j, k] = (
                    splines[at, 0] * columns[a, k] + splines[at, 1] * columns[a + 1, k]
                ) + (splines[at, 2] * columns[a + 2, k] + splines[at, 3] * columns[a + 3, k])
            for k in range(rank):
                phi[j, k] *= scales[i]
            centre[at] += phi[j, rank]

        step, before = 1.0, np.inf
        for sweep in range(sweeps + 1):
            system[:] = 0
            for j in range(count):
                at = start + j
                for k in range(rank):
                    weighted = precision[at] * phi[j, k]
                    for other in range(k, rank):
                        system[k, other] += weighted * phi[j, other]
                    system[k, rank] += phi[j, k] * (natural_mean[at] - precision[at] * centre[at])
            _factorise(system, scores)

            change = 0.0
            for j in range(count):
                at = start + j
                mean, variance = centre[at], 0.0
                for k in range(rank):
                    mean += phi[j, k] * scores[k]
                    entry = phi[j, k]
                    for p in range(k):
                        entry -= system[p, k] * row[p]
                    row[k] = entry * system[k, k]
                    variance += row[k] * row[k]
                rest = max(1 - precision[at] * variance, 1e-12)
                shift = variance * (precision[at] * mean - natural_mean[at]) / rest
                outer, spread, core = mean + shift, variance / rest, family[0][at]
                cavity_mean[at], cavity_variance[at] = outer, spread
                if is_plain and lower[at] == upper[at]:
                    exact = _of_exact(lower[at] - outer, spread, core, family[1])
                    log_z[at], slope, curvature, work[j, 4] = exact
                else:
                    tilted = _tilt(lower[at], upper[at], outer, spread, core, family)
                    (log_z[at], slope, curvature), work[j, 4] = tilted, 1.0
                more = further = 0.0
                if sweeps and precision[at] > 0:
                    most = 1 / (spread + core)
                    curvature = min(max(curvature, FAINTEST * most), most)
                    left = max(1 - curvature * spread, core * most)
                    more = curvature / left - precision[at]
                    further = (slope + curvature * outer) / left - natural_mean[at]
                    doubt = variance if sweep else max(variance, FIRST_DOUBT / precision[at])
                    change += abs(further - more * mean) * math.sqrt(doubt) + abs(more) * doubt
                work[j, 0], work[j, 1], work[j, 2], work[j, 3] = more, further, rest, shift
            if sweep == sweeps or change <= tolerance:
                break
            if change >= before:
                step = max(step * BRAKE, SHORTEST_STEP)
            before = change
            for j in range(count):
                precision[start + j] += step * work[j, 0]
                natural_mean[start + j] += step * work[j, 1]

        later[:], score, weight = 0, 0.0, 0.0
        for j in range(count - 1, -1, -1):
            at = start + j
            mean, explained = centre[at], 0.0
            for k in range(rank):
                mean += phi[j, k] * scores[k]
                later[k] += precision[at] * phi[j, k]
                entry = later[k]
                for p in range(k):
                    entry -= system[p, k] * row[p]
                row[k] = entry * system[k, k]
                explained += row[k] * row[k]
            score += natural_mean[at] - precision[at] * mean
            weight += precision[at]
            step_z[at] = score / math.sqrt(max(weight - explained, 1e-9 * weight + 1e-300))

        total, squares, inverse_root = 0.0, 0.0, 1.0
        for k in range(rank):
            squares += scores[k] * scores[k]
            inverse_root *= system[k, k]
        rests = 1.0  # a product, which saves logarithms
        for j in range(count):
            at = start + j
            log_z[at] += math.log(work[j, 4]) / 2
            if precision[at] > 0:
                total += log_z[at] + work[j, 3] ** 2 / max(cavity_variance[at], 1e-300) / 2
                rests *= work[j, 2]
            if rests < 1e-200 or j == count - 1:
                total, rests = total - math.log(rests) / 2, 1.0
        evidence[i], score_squares[i] = total + math.log(inverse_root) - squares / 2, squares
