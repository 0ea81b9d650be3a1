"""A mean for each day, where many subjects share days and the splines cannot follow them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import Array
from ..families.censoring import CensoredData
from ..observations import Observations
from ..selection.choice import is_clearly_better
from .effects import DailyMeans

_FEWEST_DAYS = 14  # the splines follow so few
_FEWEST_A_DAY = 4  # observations, on average
_FURTHEST = 3.0  # robust sds, for one value's say in its day's mean
_WORTHWHILE = 0.05  # of the squared error


def proposed(data: Observations, cells: CensoredData, is_dated: bool) -> DailyMeans | None:
    """Rough ones, if other subjects' values on its day clearly help to predict a subject's."""
    means = DailyMeans(np.empty(0), np.empty(0), float(is_dated))
    days, which = np.unique(means.day_of(data.times), return_inverse=True)
    if len(days) < _FEWEST_DAYS or len(data.times) < _FEWEST_A_DAY * len(days):
        return None
    rest = cells.guesses.values
    rest = rest.clip(*np.quantile(rest, [0.001, 0.999]))
    splines = cells.basis.matrix(cells.data.times)
    smoother = np.linalg.pinv(splines.T @ splines + 1e-3 * cells.basis.roughness())
    for _ in range(3):
        rest = rest - splines @ (smoother @ (splines.T @ rest))
        rest -= (data.totals(rest) / data.counts)[data.owners]
    rest = _held(rest)
    # A subject's own values on a day are left out of that day's mean.
    own = np.unique(data.owners * len(days) + which, return_inverse=True)[1]
    sums = np.bincount(which, rest)[which] - np.bincount(own, rest)[own]
    others = sums / (np.bincount(which)[which] - np.bincount(own)[own] + 1)
    with_them, without = (data.totals(errors**2) for errors in (rest - others, rest))
    if not is_clearly_better(with_them, without, _WORTHWHILE):
        return None
    return improved(replace(means, days=days, means=0.0 * days), data.times, rest, 1 + 0 * rest)


def improved(means: DailyMeans, times: Array, errors: Array, precisions: Array) -> DailyMeans:
    """By the errors that they leave. Each is drawn to zero as a random effect is."""
    which, size = (
        means.days.searchsorted(means.day_of(times)).clip(0, len(means.days) - 1),
        len(means.days),
    )
    weights = np.bincount(which, precisions, size) + 1e-300
    roots = np.sqrt(precisions)
    held = _held(errors * roots)
    raw = means.means + np.bincount(which, held * roots, size) / weights
    doubts = np.mean(held**2) / weights
    seen = doubts < 1e100
    variance = max(float(np.mean(raw[seen] ** 2) - np.median(doubts[seen])), 1e-12)
    return replace(means, means=raw * variance / (variance + doubts))


def _held(values: Array) -> Array:
    reach = _FURTHEST * np.quantile(np.abs(values), 0.9) / 1.645
    return values.clip(-reach, reach)
