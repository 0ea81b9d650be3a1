"""The hot loops of `ranks.py`, `ranges.py` and `sketch.py`."""

from typing import Any

import numpy as np

from .. import Array
from ..jit import inline, kernel, prefetch

# Values are sorted as *keys*: a grade that grows with the value, and below it the value's place.
_PLACE = np.uint64(2**32 - 1)
_LINE = np.uint32(8)  # keys in a cache line
_AHEAD = 64  # writes all over a large array, which are prefetched
_TOP_GRADE = 2.0**31 - 1
_FEW = 32  # keys that are left to an insertion sort
_CACHED = 15  # bits; more buckets than that, and every write would miss the cache
_LARGEST = float(np.finfo(np.float64).max)


@inline
def _bucket(value: float, low: float, scale: float, buckets: int) -> Any:
    return np.uint16(np.int32(min(max(0.0, (value - low) * scale), buckets - 1.0)))


@inline
def _grade(values: Array, keys: Array) -> bool:
    """Grade the keys by equal steps of their values, unless those are all equal.

    The least and the greatest never share a bucket, so grading a bucket again comes to an end.
    """
    low = high = other_low = other_high = values[-1]
    for i in range(len(values) // 2):  # two at a time, so that neither waits for the last
        low, high = min(low, values[2 * i]), max(high, values[2 * i])
        other = values[2 * i + 1]
        other_low, other_high = min(other_low, other), max(other_high, other)
    low, high = min(low, other_low), max(high, other_high)
    if not low < high:
        return False
    if high - low <= _LARGEST:
        for i in range(len(keys)):
            grade = np.int32((values[i] - low) / (high - low) * _TOP_GRADE)
            keys[i] = np.uint64(grade) << np.uint64(33) | keys[i] & _PLACE
    else:
        edge = low if low == -np.inf else _LARGEST if high == np.inf else 0.0
        for i in range(len(keys)):
            keys[i] = np.uint64(values[i] > edge) << np.uint64(63) | keys[i] & _PLACE
    return True


@inline
def _bits(count: int) -> int:
    bits = 1
    while 1 << bits < count:
        bits += 1
    return bits


@inline
def _deal(keys: Array, dealt: Array, done: int, bits: int, ends: Array) -> int:
    """Into buckets, by the bits after the first `done`. Returns the size of the largest."""
    if not bits:
        for i in range(len(keys)):
            dealt[i] = keys[i]
        ends[0] = len(keys)
        return len(keys)
    shift, mask = np.uint64(64 - done - bits), np.uint64((1 << bits) - 1)
    for bucket in range(1 << bits):
        ends[bucket] = 0
    for i in range(len(keys)):
        ends[keys[i] >> shift & mask] += 1
    total = largest = 0
    for bucket in range(1 << bits):
        size = ends[bucket]
        ends[bucket], total, largest = total, total + size, max(largest, size)
    for i in range(len(keys)):
        key = keys[i]
        at = ends[key >> shift & mask]
        if not done:
            prefetch(dealt, at + _LINE)
        dealt[at], ends[key >> shift & mask] = key, at + 1
    return largest


@inline
def _level(keys: Array, ends: Array) -> None:
    """Give a crowded bucket's keys one grade, which leaves them to be graded again."""
    start = 0
    for stop in ends:
        for i in range(start + 1, stop if stop > start + _FEW else 0):
            keys[i] = keys[start] & ~_PLACE | keys[i] & _PLACE
        start = stop


@inline
def _insert(keys: Array) -> None:
    """Insertion sort, after a pass without branches that leaves it little to do."""
    greatest, one = keys[0], np.uint64(1)
    for i in range(len(keys) - 1):
        keys[i], greatest = min(greatest, keys[i + 1]), max(greatest, keys[i + 1])
    keys[-1] = greatest
    for i in range(len(keys) - 1):
        at, key = np.uint64(i + 1), keys[i + 1]
        if keys[i] > key:
            while at and keys[at - one] > key:
                keys[at], at = keys[at - one], at - one
            keys[at] = key


@kernel
def sort(rows: Array, ordered: Array, room: Array, floats: Array) -> None:
    """Fill in each row's keys, in order. `room` and `floats` are one spare row, as either type.

    NumPy's sort gives no positions, and with AVX-512 it is six times slower on AMD's Zen 4.
    """
    outer, inner = np.empty(1 << _CACHED, np.uint32), np.empty(1 << _CACHED, np.uint32)
    for g in range(len(rows)):
        every = ordered[g]
        for i in range(len(every)):
            every[i] = i
        pending, values = [(0, len(every))], rows[g]
        while pending:
            start, stop = pending.pop()
            keys = every[start:stop]
            if len(keys) < len(every):
                values = floats[: len(keys)]
                for i in range(len(keys)):
                    values[i] = rows[g, keys[i] & _PLACE]
            if not _grade(values, keys):
                continue
            first = 0 if len(keys) <= 1 << _CACHED else min(_bits(len(keys)) - 11, _CACHED)
            _deal(keys, room, 0, first, outer)
            begin = 0
            for end in outer[: 1 << first]:
                if end == begin:
                    continue
                part, bits = keys[begin:end], min(_bits(end - begin), _CACHED)
                if _deal(room[begin:end], part, first, bits, inner) > _FEW:
                    _level(part, inner[: 1 << bits])
                _insert(part)
                run = 0
                for i in range(len(part) - 1):
                    if part[i] ^ part[i + 1] > _PLACE:
                        run = i + 1
                    elif i + 2 == len(part) or part[i + 1] ^ part[i + 2] > _PLACE:
                        pending.append((start + begin + run, start + begin + i + 2))
                begin = end


@inline
def _tie(keys: Array, start: int, own: Array, whole: Array) -> None:
    """Correct the ranks of one run of equal values, which has `start` values below it."""
    first, below, count = np.uint64(own.shape[1] - 1), np.uint32(whole.shape[1]), 0
    for key in keys:
        if key & _PLACE < first:
            below, count = min(below, own[0, key & _PLACE]), count + 1
    for key in keys:
        at = key & _PLACE
        whole[0, at], whole[1, at] = start, len(keys) - 1
        own[0, min(at, first)], own[1, min(at, first)] = below, count - 1


@inline
def _invert(keys: Array, ranks: Array, count: int) -> None:
    """The rank of each of the first `count` places among themselves, as if there were no ties."""
    passed, last, end = np.uint32(0), len(keys) - 1, np.uint64(count)
    for i in range(len(keys)):
        prefetch(ranks, min(keys[np.uint64(min(i + _AHEAD, last))] & _PLACE, end))
        ranks[min(keys[i] & _PLACE, end)] = passed
        passed += np.uint32(keys[i] & _PLACE < end)


@inline
def _rank(values: Array, keys: Array, own: Array, whole: Array) -> None:
    _invert(keys, whole[0], len(keys))
    if own.shape[1] > 1:
        _invert(keys, own[0], own.shape[1] - 1)
    stop = 0
    for i in range(len(keys) - 1):
        if keys[i] ^ keys[i + 1] <= _PLACE and i >= stop:  # equal values have one grade
            value, stop = values[keys[i] & _PLACE], i + 1
            while stop < len(keys) and values[keys[stop] & _PLACE] == value:
                stop += 1
            _tie(keys[i:stop], i, own, whole)


@kernel
def rank(values: Array, keys: Array, own: Array, whole: Array) -> None:
    """From the keys (G, N) in order, fill the zeros of `whole` (G, 2, N) with the numbers below and
    tied. `own` (G, 2, n + 1) gets those among the first n values, and a last column of waste."""
    for g in range(len(values)):
        _rank(values[g], keys[g], own[g], whole[g])


@kernel
def locate(cuts: Array, values: Array, slots: Array) -> None:
    """Fill in the sketch slot of each value (G, n) among its grid point's cuts (G, C).

    Equal-width buckets narrow the search to a cut or two; bisection finishes it.
    """
    size = cuts.shape[1]
    buckets, one, two = max(8 * size, min(values.shape[1] // 4, 8192)), np.uint64(1), np.uint64(2)
    mostly_empty = buckets > 32 * size  # or a branch on an empty bucket would be mispredicted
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
            if mostly_empty and start == stop:
                found[i] = two * start
                continue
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


@kernel
def deal(values: Array, ranges: Array, places: Array, dealt: Array) -> None:
    """Put each value at the next of its range's `places`."""
    for i in range(len(values)):
        at = np.uint64(places[ranges[i]])
        dealt[at], places[ranges[i]] = values[i], at + np.uint64(1)


@kernel
def take_back(
    within: Array, ranges: Array, places: Array, base: Array, below: Array, tied: Array
) -> None:
    """The reverse of `deal`, for ranks (n, 2) within ranges, to which their `base` is added."""
    for i in range(len(ranges)):
        own = ranges[i]
        at = np.uint64(places[own])
        below[i], tied[i] = base[0, own] + within[at, 0], base[1, own] + within[at, 1]
        places[own] = at + np.uint64(1)
