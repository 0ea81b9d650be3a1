"""What the fleet, and each category, shares in each slot of time.

Shifts are found on a sample, slot by slot, from the past alone. Every estimate is a median or is
clipped, so that nearly half of a fleet can fail and not move it. A series of shifts is then
followed as a subject is, to tell which of them its own past did not foretell.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import Array
from ..kernels import constants as c
from ..observations import Observations
from .courses import MEDIAN_SIZE, Noise
from .schedule import Schedule

FEWEST_IN_CATEGORY = 8  # subjects that tell a shift
_FEWEST = 5
_NEAR = 3.0  # sds, within which a subject has a say in the shift
_CLEAR, _LEAST = 5.0, 1.0  # a category's shift, in standard errors and in sds of one reading
_NOTABLE = 0.75  # sds of one reading, that a shift must have to be named
_FIRST_CYCLES = 3
_GROSS = np.log(1.5)  # so large a factor is named at half the evidence


class Unforeseen(NamedTuple):
    fleet: Array  # (slots): 0 unless it is notable
    by_category: list[Array]  # (slots, levels)


@dataclass(frozen=True)
class Shifts:
    fleet: Array  # (slots)
    by_category: list[Array]  # (slots, levels), for each covariate

    @staticmethod
    def of(
        data: Observations, schedule: Schedule, sds: Array, levels: list[Array], sizes: list[int]
    ) -> Shifts:
        """From scaled readings, which are NaN where they have no say. `sds` and `levels` are the
        subjects', and `sizes` the covariates' numbers of levels."""
        count = len(schedule.starts)
        slots = schedule.slots(data)
        owners = data.owners
        shifts = Shifts(np.zeros(count), [np.zeros((count, size)) for size in sizes])
        links = schedule.links(data)
        adjusted = np.full(len(slots) + 1, np.nan)  # the last stands for no visit
        order = np.flatnonzero(~np.isnan(data.values))
        order = order[np.argsort(slots[order], kind="stable")]
        for slot, rows in enumerate(np.split(order, slots[order].searchsorted(range(1, count)))):
            subjects = owners[rows]
            values = data.values[rows] - shifts.fleet[slot - 1]
            each = (values - _level(adjusted, link, rows) for link in links)
            errors = min(each, key=_scatter)
            among = subjects[~np.isnan(errors)]
            errors = errors[~np.isnan(errors)]
            change = _centre(errors, sds[among]) if len(errors) >= _FEWEST else 0.0
            shifts.fleet[slot] = shifts.fleet[slot - 1] + change
            errors = errors - change
            values = values - change
            for table, of_subjects in zip(shifts.by_category, levels, strict=True):
                table[slot] = _of_levels(errors, sds[among], of_subjects[among], table.shape[1])
                errors -= table[slot, of_subjects[among]]
                values -= table[slot, of_subjects[subjects]]
            adjusted[rows] = values
        return shifts

    def of_categories(self, slots: Array, levels: list[Array]) -> Array:
        """Their sum at each visit, whose levels are given."""
        each = (
            table[slots, of_covariate]
            for table, of_covariate in zip(self.by_category, levels, strict=True)
        )
        return sum(each, np.zeros(len(slots)))

    def unforeseen(self, schedule: Schedule, noise: float, is_logged: bool) -> Unforeseen:
        """`noise` is the sd of one reading."""

        def of_series(table: Array) -> Array:
            medians = np.zeros(table.shape)
            moving = np.flatnonzero(table.any(axis=0))
            if len(moving):
                medians[:, moving] = _surprises(table[:, moving].T, schedule, noise, is_logged).T
            return medians

        by_category = [of_series(table) * (table != 0) for table in self.by_category]
        return Unforeseen(of_series(self.fleet[:, None])[:, 0], by_category)


def _surprises(series: Array, schedule: Schedule, noise: float, is_logged: bool) -> Array:
    """What each row's other slots do not foretell. The first cycles have too little past to show
    what recurs, so they are forecast backwards, from the later ones less their own surprises."""
    starts = schedule.starts
    is_early = starts < starts[0] + _FIRST_CYCLES * schedule.periods.max(initial=0)
    is_early[len(starts) // 2 :] = False
    later = _large_errors(series, starts, schedule, noise, is_logged) * ~is_early
    back = _large_errors((series - later)[:, ::-1], -starts[::-1], schedule, noise, is_logged)
    return np.where(is_early, back[:, ::-1], later)


def _large_errors(
    series: Array, clock: Array, schedule: Schedule, noise: float, is_logged: bool
) -> Array:
    """The errors of each row's forecasts where they are large, and else 0."""
    visits = np.zeros((c.REPEATS + 1, *series.shape))
    visits[c.READING], visits[c.CLOCK] = series, clock
    visits[c.FLOOR] = _NOTABLE * noise / c.OPENS
    visits[c.SPREAD] = 1
    changes = np.abs(np.diff(series, prepend=0))
    usual = max(float(np.median(changes)), _NOTABLE * noise / c.OPENS)
    offsets = series.shape[1] * np.arange(len(series) + 1)
    followed = Noise(usual).follow(offsets, visits.reshape(len(visits), -1), schedule).visits
    errors = np.nan_to_num(series.ravel() - followed[c.EXPECTED])
    least = np.where(is_logged & (np.abs(errors) > _GROSS), c.OPENS / 2, c.OPENS)
    return (errors * (np.abs(followed[c.LATEST_Z]) > least)).reshape(series.shape)


def _level(adjusted: Array, link: Array, rows: Array) -> Array:
    """The median of three visits back along a link, or the nearest where there are not three."""
    one = adjusted[link[rows]]
    two = adjusted[link[link[rows]]]
    three = adjusted[link[link[link[rows]]]]
    middle = np.maximum(np.minimum(one, two), np.minimum(np.maximum(one, two), three))
    return np.where(np.isnan(middle), one, middle)


def _scatter(errors: Array) -> float:
    """How far a slot's errors lie from their median; infinite if most are not known."""
    known = errors[~np.isnan(errors)]
    if 2 * len(known) <= len(errors):
        return np.inf
    return float(np.mean(np.abs(known - np.median(known))))


def _centre(errors: Array, sds: Array) -> float:
    """The centre of the larger cluster. It is drawn to zero by two standard errors."""
    centre = np.median(errors)
    for _ in range(3):
        sizes = np.abs(errors - centre) / sds
        is_near = sizes <= max(_NEAR, np.median(sizes))
        centre = np.median(errors[is_near])
    z = ((errors - centre) / sds)[is_near]
    weights = 1 / sds[is_near]
    weights = np.minimum(weights, 3 * np.median(weights))
    spread = np.median(np.abs(z)) / MEDIAN_SIZE
    scale = weights @ (1 / sds[is_near])
    centre += weights @ z.clip(-1.5 * spread, 1.5 * spread) / scale
    variance = spread**2 * (weights @ weights) / scale**2
    return float(centre * max(1 - 2 * variance / max(centre**2, 1e-300), 0))


def _of_levels(errors: Array, sds: Array, levels: Array, size: int) -> Array:
    """Each level's median error where it is clear, and else 0."""
    counts = np.bincount(levels, minlength=size)
    if counts.max() < FEWEST_IN_CATEGORY:
        return np.zeros(size)
    z, shifts = (_medians(values, levels, counts) for values in (errors / sds, errors))
    is_clear = np.abs(z) > np.maximum(_LEAST, _CLEAR / np.sqrt(counts.clip(1)))
    return np.where(is_clear & (counts >= FEWEST_IN_CATEGORY), shifts, 0)


def _medians(values: Array, levels: Array, counts: Array) -> Array:
    ordered = values[np.lexsort((values, levels))]
    starts = np.cumsum(counts) - counts
    middles = [starts + (counts - 1) // 2, starts + counts // 2]
    return ordered.take(middles, mode="clip").mean(axis=0)
