"""Subjects that report on a schedule, each followed slot by slot against its own past.

    reading = the fleet's shift + its category's + the subject's level + its own cycle + noise

on the scale of logarithms, or of the values where effects add. The level is the median of the
latest slots, and the cycle the median departure from it at the same time of earlier days or weeks.
A departure that is significant opens an *incident*. The subject's course is held until that ends,
so a failure is measured against the time before it, however long it lasts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .. import Array
from ..anomaly.calibration import discoveries
from ..anomaly.fdr import RATE
from .fleet import STEPS, Fleet, spread_of
from .mixture import Steps, log_student
from .slots import Readings, Slots, chosen, median_of

_OFFSET = 0.05  # of a subject's usual value, added before the logarithm: a fall to 0 is then 3
_WARM_UP = 5  # errors before a subject's departures open incidents
_CLIPPED = 3.0, 10.0  # sds at which an error is clipped: for the noise, and to choose a cycle
_CYCLES, _TRUSTED = 6, 3  # earlier periods that give a cycle, and from how many it stands alone
_LONGEST = 12  # slots of an incident, or two days of finer ones, after which it is the new course
_GOES_ON = _FAR = 2.5  # sds: at which an incident goes on, and a past slot is worth a p-value
_SURELY = 0.8  # of a past slot's cut, so that a doubtful alert is new again and not lost
_TAILS = np.array([0.0046, 0.0071, 0.0111, 0.0171]), np.array([40, 20, 12, 8])  # beyond 3; freedom
_REPEATS, _LEAST_TIES = 2, 0.02  # of one value, from which a subject may be flat
# The steps of all lengths are worth more independent tests the further out they are: so many for
# each sd, within these limits. That keeps p-values uniform in simulated fleets.
_TESTS = 1.5, 2.0, 5.5


class SlotTests(NamedTuple):
    """The test of each subject's new readings."""

    p_value: Array
    was_open: Array  # its incident began before them
    onset: Array  # a slot
    direction: Array  # 1, -1, or 0 for a subject that is flat
    expected: Array  # of its latest reading
    steps: Steps  # NaN for one that is flat, or in an incident


class _Judged(NamedTuple):
    """Each subject's departure as of one slot."""

    p_value: Array
    began: Array
    direction: Array
    steps: Steps | None  # in a slot that has new readings


class _Forecast(NamedTuple):
    level: Array
    cycles: Array  # (choices, n): none, and then one for each period
    choice: Array
    is_young: Array  # the chosen cycle rests on few periods
    sd: Array


@dataclass
class Courses:
    fleet: Fleet
    readings: Readings
    categories: list[Array]  # each subject's level of each covariate
    learns: bool = False  # these subjects are the sample, and fill in the fleet's arrays

    def __post_init__(self) -> None:
        values, (slots, size) = self.readings.values, self.readings.values.shape
        usual = np.nan_to_num(median_of(np.abs(values[: max(slots // 2, 1)])))
        usual = np.where(
            usual > 0, usual, np.nan_to_num(median_of(np.where(values > 0, values, np.nan)))
        )
        self.offset = _OFFSET * np.where(usual > 0, usual, self.fleet.typical)
        self.scaled = np.log(values.clip(0) + self.offset) if self.fleet.is_logged else values
        self.are_counts = np.all(np.nan_to_num(values) % 1 == 0, axis=0)
        # The readings less the shared shifts: as they are, without incidents, less the level, and
        # less the cycle. Then each slot's level, standardised error and expected value.
        tables = np.full((7, slots, size), np.nan)
        self.own, self.held, self.cyclic, self.plain, self.levels, self.z, self.expected = tables
        self.sds = np.ones((slots, size))  # of each subject's errors before each slot
        self.losses = np.zeros((1 + len(self.fleet.slots.periods), size))
        self.sizes, self.errors, self.repeats, self.ties = np.zeros((4, size))
        self.latest = np.full(size, np.nan)
        self.onset, self.step, self.length = np.full(size, -1), np.zeros(size), np.zeros(size)
        self._opened = np.full(size, -1)  # the slot at which each incident became an alert
        self.usual: list[Array] = []  # of the sample: each slot's noise, tail and spreads

    def followed(self) -> SlotTests:
        new, size = self.readings.new, len(self.offset)
        least, was_open = np.ones(size), np.zeros(size, dtype=bool)
        onset, direction, expected = (
            np.zeros(size, dtype=int),
            np.zeros(size),
            np.full(size, np.nan),
        )
        first_new, (z, sd, density) = new.argmax(axis=0), np.full((3, size), np.nan)
        for slot in range(len(new)):
            before = self.onset.copy()
            p_value, began, sign, steps = self._advance(slot)
            better = new[slot] & (p_value < least)
            is_old = (before >= 0) & (before == began) & (self._opened < first_new)
            for found, own in (
                (least, p_value),
                (onset, began),
                (direction, sign),
                (was_open, is_old),
                *zip((z, sd, density), steps or (), strict=False),
            ):
                found[better] = own[better]
            expected = np.where(np.isnan(self.scaled[slot]), expected, self.expected[slot])
        tests = new.sum(axis=0).clip(1)
        steps = Steps(z, sd, density * tests)
        return SlotTests(np.minimum(least * tests, 1), was_open, onset, direction, expected, steps)

    def _advance(self, slot: int) -> _Judged:
        fleet, values, seen = self.fleet, self.readings.values[slot], ~np.isnan(self.scaled[slot])
        forecast, is_open = self._forecast(slot), self.onset >= 0
        cycle = chosen(forecast.cycles, forecast.choice)
        self.repeats = np.where(seen, (values == self.latest) * (self.repeats + 1), self.repeats)
        self.ties += seen & (self.repeats > 0)
        self.latest = np.where(seen, values, self.latest)
        is_idle = self._is_idle(slot) & ~is_open
        if self.learns:
            errors = np.where(is_idle | is_open, np.nan, self.scaled[slot] - forecast.level - cycle)
            fleet.learn_shifts(slot, errors, forecast.sd, self.categories)
        offsets = fleet.offsets(slot, self.categories)
        own = self.own[slot] = self.scaled[slot] - offsets
        departure = self.cyclic[slot] = own - forecast.level
        cycle = np.where(
            forecast.is_young & (np.abs(departure) < np.abs(departure - cycle)), 0, cycle
        )
        error, expected = np.where(is_idle, 0, departure - cycle), forecast.level + cycle + offsets
        if fleet.is_logged:
            expected = np.maximum(np.exp(np.minimum(expected, 700)) - self.offset, 0)
        self.expected[slot] = np.where(is_idle, values, expected)
        self.held[slot], self.plain[slot] = own, forecast.level + error
        counted = np.sqrt(np.abs(expected) + 0.5) / (
            expected + self.offset if fleet.is_logged else np.inf
        )
        self.sds[slot] = np.fmax(forecast.sd, 0.5 * counted * self.are_counts)
        steps = self._steps(slot, is_idle)
        if self.learns:
            self._learn_spreads(slot, error, steps, is_idle | is_open)
        steps /= fleet.spreads[slot][:, None]
        self.z[slot] = steps[0]
        found = self._judge(slot, steps, seen)
        self._remember(slot, forecast, departure, error, ~is_idle & ~(is_open & (self.onset >= 0)))
        return found

    def _forecast(self, slot: int) -> _Forecast:
        slots, size = self.fleet.slots, len(self.offset)
        level = median_of(self.held[max(slot - self.fleet.memory, 0) : slot])
        level = self.levels[slot] = np.where(np.isnan(level), self.levels[slot - 1], level)
        earlier = [self.cyclic[slot % own : slot : own][-_CYCLES:] for own in slots.periods]
        cycles = _zero_for_nan(np.array([np.zeros(size), *map(median_of, earlier)]))
        counts = np.array([np.zeros(size), *(np.sum(~np.isnan(own), axis=0) for own in earlier)])
        choice = self.losses.argmin(axis=0)
        is_young = chosen(counts, choice) < _TRUSTED
        if self.learns:
            self.fleet.learn_prior(slot, self.sizes, self.errors)
        usual, prior = self.fleet.noise[slot - 1], self.fleet.priors[slot]
        sd = (np.sqrt(np.pi / 2) * self.sizes + prior * usual) / (self.errors + prior)
        sd = np.where(self.onset < 0, sd, chosen(self.sds, self.onset))
        return _Forecast(level, cycles, choice, is_young, np.maximum(sd, usual / 2))

    def _is_idle(self, slot: int) -> Array:
        """Who reads as it has before whatever the fleet does: stuck, or closed at this time."""
        values, idle = self.readings.values, self.repeats >= _REPEATS
        for period in (own for own in self.fleet.slots.periods if slot >= 2 * own):
            idle = idle | np.all(values[[slot, slot - period, slot - 2 * period]] == 0, axis=0)
        return idle & ~np.isnan(values[slot])

    def _steps(self, slot: int, is_idle: Array) -> Array:
        """(STEPS, n): the mean of the last so many readings, less the level before those readings
        and over the sd before them. A missing one is taken to be level."""
        found, (total, count) = np.full((STEPS, len(is_idle)), np.nan), np.zeros((2, len(is_idle)))
        counts = ~is_idle + 0 * self.plain[slot]  # NaN where there is no reading now
        for back, first in zip(range(STEPS), range(slot, -1, -1), strict=False):
            is_known = ~np.isnan(plain := self.plain[first])
            total += np.where(is_known, plain, 0)
            count += is_known
            mean = (total - count * self.levels[first]) / (1 + back)
            found[back] = (mean + 0 * plain) * counts / self.sds[first]
        return found

    def _likeliest(self, slot: int, steps: Array) -> tuple[Array, Array]:
        """Each subject's largest step, and how many slots back it began. Where no step is large
        enough to matter, it is the latest reading's."""
        z, lengths = _zero_for_nan(steps[0]), np.zeros(steps.shape[1], dtype=int)
        matters = (np.abs(steps) > _FAR).any(axis=0) | self.readings.new[slot] | (self.onset >= 0)
        some, back = np.flatnonzero(matters), np.arange(STEPS)[:, None]
        own, first = _zero_for_nan(steps[:, some]), (slot - back).clip(0)
        latest = (self.plain[slot, some] - self.levels[first, some]) / self.sds[first, some]
        # Earlier readings add up only with one that goes their way.
        is_along = (latest / self.fleet.spreads[slot, 0] * np.sign(own) > 1) | (back == 0)
        lengths[some] = np.argmax(np.abs(own) * is_along, axis=0)
        z[some] = chosen(own, lengths[some])
        return z, lengths

    def _learn_spreads(self, slot: int, errors: Array, steps: Array, aside: Array) -> None:
        fleet, known = self.fleet, ~aside & ~np.isnan(errors)
        if known.any():
            noise = max(
                np.median(np.abs(errors[known])) / 0.6745, 1e-9 * (fleet.is_logged or fleet.typical)
            )
            is_warm = slot > _WARM_UP
            sizes = (
                median_of(np.abs(steps[:, known].T)) / 0.6745 if is_warm else np.full(STEPS, np.nan)
            )
            tail = np.mean(np.abs(steps[0, known]) > 3) if is_warm else np.nan
            self.usual.append(np.r_[noise, tail, sizes])
        # A slot's own noise counts only from the next one on.
        past = np.array(self.usual[:-1] or self.usual or [np.full(STEPS + 2, np.nan)])
        usual, tails = median_of(past), past[:, 1][~np.isnan(past[:, 1])].clip(0, 0.03)
        fleet.noise[slot] = np.nan_to_num(usual[0], nan=1 if fleet.is_logged else fleet.typical)
        fleet.freedom[slot] = np.interp(tails.mean() if len(tails) else 1, *_TAILS)
        spreads = np.fmax(usual[2:], fleet.independent(np.arange(1, STEPS + 1)))
        is_shifted = slot > _WARM_UP and any(own.covariate is None for own in fleet.notable(slot))
        allowance = 1 + 2 / np.sqrt(max(known.sum(), 1))
        wider = (
            spread_of(steps[0, known], is_shifted) / spreads[0] / (1 if is_shifted else allowance)
        )
        fleet.spreads[slot] = spreads * max(wider, 1)

    def _judge(self, slot: int, steps: Array, seen: Array) -> _Judged:
        fleet, today, (z, lengths) = (
            self.fleet,
            _zero_for_nan(steps[0]),
            self._likeliest(slot, steps),
        )
        began = slot - lengths
        along = today * np.sign(self.step)
        goes_on = (self.onset >= 0) & (along > np.minimum(_GOES_ON, np.abs(self.step) / 2))
        self.length = np.where(goes_on, self.length + 1, np.where(seen, lengths + 1, self.length))
        self.step = np.where(
            goes_on, self.step + (today - self.step) / self.length.clip(1), self.step
        )
        gain = 1 / fleet.independent(self.length.clip(1, STEPS))
        z = np.where(goes_on, np.sign(self.step) * np.maximum(along, np.abs(self.step) * gain), z)
        began, direction = np.where(goes_on, self.onset, began), np.sign(z)
        p_value, far = np.ones(len(z)), seen & ((np.abs(z) > _FAR) | self.readings.new[slot])
        freedom = np.minimum(fleet.freedom[slot], 2 + 0.7 * (self.errors - lengths).clip(0)[far])
        tests = np.clip(_TESTS[0] * np.abs(z[far]), *_TESTS[1:])
        p_value[far] = -np.expm1(
            tests * np.log1p(-2 * stdtr(freedom, -np.abs(z[far])).clip(0, 0.4999))
        )
        is_flat, of_flatness = self._flatness(seen & ~goes_on)
        is_flat &= of_flatness < p_value
        found = None
        if self.readings.new[slot].any():
            sd = chosen(self.sds, slot - lengths) * fleet.spreads[slot, lengths] / fleet.noise[slot]
            found = Steps(np.where(goes_on | is_flat, np.nan, z), sd, np.zeros(len(z)))
            found.density[far] = tests * np.exp(log_student(z[far], freedom))
        p_value, direction = (
            np.where(is_flat, of_flatness, p_value),
            np.where(is_flat, 0, direction),
        )
        began = np.where(is_flat, slot + 1 - self.repeats, began).astype(int).clip(0)
        if self.learns and seen.any():
            passed = p_value[seen][discoveries(p_value[seen])]
            fleet.cuts[slot] = _SURELY * RATE * max(len(passed), 1) / seen.sum()
        opens = seen & ~goes_on & (p_value < fleet.cuts[slot]) & (self.errors >= _WARM_UP)
        self._opened = np.where(opens & (began != self.onset), slot, self._opened)
        self.step = np.where(opens, direction * np.abs(z) / gain, self.step)
        self.onset = np.where(opens | goes_on, began, np.where(seen, -1, self.onset))
        self._hold(slot, opens & ~is_flat, goes_on)
        return _Judged(p_value.clip(1e-300), began, direction, found)

    def _flatness(self, among: Array) -> tuple[Array, Array]:
        """Who may be flat, and the p-value of so long a run of one value, in a subject whose values
        seldom repeated before it."""
        ties = np.maximum(
            (self.ties - self.repeats) / self.errors.clip(1), max(self.fleet.ties, _LEAST_TIES)
        )
        is_run = among & (self.repeats >= _REPEATS) & (self.errors >= _WARM_UP) & (self.latest != 0)
        p_values = np.power(np.minimum(ties, 1), self.repeats, out=np.ones(len(ties)), where=is_run)
        return is_run & (self.repeats <= self._longest), p_values

    @property
    def _longest(self) -> int:
        window = self.fleet.slots.window
        return _LONGEST if window <= _LONGEST else 2 * window

    def _hold(self, slot: int, opened: Array, goes_on: Array) -> None:
        """Keep incidents out of the courses, until one has lasted so long that it is the course."""
        if not len(subjects := np.flatnonzero(opened | goes_on)):
            return
        onsets, first = self.onset[subjects], max(slot - self._longest - STEPS, 0)
        rows = slice(first, slot + 1)
        inside = (np.arange(first, slot + 1)[:, None] >= onsets) & ~np.isnan(
            self.own[rows, subjects]
        )
        level, age = self.levels[onsets, subjects], slot + 1 - onsets
        settled, lasting = age > self._longest, age >= self.fleet.slots.window
        self.held[rows, subjects] = np.where(
            inside, np.where(settled, self.own[rows, subjects], np.nan), self.held[rows, subjects]
        )
        self.plain[rows, subjects] = np.where(inside, np.nan, self.plain[rows, subjects])
        self.cyclic[rows, subjects] = np.where(
            inside & lasting, np.nan, self.cyclic[rows, subjects]
        )
        self.levels[slot, subjects] = level
        self.held[: max(first, 0), subjects[settled]] = np.nan
        self.held[rows, subjects[settled]] += np.where(inside[:, settled], 0, np.nan)
        self.onset[subjects[settled]] = -1

    def _remember(
        self, slot: int, forecast: _Forecast, departure: Array, error: Array, counts: Array
    ) -> None:
        counts, sd = counts & ~np.isnan(error), forecast.sd
        reach = np.where(self.errors < _WARM_UP, _CLIPPED[1], _CLIPPED[0]) * sd
        self.sizes += np.where(counts, np.minimum(np.abs(error), reach), 0)
        self.errors += counts
        self.losses += _zero_for_nan(
            np.minimum(np.abs(departure - forecast.cycles), _CLIPPED[1] * sd)
        )


def _zero_for_nan(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, values)


def learned(
    slots: Slots, readings: Readings, categories: list[Array], levels: list[int]
) -> Courses:
    """The sample followed on the scale, and then with the memory, that predict it best."""
    values = readings.values

    def tried(is_logged: bool, memory: int) -> tuple[float, float, Courses]:
        fleet = Fleet.blank(slots, is_logged, memory, values, levels)
        (courses := Courses(fleet, readings, categories, learns=True)).followed()
        errors = np.abs(values - courses.expected) / (np.abs(courses.expected) + courses.offset)
        new, past = (median_of(errors[own][:, None])[0] for own in (readings.new, ~readings.new))
        return np.nan_to_num(new + past) * (0.95 if is_logged else 1), past, courses

    is_signed = np.sum(values < 0) > 0.01 * np.sum(values >= 0)
    each = [tried(is_logged, slots.window) for is_logged in (True, False)[int(is_signed) :]]
    short = min(each, key=lambda own: own[0])
    return min(short, tried(short[2].fleet.is_logged, 3 * slots.window), key=lambda own: own[1])[2]
