"""Ranges of values that can be sorted one at a time, as in a sample sort.

Their bounds are some of the sketch's cuts, and they are numbered as its slots are: an odd range
holds the values equal to a bound. It needs no sorting, so no heavy tie makes a range large.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..compiled import kernels
from ..observations import offsets_of
from .presence import ABSENT
from .ranks import Ranks


@dataclass(frozen=True)
class Ranges:
    of_slot: Array  # the range of each of the sketch's slots

    @staticmethod
    def of(cuts: Array, count: int) -> Ranges:
        """Ranges with about one in `count` of the values between two bounds, at most."""
        bounds = np.union1d(cuts[np.arange(1, count) * len(cuts) // count], cuts[cuts == ABSENT])
        through = bounds.searchsorted(cuts, "right")
        of_slot = np.zeros(2 * len(cuts) + 1, np.uint16)
        of_slot[1::2] = bounds.searchsorted(cuts) + through
        of_slot[2::2] = 2 * through
        return Ranges(of_slot)

    def sizes(self, counts: Array) -> Array:
        """The number of values in each range, from the counts of the slots."""
        return np.bincount(self.of_slot, counts).astype(np.int64)


def bases(sizes: Array) -> Array:
    """(2, ranges): what a range adds to the numbers below and tied that are found within it."""
    return np.stack([offsets_of(sizes)[:-1], (sizes - 1) * (np.arange(len(sizes)) % 2)])


def deal(values: Array, ranges: Array, edges: Array) -> Array:
    """The values by range, and within one as they came. `edges` are where the ranges will start."""
    kernels(__package__).deal(values, ranges, edges.copy(), dealt := np.empty(len(values)))
    return dealt


def take_back(within: Array, ranges: Array, edges: Array, base: Array, ranks: Array) -> None:
    """Fill in the numbers below and tied (2, n), from those `within` ranges (n, 2) as dealt."""
    kernels(__package__).take_back(within, ranges, edges.copy(), base, ranks[0], ranks[1])


def paired(ranks: Ranks) -> Array:
    """One row's numbers below and tied (n, 2), which take the room of its values."""
    pairs = np.empty((ranks.below.shape[1], 2), np.uint32)
    pairs[:, 0] = ranks.below[0]
    pairs[:, 1] = 0 if ranks.tied is None else ranks.tied[0]
    return pairs
