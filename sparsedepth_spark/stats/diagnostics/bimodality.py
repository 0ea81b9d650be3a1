"""Whether a sample's values fall in two far-apart heaps, as when some are in another unit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import Array
from ..observations import Observations

_STRETCHES = 12  # of time, in each of which values are compared
_FEWEST, _LEAST_SHARE = 8, 0.01  # of the values, in the smaller heap
_APART = 8  # sds of the wider heap, between their medians
_MOST_BETWEEN = 0.05  # in the middle third of the way, for each value of the smaller heap
_COARSE = 30  # distinct values; fewer are a scale, whose every step is a gap
_MOST_ROWS = 20_000
_SPLIT = 0.77


class Modes(NamedTuple):
    share: float  # of the smaller
    usual: float  # the median of the larger
    other: float  # where the smaller lies when the larger is there


def two_modes(sample: Observations) -> Modes | None:
    """Each value is set against the median at its time, so that growth does not blur the heaps: by
    ratio where values are positive, and by difference."""
    rows = sample.rows(slice(None), _STRETCHES)[0][:_MOST_ROWS]
    times = sample.times[rows]
    values = sample.values[rows]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _COARSE:
        return None
    # A value that many share, such as a floor, is no heap in this sense.
    spread = np.isin(values, distinct[counts <= max(3, 0.2 * len(values))]) & (values != 0)
    times = times[spread]
    values = values[spread]
    if len(values) < 4 * _FEWEST:
        return None
    if values.min() > 0 and (modes := _split(times, np.log(values))):
        return Modes(modes.share, float(np.exp(modes.usual)), float(np.exp(min(modes.other, 700))))
    return _split(times, values)


def _split(times: Array, values: Array) -> Modes | None:
    order = np.argsort(times, kind="stable")
    stretches = np.array_split(order, int(np.clip(len(order) // 40, 1, _STRETCHES)))
    when, usually = ([np.median(of[rows]) for rows in stretches] for of in (times, values))
    gaps = np.sort(values - np.interp(times, when, usually))
    fewest = max(_FEWEST, int(_LEAST_SHARE * len(gaps)))
    # The widest stretch that holds hardly any values, with enough of them on either side.
    reach = max(1, fewest // 4)
    inner = gaps[fewest - 1 : len(gaps) - fewest + 1]
    cut = fewest + int(np.argmax(inner[reach:] - inner[:-reach])) + reach // 2
    smaller, larger = sorted((gaps[:cut], gaps[cut:]), key=len)
    quartiles = np.quantile(smaller, [0.25, 0.5, 0.75]), np.quantile(larger, [0.25, 0.5, 0.75])
    sd = max(of_heap[2] - of_heap[0] for of_heap in quartiles) / 1.35
    distance = quartiles[0][1] - quartiles[1][1]
    between = np.sum(np.abs(gaps - quartiles[1][1] - distance / 2) < abs(distance) / 6)
    if abs(distance) <= _APART * sd or between > _MOST_BETWEEN * len(smaller):
        return None
    usual = float(np.median(values) + quartiles[1][1])
    return Modes(len(smaller) / len(gaps), usual, usual + float(distance))


def two_kinds(curves: Array) -> float | None:
    """The share of the smaller kind, if curves (G, n) fall in two along a leading component.

    The best split in two explains 64% of a normal variance and 75% of a uniform one. It must do
    clearly better, and for positive curves on logarithms too, or a long tail would pass for a kind.
    """
    size = curves.shape[1]
    shares = []
    for scaled in [curves, np.log(curves)] if curves.min() > 0 else [curves]:
        centred = scaled - scaled.mean(axis=1, keepdims=True)
        _, sizes, scores = np.linalg.svd(centred, full_matrices=False)
        ordered = np.sort(scores[:2][sizes[:2] > 0.1 * sizes[0]], axis=1)  # of unit sum of squares
        below = np.arange(1, size)
        explained = np.cumsum(ordered, axis=1)[:, :-1] ** 2 * size / (below * (size - below))
        if explained.max(initial=0) < _SPLIT + 0.5 / np.sqrt(size):
            return None
        shares.append(below[explained.max(axis=0).argmax()] / size)
    return float(min(shares[0], 1 - shares[0]))
