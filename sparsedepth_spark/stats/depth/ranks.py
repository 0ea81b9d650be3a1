"""Exact ranks of floating-point values, with their ties."""

from typing import NamedTuple

import numpy as np

from .. import Array
from ..compiled import kernels


class Ranks(NamedTuple):
    """For each value: how many are below it, and how many others equal it (None if never any)."""

    below: Array
    tied: Array | None

    def of_each_layer(self, layers: int, subjects: slice) -> "Ranks":
        """Some subjects' part of rows that hold several layers, one after another."""

        def part(rows: Array) -> Array:
            return rows.reshape(len(rows), layers, -1)[..., subjects].reshape(len(rows), -1)

        return Ranks(part(self.below), None if self.tied is None else part(self.tied))

    def beside(self, values: Array, others: Array) -> "Ranks":
        """The ranks of these values (g, n), with some others (g, m) counted too."""
        below = self.below.astype(np.int64)
        tied = np.zeros_like(below) if self.tied is None else self.tied.astype(np.int64)
        for row, ordered in enumerate(np.sort(others)):
            fewer = ordered.searchsorted(values[row])
            below[row] += fewer
            tied[row] += ordered.searchsorted(values[row], "right") - fewer
        return Ranks(below, tied)

    def counts(self, size: int) -> tuple[Array, Array]:
        """The numbers below and above each value, in a sample of `size`, as floats."""
        below = self.below.astype(np.float64)
        above = (size - 1) - below
        return below, above if self.tied is None else above - self.tied


def rank_rows(values: Array) -> Ranks:
    """Rank each row of a matrix of numbers.

    >>> rank_rows(np.array([[5.0, 1.0, 5.0]]))
    Ranks(below=array([[1, 0, 1]], dtype=uint32), tied=array([[1, 0, 1]], dtype=uint32))
    """
    return rank_with_first(values, 0)[1]


def rank_with_first(values: Array, first: int) -> tuple[Ranks, Ranks]:
    """The ranks of each row's `first` values among themselves, and those of the whole row."""
    if 0 < first == values.shape[1]:
        return (ranks := rank_rows(values)), ranks
    among_first, whole = (
        np.zeros((len(values), 2, n), np.uint32) for n in (first + 1, values.shape[1])
    )
    kernels(__package__).rank(*_sorted(values), among_first, whole)
    return _ranks(among_first[:, 0, :first], among_first[:, 1, :first]), _ranks(
        whole[:, 0], whole[:, 1]
    )


def _ranks(below: Array, tied: Array) -> Ranks:
    return Ranks(below, tied if tied.any() else None)


def sort_rows(values: Array, chosen: Array | slice = slice(None)) -> Array:
    """`np.sort(values)[:, chosen]`."""
    places = _sorted(values)[1][:, chosen].astype(np.uint32)
    return np.take_along_axis(values, places, axis=1)


def _sorted(values: Array) -> tuple[Array, Array]:
    """The values as the kernels take them, and their keys in order."""
    values = np.require(values, np.float64, ["C", "W"])
    keys, room = np.empty(values.shape, np.uint64), np.empty(values.shape[1], np.uint64)
    kernels(__package__).sort(values, keys, room, room.view(np.float64))
    return values, keys


def spearman(first: Array, second: Array) -> float:
    """The rank correlation, with average ranks for ties; NaN if either side is constant."""
    below, above = rank_rows(np.stack([first, second])).counts(len(first))
    x, y = below - above
    spread = np.sqrt((x @ x) * (y @ y))
    return float(x @ y / spread) if spread else float("nan")
