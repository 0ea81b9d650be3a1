"""A subject's solve: sweeps of the smoother, each followed by new sites and weights.

`LANES` subjects of like length are swept together. Rows past a subject's last have no weight, and
a subject is written out as soon as it has settled, so none depends on those beside it.
`predict/posterior.py` has the model, and `constants.py` the layout of the arrays.
"""

import math
from typing import Any

import numpy as np

from .. import Array
from ..compiled import LANES
from ..jit import inline, kernel
from . import constants as c
from .kalman import (
    INNOVATION,
    LOG_Z,
    PHI,
    SITE_TERM,
    SITE_WEIGHT,
    fill,
    pad,
    run_filter,
    run_smoother,
    score_squares,
)
from .lanes import if_less, load, splat, store, zeros
from .search import factor_cost, jump_prior, jump_square, noise_square, search, wrong_odds
from .tilted import tilt

_SETTLED, _MOST, _LAST_SEARCH, _PATIENCE, _LEAST_TRIED, _, _BRAKE, _SHORTEST, _FAINTEST = c.SWEEPS
# The rows of `lanes` after those of `subjects`: whether a lane's weights move in this sweep, how
# much its weights and its sites changed, the sites' step, and the lane's stage.
_MOVES, _CHANGE, _SITE_CHANGE, _SITE_STEP, _STAGE = range(c.SUBJECT_ROWS, c.SUBJECT_ROWS + 5)
_DONE, _WEIGHING, _SEARCHING = range(3)
_OF_SITES = 90  # their errors all have one sign, and so would add up in a variance's gradient
# All changes of the sites below this are alike, or last digits would set the brake.
_ROUNDING = 1e-16


@inline
def _exact_likelihoods(work: Array, scale: Any) -> None:
    for j in range(len(work)):
        noise = load(work, (j, c.NOISE)) * load(work, (j, c.NOISE_FACTOR)) * scale
        curvature = splat(1.0) / (load(work, (j, c.VARIANCE)) + noise + load(work, (j, c.EXTRA)))
        store(work, (j, c.CURVATURE), curvature)
        store(work, (j, c.SLOPE), (load(work, (j, c.VALUE)) - load(work, (j, c.MEAN))) * curvature)


@inline
def _move_sites(work: Array, lanes: Array, lane: int, count: int, family: Any) -> bool:
    """A step of expectation propagation for the visits that are not exact, if there are any."""
    is_plain, step = not family[0] and math.isnan(family[1]), lanes[_SITE_STEP, lane]
    change, has_sites = 0.0, False
    for j in range(count):
        lower, upper = work[j, c.LOWER, lane], work[j, c.UPPER, lane]
        if is_plain and lower == upper:
            continue
        has_sites = True
        mean, variance = work[j, c.MEAN, lane], work[j, c.VARIANCE, lane]
        noise = work[j, c.NOISE, lane] * work[j, c.NOISE_FACTOR, lane] * lanes[c.SCALE, lane]
        log_z, slope, curvature = tilt(lower, upper, mean, variance, noise, family)
        as_site, pull = work[j, c.CURVATURE, lane], work[j, c.SLOPE, lane]
        work[j, LOG_Z, lane] = log_z
        work[j, SITE_TERM, lane] = log_z + c.LOG_ROOT_2PI + pull * pull / as_site / 2

        narrowest = noise / 4  # an amount tells of the curve by the hurdle too
        curvature = min(max(curvature, _FAINTEST / (variance + noise)), 1 / (variance + narrowest))
        work[j, c.SLOPE, lane], work[j, c.CURVATURE, lane] = slope, curvature
        precision = 1 / (noise + work[j, c.EXTRA, lane])
        natural = precision * work[j, c.VALUE, lane]
        wanted = 1 / max(1 / curvature - variance, narrowest)
        more, further = wanted - precision, wanted * (mean + slope / curvature) - natural
        work[j, c.VALUE, lane] = (natural + step * further) / (precision + step * more)
        work[j, c.EXTRA, lane] = 1 / (precision + step * more) - noise
        work[j, SITE_WEIGHT, lane] = as_site
        doubt = variance / (1 + precision * variance)
        moved = further - more * (mean + variance * slope)
        change += work[j, c.KEPT, lane] * doubt * (moved * moved + more * more * doubt)
    change = max(change * _OF_SITES, _ROUNDING)
    if change > lanes[_SITE_CHANGE, lane] > 0:
        lanes[_SITE_STEP, lane] = max(step * _BRAKE, _SHORTEST)
    lanes[_SITE_CHANGE, lane] = change
    return has_sites


@inline
def _shock(work: Array, j: int, columns: Any, scale: Any) -> tuple[Any, Any]:
    """A shock's squared estimate over its variance, and its degrees of freedom."""
    unit, factor, slope, curvature = columns
    variance = load(work, (j, unit)) * load(work, (j, factor)) * scale
    pull = load(work, (j, slope))
    return variance * pull * pull, variance * load(work, (j, curvature))


@inline
def _move_weights(work: Array, lanes: Array, tails: Array) -> None:
    """The fixed-point update of the subject's scale, and then of each shock's factor: a variance
    becomes (ν + shock²) / (ν + its degrees of freedom). Together they would oscillate. The
    first step is where the serial part starts, and is as Gaussian as the scores."""
    zero, one = splat(0.0), splat(1.0)
    scale, moves = load(lanes, (c.SCALE,)), load(lanes, (_MOVES,))
    of_noise = c.NOISE, c.NOISE_FACTOR, c.SLOPE, c.CURVATURE
    of_step = c.STEP, c.STEP_FACTOR, c.STEP_SLOPE, c.STEP_CURVATURE
    ratio = one  # of the old scale to the new
    if tails[2] > 0:
        squares = freedom = zero
        for j in range(len(work)):
            square, shown = _shock(work, j, of_noise, scale)
            squares += if_less(zero, load(work, (j, c.KEPT)), square, zero)
            freedom += load(work, (j, c.KEPT)) * shown
            square, shown = _shock(work, j, of_step, scale)
            squares += square
            freedom += shown
        tail = splat(tails[2])
        wanted = (one + tail * scale * squares) / (one + tail * freedom)
        ratio = scale / wanted
        store(lanes, (c.SCALE,), if_less(zero, moves, wanted, scale))
    change = zero
    for kind in range(2):
        columns, tail = of_step if kind else of_noise, splat(tails[kind])
        for j in range(kind, len(work) if tails[kind] > 0 else 0):
            square, shown = _shock(work, j, columns, scale)
            factor = load(work, (j, columns[1]))
            wanted = (one + tail * factor * square * ratio) / (one + tail * shown)
            moved = (wanted - factor) / wanted
            change += if_less(zero, load(work, (j, c.KEPT)), shown * moved * moved, zero)
            store(work, (j, columns[1]), if_less(zero, moves, wanted, factor))
    change += (ratio - one) * (ratio - one)
    store(lanes, (_CHANGE,), if_less(zero, moves, change, splat(math.inf)))


@inline
def _add_weight(
    lanes: Array, lane: int, row: int, tail: float, factor: float, shown: float
) -> None:
    """Laplace's method in one shock's weight; `shock_width` in `predict/posterior.py` says how."""
    cost, faint = factor_cost(factor) / (2 * tail), (1 - shown) * (1 - shown)
    unseen = 4 * tail * tail * shown * faint * faint * faint
    freedom = shown * shown + unseen
    more = 1 + tail * freedom
    lanes[c.COSTS, lane] += cost
    lanes[c.WIDTHS, lane] += math.log(more) / 2 + tail * (1 - 1 / more) / 6
    of_product = (1 + tail / more / 3) / more / 2
    lanes[row, lane] += cost / tail - (freedom + 2 * unseen) * of_product - (1 - 1 / more) / 6


@inline
def _finish(work: Array, lanes: Array, lane: int, count: int, tails: Array, family: Any) -> None:
    """Add the visits' parts to the lane's evidence and sums."""
    is_plain, scale = not family[0] and math.isnan(family[1]), lanes[c.SCALE, lane]
    evidence = 0.0
    for row in (c.COSTS, c.WIDTHS, c.TAIL_SLOPE, c.STEP_TAIL_SLOPE):
        lanes[row, lane] = 0
    for j in range(count):
        is_exact = is_plain and work[j, c.LOWER, lane] == work[j, c.UPPER, lane]
        if work[j, c.KEPT, lane] > 0:
            weight = work[j, INNOVATION, lane]
            evidence -= c.LOG_ROOT_2PI
            if not is_exact:
                weight /= work[j, SITE_WEIGHT, lane]
                evidence += work[j, SITE_TERM, lane]
            evidence += math.log(weight) / 2
            if tails[0] > 0:
                factor = work[j, c.NOISE_FACTOR, lane]
                shown = work[j, c.NOISE, lane] * factor * scale * work[j, c.CURVATURE, lane]
                _add_weight(lanes, lane, c.TAIL_SLOPE, tails[0], factor, shown)
        elif work[j, c.IF_WRONG, lane] < math.inf:
            evidence += work[j, c.IF_WRONG, lane]
        if tails[1] > 0 and j > 0:
            factor = work[j, c.STEP_FACTOR, lane]
            shown = work[j, c.STEP, lane] * factor * scale * work[j, c.STEP_CURVATURE, lane]
            _add_weight(lanes, lane, c.STEP_TAIL_SLOPE, tails[1], factor, shown)
        if work[j, c.JUMP, lane] > 0:
            evidence += jump_prior(work, j, lane, work[j, c.JUMP, lane])
        odds = -math.inf
        if noise_square(work, j, lane, scale) > _LEAST_TRIED:
            odds = wrong_odds(work, j, lane, scale, tails[0], is_exact)
        work[j, c.ODDS, lane] = odds
    lanes[c.EVIDENCE, lane] += evidence


@inline
def _advance(
    work: Array, lanes: Array, lane: int, count: int, sweep: int, how: Any, tails: Array
) -> bool:
    """Decide what a lane does after a sweep. Returns whether it has settled."""
    mode, family = how
    has_sites = _move_sites(work, lanes, lane, count, family)
    scale, tolerance = lanes[c.SCALE, lane], _SETTLED * _SETTLED * count
    change = lanes[_SITE_CHANGE, lane] + lanes[_CHANGE, lane]
    lanes[_MOVES, lane] = 0
    if has_sites and sweep == 0:  # the first sites are only guesses
        return False
    if mode == c.HELD:
        return lanes[_SITE_CHANGE, lane] <= tolerance
    if lanes[c.FIRST_SCORES, lane] < 0:
        lanes[c.FIRST_SCORES, lane] = lanes[c.SCORE_SQUARES, lane]
        for j in range(count):
            worst = max(noise_square(work, j, lane, scale), jump_square(work, j, lane))
            lanes[c.FIRST_WORST, lane] = max(lanes[c.FIRST_WORST, lane], worst)
    if mode == c.SEARCH_FIRST or sweep >= _PATIENCE or change <= tolerance:
        lanes[_STAGE, lane] = _SEARCHING
    if lanes[_STAGE, lane] == _SEARCHING and sweep <= _LAST_SEARCH:
        is_plain = not family[0] and math.isnan(family[1])
        if search(work, lane, count, scale, lanes[c.ROOM, lane], tails, is_plain):
            return False
    lanes[_MOVES, lane] = 1
    if lanes[c.ODDNESS, lane] > 1:
        wanted = (c.ODD_FREEDOM + lanes[c.SCORE_SQUARES, lane]) / (c.ODD_FREEDOM + 1)
        wanted = min(max(wanted, 2.0), c.MOST_ODD)
        if abs(math.log(wanted / lanes[c.ODDNESS, lane])) > _SETTLED:
            lanes[c.ODDNESS, lane] = wanted
            return False
    return change <= tolerance


@kernel
def solve(
    visits: Array, subjects: Array, phi: Array, offsets: Array, order: Array, tails: Array, how: Any
) -> None:
    """Fill in `visits` and `subjects` for the subjects in `order`, which go from the fewest visits
    to the most. `tails` are 1/ν of the noise, the steps and the scale, and `how` has the mode and
    the family."""
    rank = phi.shape[1]
    room = zeros((offsets[order[-1] + 1] - offsets[order[-1]], PHI + 2 * rank + 1, LANES))
    system, state = zeros((rank, rank + 1, LANES)), zeros((2, rank + 1, LANES))
    lanes, has_tails = zeros((_STAGE + 1, LANES)), how[0] != c.HELD and tails.max() > 0

    for begin in range(0, len(order), LANES):
        members = order[begin : begin + LANES]
        work = room[: offsets[members[-1] + 1] - offsets[members[-1]]]
        pad(work, offsets[members[0] + 1] - offsets[members[0]] if len(members) == LANES else 0)
        lanes[:] = 0
        lanes[c.SCALE], lanes[c.ODDNESS], lanes[_SITE_STEP], lanes[c.FIRST_SCORES] = 1, 1, 1, -1
        for lane, i in enumerate(members):
            fill(work, lane, visits, phi, offsets[i], offsets[i + 1] - offsets[i])
            for row in range(c.EVIDENCE):
                lanes[row, lane] = subjects[row, i]
            lanes[_STAGE, lane], lanes[_CHANGE, lane] = _WEIGHING, math.inf if has_tails else 0.0

        for sweep in range(_MOST):
            scale, oddness = load(lanes, (c.SCALE,)), load(lanes, (c.ODDNESS,))
            run_filter(work, system, state, scale, oddness)
            squares, freedom = run_smoother(work, system, state)
            scores = score_squares(system, state[0])
            store(lanes, (c.SCORE_SQUARES,), scores)
            store(lanes, (c.SCORE_FREEDOM,), freedom)
            store(lanes, (c.EVIDENCE,), splat(-0.5) * (squares + scores / oddness))
            _exact_likelihoods(work, scale)
            going = 0
            for lane, i in enumerate(members):
                if lanes[_STAGE, lane] == _DONE:
                    continue
                start, count = offsets[i], offsets[i + 1] - offsets[i]
                root = math.sqrt(lanes[c.ODDNESS, lane])
                is_settled = _advance(work, lanes, lane, count, sweep, how, tails)
                if not (is_settled or sweep == _MOST - 1):
                    going += 1
                    continue
                for k in range(rank):
                    lanes[c.EVIDENCE, lane] += math.log(system[k, k, lane] / root)
                _finish(work, lanes, lane, count, tails, how[1])
                for j in range(count):
                    for row in range(c.VALUE, c.VISIT_ROWS):
                        visits[row, np.uint64(start + j)] = work[j, row, lane]
                for row in range(c.SUBJECT_ROWS):
                    subjects[row, i] = lanes[row, lane]
                lanes[_STAGE, lane], lanes[_MOVES, lane] = _DONE, 0
            if not going:
                break
            if has_tails:
                _move_weights(work, lanes, tails)
