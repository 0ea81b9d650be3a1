"""Exact ranks of floating-point values, with their ties."""

from typing import NamedTuple

import numpy as np

from .. import Array


class Ranks(NamedTuple):
    """For each value: how many are below it, and how many others equal it (None if never any)."""

    below: Array
    tied: Array | None

    def counts(self, size: int) -> tuple[Array, Array]:
        """The numbers below and above each value, in a sample of `size`, as floats."""
        below = self.below.astype(np.float64)
        above = (size - 1) - below
        return below, above if self.tied is None else above - self.tied


def rank_rows(values: Array) -> Ranks:
    """Rank each row of a matrix of finite values.

    Sorting is several times faster than `argsort`. So a value's leading bits and its
    position share one integer, and only values whose leading bits agree are compared in full.

    >>> rank_rows(np.array([[5.0, 1.0, 5.0]]))
    Ranks(below=array([[1, 0, 1]], dtype=uint32), tied=array([[1, 0, 1]], dtype=uint32))
    """
    rows, size = values.shape
    values = np.add(values, 0.0, dtype=np.float64, order="C")  # -0.0 becomes 0.0
    position_bits = np.uint64(max(size - 1, 1).bit_length())
    keys = _ordered_integers(values)
    keys -= keys.min(axis=1, keepdims=True)
    excess = int(keys.max()).bit_length() + int(position_bits) - 61
    keys >>= np.uint64(max(excess, 0))
    keys <<= position_bits
    # With bit 61 set a key is also a normal positive float, and those NumPy sorts fastest.
    keys |= np.arange(1 << 61, (1 << 61) + size, dtype=np.uint64)
    keys.view(np.float64).sort(axis=1)

    order = (keys & ((np.uint64(1) << position_bits) - np.uint64(1))).view(np.int64)
    if rows > 1:
        order += np.arange(rows)[:, None] * size
    keys >>= position_bits
    below = np.empty(rows * size, dtype=np.uint32)
    below[order.ravel()] = np.tile(np.arange(size, dtype=np.uint32), rows)

    like_next = keys[:, 1:] == keys[:, :-1]
    unsettled = np.zeros((rows, size), dtype=bool)
    unsettled[:, 1:] = like_next
    unsettled[:, :-1] |= like_next
    places = np.flatnonzero(unsettled)
    tied = _settle(values.ravel(), order.ravel()[places], places, below, size)
    return Ranks(below.reshape(rows, size), None if tied is None else tied.reshape(rows, size))


def _ordered_integers(values: Array) -> Array:
    """Unsigned integers in the same order as the floats."""
    bits = values.view(np.int64)
    keys = bits >> 63
    keys |= np.int64(-(2**63))
    keys ^= bits
    return keys.view(np.uint64)


def _settle(values: Array, members: Array, places: Array, below: Array, size: int) -> Array | None:
    """Correct `below` for the `members` at the given sorted `places`, and count their ties."""
    if not len(members):
        return None
    row, exact = places // size, values[members]
    same_row = row[1:] == row[:-1]
    if np.any((exact[1:] < exact[:-1]) & same_row):
        order = np.lexsort((exact, row))
        members, exact = members[order], exact[order]
    starts = np.flatnonzero(np.r_[True, (exact[1:] != exact[:-1]) | ~same_row])
    lengths = np.diff(starts, append=len(members))
    below[members] = np.repeat(places[starts] % size, lengths)
    if len(starts) == len(members):
        return None
    tied = np.zeros_like(below)
    tied[members] = np.repeat(lengths - 1, lengths)
    return tied


def spearman(first: Array, second: Array) -> float:
    """The rank correlation, with average ranks for ties; NaN if either side is constant."""
    below, above = rank_rows(np.stack([first, second])).counts(len(first))
    x, y = below - above
    spread = np.sqrt((x @ x) * (y @ y))
    return float(x @ y / spread) if spread else float("nan")
