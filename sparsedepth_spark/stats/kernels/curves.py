"""A subject's curve at wanted times, given its weighted visits, under `LANES` fits at a time.

The filter of `kalman.py` runs over the visits and the wanted times together. What the smoother
needs of the visits between two wanted times is summed on the way, so memory does not grow with the
visits. There is no fast-math, and sums run in a written order, so equal subjects get equal bits.

`visits` has the offsets, the first splines and their values, the times, the values, the weights,
the factors of the steps with the jumps' variances, and each subject's factor after its last visit.
`wanted` has each subject's start and stop in its own first splines, their values and their times.
`fits` has the columns of [L μ] (chunks, K + 1, M), σ², and the serial part's variance and reach.
"""

import math
from typing import Any

import numpy as np

from .. import Array
from ..compiled import LANES
from ..jit import inline, kernel
from .lanes import add_products, clear, factorise, greater, load, splat, store, total, whiten, zeros

# The columns of `work`, for each wanted time. The covariance of the curve with the state; how the
# state there carries to the next wanted time; and the information of the visits in between.
_OF_SERIAL, _OF_LEVEL, _CARRY, _INFORMATION = 0, 1, 2, 6
# What is found: the mean, the variance given the scores, that part's covariance with the next time,
# and the whole variance. Then come the filtered state, which becomes the whitened loadings, and the
# pulls of those visits on each part of the state.
MEAN, OWN, LAGGED, VARIANCE, LOADINGS = range(9, 14)


@inline
def _spline(splines: Array, at: int, first: int, columns: Array, k: int) -> Any:
    value = splat(splines[at, 0]) * load(columns, (k, first))
    for a in range(1, 4):
        value += splat(splines[at, a]) * load(columns, (k, first + a))
    return value


@inline
def _open(slot: Array) -> None:
    clear(slot)
    store(slot, (_CARRY,), splat(1.0))
    store(slot, (_CARRY + 3,), splat(1.0))


@inline
def _update(slot: Array, state: Array, row: Array, weight: Any, gains: Any) -> None:
    """Take a visit's innovations into the state, and into the sums of the wanted time before it."""
    width = len(row)
    from_serial = load(slot, (_CARRY,)) + load(slot, (_CARRY + 2,))
    from_level = load(slot, (_CARRY + 1,)) + load(slot, (_CARRY + 3,))
    for k in range(width):
        pull = load(row, (k,)) * weight
        for part in range(2):
            store(state, (part, k), load(state, (part, k)) + gains[part] * pull)
            at = LOADINGS + (1 + part) * width + k
            store(slot, (at,), load(slot, (at,)) + (from_level if part else from_serial) * pull)
    terms = from_serial * from_serial, from_serial * from_level, from_level * from_level
    for entry in range(3):
        at = _INFORMATION + entry
        store(slot, (at,), load(slot, (at,)) + terms[entry] * weight)
    for part in range(2):
        at = _CARRY + 2 * part
        store(slot, (at,), load(slot, (at,)) - gains[part] * weight * from_serial)
        store(slot, (at + 1,), load(slot, (at + 1,)) - gains[part] * weight * from_level)


@inline
def _filter(visits: Any, wanted: Any, fits: Any, i: int, chunk: int, room: Any) -> None:
    offsets, first, splines, times, values, weights, shocks, later = visits
    work, system, state, row = room
    columns, precision = fits[0][chunk], splat(1.0) / load(fits[1], (chunk,))
    variance, reach, rank = fits[2], fits[3], len(system)
    at, stop, goal, count = offsets[i], offsets[i + 1], wanted[0][i], wanted[1][i] - wanted[0][i]
    clear(state[0])
    clear(state[1])
    _open(work[count])  # takes the visits before the first wanted time
    slot, passed, now = count, 0, -math.inf
    of_serial = of_both = of_level = splat(0.0)
    while at < stop or passed < count:
        is_visit = at < stop and (passed == count or times[at] <= wanted[4][goal + passed])
        time = times[at] if is_visit else wanted[4][goal + passed]
        lost = -math.expm1((now - time) / reach) if variance > 0 else 0.0
        decay = splat(1 - lost)
        step = variance * lost * (2 - lost) * (shocks[at, 0] if at < stop else later[i])
        of_serial = decay * decay * of_serial + splat(step)
        of_both = decay * of_both
        if at < stop and shocks[at, 1] > 0:  # a jump is anywhere in its gap
            of_level += splat(shocks[at, 1] * (time - now) / (times[at] - times[at - 1]))
        for k in range(rank + 1):
            store(state, (0, k), decay * load(state, (0, k)))
        store(work, (slot, _CARRY), decay * load(work, (slot, _CARRY)))
        store(work, (slot, _CARRY + 1), decay * load(work, (slot, _CARRY + 1)))
        with_serial, with_level, now = of_serial + of_both, of_both + of_level, time
        if not is_visit:
            slot, passed = passed, passed + 1
            _open(work[slot])
            store(work, (slot, _OF_SERIAL), with_serial)
            store(work, (slot, _OF_LEVEL), with_level)
            for k in range(rank + 1):
                store(work, (slot, LOADINGS + k), load(state, (0, k)) + load(state, (1, k)))
            continue
        for k in range(rank + 1):  # the last column is the mean curve less the value
            column = _spline(splines, at, first[at], columns, k)
            column -= splat(values[at] if k == rank else 0.0)
            store(row, (k,), column - load(state, (0, k)) - load(state, (1, k)))
        weight = precision * splat(weights[at])
        weight = weight / (splat(1.0) + weight * (with_serial + with_level))
        add_products(system, row, weight)
        _update(work[slot], state, row, weight, (with_serial, with_level))
        of_serial -= with_serial * with_serial * weight
        of_both -= with_serial * with_level * weight
        of_level -= with_level * with_level * weight
        at += 1


@inline
def _smooth(visits: Any, wanted: Any, fits: Any, i: int, chunk: int, room: Any) -> None:
    """Leaves the curve's distribution at each wanted time in `work`."""
    work, system, state, _ = room
    for k in range(len(system)):
        clear(system[k])
    _filter(visits, wanted, fits, i, chunk, room)
    factorise(system, splat(1.0))
    clear(state[0])
    clear(state[1])
    width, goal, one = len(system) + 1, wanted[0][i], splat(1.0)
    of_serial = of_both = of_level = next_serial = next_level = splat(0.0)
    for q in range(wanted[1][i] - goal - 1, -1, -1):
        slot = work[q]
        a, b = load(slot, (_CARRY,)), load(slot, (_CARRY + 1,))
        c, d = load(slot, (_CARRY + 2,)), load(slot, (_CARRY + 3,))
        with_serial, with_level = load(slot, (_OF_SERIAL,)), load(slot, (_OF_LEVEL,))
        lagged = (a * with_serial + b * with_level) * next_serial
        store(slot, (LAGGED,), lagged + (c * with_serial + d * with_level) * next_level)
        upper, lower = of_serial * a + of_both * c, of_both * a + of_level * c
        last = b * (of_serial * b + of_both * d) + d * (of_both * b + of_level * d)
        of_serial = load(slot, (_INFORMATION,)) + a * upper + c * lower
        of_both = load(slot, (_INFORMATION + 1,)) + b * upper + d * lower
        of_level = load(slot, (_INFORMATION + 2,)) + last
        next_serial = one - of_serial * with_serial - of_both * with_level
        next_level = one - of_both * with_serial - of_level * with_level
        own = greater(with_serial * next_serial + with_level * next_level, splat(0.0))
        for k in range(width):
            serial, level = load(state, (0, k)), load(state, (1, k))
            pull = load(slot, (LOADINGS + width + k,)) + a * serial + c * level
            level = load(slot, (LOADINGS + 2 * width + k,)) + b * serial + d * level
            store(state, (0, k), pull)
            store(state, (1, k), level)
            column = _spline(wanted[3], goal + q, wanted[2][goal + q], fits[0][chunk], k)
            column -= load(slot, (LOADINGS + k,)) + with_serial * pull + with_level * level
            store(slot, (LOADINGS + k,), column)
        squares, explained = whiten(system, slot[LOADINGS:])
        store(slot, (MEAN,), load(slot, (LOADINGS + width - 1,)) - explained)
        store(slot, (OWN,), own)
        store(slot, (VARIANCE,), own + squares)


@inline
def _wandering(
    visits: Any, wanted: Any, fits: Any, real: Array, i: int, room: Any, out: Any
) -> None:
    sums, centres, estimate, variance = out
    work, count, share = room[0], len(estimate), 1 / real.sum()
    for chunk in range(len(real)):
        _smooth(visits, wanted, fits, i, chunk, room)
        for q in range(count):
            if chunk == 0:  # sums are about one fit's mean, so that no digits cancel
                centres[q] = work[q, MEAN, 0]
                clear(sums[q])
            gap, counts = load(work, (q, MEAN)) - splat(centres[q]), load(real, (chunk,))
            store(sums, (q, 0), load(sums, (q, 0)) + counts * gap)
            spread = gap * gap + load(work, (q, VARIANCE))
            store(sums, (q, 1), load(sums, (q, 1)) + counts * spread)
    for q in range(count):
        gap = total(load(sums, (q, 0))) * share
        estimate[q] = centres[q] + gap
        variance[q] = max(total(load(sums, (q, 1))) * share - gap * gap, 0.0)


@inline
def _steady(visits: Any, wanted: Any, fits: Any, real: Array, i: int, room: Any, out: Any) -> None:
    """With no serial part and no jump the curve is a spline. Its coefficients and the band of their
    covariance are then averaged over the fits, and each wanted time is visited once."""
    offsets, first, splines, _, values, weights = visits[:6]
    roots, sums, band, centres, estimate, variance = out
    system, row = room[1], room[3]
    rank, size, share = len(system), len(roots), 1 / real.sum()
    for chunk in range(len(real)):
        columns, precision = fits[0][chunk], splat(1.0) / load(fits[1], (chunk,))
        for k in range(rank):
            clear(system[k])
        for at in range(offsets[i], offsets[i + 1]):
            for k in range(rank + 1):
                store(row, (k,), _spline(splines, at, first[at], columns, k))
            store(row, (rank,), splat(values[at]) - load(row, (rank,)))
            add_products(system, row, precision * splat(weights[at]))
        factorise(system, splat(1.0))
        counts = load(real, (chunk,))
        for m in range(size):
            for k in range(rank):
                store(roots, (m, k), load(columns, (k, m)))
            store(roots, (m, rank), load(columns, (rank, m)) + whiten(system, roots[m])[1])
            if chunk == 0:
                centres[m] = roots[m, rank, 0]
                clear(sums[m])
            gap = load(roots, (m, rank)) - splat(centres[m])
            store(roots, (m, rank), gap)
            store(sums, (m, 4), load(sums, (m, 4)) + counts * gap)
            for back in range(min(m + 1, 4)):
                entry = splat(0.0)
                for k in range(rank + 1):
                    entry += load(roots, (m, k)) * load(roots, (m - back, k))
                store(sums, (m, back), load(sums, (m, back)) + counts * entry)
    for m in range(size):
        band[m, 4] = total(load(sums, (m, 4))) * share
        for back in range(min(m + 1, 4)):
            band[m, back] = total(load(sums, (m, back))) * share - band[m, 4] * band[m - back, 4]
        centres[m] += band[m, 4]
    for q in range(len(estimate)):
        row = np.uint64(wanted[0][i] + q)
        start, mean, spread = np.uint64(wanted[2][row]), 0.0, 0.0
        for a in range(4):
            spline = start + np.uint64(a)
            others = 0.0
            for back in range(1, a + 1):
                others += wanted[3][row, a - back] * band[spline, back]
            mean += wanted[3][row, a] * centres[spline]
            spread += wanted[3][row, a] * (wanted[3][row, a] * band[spline, 0] + 2 * others)
        estimate[q], variance[q] = mean, max(spread, 0.0)


@kernel
def combine(
    visits: Any, wanted: Any, fits: Any, real: Array, estimate: Array, variance: Array
) -> None:
    """Fill in the mean and the variance at each subject's wanted times, one subject after another,
    by iterated expectation and variance over the fits that are `real` (chunks, LANES)."""
    width, size, most = fits[0].shape[1], fits[0].shape[2], np.max(wanted[1] - wanted[0])
    work, system = zeros((most + 1, LOADINGS + 3 * width, LANES)), zeros((width - 1, width, LANES))
    room = work, system, zeros((2, width, LANES)), zeros((width, LANES))
    sums, centres = zeros((max(most, size), 5, LANES)), np.empty(max(most, size))
    roots, band = zeros((size, width, LANES)), np.empty((size, 5))
    offsets, shocks, stop = visits[0], visits[6], 0
    for i in range(len(offsets) - 1):
        start, stop = stop, stop + wanted[1][i] - wanted[0][i]
        wanders = fits[2] > 0
        for at in range(offsets[i], offsets[i + 1]):
            wanders |= shocks[at, 1] > 0
        found = estimate[start:stop], variance[start:stop]
        if wanders:
            _wandering(visits, wanted, fits, real, i, room, (sums, centres, *found))
        else:
            _steady(visits, wanted, fits, real, i, room, (roots, sums, band, centres, *found))


@kernel
def describe(visits: Any, wanted: Any, fits: Any, out: Array) -> None:
    """Fill in (fits, n, wanted times, 4 + K) with the columns of `work` from `MEAN` on. Every
    subject has as many wanted times."""
    width, count = fits[0].shape[1], out.shape[2]
    work, system = zeros((count + 1, LOADINGS + 3 * width, LANES)), zeros((width - 1, width, LANES))
    room = work, system, zeros((2, width, LANES)), zeros((width, LANES))
    for i in range(out.shape[1]):
        for chunk in range(len(fits[0])):
            _smooth(visits, wanted, fits, i, chunk, room)
            for lane in range(min(LANES, len(out) - chunk * LANES)):
                for q in range(count):
                    for column in range(out.shape[3]):
                        out[chunk * LANES + lane, i, q, column] = work[q, MEAN + column, lane]
