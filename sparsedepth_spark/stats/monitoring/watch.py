"""The test of new visits, with all that it learns of a table from a sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import Array
from ..anomaly.calibration import to_six_digits
from ..kernels import constants as c
from ..model.coding import Covariate
from ..observations import Observations
from . import history
from .courses import MEDIAN_SIZE, Followed, Noise
from .scales import Power, Scale
from .schedule import Schedule
from .shifts import Shifts, Unforeseen

_FLOOR = 0.3  # of the records' precision: the least sd of an error
_REPEATS, _LEAST_TIES, _BEFORE_FLAT = 2, 0.02, 5  # from which a subject is idle; and may be flat
_WORTH_A_P = 1.9  # the z from which an old visit's p-value can be below 0.05
_FEWEST_A_SIDE = 5
_FOR_SCALE = 60_000  # rows
_HEAD_START = 0.03  # of logarithms, on which a fall to zero is large; in log likelihood a row


class Judged(NamedTuple):
    """The tests of subjects that each have a new visit."""

    p_value: Array
    onset: Array  # a row
    direction: Array  # 1, -1, or 0 for a subject that is flat
    expected: Array  # at the last visit, in the data's units
    p_before: Array  # the least of the same departure on an earlier day
    day_before: Array  # which day that was, from 0 for yesterday
    earlier: Array  # see `history.counts_of`


class Shift(NamedTuple):
    """One that the new visits share, in the data's units."""

    size: float
    usual: float
    covariate: int | None
    level: int


@dataclass(frozen=True)
class Watch:
    schedule: Schedule
    scale: Scale
    covariates: Sequence[Covariate]  # the categories that may share a shift
    shifts: Shifts
    unforeseen: Unforeseen
    noise: Noise
    spreads: Array  # how many times as widely as usual the subjects scatter in each slot
    ties: float  # the share of readings that equal the one before

    @staticmethod
    def of(
        sample: Observations,
        schedule: Schedule,
        scales: Sequence[Scale],
        covariates: Sequence[Covariate],
    ) -> Watch:
        """Learned from subjects that have a new visit, in the order of their keys, on the scale
        that predicts them best."""
        some = sample.take(slice(max(int(sample.offsets.searchsorted(_FOR_SCALE)), 1)))
        scale = scales[0]
        if len(scales) > 1:
            tried = (Watch._first(some, schedule, one, ()) for one in scales)
            losses = [watch._loss(some, followed) for watch, followed in tried]
            losses[0] -= _HEAD_START
            scale = scales[int(np.argmin(losses))]
        watch, followed = Watch._first(sample, schedule, scale, covariates)
        assert sample.new is not None
        counted = followed.is_ordinary & ~sample.new
        noise = watch.noise.with_spreads(followed, counted & ~_is_idle(sample))
        return replace(watch, noise=noise.with_tails(followed, counted & ~_is_stuck(sample)))

    @staticmethod
    def _first(
        sample: Observations, schedule: Schedule, scale: Scale, covariates: Sequence[Covariate]
    ) -> tuple[Watch, Followed]:
        """The watch with all but its tails, and the sample's courses under it."""
        values = scale.forward(sample, sample.values)
        slots = schedule.slots(sample)
        is_idle = _is_idle(sample)
        is_later = sample.places > 0
        floor = float(np.median(_floors(scale, sample, values))) or 1e-9
        changes = np.abs(np.diff(values, prepend=0)) * (is_later & ~is_idle)
        usual = max(float(np.median(changes[is_later].tolist() or 0)), floor)
        sizes = sample.totals(changes.clip(0, 10 * usual)) + 3 * usual
        sds = sizes / (sample.totals(is_later & ~is_idle) + 3)
        voting = replace(sample, values=np.where(_is_stuck(sample), np.nan, values))
        levels = levels_of(sample, covariates)
        shifts = Shifts.of(
            voting, schedule, sds, levels, [covariate.size for covariate in covariates]
        )
        nothing = Unforeseen(0 * shifts.fleet, [])
        ties = np.mean((_repeats(sample) > 0) & (sample.values != 0))
        watch = Watch(
            schedule,
            scale,
            covariates,
            shifts,
            unforeseen=nothing,
            noise=Noise(usual),
            spreads=np.ones(len(schedule.starts)),
            ties=float(ties),
        )
        followed = watch._followed(sample)
        readings = values - shifts.fleet[slots] - watch._of_categories(sample, slots)
        noise = watch.noise.with_drift(sample, readings, followed)
        is_logged = isinstance(scale, Power) and not scale.power
        noise = noise.with_sizes(sample, followed, followed.is_ordinary & ~is_idle)
        unforeseen = shifts.unforeseen(schedule, noise.usual, is_logged)
        watch = replace(watch, noise=noise, unforeseen=unforeseen)
        followed = watch._followed(sample)
        counted = followed.is_ordinary & ~is_idle
        spreads = _spreads(followed.visits[c.LATEST_Z, counted], slots[counted], unforeseen.fleet)
        watch = replace(watch, noise=noise.with_sizes(sample, followed, counted), spreads=spreads)
        return watch, watch._followed(sample)

    def _loss(self, data: Observations, followed: Followed) -> float:
        """Less the Gaussian log likelihood of a reading, in the data's units. Those that share
        a new shift count again, since it adds on only one scale."""
        assert data.new is not None
        slots = self.schedule.slots(data)
        forecasts = followed.visits
        spreads = self.spreads[slots]
        shifted = data.new & (self.unforeseen.fleet[slots] != 0)
        squares = np.minimum(forecasts[c.LATEST_Z] ** 2, c.OPENS**2) / 2
        slopes = _floors(self.scale, data, self.scale.forward(data, data.values))
        losses = squares + np.log(forecasts[c.SD] * spreads / slopes.clip(1e-300))
        is_spread = data.values != 0  # zeros are a point mass, which would favour logarithms
        loss = float(losses[is_spread].sum() / max(is_spread.sum(), 1))
        if not shifted.any():
            return loss
        of_shift = np.quantile(squares[shifted], 0.75) + np.median(np.log(spreads[shifted]))
        return loss + float(of_shift) / 4

    def _followed(self, data: Observations) -> Followed:
        """A subject need not share what was unforeseen, what only a category shares, or anything
        while it repeats one value."""
        slots = self.schedule.slots(data)
        values = self.scale.forward(data, data.values)
        of_categories = self._of_categories(data, slots)
        shared = self.shifts.fleet[slots] + of_categories
        optional = np.diff(self.unforeseen.fleet[slots] + of_categories, prepend=0)
        repeats = _repeats(data)
        visits = np.empty((c.REPEATS + 1, len(values)))
        visits[c.READING] = values - shared
        visits[c.CLOCK] = data.clock
        visits[c.OPTIONAL] = np.where(repeats, np.diff(shared, prepend=0), optional)
        visits[c.FLOOR] = _FLOOR * _floors(self.scale, data, values)
        visits[c.SPREAD] = self.spreads[slots] * self.scale.noisiness(data)
        visits[c.REPEATS] = repeats
        followed = self.noise.follow(data.offsets, visits, self.schedule)
        followed.visits[c.EXPECTED] += shared
        return followed

    def _of_categories(self, data: Observations, slots: Array) -> Array:
        levels = [levels[data.owners] for levels in levels_of(data, self.covariates)]
        return self.shifts.of_categories(slots, levels)

    def __call__(self, whole: Observations) -> Judged:
        rows = np.flatnonzero(is_recent := self.schedule.looked_at(whole))
        data = whole if is_recent.all() else whole.where(is_recent)
        new = data.new
        owners = data.owners
        last = data.offsets[1:] - 1
        assert new is not None
        followed = self._followed(data)
        p_values, onsets, directions = self._of_visits(data, followed)
        p_values = np.minimum(p_values * data.totals(new)[owners], 1)  # a day's visits, at once
        now = _least(data, p_values, new)

        slots = self.schedule.slots(data)
        first = self.schedule.first_new
        days = (first - 1 - slots) // (len(self.schedule.starts) - first)
        days = days.clip(0, history.DAYS - 1)
        places = np.arange(len(new))
        is_same = (places >= onsets[now][owners]) & (places < now[owners]) & ~new
        is_same &= directions * directions[now][owners] >= 0
        before = _least(data, p_values, is_same)
        expected = self.scale.inverse(data, followed.visits[c.EXPECTED, last], last)
        expected = np.where(data.totals(data.values < 0) > 0, expected, expected.clip(0))
        return Judged(
            p_value=to_six_digits(p_values[now]),
            onset=rows[onsets[now]],
            direction=directions[now],
            expected=expected,
            p_before=np.where(is_same[before], p_values[before], 1),
            day_before=days[before],
            earlier=_earlier(owners, days, p_values, followed.is_ordinary & ~new),
        )

    def _of_visits(self, data: Observations, followed: Followed) -> tuple[Array, Array, Array]:
        """Each visit's p-value as of its own time, with the row of its onset and its direction."""
        z, errors = followed.visits[c.STEP_Z], followed.visits[c.ERRORS]
        p_values = np.ones(len(z))
        is_far = (np.abs(z) > _WORTH_A_P) | data.new
        lengths = data.places + 1 - followed.visits[c.ONSET]
        p_values[is_far] = self.noise.p_values(z[is_far], errors[is_far], lengths[is_far])
        onsets = data.offsets[data.owners] + followed.visits[c.ONSET].astype(np.int64)
        directions = np.where(z < 0, -1, 1)

        # So long a run of one value, in a subject whose values seldom repeated before it.
        repeats = _repeats(data)
        places = data.places
        runs = np.flatnonzero(
            (repeats >= _REPEATS)
            & (repeats <= self.schedule.longest)
            & (places - repeats >= _BEFORE_FLAT)
            & (data.values != 0)
            & followed.is_ordinary
        )
        tied = np.cumsum(repeats > 0)
        earlier: Array = tied[runs] - repeats[runs] - tied[runs - places[runs]]
        ties = np.maximum(earlier / (places - repeats)[runs], max(self.ties, _LEAST_TIES))
        is_flat = (of_flatness := ties ** repeats[runs]) < p_values[runs]
        flat = runs[is_flat]
        p_values[flat] = of_flatness[is_flat]
        directions[flat] = 0
        onsets[flat] = flat + 1 - repeats[flat]
        return p_values, onsets, directions

    @property
    def widening(self) -> float:
        """How many times as widely the new visits scatter as all but the widest earlier slots."""
        earlier, new = np.split(self.spreads, [self.schedule.first_new])
        return float(new.max() / np.quantile(np.r_[1, earlier], 0.95))

    def shared_by_new(self, sample: Observations) -> tuple[list[Shift], float | None]:
        """The unforeseen shifts of the sample's new visits, the whole fleet's first; and the
        Kolmogorov-Smirnov distance of those visits' errors from the earlier ones'."""
        new = sample.new
        slots = self.schedule.slots(sample)
        shifts = list[Shift]()
        assert new is not None
        values = self.scale.forward(sample, sample.values)
        z = self._followed(sample).visits[c.LATEST_Z]
        tables = [self.unforeseen.fleet[:, None], *self.unforeseen.by_category]
        levels = [np.zeros(len(sample), dtype=int), *levels_of(sample, self.covariates)]
        for number, (table, of_subjects) in enumerate(zip(tables, levels, strict=True)):
            of_rows = of_subjects[sample.owners]
            # A slot is the batch's if most of its readings are new, and not if a few came late.
            cells = slots * table.shape[1] + of_rows
            table = table * (np.bincount(cells, 2 * new - 1, table.size) > 0).reshape(table.shape)
            z += table[slots, of_rows] / self.noise.usual
            for level in np.flatnonzero(table.any(axis=0)).tolist():
                slot = np.argmax(np.abs(table[:, level]))
                rows = np.flatnonzero((slots == slot) & (of_rows == level))
                before = self.scale.inverse(sample, values[rows] - table[slot, level], rows)
                size, usual = np.median(sample.values[rows] - before), np.median(before)
                shifts.append(
                    Shift(float(size), float(usual), number - 1 if number else None, level)
                )
        is_later = sample.places > 0
        return shifts, _distance(z[is_later & new], z[is_later & ~new])


def levels_of(data: Observations, covariates: Sequence[Covariate]) -> list[Array]:
    """Each subject's. An unknown category counts as a missing one."""
    each = ((covariate, covariate.values(data)) for covariate in covariates)
    return [
        np.where(covariate.unknown(v), covariate.size - 1, covariate.knots.searchsorted(v))
        for covariate, v in each
    ]


def _floors(scale: Scale, data: Observations, scaled: Array) -> Array:
    """How far it is, on the scale, to the next value that a record could have."""
    return np.abs(scale.forward(data, data.values + scale.precision) - scaled)


def _repeats(data: Observations) -> Array:
    """How many visits in a row have repeated the value before them."""
    rows = np.arange(len(data.values))
    is_repeat = (np.diff(data.values, prepend=np.nan) == 0) & (data.places > 0)
    return rows - np.maximum.accumulate(np.where(is_repeat, 0, rows))


def _is_idle(data: Observations) -> Array:
    return _repeats(data) >= _REPEATS


def _is_stuck(sample: Observations) -> Array:
    """Idle for longer than chance would have it. Where events are rare, a run of zeros is not."""
    repeats = _repeats(sample)
    return _is_idle(sample) & (np.mean(repeats > 0) ** repeats < _LEAST_TIES)


def _least(data: Observations, p_values: Array, among: Array) -> Array:
    """The row of each subject's least p-value among some; any row where there are none."""
    sizes = np.where(among, 2 - np.log(p_values), 1)
    return data.first_of(sizes == data.greatest(sizes)[data.owners])


def _earlier(owners: Array, days: Array, p_values: Array, counted: Array) -> Array:
    """The histogram of each subject's least p-value on each earlier day."""
    owners = owners[counted]
    days = days[counted]
    p_values = p_values[counted]
    firsts = np.flatnonzero(np.diff(owners * history.DAYS + days, prepend=-1))
    least = np.minimum.reduceat(p_values, firsts) if len(firsts) else p_values
    return history.counts_of(days[firsts], least)


def _spreads(z: Array, slots: Array, unforeseen: Array) -> Array:
    """Failures lie on one side, so the narrower side tells a slot's spread. A shared shift moves
    subjects unequally, and then the wider side does."""
    spreads = np.ones(len(unforeseen))
    order = np.argsort(slots, kind="stable")
    usual = max(float(np.median(np.abs(z).tolist() or 0)), MEDIAN_SIZE * 0.85)
    edges = slots[order].searchsorted(range(1, len(spreads)))
    for slot, of_slot in enumerate(np.split(z[order], edges)):
        sides = [
            np.abs(side)
            for side in (of_slot[of_slot > 0], of_slot[of_slot < 0])
            if len(side) >= _FEWEST_A_SIDE
        ]
        if sides and unforeseen[slot]:
            spreads[slot] = np.abs(np.quantile(of_slot, [0.25, 0.75])).max() / usual
        elif len(sides) == 2:
            spreads[slot] = min(map(np.median, sides)) / usual / (1 + 2 / np.sqrt(len(of_slot)))
    return spreads.clip(1)


def _distance(one: Array, other: Array) -> float | None:
    if not (len(one) and len(other)):
        return None
    points = np.linspace(-4, 4, 33) + 0.0123  # off any tie
    below = (np.sort(sample).searchsorted(points) / len(sample) for sample in (one, other))
    return float(np.abs(np.subtract(*below)).max())
