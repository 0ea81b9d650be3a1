"""How surprising a subject is under a model of the ordinary ones, before any calibration.

No model is exact, and a subject seen 400 times would show that where one seen 4 times cannot. So a
subject's visits count for no more than twice those that are usual in its stratum of the
calibration, and a single visit is judged by the tails that ordinary subjects' visits have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, gammaincinv, log_ndtr, ndtri, softmax, stdtr, stdtrit

from .. import Array
from ..kernels import constants as c
from ..model.design import Design
from ..observations import Observations
from ..predict.pseudo_observations import PseudoObservations
from . import flatness
from .calibration import chi_squared, strata, stratum_of

_FREEDOMS = np.array([3, 4, 5, 7, 10, 15, 25, 50, 200])
_SCALES = np.exp(np.linspace(-1.2, 0.4, 65))
_EDGES = np.array([0, 1.5, 2, 2.5, 3, 3.5, 4, 5])  # of |z|; wrong values lie beyond the last
_OF_STEPS = 7.0  # the least freedom: a step's tail is of moderate ones, and excuses no plain jump
_RAREST = 0.002
_BEYOND_LONGEST = 0.02  # ordinary values in the whole table
_HALF_NOISE = 50_000  # rows
_TAIL_START, _TOP = 2.3, 0.02  # in -log p, and as a share
_BEYOND_CHANCE = 1e-6  # the p-value of a count
_PLAUSIBLE = 2.0  # a tail is ruled out if it loses more log likelihood than this


class Surprise(NamedTuple):
    """-log of the least of several p-values, for each subject."""

    overall: Array
    without_wrong: Array  # as if the subject did not have its wrong values
    of_step: Array  # of its largest lasting step alone
    step_rows: Array  # (N): that step's visit


@dataclass(frozen=True)
class NullDistribution:
    freedom: float  # of the Student t distribution of z
    scale: float
    starts: Array  # of the strata
    most_visits: Array  # that count, in each
    ties: float  # the share of values that equal the one before
    step_sd: float  # the scale of the z of a step
    of_last_visit: float  # the p-value of a suspect one: twice the share of such visits
    step_freedom: float  # of its Student t
    stretches: Array  # of each stratum: how many times too long the tail of `_as_a_whole` is
    rows: int  # of the fitted table

    @staticmethod
    def of(sample: PseudoObservations, ordinary: Array) -> NullDistribution:
        counts = sample.data.counts
        starts = strata(counts)
        stratum = stratum_of(starts, counts)
        usual = np.array([np.median(counts[stratum == s]) for s in range(len(starts))])
        rows = ordinary[sample.data.owners]
        step_freedom, step_sd = student(sample.step_z[rows & _can_step(sample)])
        suspect = (np.sum(sample.suspect[rows]) + 1) / (np.sum(rows) + 1)
        last = float(np.clip(round(2 * suspect, 6), _RAREST, 1))
        ties = flatness.tie_share(sample)
        freedom, scale = student(sample.distance[rows])
        # Two far values in a row look like a step, however light the steps' own tail seems.
        step_freedom = max(min(step_freedom, 2 * freedom), _OF_STEPS)
        null = NullDistribution(
            freedom=freedom,
            scale=scale,
            starts=starts,
            most_visits=2 * usual,
            ties=ties,
            step_sd=step_sd,
            of_last_visit=last,
            step_freedom=step_freedom,
            stretches=np.ones(len(starts)),
            rows=len(rows),
        )
        whole = null._as_a_whole(sample, null._squares(sample))
        stretches = [_stretch(whole[ordinary & (stratum == s)]) for s in range(len(starts))]
        return replace(null, stretches=np.array(stretches))

    def longest_tail(self, design: Design) -> float:
        """The z that no noise reaches. A heavy tail reaches further in a larger table."""
        reach = -stdtrit(self._far_freedom(design), _BEYOND_LONGEST / (2 * self.rows))
        return max(design.thresholds.longest_tail, float(reach))

    def _far_freedom(self, design: Design) -> float:
        """Ordinary z are part noise and part a curve's Gaussian doubt. The larger the table, the
        more its furthest ones are all noise, and have that tail."""
        heavier = max(design.family.tail - 1 / self.freedom, 0)
        return 1 / (1 / self.freedom + heavier / (1 + (_HALF_NOISE / self.rows) ** 2))

    def _squares(self, seen: PseudoObservations) -> Array:
        longest = self.longest_tail(seen.design)
        return _normal_squares(seen.distance, self.freedom, self.scale, longest)

    def _as_a_whole(self, seen: PseudoObservations, squares: Array) -> Array:
        """By the tests of all the shocks together, of the curve's scores, and of the scale."""
        data, posterior = seen.data, seen.posterior
        left = posterior.kept * (1 - posterior.leverage)
        shocks, shown = data.totals(squares * left), data.totals(left)
        scores = posterior.score_squares
        of_scores = posterior.subjects[c.SCORE_FREEDOM]
        if seen.fit.serial.variance:  # its start is one more score
            z, freedom = posterior.serial_step()
            first = data.offsets[:-1]
            scores = scores + (z * z * freedom)[first]
            of_scores = of_scores + freedom[first]
            freedom[first] = 0
            steps = _normal_squares(z, self.step_freedom, self.step_sd, np.inf)
            shocks = shocks + data.totals(freedom * steps)
            shown = shown + data.totals(freedom)
        most = self.most_visits[stratum_of(self.starts, data.counts)]
        weight = np.minimum(most / data.counts, 1)
        whole = chi_squared(scores + weight * shocks, np.maximum(of_scores + weight * shown, 1))
        whole = np.maximum(whole, chi_squared(scores, of_scores.clip(1)))
        if seen.design.family.scale_tail:
            residuals = np.sign(seen.z) * np.sqrt(squares * left)
            whole = np.maximum(whole, self._noisiness(seen, shown, residuals, weight))
        return whole

    def surprise(self, seen: PseudoObservations) -> Surprise:
        """The tests are of the subject as a whole, of its largest step, and of its worst
        observation."""
        data, posterior = seen.data, seen.posterior
        longest = seen.design.thresholds.longest_tail
        whole = self._as_a_whole(seen, squares := self._squares(seen))
        stretch = self.stretches[stratum_of(self.starts, data.counts)]
        whole = np.minimum(whole, _TAIL_START + (whole - _TAIL_START) / stretch)
        steps = _normal_squares(seen.step_z, self.step_freedom, self.step_sd, longest)
        largest = data.greatest(steps)
        step_rows = steps == largest[data.owners]

        of_worst = partial(_of_worst, visits=data.counts)
        whole = np.maximum(whole, of_step := of_worst(largest))
        overall = np.maximum(whole, of_worst(data.greatest(squares)))
        without_wrong = np.maximum(whole, of_worst(data.greatest(squares * posterior.kept)))
        return Surprise(overall, without_wrong, of_step, step_rows)

    def of_wrong(self, seen: PseudoObservations, z: Array) -> Array:
        """The surprise of each subject's worst wrong value, from its visits' z. A value beyond the
        longest tail is one, whatever else explains it."""
        longest = self.longest_tail(seen.design)
        is_wrong = ~seen.posterior.kept | (np.abs(z) > longest)
        worst = seen.data.greatest(np.abs(z) * is_wrong)
        squares = _normal_squares(worst, self._far_freedom(seen.design), self.scale, longest)
        return _of_worst(squares, seen.data.counts)

    def _noisiness(
        self, seen: PseudoObservations, freedom: Array, residuals: Array, weight: Array
    ) -> Array:
        """Among subjects of all scales, the mean square of one's shocks has an F distribution. A
        smooth oscillation raises it too, and is told from noise by its runs of residuals."""
        tail = seen.design.family.scale_tail
        freedom = freedom.clip(1)
        ratio = seen.posterior.scale + (seen.posterior.scale - 1) / (tail * freedom)
        noisy = -ndtri(fdtrc(freedom, 1 / tail, ratio.clip(0)).clip(1e-300, 0.5))
        runs = _serial(seen.data, residuals, seen.data.totals(seen.posterior.leverage))
        noisy = np.maximum(noisy, (noisy + runs * np.sqrt(weight)) / np.sqrt(2))
        return -log_ndtr(-noisy) - np.log(2)


def _of_worst(square: Array, visits: Array) -> Array:
    return -log_ndtr(-np.sqrt(square)) - np.log(2 * visits)


def _stretch(surprise: Array) -> float:
    """Real scores are seldom Gaussian, and their test would then drown the others. This is the
    least factor that the sample shows, at its top fiftieth."""
    if len(surprise) < 1 / _TOP:
        return 1.0
    top = np.quantile(surprise, 1 - _TOP - 2 * np.sqrt(_TOP / len(surprise)))
    return max(round(float((top - _TAIL_START) / (-np.log(_TOP) - _TAIL_START)), 3), 1.0)


def _can_step(seen: PseudoObservations) -> Array:
    return np.isfinite(seen.posterior.visits[c.IF_JUMP])


def _normal_squares(z: Array, freedom: float, scale: float, longest: float) -> Array:
    """Wallace's normal score of a Student t, squared. It may only excuse a value, and none that is
    beyond the `longest` tail."""
    sizes = np.abs(z) / scale
    squares = np.minimum((freedom - 0.5) * np.log1p(sizes**2 / freedom), z * z)
    return squares + np.maximum(sizes - longest, 0)


def _serial(data: Observations, residuals: Array, effective_parameters: Array) -> Array:
    """The z of the correlation of each subject's successive residuals."""
    products = residuals * np.roll(residuals, 1) * (data.places > 0)
    correlation = data.totals(products) / np.maximum(data.totals(residuals**2), 1e-300)
    return (correlation + effective_parameters / data.counts) * np.sqrt(
        np.maximum(data.counts - effective_parameters, 0)
    )


@cache
def _log_shares() -> Array:
    """Of each range of |z|, under each freedom and scale."""
    tails = stdtr(_FREEDOMS[:, None, None], -_EDGES / _SCALES[:, None])
    shares = -np.diff(tails, axis=2) / (tails[..., :1] - tails[..., -1:])
    return np.log(np.maximum(shares, 1e-300))


def _student_fits(z: Array) -> Array:
    """The log likelihood (freedoms, scales) of each Student t.

    Only the shares in a few ranges count, and the bulk is one range, since the scores of discrete
    values are far from continuous there.
    """
    counts = np.histogram(np.abs(z), _EDGES)[0]
    return _log_shares() @ counts - np.log(_SCALES) ** 2 / 0.2


def steady_student(z: Array, least_freedom: float) -> tuple[float, float]:
    """The freedom and the scale of the Student t at the posterior mean of 1 / freedom. They move
    smoothly with the scores, so like samples on two days give like tails."""
    fits = _student_fits(z)[least_freedom <= _FREEDOMS]
    heaviness = 1 / _FREEDOMS[least_freedom <= _FREEDOMS]
    weights = softmax(fits.max(axis=1) + np.log(-np.gradient(heaviness)))
    mean = weights @ heaviness
    scale = np.interp(-mean, -heaviness, _SCALES[fits.argmax(axis=1)])
    return float(1 / mean), float(scale)


def student(z: Array) -> tuple[float, float]:
    """The heaviest Student t that these scores do not rule out, and its scale.

    A light bulk may have a long tail, as where a step and a step back are far commoner than either
    alone would suggest. So the t must also allow as many scores as its last range has."""
    fits = _student_fits(z)
    heaviest = int(np.argmax(fits.max(axis=1) >= fits.max() - _PLAUSIBLE))
    scale = np.argmax(fits[heaviest])
    counts = np.histogram(np.abs(z), _EDGES)[0]
    expected = counts.sum() * np.exp(_log_shares()[: heaviest + 1, scale, -1])
    allowed = np.flatnonzero(expected >= gammaincinv(max(counts[-1], 1e-9), _BEYOND_CHANCE))
    return float(_FREEDOMS[allowed.max(initial=0)]), float(_SCALES[scale])
