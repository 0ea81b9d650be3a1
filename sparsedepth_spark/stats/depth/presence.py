"""Depth among those who are present (Elías, Jiménez, Paganoni and Sangalli 2023).

At each grid point a subject is ranked among the n(t) who are present. Its depth is the mean over
its own points, each weighted by n(t). Where it is absent, its value is `ABSENT`, which is above all
others. So it is sorted, counted and shuffled as any tied value is, and moves nobody's count below.
"""

from typing import Any

import numpy as np

from .. import Array

ABSENT = np.finfo(np.float64).max / 2


def points_of(spans: Array, grid: Array) -> Array:
    """Each subject's first and last grid point (2, n), from its start and end (n, 2). A span that
    holds no point gets the nearest."""
    slack = 1e-9 * (grid[-1] - grid[0])
    first = grid.searchsorted(spans[:, 0] - slack)
    last = grid.searchsorted(spans[:, 1] + slack, "right") - 1
    middle = spans.clip(grid[0], grid[-1]).mean(axis=1)
    nearest = ((grid[1:] + grid[:-1]) / 2).searchsorted(middle)
    return np.where(first > last, nearest, [first, last]).astype(np.int16)


def counted(points: Array, size: int) -> Array:
    """n(t), on a grid of this size."""
    entering, leaving = (np.bincount(own, minlength=size + 1) for own in (points[0], points[1] + 1))
    return np.cumsum(entering - leaving)[:-1]


def masked(curves: Array, points: Array | None, fill: float = np.nan, first: int = 0) -> Array:
    """Curves (g, ..., n) from the grid point `first` on, with `fill` where they are absent. They
    are changed in place."""
    if points is not None:
        places = np.arange(first, first + len(curves)).reshape(-1, *[1] * (curves.ndim - 1))
        np.copyto(curves, fill, where=(places < points[0]) | (places > points[1]))
    return curves


def with_nan(values: Array) -> Array:
    return np.where(values == ABSENT, np.nan, values)


def listed(curves: Array) -> list[Any]:
    """The curves as lists for JSON, which has no NaN."""
    found = curves.astype(object)
    found[~np.isfinite(curves)] = None
    return list(found.tolist())
