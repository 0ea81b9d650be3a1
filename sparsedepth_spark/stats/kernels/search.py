"""Which of a subject's visits are wrong values, and before which it jumped.

Each is a weight at its limit, which no small change reaches, so a shock is tried both ways. Only
the largest among its neighbours changes in a sweep, since one wild shock makes the others look so.
But for `screen`, these work on one lane of `work`, whose columns `kalman.py` describes.
"""

import math
from typing import Any

from .. import Array
from ..jit import inline
from . import constants as c
from .kalman import LOG_Z, PRIORITY, SURPRISE
from .lanes import greater, if_less, load, splat, store

_LEAST_TRIED, _NEIGHBOURS = c.SWEEPS.least_tried, c.SWEEPS.neighbours
_NEARLY = 0.25  # of the largest shock of all, which another must have to change in the same sweep


@inline
def factor_cost(factor: float) -> float:
    """Times -ν/2, this is the log prior of a Student t's factor of the variance."""
    return math.log(factor) + 1 / factor - 1


@inline
def _tail_gain(slope: float, curvature: float, unit: float, factor: float, tail: float) -> float:
    """The log prior of a shock's factor, and what the best factor would gain over that one."""
    if tail == 0 or unit == 0:
        return 0.0
    square, rest = (slope / curvature) ** 2, max(1 / curvature - unit * factor, 0.0)
    best = (1 + tail * square / unit) / (1 + tail)
    share = unit * best / (rest + unit * best)
    best = (1 + tail * share * share * square / unit) / (1 + tail * share)
    wider = 1 / (rest + unit * best)
    gain = (math.log(wider / curvature) + square * (curvature - wider)) / 2
    return max(gain - factor_cost(best) / (2 * tail), -factor_cost(factor) / (2 * tail))


@inline
def noise_square(work: Array, j: int, lane: int, scale: float) -> float:
    """The z² of a visit, if its own noise were of the usual size."""
    slope, curvature = work[j, c.SLOPE, lane], work[j, c.CURVATURE, lane]
    unit = work[j, c.NOISE, lane] * scale
    rest = max(1 / curvature - unit * work[j, c.NOISE_FACTOR, lane], 0.0)
    return (slope / curvature) ** 2 / (rest + unit)


@inline
def wrong_odds(work: Array, j: int, lane: int, scale: float, tail: float, is_exact: bool) -> float:
    slope, curvature = work[j, c.SLOPE, lane], work[j, c.CURVATURE, lane]
    log_z = work[j, LOG_Z, lane]
    if is_exact:
        log_z = (math.log(curvature) - slope * slope / curvature) / 2 - c.LOG_ROOT_2PI
    unit, factor = work[j, c.NOISE, lane] * scale, work[j, c.NOISE_FACTOR, lane]
    return work[j, c.IF_WRONG, lane] - log_z - _tail_gain(slope, curvature, unit, factor, tail)


@inline
def jump_square(work: Array, j: int, lane: int) -> float:
    """The z² of a lasting change before a visit; 0 where there can be none."""
    slope, curvature = work[j, c.JUMP_SLOPE, lane], work[j, c.JUMP_CURVATURE, lane]
    if work[j, c.IF_JUMP, lane] == -math.inf or curvature < 1e-12:
        return 0.0
    return slope * slope / curvature / max(1 - curvature * work[j, c.JUMP, lane], 1e-12)


@inline
def _jump_variance(work: Array, j: int, lane: int) -> float:
    size = work[j, c.JUMP_SLOPE, lane] / max(work[j, c.JUMP_CURVATURE, lane], 1e-12)
    return min(max((c.JUMP_FREEDOM + size * size) / (c.JUMP_FREEDOM + 1), 1.0), c.MOST_ODD)


@inline
def jump_prior(work: Array, j: int, lane: int, variance: float) -> float:
    return work[j, c.IF_JUMP, lane] - c.JUMP_FREEDOM / 2 * factor_cost(variance)


@inline
def _jump_odds(work: Array, j: int, lane: int, square: float, scale: float, tail: float) -> float:
    """A new jump must also beat the heavy tail of the serial part's step."""
    variance, now = _jump_variance(work, j, lane), work[j, c.JUMP, lane]
    rest = max(1 / max(work[j, c.JUMP_CURVATURE, lane], 1e-12) - now, 1e-300)
    odds = (square * variance / (rest + variance) - math.log1p(variance / rest)) / 2
    odds += jump_prior(work, j, lane, variance)
    slope, curvature = work[j, c.STEP_SLOPE, lane], work[j, c.STEP_CURVATURE, lane]
    if now == 0 and tail > 0 and curvature > 0:
        unit, factor = work[j, c.STEP, lane] * scale, work[j, c.STEP_FACTOR, lane]
        odds -= _tail_gain(slope, curvature, unit, factor, tail) + factor_cost(factor) / (2 * tail)
    return odds


@inline
def screen(work: Array, scale: Any) -> Any:
    """For all lanes at once, each visit's surprise: the greater of `noise_square` and
    `jump_square`, or infinity if it is wrong or has jumped. Returns the greatest square."""
    zero, one, tiny, worst = splat(0.0), splat(1.0), splat(1e-12), splat(0.0)
    for j in range(len(work)):
        slope, variance = load(work, (j, c.SLOPE)), one / load(work, (j, c.CURVATURE))
        unit, error = load(work, (j, c.NOISE)) * scale, slope * variance
        rest = greater(variance - unit * load(work, (j, c.NOISE_FACTOR)), zero)
        of_noise = if_less(zero, unit, error * error / (rest + unit), zero)
        slope, curvature = load(work, (j, c.JUMP_SLOPE)), load(work, (j, c.JUMP_CURVATURE))
        jump = load(work, (j, c.JUMP))
        of_jump = slope * slope / (curvature * greater(one - curvature * jump, tiny))
        of_jump = if_less(tiny, curvature, of_jump, zero)
        of_jump = if_less(splat(-math.inf), load(work, (j, c.IF_JUMP)), of_jump, zero)
        square = greater(of_noise, of_jump)
        worst = greater(worst, square)
        has_changed = jump + one - load(work, (j, c.KEPT))
        store(work, (j, SURPRISE), if_less(zero, has_changed, splat(math.inf), square))
    return worst


@inline
def prioritise(
    work: Array, lane: int, count: int, scale: float, room: float, tails: Array, is_plain: bool
) -> float:
    """After `screen`, each visit's priority: positive if its value would gain by changing sides,
    and negative if its jump would. Returns the largest size. `room` is for more wrong values."""
    top = 0.0
    for j in range(count):
        if not work[j, SURPRISE, lane] > _LEAST_TRIED:
            work[j, PRIORITY, lane] = 0
            continue
        priority, is_wrong = 0.0, work[j, c.KEPT, lane] == 0
        square = noise_square(work, j, lane, scale)
        if is_wrong or (square > _LEAST_TRIED and room >= 1):
            is_exact = is_plain and work[j, c.LOWER, lane] == work[j, c.UPPER, lane]
            odds = wrong_odds(work, j, lane, scale, tails[0], is_exact)
            if is_wrong and odds < 0:
                priority = -2 * odds
            elif odds > 0 and not is_wrong:
                priority = square
        square, has_jumped = jump_square(work, j, lane), work[j, c.JUMP, lane] > 0
        if has_jumped or square > max(_LEAST_TRIED, priority):
            odds = _jump_odds(work, j, lane, square, scale, tails[1])
            if odds > 0 and not has_jumped:
                priority = -square
            elif has_jumped and -2 * odds > priority:
                priority = 2 * odds
            elif has_jumped:
                work[j, c.JUMP, lane] = _jump_variance(work, j, lane)
        work[j, PRIORITY, lane] = priority
        top = max(top, abs(priority))
    return top


@inline
def search(
    work: Array, lane: int, count: int, scale: float, room: float, tails: Array, is_plain: bool
) -> bool:
    """Change the state of some visits, if any gains by it."""
    for j in range(count):
        room -= 1 - work[j, c.KEPT, lane]
    top = prioritise(work, lane, count, scale, room, tails, is_plain)
    for j in range(count if top > 0 else 0):
        priority = work[j, PRIORITY, lane]
        is_largest = abs(priority) >= _NEARLY * top
        for other in range(max(j - _NEIGHBOURS, 0), min(j + _NEIGHBOURS + 1, count) * is_largest):
            rival = abs(work[other, PRIORITY, lane])
            is_largest &= rival < abs(priority) or (rival == abs(priority) and other >= j)
        if is_largest and priority < 0:
            has_jumped = work[j, c.JUMP, lane] > 0
            work[j, c.JUMP, lane] = 0.0 if has_jumped else _jump_variance(work, j, lane)
        elif is_largest and (room >= 1 or work[j, c.KEPT, lane] == 0):
            room -= work[j, c.KEPT, lane]
            work[j, c.KEPT, lane] = 1 - work[j, c.KEPT, lane]
    return top > 0
