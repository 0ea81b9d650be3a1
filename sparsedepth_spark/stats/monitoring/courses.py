"""Subjects' courses, by the kernel that `kernels/courses.py` describes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .. import Array, kernels
from ..anomaly.null import steady_student
from ..kernels import constants as c
from ..observations import Observations
from .schedule import Schedule

MEDIAN_SIZE = 0.6745  # of a standard normal
_PRIORS = 1.0, 30.0  # the least and the most
_OF_ONE_ERROR = 0.7  # the variance of the size of an error, over its squared mean
_APART = 14  # visits, over which a drift shows
_SHOWN = 5  # errors that show a subject's own sd
_HEAVIEST, _NARROWEST = 5.0, 0.85  # the least freedom and scale of the errors' Student t
_LONGEST_TAIL = 8.0  # sds, beyond which no tail excuses a departure
_TESTS = 1.6  # that the steps of all lengths are worth, which keeps p-values uniform


class Followed(NamedTuple):
    visits: Array  # see `kernels/constants.py`
    step_sizes: Array

    @property
    def is_ordinary(self) -> Array:
        """The visits that have a forecast, and do not carry on an incident."""
        z = np.abs(self.visits[c.STEP_Z])
        onsets = self.visits[c.ONSET]
        goes_on = (onsets == np.roll(onsets, 1)) & (np.roll(z, 1) > c.OPENS)
        return (onsets > 0) & ~goes_on


@dataclass(frozen=True)
class Noise:
    """What a fleet's errors are like."""

    usual: float  # a subject's sd
    prior: float = 2.0  # how many errors' worth of that there are in a subject's own
    spreads: Array = field(default_factory=lambda: np.ones(c.STEPS))  # of a step of each length
    drift: float = 0.0  # the sd of a subject's slope, in its own sds for each unit of time
    freedom: float = _HEAVIEST  # of the Student t of an error, in its subject's sds
    scale: float = 1.0

    def follow(self, offsets: Array, visits: Array, schedule: Schedule) -> Followed:
        forecasts, sizes = np.zeros((c.ONSET + 1, visits.shape[1])), np.zeros((2, c.STEPS))
        of_time = schedule.periods.copy(), schedule.slack
        fleet = *of_time, self.usual, self.prior, schedule.longest, self.spreads.copy(), self.drift
        kernels.load("courses").follow(offsets.copy(), visits, fleet, forecasts, sizes)
        return Followed(forecasts, sizes)

    def with_drift(self, data: Observations, readings: Array, followed: Followed) -> Noise:
        """From the slopes between subjects' visits that are a few apart, less what the noise
        gives."""
        clock = data.clock
        is_ordinary = followed.is_ordinary
        assert clock is not None
        sds = followed.visits[c.SD, data.offsets[1:] - 1][data.owners]

        def squares(lag: int) -> Array:
            """Of the usual change, and of the usual time, over so many visits."""
            rows = np.flatnonzero((data.places >= lag) & is_ordinary)
            changes = np.abs(readings[rows] - readings[rows - lag]) / sds[rows]
            elapsed = clock[rows] - clock[rows - lag]
            return np.square([changes.clip(0, _LONGEST_TAIL).mean(), np.median(elapsed)])

        apart = min(int(np.median(data.counts)) - 2, _APART)
        if apart < 2 or not is_ordinary[data.places >= apart].any():
            return self
        (near, gap), (far, span) = squares(1), squares(apart)
        if not (far > near > 0 and span > gap):
            return self
        return replace(self, drift=float(np.sqrt(2 * (far / near - 1) / (span - gap))))

    def with_sizes(self, data: Observations, followed: Followed, counted: Array) -> Noise:
        """The usual sd and its weight, from the errors of these visits. The more alike the subjects
        clearly are, the more each one's sd is drawn to the fleet's."""
        z = np.abs(followed.visits[c.LATEST_Z])
        sd = followed.visits[c.SD]
        counts, sizes = data.totals(counted), data.totals(counted * z.clip(0, 3) * sd)
        if not sizes.any():
            return self
        is_shown = (counts >= _SHOWN) & (sizes > 0)
        if is_shown.sum() <= _SHOWN:
            usual = np.sqrt(np.pi / 2) * sizes.sum() / counts.sum()
            return replace(self, usual=float(usual), prior=_PRIORS[1] / 3)
        logs = np.log(np.sqrt(np.pi / 2) * sizes[is_shown] / counts[is_shown])
        between = np.var(logs) * (1 + 4 / np.sqrt(is_shown.sum()))
        between -= np.mean(_OF_ONE_ERROR / counts[is_shown])
        prior = np.clip(_OF_ONE_ERROR / max(between, 1e-9), *_PRIORS)
        return replace(self, usual=float(np.exp(np.median(logs))), prior=float(prior))

    def with_spreads(self, followed: Followed, counted: Array) -> Noise:
        """Errors that run one way make longer steps wider than independent ones would."""
        sizes = np.abs(followed.visits[c.LATEST_Z, counted])
        sums, counts = followed.step_sizes
        if not sizes.any():
            return self
        single = np.mean(sizes.clip(0, 3))
        return replace(self, spreads=np.maximum((sums + single) / (counts + 1) / single, 1))

    def with_tails(self, followed: Followed, counted: Array) -> Noise:
        z, errors = followed.visits[c.LATEST_Z, counted], followed.visits[c.ERRORS, counted]
        if not len(z):
            return self
        freedom, scale = steady_student(z[errors >= min(2 * _SHOWN, np.median(errors))], _HEAVIEST)
        return replace(self, freedom=freedom, scale=max(scale, _NARROWEST))

    def p_values(self, z: Array, errors: Array, lengths: Array) -> Array:
        """Of steps of so many visits, in subjects whose sds rest on so many errors. The more of
        the fleet's errors are lasting, the less a step's visits add up, until only their mean
        counts. Heavy tails show that they are, and so do long steps that are wide."""
        freedom = np.minimum(self.freedom, 2 + errors + self.prior)
        lasting = min(max((_HEAVIEST / self.freedom) ** 2, self.spreads[-1] ** 2 - 1), 1)
        sizes = np.abs(z) / self.scale / lengths ** (lasting / 2)
        tail = 2 * stdtr(freedom, -sizes) * np.exp(-(sizes - _LONGEST_TAIL).clip(0, 600))
        return -np.expm1(_TESTS * np.log1p(-tail.clip(1e-300, 1 - 1e-12)))
