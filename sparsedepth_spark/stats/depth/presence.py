"""Depth among those who are present (Elías, Jiménez, Paganoni and Sangalli 2023).

At each grid point a subject is ranked among the n(t) who are present, and its rank is stretched to
the whole sample's size. Its depth is the mean over its own points, each weighted by n(t). Where it
is absent, its value is `ABSENT`, which is above all others. So it is sorted, counted and shuffled
as any tied value is, and moves nobody's count below.

A rank among a few says nothing: the middle of three is as deep as can be. So where few are present,
*stand-ins* make up their number, and are counted in place of as many of the absent.
"""

from typing import Any

import numpy as np

from .. import Array

ABSENT = np.finfo(np.float64).max / 2
FEWEST_RANKED = 30
FEWEST_SUMMARISED = 5  # for a median that one or two subjects cannot carry off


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
    entering, leaving = (
        np.bincount(ends, minlength=size + 1) for ends in (points[0], points[1] + 1)
    )
    return np.cumsum(entering - leaving)[:-1]


def masked(curves: Array, points: Array | None, fill: float = np.nan, first: int = 0) -> Array:
    """Curves (g, ..., n) from the grid point `first` on, with `fill` where they are absent. They
    are changed in place."""
    if points is not None:
        places = np.arange(first, first + len(curves)).reshape(-1, *[1] * (curves.ndim - 1))
        np.copyto(curves, fill, where=(places < points[0]) | (places > points[1]))
    return curves


def lacking(present: Array, size: int) -> Array:
    """How many stand-ins each point needs, in a sample of this size."""
    return np.maximum(min(FEWEST_RANKED, size) - present, 0)


def stand_ins(sample: Array, wanted: Array) -> Array:
    """So many values (G, L, most) at each point, and then `ABSENT`, from a sample's layers.

    They are those of the absent subjects who were present nearest in time, moved by the median
    change of those who were present meanwhile."""
    values = np.full((*sample.shape[:2], int(wanted.max())), ABSENT)
    if not wanted.any():
        return values
    is_present = sample[:, 0] != ABSENT
    course = _common_course(sample[:, 0], is_present)
    points = np.arange(len(sample))[:, None]
    never = 2 * len(sample)
    before = np.maximum.accumulate(np.where(is_present, points, -never))
    after = np.minimum.accumulate(np.where(is_present, points, never)[::-1])[::-1]
    nearest = np.where(points - before <= after - points, before, after)
    for point in np.flatnonzero(wanted):
        absent = np.flatnonzero(~is_present[point])
        seen_at = nearest[point, absent]
        moved = sample[seen_at, :, absent] + (course[point] - course[seen_at])[:, None]
        chosen = _closest(np.abs(seen_at - point), moved[:, 0], wanted[point])
        values[point, :, : len(chosen)] = moved[chosen].T
    return values


def _common_course(curves: Array, is_present: Array) -> Array:
    """The running sum of the median change from each point to the next."""
    changes = np.zeros(len(curves))
    for point, stayed in enumerate(is_present[1:] & is_present[:-1], 1):
        if stayed.any():
            changes[point] = np.median(curves[point, stayed] - curves[point - 1, stayed])
    return np.cumsum(changes)


def _closest(distances: Array, values: Array, count: int) -> Array:
    """The places of the least distances. Ties for the last are taken evenly by value, so that the
    order of the subjects has no say."""
    order = np.lexsort((values, distances))
    if len(order) <= count:
        return order
    furthest = distances[order[count - 1]]
    closer, tied = order[distances[order] < furthest], order[distances[order] == furthest]
    more = count - len(closer)
    return np.r_[closer, tied[(2 * np.arange(more) + 1) * len(tied) // (2 * more)]]


def with_nan(values: Array) -> Array:
    return np.where(values == ABSENT, np.nan, values)


def listed(curves: Array) -> list[Any]:
    """The curves as lists for JSON, which has no NaN."""
    cells = curves.astype(object)
    cells[~np.isfinite(curves)] = None
    return list(cells.tolist())
