"""The hot loops of the likelihood fit. `likelihood.py` has the NumPy versions that define them."""

from typing import Any

import numpy as np

from .. import Array
from ..compiled import LANES
from ..jit import inline, kernel
from .lanes import load, splat, store, zeros

# Numba's disk cache notices changes to this file alone, so one to `lanes.py` must touch it too.
assert LANES == 8


@inline
def _fill_maps(maps: Array, entries: Any, columns: Array, c: int, place: Array) -> None:
    """What each statistic adds to each upper entry of C'[B y]'[B y]C."""
    for f in range(len(maps)):
        row, other = entries[0][f], entries[1][f]
        half = splat(0.5 if row == other else 1.0)
        for a in range(len(place)):
            for b in range(a, len(place)):
                one = load(columns, (c, row, a)) * load(columns, (c, other, b))
                two = load(columns, (c, row, b)) * load(columns, (c, other, a))
                store(maps, (f, place[a, b]), half * (one + two))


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


@kernel
def expect(
    statistics: Any,
    entries: Any,
    columns: Array,
    weights: Array,
    cross: Array,
    distance: Array,
    determinant: Array,
) -> None:
    """The E step on sparse statistics, for LANES fits at a time."""
    starts, indices, values = statistics
    order, last, width = columns.shape[2], cross.shape[1] - 1, cross.shape[2]
    place, entry = np.empty((order, order), np.int64), 0
    for a in range(order):
        for b in range(a, order):
            place[a, b] = place[b, a] = entry
            entry += 1
    maps, system = zeros((last, width, LANES)), zeros((width, LANES))
    column = zeros((order, LANES))
    for c in range(len(columns)):
        _fill_maps(maps, entries, columns, c, place)
        for i in range(len(starts) - 1):
            run = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
            for e in range(0, width, 4):
                s0 = s1 = s2 = s3 = splat(0.0)
                for at in run:
                    f, value = indices[at], splat(values[at])
                    s0 += value * load(maps, (f, e))
                    s1 += value * load(maps, (f, e + 1))
                    s2 += value * load(maps, (f, e + 2))
                    s3 += value * load(maps, (f, e + 3))
                store(system, (e,), s0)
                store(system, (e + 1,), s1)
                store(system, (e + 2,), s2)
                store(system, (e + 3,), s3)
            store(determinant, (c, i), _sweep(system, place, column))
            store(distance, (c, i), load(system, (0,)))
            _second_moments(system, order, load(weights, (c, i)))
            for e in range(0, width, 4):
                s0, s1 = load(system, (e,)), load(system, (e + 1,))
                s2, s3 = load(system, (e + 2,)), load(system, (e + 3,))
                for at in run:
                    f, value = indices[at], splat(values[at])
                    store(cross, (c, f, e), load(cross, (c, f, e)) + value * s0)
                    store(cross, (c, f, e + 1), load(cross, (c, f, e + 1)) + value * s1)
                    store(cross, (c, f, e + 2), load(cross, (c, f, e + 2)) + value * s2)
                    store(cross, (c, f, e + 3), load(cross, (c, f, e + 3)) + value * s3)
            for e in range(width):
                store(cross, (c, last, e), load(cross, (c, last, e)) + load(system, (e,)))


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
