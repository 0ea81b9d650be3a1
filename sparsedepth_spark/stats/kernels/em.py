"""The hot loops of the likelihood fit. `likelihood.py` has the NumPy versions that define them."""

from typing import Any

import numpy as np

from .. import Array
from ..compiled import LANES
from ..jit import inline, kernel
from .lanes import load, splat, store, zeros

# Numba's disk cache notices changes to this file alone, so one to `lanes.py` must touch it too.
assert LANES == 8

_QUAD = 4 * LANES  # entries that are summed at a time


@inline
def _sweep(system: Array, place: Array, column: Array) -> Any:
    """Sweep out the scores, and return the determinant."""
    order, determinant = len(place), splat(1.0)
    for k in range(1, order):
        pivot = load(system, (place[k, k],)) + splat(1.0)
        determinant = determinant * pivot
        inverse = splat(1.0) / pivot
        for a in range(order):
            store(column, (a,), load(system, (place[a, k],)))
        entry = 0
        for a in range(order):
            scaled = load(column, (a,)) * inverse
            for b in range(a, order):
                store(system, (entry,), load(system, (entry,)) - scaled * load(column, (b,)))
                entry += 1
        for a in range(order):
            store(system, (place[a, k],), load(column, (a,)) * inverse)
        store(system, (place[k, k],), splat(0.0) - inverse)
    return determinant


@inline
def _second_moments(system: Array, order: int, weight: Any) -> None:
    """From the swept system to weight × E[u u']."""
    entry = order
    for a in range(1, order):
        for b in range(a, order):
            product = load(system, (a,)) * load(system, (b,))
            store(system, (entry,), weight * (product - load(system, (entry,))))
            entry += 1
    for a in range(1, order):
        store(system, (a,), splat(0.0) - weight * load(system, (a,)))
    store(system, (0,), weight)


@inline
def _number_entries(place: Array) -> None:
    """Where each entry of a symmetric matrix stands in its upper triangle, row by row."""
    entry = 0
    for a in range(len(place)):
        for b in range(a, len(place)):
            place[a, b] = place[b, a] = entry
            entry += 1


@inline
def _gather(system: Array, maps: Array, statistics: Any, i: int, e: int) -> None:
    """A quad of entries of subject i's system, from its statistics."""
    starts, indices, values = statistics
    s0 = s1 = s2 = s3 = splat(0.0)
    for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
        f, value = np.uint32(indices[at]), splat(values[at])
        s0 += value * load(maps, (f, 0))
        s1 += value * load(maps, (f, 1))
        s2 += value * load(maps, (f, 2))
        s3 += value * load(maps, (f, 3))
    store(system, (e,), s0)
    store(system, (e + 1,), s1)
    store(system, (e + 2,), s2)
    store(system, (e + 3,), s3)


@inline
def _scatter(system: Array, cross: Array, statistics: Any, i: int, e: int) -> None:
    """Add a quad of subject i's entries to `cross`: times each statistic, and then alone."""
    starts, indices, values = statistics
    s0, s1 = load(system, (e,)), load(system, (e + 1,))
    s2, s3 = load(system, (e + 2,)), load(system, (e + 3,))
    for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
        f, value = np.uint32(indices[at]), splat(values[at])
        store(cross, (f, 0), load(cross, (f, 0)) + value * s0)
        store(cross, (f, 1), load(cross, (f, 1)) + value * s1)
        store(cross, (f, 2), load(cross, (f, 2)) + value * s2)
        store(cross, (f, 3), load(cross, (f, 3)) + value * s3)
    for k in range(4):
        store(cross, (len(cross) - 1, k), load(cross, (len(cross) - 1, k)) + load(system, (e + k,)))


@inline
def _fill_maps(maps: Array, entries: Any, columns: Array) -> None:
    """What each statistic adds to each upper entry of C'[B y]'[B y]C."""
    order = columns.shape[1]
    for f in range(len(entries[0])):
        row, other = entries[0][f], entries[1][f]
        half, e = 0.5 if row == other else 1.0, 0
        for a in range(order):
            for b in range(a, order):
                one, two = columns[row, a] * columns[other, b], columns[row, b] * columns[other, a]
                maps[e // _QUAD, f, e % _QUAD // LANES, e % LANES] = half * (one + two)
                e += 1


@kernel
def expect(
    statistics: Any,
    entries: Any,
    columns: Array,
    weights: Array,
    everyone: bool,
    cross: Array,
    distance: Array,
    determinant: Array,
) -> None:
    """The E step on sparse statistics. Unless `everyone`, subjects of no weight are skipped.

    For the sums the lanes hold one subject's entries. For the sweep they are turned, so that each
    lane holds a subject."""
    order, quads, size = columns.shape[2], cross.shape[1], weights.shape[1]
    place, width = np.empty((order, order), np.int64), order * (order + 1) // 2
    _number_entries(place)
    maps, systems = zeros(cross.shape[1:]), zeros((LANES * quads * 4, LANES))
    flat, turned = systems.reshape(LANES, quads * _QUAD), zeros((width, LANES))
    column, each, tile = zeros((order, LANES)), zeros((2, LANES)), np.empty(LANES, np.int64)
    for r in range(len(columns)):
        _fill_maps(maps, entries, columns[r])
        i = 0
        while i < size:
            count = 0
            while i < size and count < LANES:
                tile[count], each[0, count] = i, weights[r, i]
                count += everyone or weights[r, i] != 0
                i += 1
            for quad in range(quads):
                own = maps[quad]
                for t in range(count):
                    _gather(systems, own, statistics, tile[t], 4 * (t * quads + quad))
            for t in range(LANES):
                for e in range(width):
                    turned[e, t] = flat[t, e] if t < count else 0.0
            store(each, (1,), _sweep(turned, place, column))
            for t in range(count):
                distance[r, tile[t]], determinant[r, tile[t]] = turned[0, t], each[1, t]
            _second_moments(turned, order, load(each, (0,)))
            for t in range(count):
                for e in range(width):
                    flat[t, e] = turned[e, t]
            for quad in range(quads):
                own = cross[r, quad]
                for t in range(count):
                    _scatter(systems, own, statistics, tile[t], 4 * (t * quads + quad))


@inline
def _subtract_product(rest: Array, sums: Array, band: Any, column: Array) -> None:
    """Take from `rest` the symmetric banded matrix that `sums` starts with, times `column`."""
    for f in range(len(band[0])):
        a, b = band[0][f], band[1][f]
        rest[a] -= sums[f] * column[b]
        if a != b:
            rest[b] -= sums[f] * column[a]


@inline
def _solve_banded(upper: Array, side: Array, solution: Array) -> None:
    """Gaussian elimination. `upper[a, d]` is the entry (a, a + d) of a positive definite matrix."""
    size = len(side)
    for a in range(size):
        for d in range(1, min(4, size - a)):
            factor = upper[a, d] / upper[a, 0]
            side[a + d] -= factor * side[a]
            for further in range(d, min(4, size - a)):
                upper[a + d, further - d] -= factor * upper[a, further]
    for a in range(size - 1, -1, -1):
        entry = side[a]
        for d in range(1, min(4, size - a)):
            entry -= upper[a, d] * solution[a + d]
        solution[a] = entry / upper[a, 0]


@kernel
def solve_columns(
    cross: Array, band: Any, penalties: Array, columns: Array, squares: Array
) -> None:
    """The M step's update of each column in turn, and the squared residuals that it leaves."""
    count, order, size = columns.shape
    targets = len(band[0])  # where Σ b y stands among the statistics
    rest, upper = np.empty(size), np.empty((size, 4))
    for r in range(count):
        for k in range(order):
            for a in range(size):
                rest[a] = cross[r, k, 0, targets + a]
            for other in range(order):
                if other != k:
                    _subtract_product(rest, cross[r, k, other], band, columns[r, other])
            for f in range(targets):
                a, b = band[0][f], band[1][f]
                upper[a, b - a] = cross[r, k, k, f] + penalties[r, min(k, 1), a, b]
            _solve_banded(upper, rest, columns[r, k])
        squares[r] = cross[r, 0, 0, targets + size]
        for k in range(order):
            for a in range(size):
                rest[a] = 2 * cross[r, k, 0, targets + a]
            for other in range(order):
                _subtract_product(rest, cross[r, k, other], band, columns[r, other])
            for a in range(size):
                squares[r] -= columns[r, k, a] * rest[a]
