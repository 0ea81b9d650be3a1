"""Extremal depth (Narisetty and Nair 2016): the share of the curves that are at least as extreme.

A curve's pointwise depth is 1 - |below - above| / n. Of two curves, the more extreme has the lower
least pointwise depth; if those tie, the lower second least; and so on. So curves are ordered as
their *profiles* are in a dictionary, a profile being n times the pointwise depths, ascending.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array

NAME = "extremal"
_NUMBERS = 2_000_000  # in the profiles of all subjects together, unless that leaves fewer than
_SHORTEST, _LONGEST = 8, 256


def length_for(subjects: int) -> int:
    return min(max(_NUMBERS // subjects, _SHORTEST), _LONGEST)


def pointwise(gap: Array, size: int, layers: int) -> Array:
    """n times the depths (g, L, n), from the counts below less those above (g, Ln)."""
    return (size - np.abs(gap)).astype(np.uint32).reshape(len(gap), layers, -1)


def least(parts: list[Array], length: int) -> Array:
    """The profiles (length, L, n) of the grid points of all these parts."""
    return np.sort(np.concatenate(parts), axis=0)[:length].copy()


def words(profiles: Array) -> Array:
    """Byte strings (Ln) that sort as the profiles do."""
    rows = np.ascontiguousarray(profiles.reshape(len(profiles), -1).T, dtype=">u4")
    return rows.view(f"S{4 * len(profiles)}")[:, 0]


@dataclass(frozen=True)
class Order:
    """The counts of a sample's profiles at and between some of them, in slots as in `sketch.py`."""

    cuts: Array  # (C): distinct words, ascending
    counts: Array  # (2C + 1)

    @staticmethod
    def of(cuts: Array, profiles: Array) -> Order:
        return Order(cuts, np.bincount(_slots(cuts, profiles), minlength=2 * len(cuts) + 1))

    def depths(self, profiles: Array) -> Array:
        """Each subject's depth: the mean of the depths of its layers."""
        through = np.cumsum(self.counts, dtype=np.float64)
        through[::2] -= np.maximum(self.counts[::2] - 1, 0) / 2
        shares = through[_slots(self.cuts, profiles)] / self.counts.sum()
        return shares.reshape(profiles.shape[1:]).mean(axis=0)

    def error_bound(self, is_whole: bool, doubt: int) -> float:
        """The greatest share of the sample whose order against one curve is not known. Profiles
        that are not `whole` were cut short, and each of their entries may be off by `doubt`."""
        if not doubt:
            unknown = self.counts[::2] if is_whole else self.counts
            return float(max(unknown.max() - 1, 0) / self.counts.sum())
        firsts = np.ascontiguousarray(self.cuts).view(">u4").reshape(len(self.cuts), -1)[:, 0]
        ends = np.r_[0, np.repeat(firsts.astype(np.float64), 2), np.inf]
        lows = ends[:-1]
        highs = ends[1:]
        before = np.r_[0, np.cumsum(self.counts)]
        start = highs.searchsorted(lows - 2 * doubt)
        stop = lows.searchsorted(highs + 2 * doubt, "right")
        return float((before[stop] - before[start]).max() / before[-1])


def _slots(cuts: Array, profiles: Array) -> Array:
    encoded = words(profiles)
    return cuts.searchsorted(encoded) + cuts.searchsorted(encoded, "right")
