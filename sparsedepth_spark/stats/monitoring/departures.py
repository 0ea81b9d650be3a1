"""The generalised likelihood ratio test of a step in a subject's latest visits.

A step is tried at each of the last few visits, against the course that the earlier ones set, so
small departures add up. Where no earlier alerts are given, whether a departure was plain before
is the same test without the new visits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from .. import Array
from ..anomaly.calibration import to_six_digits
from ..anomaly.null import NullDistribution
from ..families.ep import ExpectationPropagation
from ..model.censoring import CensoredData
from ..model.design import Design
from ..model.family import RARELY, SELDOM
from ..model.fits import Fits
from ..observations import Observations
from ..predict.pseudo_observations import PseudoObservations

_RECENT = 12  # visits; a change before those is the subject's new course
_SUPPORTS = 2.0  # the z with which a new visit vouches for a suspect one just before it
_FREEDOM = 10.0  # of the noise's Student t, where a model has not estimated it
_MOST_FREEDOM = 50.0


class Departures(NamedTuple):
    p_value: Array
    p_before: Array  # without the new visits
    onset: Array  # a row
    direction: Array  # 1 or -1
    expected: Array  # at the last visit, as the mean of a cell
    variance: Array  # of that


@dataclass(frozen=True)
class Monitor:
    design: Design
    fit: Fits
    null: NullDistribution | None

    def read(self, data: Observations) -> PseudoObservations:
        family = self.design.family
        family = replace(family, wrong=family.wrong or RARELY, changes=family.changes or SELDOM)
        return PseudoObservations(data, replace(self.design, family=family), self.fit)

    @property
    def solver(self) -> ExpectationPropagation:
        """A solver with no heavy tail, which would play a step down. The p-value allows for it
        instead."""
        return ExpectationPropagation(self.fit, replace(self.design.family, tail=0.0))

    def __call__(self, data: Observations) -> Departures:
        """Tests the latest visits of subjects that each have a new visit."""
        assert data.new is not None
        p_value, onset, direction, cells, kept = self._test(data, data.new)
        departed = (p_value < self.design.thresholds.surprising)[data.owners]
        since = np.arange(len(kept)) >= onset[data.owners]
        course = self.solver.solve(cells, kept & ~np.where(departed, since, data.new))

        p_before = np.ones(len(data))
        if (some := (p_value < 0.1) & (data.totals(~data.new) > 0)).any():
            past = data.where(~data.new).take(some)
            p_before[some] = self._test(past, past.places == past.counts[past.owners] - 1)[0]
        last = data.offsets[1:] - 1
        return Departures(
            p_value, p_before, onset, direction, course.mean[last], course.variance[last]
        )

    def _test(
        self, data: Observations, new: Array
    ) -> tuple[Array, Array, Array, CensoredData, Array]:
        seen, owners, places = self.read(data), data.owners, data.places
        first_new = data.counts - data.greatest(new * (data.counts[owners] - places))
        start = np.maximum(np.minimum(data.counts - _RECENT, first_new), 1)
        tried = (places >= start[owners]) & (places <= data.greatest(new * places)[owners])
        cells, kept = _course(seen, new, tried)
        freedom = np.full(len(data), _MOST_FREEDOM)
        if spread := self.design.family.level_spread:  # a new visit must not excuse itself as noise
            cells = cells.at_levels(np.minimum(seen.levels, self.read(data.where(~new)).levels))
            freedom = np.minimum(2 / spread**2 + data.counts, _MOST_FREEDOM)
        tail = partial(self._tail, most=freedom[owners])

        # As Gaussian observations with the same normal scores, which counts would not be.
        posterior, noises = self.solver.solve(cells, kept), self.solver.noises(cells)
        z = self.design.family.z(cells, posterior.mean, posterior.variance + noises).clip(-1e6, 1e6)
        if not self.solver.are_sites(cells):
            sd = np.sqrt(posterior.variance + 1 / posterior.precision.clip(1e-300))
            precision = posterior.precision
            posterior = self.solver.given(cells, precision, precision * (posterior.mean + z * sd))

        each = np.where(tried & kept, tail(posterior.step_z, data.counts[owners] - places), 1)
        # A row that came late lies among the others, and may be off on its own.
        each = np.where(new & (places > 0), np.minimum(each, tail(z, np.ones(len(z)))), each)
        each[new & np.isinf(cells.outlier_log_density)] = 0
        least = -data.greatest(-each)
        tests = 1 + np.log(data.totals(tried).clip(1))  # neighbouring onsets say much the same
        p_values = -np.expm1(tests * np.log1p(-np.minimum(least, 1 - 1e-12)))
        # Where several p-values are zero, the largest departure is the onset.
        signed = np.where(new & (np.abs(z) > np.abs(posterior.step_z)), z, posterior.step_z)
        sizes = np.where(
            each == least[owners], 1 + np.abs(np.nan_to_num(signed)) * (least < 1)[owners], 0
        )
        onset = data.first_of(sizes == data.greatest(sizes)[owners])
        return to_six_digits(p_values), onset, np.where(signed[onset] < 0, -1, 1), cells, kept

    def _tail(self, z: Array, visits: Array, most: Array) -> Array:
        """Two-sided. A mean of more visits has lighter tails, and feels more of any misfit."""
        freedom, scale, rough = (_FREEDOM, 1.0, 1.0)
        if self.null is not None:
            freedom, scale, rough = self.null.freedom, self.null.scale, self.null.step_sd
        sizes = np.abs(z) / np.where(visits > 1, rough, 1)
        far = np.maximum(sizes - self.design.thresholds.longest_tail, 0)
        each = np.minimum(freedom * visits, most)
        heavy = stdtr(each, -sizes / scale ** (1 / visits)) * np.exp(-np.minimum(far, 600))
        return 2 * np.maximum(heavy, ndtr(-sizes))


def _course(seen: PseudoObservations, new: Array, tried: Array) -> tuple[CensoredData, Array]:
    """The cells without any change that is old or over, and the rows that are not wrong values."""
    data, (cells, _, kept, _, changes) = seen.data, seen.solved
    owners, places = data.owners, data.places
    edges = (changes.run != np.roll(changes.run, 1)) & (places > 0)
    is_open = (data.totals(edges) == 1) & (data.totals(edges & tried) == 1)
    is_open |= (data.totals(changes.run & new) > 0) & (data.totals(edges) > 1)
    cells = cells.shifted(changes.shifts(data) * ~is_open[owners])

    # Suspect visits just before the new ones may be the start of what those show.
    trailing = places > data.greatest((kept & ~new) * places)[owners]
    lead = (data.totals(new * seen.z) / np.sqrt(data.totals(new)))[owners]
    vouched = trailing & (np.sign(seen.z) * lead > _SUPPORTS)
    return cells, (kept | new | vouched) & np.isfinite(cells.outlier_log_density)
