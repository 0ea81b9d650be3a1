"""What a whole batch shares on each of its latest days, which is then nobody's surprise."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import Array
from ..kernels import constants as c
from ..model.coding import DAY, Covariate
from ..observations import Observations
from ..predict.model import FpcaModel
from .departures import Monitor

_DAYS, _FEWEST = 28, 10  # the latest days that may have a shift, and the observations of each
_ROUNDS = 8
_HUBER = 1.5
_CLEAR, _LEAST = 3.0, 0.2  # a shift that is kept, in standard errors and in sds of one visit
_NOTABLE = 0.75  # sds of one visit


class Shared(NamedTuple):
    days: Covariate  # by the clock
    shifts: Array  # of each, and then 0
    drift: float | None  # the Kolmogorov-Smirnov distance of the new visits' z from the others'
    size: float | None  # of the new visits' shift in the data's units, if it is notable
    new_visits: int  # in the sample

    def at(self, data: Observations) -> Array:
        assert data.clock is not None
        return self.days.weights(self.days.day_of(data.clock)) @ self.shifts

    @staticmethod
    def of(monitor: Monitor, fpca: FpcaModel, data: Observations, width: float) -> Shared:
        """The shared shifts, estimated from a sample of the subjects that have a new visit."""
        assert data.new is not None and data.clock is not None
        shifts = Covariate(DAY, np.empty(0), (), role=DAY, width=width)
        days, which, counts = np.unique(
            shifts.day_of(data.clock), return_inverse=True, return_counts=True
        )
        is_free = (counts >= _FEWEST) & (np.arange(len(days)) >= len(days) - _DAYS)
        means, seen = np.zeros(len(days)), monitor.read(data)
        cells, weights = seen.cells, seen.posterior.copy()
        # On those days no shock excuses itself.
        on_free_day = is_free[which]
        weights.visits[c.KEPT, on_free_day & np.isfinite(cells.outlier_log_density)] = 1
        weights.visits[c.NOISE_FACTOR : c.STEP_FACTOR + 1, on_free_day] = 1
        weights.visits[c.JUMP, on_free_day] = 0
        weights.subjects[c.SCALE] = 1
        kept = weights.kept

        def scores(means: Array) -> tuple[Array, Array, float]:
            posterior = monitor.smoother.given(cells.shifted(means[which]), weights)
            variances = (posterior.variance + posterior.site_variance)[kept]
            sd = float(np.sqrt(np.median(variances))) if kept.any() else 0.0
            return monitor.z(cells, posterior), posterior.mean, sd

        # Curves can take up a slow shift, so the days' shifts are known only against each other.
        # Those that are not clear are therefore set to zero, and the others are then found again.
        first, _, sd = scores(means)
        for _ in range(2):
            means[:] = 0
            z, expected, _ = scores(means)
            for _ in range(_ROUNDS * int(is_free.any())):
                for day in np.flatnonzero(is_free):
                    middle = np.median(own := z[which == day])
                    means[day] += sd * (middle + np.clip(own - middle, -_HUBER, _HUBER).mean())
                z, expected, _ = scores(means)
            is_free &= np.abs(means) > sd * np.maximum(_CLEAR / np.sqrt(counts), _LEAST)
        # A model that was fitted on these very days has the shift among its own daily means.
        shift, usual = means[which][data.new], 0.0
        for term in monitor.design.terms.having(DAY).each if monitor.design.terms else ():
            daily = term.mean[:, 0] - np.median(term.mean)
            shift = shift + (term.covariate.weights(term.covariate.values(data)) @ daily)[data.new]
            usual = float(np.quantile(np.abs(daily), 0.9))
        size, typical = None, float(np.median(shift))
        if abs(typical) > max(_NOTABLE * sd, 2 * usual):
            both = (monitor.design.unadjusted(data, expected - by)[0] for by in (0, typical))
            after, before = map(fpca.units.restore, both)
            size = float(np.median((after - before)[data.new]))
        drift = distance(first[data.new], first[~data.new])
        days_of = replace(shifts, knots=days)
        return Shared(days_of, np.append(means, 0), drift, size, int(data.new.sum()))


def distance(one: Array, other: Array) -> float | None:
    if not len(other):
        return None
    points = np.linspace(-4, 4, 33) + 0.0123  # off any tie
    below = (np.sort(own).searchsorted(points) / len(own) for own in (one, other))
    return float(np.abs(np.subtract(*below)).max())
