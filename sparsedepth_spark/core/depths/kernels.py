"""The hot loops of ranking. `ranks.py` and `sketch.py` hold the NumPy versions that define them."""

from typing import Any

import numpy as np

from .. import Array
from ..jit import inline, kernel

_FEW = 16  # values that are left to an insertion sort
_CACHED = 30_000  # values; more are dealt into few buckets, lest every write miss the cache
_FEW_BUCKETS = 512
_LARGEST = float(np.finfo(np.float64).max)


@inline
def _bucket(value: float, low: float, scale: float, buckets: int) -> Any:
    return np.uint16(np.int32(min(max(0.0, (value - low) * scale), buckets - 1.0)))


@inline
def _deal(values: Array, order: Array, ends: Array, room: Any) -> int:
    """Move the values into buckets of equal width. Returns their number, and fills in `ends`.

    The least and the greatest never share a bucket, so dealing a bucket again comes to an end.
    """
    homes, moved, moved_order = room
    low, high = np.inf, -np.inf
    for i in range(len(values)):
        low, high = min(low, values[i]), max(high, values[i])
    if not low < high:
        return 0
    buckets = _FEW_BUCKETS if len(values) > _CACHED else len(values)
    if high - low <= _LARGEST:
        for i in range(len(values)):
            homes[i] = _bucket((values[i] - low) / (high - low), 0.0, buckets - 1.0, buckets)
    else:
        edge = low if low == -np.inf else _LARGEST if high == np.inf else 0.0
        for i in range(len(values)):
            homes[i] = values[i] > edge
    ends[: buckets + 1] = 0
    for i in range(len(values)):
        ends[homes[i] + 1] += 1
    for bucket in range(buckets):
        ends[bucket + 1] += ends[bucket]
    for i in range(len(values)):
        at = np.uint32(ends[homes[i]])
        moved[at], moved_order[at], ends[homes[i]] = values[i], order[i], at + 1
    for i in range(len(values)):
        values[i], order[i] = moved[i], moved_order[i]
    return buckets


@kernel
def sort(rows: Array, orders: Array, room: Any) -> None:
    """Sort each row in place, and fill in where its values were. `room` is three arrays as long.

    NumPy's sort gives no positions, and with AVX-512 it is six times slower on AMD's Zen 4.
    """
    ends, one = np.empty(_CACHED + 1, np.int32), np.uint64(1)
    for g in range(len(rows)):
        values, order = rows[g], orders[g]
        for i in range(len(order)):
            order[i] = i
        pending = [(0, len(values))]
        while pending:
            start, stop = pending.pop()
            last = 0
            for bucket in range(_deal(values[start:stop], order[start:stop], ends, room)):
                if ends[bucket] - last > _FEW:
                    pending.append((start + last, start + ends[bucket]))
                last = ends[bucket]
        for i in range(1, len(values)):
            at, value, place = np.uint64(i), values[i], order[i]
            while at and values[at - one] > value:
                values[at], order[at] = values[at - one], order[at - one]
                at -= one
            values[at], order[at] = value, place


@kernel
def rank(values: Array, order: Array, own: Array, whole: Array) -> None:
    """From what `sort` gives (G, N), fill the zeros of `whole` (2, G, N) with the numbers below and
    tied. `own` (2, G, n + 1) gets those among the first n values, and a last column of waste."""
    size, first = values.shape[1], np.uint32(own.shape[2] - 1)
    for g in range(len(values)):
        # As if there were no ties. Scattered writes are quickest in loops that do nothing else.
        for i in range(size):
            whole[0, g, order[g, i]] = i
        passed = 0
        for i in range(size if first else 0):
            own[0, g, min(order[g, i], first)] = passed
            passed += order[g, i] < first
        start = 0
        for stop in range(1, size + 1):
            if stop < size and values[g, stop] == values[g, start]:
                continue
            if stop > start + 1:
                below, count = np.uint32(size), 0
                for at in order[g, start:stop]:
                    if at < first:
                        below, count = min(below, own[0, g, at]), count + 1
                for at in order[g, start:stop]:
                    whole[0, g, at], whole[1, g, at] = start, stop - start - 1
                    own[0, g, min(at, first)], own[1, g, min(at, first)] = below, count - 1
            start = stop


@kernel
def locate(cuts: Array, values: Array, slots: Array) -> None:
    """Fill in the sketch slot of each value (G, n) among its grid point's cuts (G, C).

    Equal-width buckets narrow the search to a cut or two; bisection finishes it.
    """
    size = cuts.shape[1]
    buckets, one, two = 8 * size, np.uint64(1), np.uint64(2)
    guide = np.empty(buckets + 1, np.uint16)
    own = np.full(size + 2, np.nan)  # the last two are neither below nor equal to any value
    for g in range(len(cuts)):
        for i in range(size):  # assigning to a slice takes Numba seconds to compile
            own[i] = cuts[g, i]
        low, high = own[size // 500], own[size - 1 - size // 500]
        scale = buckets / (high - low) if high > low else 0.0
        guide[:] = 0
        for cut in cuts[g]:
            guide[_bucket(cut, low, scale, buckets) + 1] += 1
        for b in range(buckets):
            guide[b + 1] += guide[b]
        row, found = values[g], slots[g]
        for i in range(len(row)):  # on its own, so that it is vectorised
            found[i] = _bucket(row[i], low, scale, buckets)
        for i in range(len(row)):
            value, bucket = row[i], np.uint64(found[i])
            start, stop = np.uint64(guide[bucket]), np.uint64(guide[bucket + one])
            while stop > start + two:  # seldom, and so well predicted
                middle = (start + stop) >> one
                if own[middle - one] < value:
                    start = middle
                else:
                    stop = middle
            start += np.uint64(own[start] < value) + np.uint64(own[start + one] < value)
            found[i] = two * start + np.uint64(own[start] == value)


@kernel
def tally(slots: Array, counts: Array) -> None:
    """Add the slots (G, R, n) to their rows' counts (G, R, slots)."""
    for g in range(len(slots)):
        for r in range(slots.shape[1]):
            row, own = slots[g, r], counts[g, r]
            for i in range(len(row)):
                own[row[i]] += 1


@kernel
def look_up(slots: Array, tables: Array, sums: Array) -> None:
    """Add to `sums` (R, n) what the slots (G, R or 1, n) have in the tables (G, R, slots)."""
    for g in range(len(slots)):
        for r in range(len(sums)):
            row, table, own = slots[g, r % slots.shape[1]], tables[g, r], sums[r]
            for i in range(len(row)):
                own[i] += table[row[i]]
