"""The two ways to judge new visits, and what each finds that the batch shares.

A fleet that reports on a schedule is judged by each subject's own recent readings. Any other table
has too few of those, and is judged by the fitted model's curves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...settings import Settings
from ...stats import Array
from ...stats.anomaly.calibration import to_six_digits
from ...stats.model.coding import SUBJECT, Covariate
from ...stats.monitoring import courses
from ...stats.monitoring.departures import Monitor
from ...stats.monitoring.fleet import Fleet, Shift
from ...stats.monitoring.mixture import Steps
from ...stats.monitoring.shared import Shared, distance
from ...stats.monitoring.slots import Slots
from ...stats.observations import Observations
from ...stored.curve_model import CurveModel

_FOR_CURVES, _LATEST = 2_000, 60  # subjects, and visits of each, that tell the curves' shared shift
_SMALL_COUNT = 10  # below which whole numbers need their family


class Judged(NamedTuple):
    """The tests of subjects that each have a new visit."""

    p_value: Array
    p_before: Array
    onset: Array  # a row
    direction: Array
    expected: Array  # at the last visit, in the data's units
    steps: Steps | None = None


class Watch(NamedTuple):
    judge: ByCurves | BySchedule
    shifts: list[dict[str, Any]]  # that are notable, the whole batch's first
    drift: float | None
    new_visits: int  # in the sample


def watch_for(sample: Observations, model: CurveModel, settings: Settings, is_dated: bool) -> Watch:
    """Chooses and fits a test, from a sample of the subjects that have a new visit, in the order of
    their keys."""
    design, values = model.fpca.design, sample.values
    is_plain = not (settings.has_origin or settings.exposure_col or settings.visit_covariates)
    is_plain &= design.family.name != "binary" and sample.sides is None
    is_plain &= not (np.all(values % 1 == 0) and np.quantile(np.abs(values), 0.75) < _SMALL_COUNT)
    if is_plain and (slots := Slots.of(sample, is_dated)) is not None:
        terms = design.terms.having(SUBJECT).each if design.terms else ()
        return _by_schedule(sample, slots, [t.covariate for t in terms if t.covariate.levels])
    data = sample.take(slice(_FOR_CURVES))
    data = data.where(data.places >= data.counts[data.owners] - _LATEST)
    judge = model.fpca.own if design.family.wrong else model.screen.reference or model.fpca.own
    monitor = Monitor(*judge, model.screen.null)
    shared = Shared.of(monitor, model.fpca, data, 1.0 if is_dated else _width(data))
    shifts = [{"size": shared.size}] * (shared.size is not None)
    return Watch(ByCurves(monitor, model, shared), shifts, shared.drift, shared.new_visits)


def _width(data: Observations) -> float:
    """The width of a day, where times are numbers: each time that many share, or else the new ones'
    span."""
    assert data.clock is not None
    if len(np.unique(data.clock)) < len(data.clock) / 10:
        return 0.0
    return float(np.ptp(data.clock[data.new])) / 2


@dataclass(frozen=True)
class ByCurves:
    monitor: Monitor
    model: CurveModel
    shared: Shared

    def __call__(self, data: Observations) -> Judged:
        data, fpca = replace(data, shared=self.shared.at(data)), self.model.fpca
        found = self.monitor(data)
        latest = data.where(data.places == data.counts[data.owners] - 1)
        modelled = self.monitor.design.unadjusted(latest, found.expected)[0]
        expected = fpca.units.of_belief(modelled, found.variance)
        expected = fpca.units.sparing(fpca.beyond(data)).restore(expected)
        return Judged(found.p_value, found.p_before, found.onset, found.direction, expected)


@dataclass(frozen=True)
class BySchedule:
    fleet: Fleet
    covariates: list[Covariate]

    def __call__(self, data: Observations) -> Judged:
        readings, subjects = self.fleet.slots.readings(data), np.arange(len(data))
        found = courses.Courses(self.fleet, readings, _levels(data, self.covariates)).followed()
        onsets = np.maximum(readings.rows[found.onset, subjects], data.offsets[:-1])
        p_values = to_six_digits(found.p_value)
        given = onsets, found.direction, found.expected, found.steps
        return Judged(p_values, 1.0 - found.was_open, *given)


def _levels(data: Observations, covariates: list[Covariate]) -> list[Array]:
    """An unknown category counts as a missing one."""
    each = ((own, own.values(data)) for own in covariates)
    return [np.where(own.unknown(v), own.size - 1, own.knots.searchsorted(v)) for own, v in each]


def _by_schedule(sample: Observations, slots: Slots, covariates: list[Covariate]) -> Watch:
    readings, levels = slots.readings(sample), _levels(sample, covariates)
    followed = courses.learned(slots, readings, levels, [own.size for own in covariates])
    fleet, largest = followed.fleet, dict[tuple[int, int], Shift]()
    # A slot is the batch's if most of its readings are new, and not if a few came late.
    batch = np.flatnonzero(
        2 * readings.new.sum(axis=1) > np.sum(~np.isnan(readings.values), axis=1)
    )
    for shift in sorted(
        (s for slot in batch.tolist() for s in fleet.notable(slot)), key=lambda s: abs(s.size)
    ):
        largest[-1 if shift.covariate is None else shift.covariate, shift.level] = shift
    shifts, z = [], followed.z.copy()
    for _, shift in sorted(largest.items()):
        among, named = np.ones(len(sample), dtype=bool), {}
        if shift.covariate is not None:
            own, among = covariates[shift.covariate], levels[shift.covariate] == shift.level
            named = {"covariate": own.name, "category": (*(own.levels or ()), None)[shift.level]}
        after, offset = followed.expected[shift.slot, among], followed.offset[among]
        before = (
            (after + offset) * np.exp(-shift.size) - offset
            if fleet.is_logged
            else after - shift.size
        )
        shifts.append(
            {
                "size": float(np.nanmedian(after - before)),
                "usual": float(np.nanmedian(before)),
                **named,
            }
        )
        z[shift.slot, among] += shift.size / fleet.noise[shift.slot]
    known = ~np.isnan(z)
    drift = (
        distance(z[known & readings.new], z[known & ~readings.new])
        if z[known & readings.new].size
        else None
    )
    return Watch(BySchedule(fleet, covariates), shifts, drift, int(readings.new.sum()))
