"""A subject's solve: sweeps of the smoother, each followed by new sites and weights.

`LANES` subjects of like length are swept together, the longest first. Rows past a subject's last
have no weight, and it leaves its lane to the next as soon as it has settled, so none depends on
those beside it.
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
    SURPRISE,
    fill,
    pad,
    run_filter,
    run_smoother,
    score_squares,
)
from .lanes import if_less, load, splat, store, zeros
from .search import jump_prior, noise_square, prioritise, screen, search, wrong_odds
from .tilted import tilt

_SETTLED, _MOST, _LAST_SEARCH, _PATIENCE, _LEAST_TRIED, _, _BRAKE, _SHORTEST, _FAINTEST = c.SWEEPS
# The rows of `lanes` after those of `subjects`: whether a lane's weights move in this sweep, how
# much its weights and its sites changed, the sites' step, and the greatest z²; then its
# subject, that one's visits, the sweeps that it has had, and its stage.
_MOVES, _CHANGE, _SITE_CHANGE, _SITE_STEP = range(c.SUBJECT_ROWS, c.SUBJECT_ROWS + 4)
_WORST, _SUBJECT, _COUNT, _SWEEP, _STAGE = range(_SITE_STEP + 1, _SITE_STEP + 6)
_DONE, _WEIGHING, _SEARCHING = range(3)
_OF_SITES = 90  # their errors all have one sign, and so would add up in a variance's gradient
# All changes of the sites below this are alike, or last digits would set the brake.
_ROUNDING = 1e-16
_OF_NOISE = c.NOISE, c.NOISE_FACTOR, c.SLOPE, c.CURVATURE  # the columns of a shock
_OF_STEP = c.STEP, c.STEP_FACTOR, c.STEP_SLOPE, c.STEP_CURVATURE


@inline
def _exact_likelihoods(work: Array, scale: Any) -> None:
    for j in range(len(work)):
        noise = load(work, (j, c.NOISE)) * load(work, (j, c.NOISE_FACTOR)) * scale
        curvature = splat(1.0) / (load(work, (j, c.VARIANCE)) + noise + load(work, (j, c.EXTRA)))
        store(work, (j, c.CURVATURE), curvature)
        store(work, (j, c.SLOPE), (load(work, (j, c.VALUE)) - load(work, (j, c.MEAN))) * curvature)


@inline
def _move_sites(work: Array, lanes: Array, lane: int, count: int, family: Any) -> None:
    """A step of expectation propagation for the visits that are not exact. Their change is zero
    only if there are none."""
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
    change = max(change * _OF_SITES, _ROUNDING) * has_sites
    if change > lanes[_SITE_CHANGE, lane] > 0:
        lanes[_SITE_STEP, lane] = max(step * _BRAKE, _SHORTEST)
    lanes[_SITE_CHANGE, lane] = change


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
    ratio = one  # of the old scale to the new
    if tails[2] > 0:
        squares = freedom = zero
        for j in range(len(work)):
            square, shown = _shock(work, j, _OF_NOISE, scale)
            squares += if_less(zero, load(work, (j, c.KEPT)), square, zero)
            freedom += load(work, (j, c.KEPT)) * shown
            square, shown = _shock(work, j, _OF_STEP, scale)
            squares += square
            freedom += shown
        tail = splat(tails[2])
        wanted = (one + tail * scale * squares) / (one + tail * freedom)
        ratio = scale / wanted
        store(lanes, (c.SCALE,), if_less(zero, moves, wanted, scale))
    change = zero
    for kind in range(2):
        columns, tail = _OF_STEP if kind else _OF_NOISE, splat(tails[kind])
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
def _times(logarithm: tuple[float, float], factor: float) -> tuple[float, float]:
    """A sum of logarithms is kept as a sum and a product, which spares taking most of them."""
    taken, product = logarithm
    if 1e-30 < product < 1e30:
        return taken, product * factor
    return taken + math.log(product), factor


@inline
def _logarithm(logarithm: tuple[float, float]) -> float:
    return logarithm[0] + math.log(logarithm[1])


@inline
def _add_weights(work: Array, lanes: Array, lane: int, count: int, kind: int, tail: float) -> None:
    """Laplace's method in the weights of the noise, or of the steps if `kind` is 1.
    `shock_width_slope` in `predict/posterior.py` says how."""
    unit, of_factor, _, curvature = _OF_STEP if kind else _OF_NOISE
    factors = mores = 0.0, 1.0
    inverses = resolved = slope = 0.0
    for j in range(kind, count):
        if kind or work[j, c.KEPT, lane] > 0:
            factor = work[j, of_factor, lane]
            shown = work[j, unit, lane] * factor * lanes[c.SCALE, lane] * work[j, curvature, lane]
            faint = (1 - shown) * (1 - shown)
            unseen = 4 * tail * tail * shown * faint * faint * faint
            freedom = shown * shown + unseen
            more = 1 + tail * freedom
            less = 1 / more
            factors, mores = _times(factors, factor), _times(mores, more)
            inverses += 1 / factor - 1
            resolved += 1 - less
            slope += (freedom + 2 * unseen) * (3 + tail * less) * less
    cost = (_logarithm(factors) + inverses) / (2 * tail)
    lanes[c.COSTS, lane] += cost
    lanes[c.WIDTHS, lane] += _logarithm(mores) / 2 + tail * resolved / 6
    lanes[c.TAIL_SLOPE + kind, lane] = cost / tail - (slope + resolved) / 6


@inline
def _finish(work: Array, lanes: Array, lane: int, count: int, tails: Array, family: Any) -> None:
    """Add the visits' parts to the lane's evidence and sums."""
    is_plain, scale = not family[0] and math.isnan(family[1]), lanes[c.SCALE, lane]
    evidence, weights = 0.0, (0.0, 1.0)
    for j in range(count):
        is_exact = is_plain and work[j, c.LOWER, lane] == work[j, c.UPPER, lane]
        if work[j, c.KEPT, lane] > 0:
            weight = work[j, INNOVATION, lane]
            evidence -= c.LOG_ROOT_2PI
            if not is_exact:
                weight /= work[j, SITE_WEIGHT, lane]
                evidence += work[j, SITE_TERM, lane]
            weights = _times(weights, weight)
        elif work[j, c.IF_WRONG, lane] < math.inf:
            evidence += work[j, c.IF_WRONG, lane]
        if work[j, c.JUMP, lane] > 0:
            evidence += jump_prior(work, j, lane, work[j, c.JUMP, lane])
        odds = -math.inf
        is_far = work[j, SURPRISE, lane] > _LEAST_TRIED
        if is_far and noise_square(work, j, lane, scale) > _LEAST_TRIED:
            odds = wrong_odds(work, j, lane, scale, tails[0], is_exact)
        work[j, c.ODDS, lane] = odds
    lanes[c.EVIDENCE, lane] += evidence + _logarithm(weights) / 2
    for kind in range(2):
        if tails[kind] > 0:
            _add_weights(work, lanes, lane, count, kind, tails[kind])


@inline
def _advance(
    work: Array, lanes: Array, lane: int, count: int, sweep: int, how: Any, tails: Array
) -> bool:
    """Decide what a lane does after a sweep. Returns whether it has settled."""
    mode, family = how
    is_plain = not family[0] and math.isnan(family[1])
    has_sites = lanes[_SITE_CHANGE, lane] > 0
    scale, tolerance = lanes[c.SCALE, lane], _SETTLED * _SETTLED * count
    change = lanes[_SITE_CHANGE, lane] + lanes[_CHANGE, lane]
    lanes[_MOVES, lane] = 0
    if has_sites and sweep == 0:  # the first sites are only guesses
        return False
    if mode == c.HELD:
        return lanes[_SITE_CHANGE, lane] <= tolerance
    if lanes[c.FIRST_SCORES, lane] < 0:
        lanes[c.FIRST_SCORES, lane] = lanes[c.SCORE_SQUARES, lane]
        lanes[c.FIRST_WORST, lane] = lanes[_WORST, lane]
        if mode == c.WEIGHTS_FIRST and lanes[_WORST, lane] > _LEAST_TRIED:
            lanes[c.FIRST_PRIORITY, lane] = prioritise(work, lane, count, scale, 1, tails, is_plain)
    if mode == c.SEARCH_FIRST or sweep >= _PATIENCE or change <= tolerance:
        lanes[_STAGE, lane] = _SEARCHING
    is_searching = lanes[_STAGE, lane] == _SEARCHING and sweep <= _LAST_SEARCH
    if is_searching and search(work, lane, count, scale, lanes[c.ROOM, lane], tails, is_plain):
        return False
    lanes[_MOVES, lane] = 1
    if lanes[c.ODDNESS, lane] > 1:
        wanted = (c.ODD_FREEDOM + lanes[c.SCORE_SQUARES, lane]) / (c.ODD_FREEDOM + 1)
        wanted = min(max(wanted, 2.0), c.MOST_ODD)
        if abs(math.log(wanted / lanes[c.ODDNESS, lane])) > _SETTLED:
            lanes[c.ODDNESS, lane] = wanted
            return False
    return change <= tolerance


@inline
def _take_up(work: Array, lanes: Array, lane: int, given: Any, i: int, has_tails: bool) -> None:
    """Put a subject in the place of a lane's last, which had at least as many visits."""
    visits, subjects, phi, offsets = given
    count = offsets[i + 1] - offsets[i]
    fill(work, lane, visits, phi, offsets[i], count)
    for j in range(count, int(lanes[_COUNT, lane])):
        for column in range(work.shape[1]):
            work[j, column, lane] = column == c.EXTRA
    for row in range(len(lanes)):
        lanes[row, lane] = subjects[row, i] if row < c.EVIDENCE else 0.0
    lanes[_SUBJECT, lane], lanes[_COUNT, lane], lanes[_STAGE, lane] = i, count, _WEIGHING
    lanes[_SITE_STEP, lane], lanes[c.FIRST_SCORES, lane] = 1, -1
    lanes[_CHANGE, lane] = math.inf if has_tails else 0.0


@inline
def _write_out(work: Array, lanes: Array, lane: int, given: Any) -> None:
    visits, subjects, _, offsets = given
    i = int(lanes[_SUBJECT, lane])
    for j in range(offsets[i + 1] - offsets[i]):
        for row in range(c.VALUE, c.VISIT_ROWS):
            visits[row, np.uint64(offsets[i] + j)] = work[j, row, lane]
    for row in range(c.SUBJECT_ROWS):
        subjects[row, i] = lanes[row, lane]
    lanes[_STAGE, lane], lanes[_MOVES, lane] = _DONE, 0


@inline
def _sweep(work: Array, lanes: Array, system: Array, state: Array, family: Any) -> None:
    """The filter and the smoother, and then new sites."""
    scale, oddness = load(lanes, (c.SCALE,)), load(lanes, (c.ODDNESS,))
    run_filter(work, system, state, scale, oddness)
    squares, freedom = run_smoother(work, system, state)
    scores = score_squares(system, state[0])
    store(lanes, (c.SCORE_SQUARES,), scores)
    store(lanes, (c.SCORE_FREEDOM,), freedom)
    store(lanes, (c.EVIDENCE,), splat(-0.5) * (squares + scores / oddness))
    _exact_likelihoods(work, scale)
    for lane in range(LANES):
        may_have_sites = lanes[_SWEEP, lane] == 0 or lanes[_SITE_CHANGE, lane] > 0
        if lanes[_STAGE, lane] != _DONE and may_have_sites:
            _move_sites(work, lanes, lane, int(lanes[_COUNT, lane]), family)
    store(lanes, (_WORST,), screen(work, scale))


@kernel
def solve(
    visits: Array, subjects: Array, phi: Array, offsets: Array, order: Array, tails: Array, how: Any
) -> None:
    """Fill in `visits` and `subjects` for the subjects in `order`, which go from the most visits
    to the fewest. `tails` are 1/ν of the noise, the steps and the scale, and `how` has the mode and
    the family."""
    given, rank, taken = (visits, subjects, phi, offsets), phi.shape[1], 0
    room = zeros((offsets[order[0] + 1] - offsets[order[0]], PHI + 2 * rank + 1, LANES))
    system, state = zeros((rank, rank + 1, LANES)), zeros((2, rank + 1, LANES))
    lanes, has_tails = zeros((_STAGE + 1, LANES)), how[0] != c.HELD and tails.max() > 0
    pad(room, 0)
    lanes[c.SCALE], lanes[c.ODDNESS] = 1, 1
    while True:
        longest = -1
        for lane in range(LANES):
            if lanes[_STAGE, lane] == _DONE and taken < len(order):
                _take_up(room, lanes, lane, given, order[taken], has_tails)
                taken += 1
            if lanes[_STAGE, lane] != _DONE:
                longest = max(longest, int(lanes[_COUNT, lane]))
        if longest < 0:
            return
        work = room[:longest]
        _sweep(work, lanes, system, state, how[1])
        for lane in range(LANES):
            if lanes[_STAGE, lane] == _DONE:
                continue
            count, sweep = int(lanes[_COUNT, lane]), int(lanes[_SWEEP, lane])
            root = math.sqrt(lanes[c.ODDNESS, lane])
            lanes[_SWEEP, lane] += 1
            if _advance(work, lanes, lane, count, sweep, how, tails) or sweep == _MOST - 1:
                pivots = 0.0, 1.0
                for k in range(rank):
                    pivots = _times(pivots, system[k, k, lane] / root)
                lanes[c.EVIDENCE, lane] += _logarithm(pivots)
                _finish(work, lanes, lane, count, tails, how[1])
                _write_out(work, lanes, lane, given)
        if has_tails:
            _move_weights(work, lanes, tails)
