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
from ..kernels import constants as c
from ..model.censoring import CensoredData
from ..model.design import Design
from ..model.family import t_variance
from ..model.fits import Fits
from ..observations import Observations
from ..predict.posterior import Posterior, Smoother
from ..predict.pseudo_observations import PseudoObservations

_RECENT = 12  # visits; a change before those is the subject's new course
_SUPPORTS = 2.0  # the z with which a new visit vouches for a suspect one just before it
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
    null: NullDistribution

    def read(self, data: Observations) -> PseudoObservations:
        return PseudoObservations(data, self.design, self.fit)

    @property
    def smoother(self) -> Smoother:
        return Smoother(self.fit, self.design.family)

    def z(self, cells: CensoredData, posterior: Posterior) -> Array:
        variance = posterior.variance + self.smoother.noise_variance(cells, posterior)
        return self.design.family.z(cells, posterior.mean, variance).clip(-1e6, 1e6)

    def __call__(self, data: Observations) -> Departures:
        """Tests the latest visits of subjects that each have a new visit."""
        assert data.new is not None
        p_value, onset, direction, cells, weights = self._test(data, data.new)
        departed = (p_value < self.design.thresholds.surprising)[data.owners]
        since = np.arange(len(data.times)) >= onset[data.owners]
        weights.visits[c.KEPT, np.where(departed, since, data.new)] = 0
        course = self.smoother.given(cells, weights)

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
    ) -> tuple[Array, Array, Array, CensoredData, Posterior]:
        seen, owners, places = self.read(data), data.owners, data.places
        first_new = data.counts - data.greatest(new * (data.counts[owners] - places))
        start = np.maximum(np.minimum(data.counts - _RECENT, first_new), 1)
        tried = (places >= start[owners]) & (places <= data.greatest(new * places)[owners])
        cells, weights = seen.cells, _course(seen, new, tried)
        freedom = np.full(len(data), _MOST_FREEDOM)
        if spread := self.design.family.scale_tail:  # a new visit must not excuse itself as noise
            before = self.read(data.where(~new)).posterior.scale
            weights.subjects[c.SCALE] = np.minimum(weights.scale, before)
            freedom = np.minimum(1 / spread + data.counts, _MOST_FREEDOM)
        tail = partial(self._tail, most=freedom[owners])

        posterior, kept = self.smoother.given(cells, weights), weights.kept
        z = self.z(cells, posterior)
        if not cells.is_exact.all() or self.design.family.link(1) is not None:
            # As Gaussian observations with the same normal scores, which counts would not be.
            values = posterior.mean + z * np.sqrt(posterior.variance + posterior.site_variance)
            as_exact = replace(cells, lower=values, upper=values, counted=False)
            posterior = self.smoother.as_gaussian().given(as_exact, posterior)
        step_z = posterior.lasting_step()[0]

        each = np.where(tried & kept, tail(step_z, data.counts[owners] - places), 1)
        # A row that came late lies among the others, and may be off on its own.
        each = np.where(new & (places > 0), np.minimum(each, tail(z, np.ones(len(z)))), each)
        each[new & np.isinf(cells.outlier_log_density)] = 0
        least = -data.greatest(-each)
        tests = 1 + np.log(data.totals(tried).clip(1))  # neighbouring onsets say much the same
        p_values = -np.expm1(tests * np.log1p(-np.minimum(least, 1 - 1e-12)))
        # Where several p-values are zero, the largest departure is the onset.
        signed = np.where(new & (np.abs(z) > np.abs(step_z)), z, step_z)
        sizes = np.where(
            each == least[owners], 1 + np.abs(np.nan_to_num(signed)) * (least < 1)[owners], 0
        )
        onset = data.first_of(sizes == data.greatest(sizes)[owners])
        return to_six_digits(p_values), onset, np.where(signed[onset] < 0, -1, 1), cells, weights

    def _tail(self, z: Array, visits: Array, most: Array) -> Array:
        """Two-sided. A mean of more visits has lighter tails, and feels more of any misfit."""
        freedom, scale, rough = self.null.freedom, self.null.scale, max(self.null.step_sd, 1)
        sizes = np.abs(z) / np.where(visits > 1, rough, 1)
        far = np.maximum(sizes - self.design.thresholds.longest_tail, 0)
        each = np.minimum(freedom * visits, most)
        heavy = stdtr(each, -sizes / scale ** (1 / visits))
        if tail := self.design.family.step_tail:  # which no number of visits averages away
            heavy = np.maximum(heavy, stdtr(1 / tail, -sizes * np.sqrt(t_variance(tail))))
        return 2 * np.maximum(heavy * np.exp(-np.minimum(far, 600)), ndtr(-sizes))


def _course(seen: PseudoObservations, new: Array, tried: Array) -> Posterior:
    """The weights of each subject's course. Among the visits that are tried, no shock excuses
    itself: jumps that are not over are taken out, and the tails are left to the p-value."""
    data, family, weights = seen.data, seen.design.family, seen.posterior.copy()
    owners, places, visits = data.owners, data.places, weights.visits
    jumps = tried & (visits[c.JUMP] > 0)
    sizes = data.totals(jumps * seen.posterior.lasting_step()[1])
    is_over = np.abs(sizes) < data.greatest(jumps * np.abs(seen.posterior.lasting_step()[1])) / 2
    visits[c.JUMP, jumps & ~is_over[owners]] = 0
    visits[c.NOISE_FACTOR, tried] = t_variance(family.tail)
    visits[c.STEP_FACTOR, tried] = t_variance(family.step_tail)

    # Suspect visits just before the new ones may be the start of what those show.
    kept = ~seen.suspect
    kept |= (data.totals(kept & ~new) == 0)[owners]  # new visits cannot outvote the whole course
    trailing = places > data.greatest((kept & ~new) * places)[owners]
    lead = (data.totals(new * seen.z) / np.sqrt(data.totals(new)))[owners]
    vouched = trailing & (np.sign(seen.z) * lead > _SUPPORTS)
    visits[c.KEPT] = (kept | new | vouched) & np.isfinite(seen.cells.outlier_log_density)
    return weights
