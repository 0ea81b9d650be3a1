"""How surprising a subject is under a model of the ordinary ones, before any calibration.

No model is exact, and a subject seen 400 times would show that where one seen 4 times cannot. So a
subject's visits count for no more than twice those that are usual in its stratum of the
calibration, and a single visit is judged by the tails that ordinary subjects' visits have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, stdtr

from .. import Array
from ..families.noise_levels import noisiness
from ..observations import Observations
from ..predict.pseudo_observations import PseudoObservations
from . import flatness
from .calibration import chi_squared, strata, stratum_of

_FREEDOMS = np.array([3, 4, 5, 7, 10, 15, 25, 50, 200])
_SCALES = np.exp(np.linspace(-1.2, 0.4, 65))
_EDGES = np.array([0, 1.5, 2, 2.5, 3, 3.5, 4, 5])  # of |z|; wrong values lie beyond the last
_STEP_FREEDOM = 15  # and a subject's visits: a step's z is taken for a Student t with so many
_RAREST = 0.002
_NOISY = 2.0  # sds of the log level
_PLAUSIBLE = 2.0  # a tail is ruled out if it loses more log likelihood than this


@dataclass(frozen=True)
class NullDistribution:
    freedom: float  # of the Student t distribution of z
    scale: float
    starts: Array  # of the strata
    most_visits: Array  # that count, in each
    ties: float  # the share of values that equal the one before
    step_sd: float  # of the z of a step, which is more than 1 where curves are rougher than splines
    of_last_visit: float  # the p-value of a suspect one: twice the share of such visits

    @staticmethod
    def of(sample: PseudoObservations, ordinary: Array) -> NullDistribution:
        counts = sample.data.counts
        starts = strata(counts)
        stratum = stratum_of(starts, counts)
        usual = np.array([np.median(counts[stratum == s]) for s in range(len(starts))])
        rows = ordinary[sample.data.owners]
        student, steps = _student(sample.z[rows]), np.abs(sample.solved.posterior.step_z[rows])
        step_sd = max(float(np.quantile(steps, 0.95)) / 1.96, 1)
        suspect = (np.sum(sample.solved.suspect[rows]) + 1) / (np.sum(rows) + 1)
        last = float(np.clip(round(2 * suspect, 6), _RAREST, 1))
        return NullDistribution(
            *student, starts, 2 * usual, flatness.tie_share(sample), step_sd, last
        )

    def surprise(self, seen: PseudoObservations) -> tuple[Array, Array]:
        """-log of the least of several p-values: of all the observations, of the curve, of the
        noise level, of a change, and of the worst observation. Then the same without the
        observations that were left out."""
        data, z, (cells, posterior, kept, _, changes) = seen.data, seen.z, seen.solved
        # Wallace's normal score of a Student t, squared; it may only excuse a value.
        sizes = np.abs(z) / self.scale
        squares = (self.freedom - 0.5) * np.log1p(sizes**2 / self.freedom)
        np.minimum(squares, z * z, out=squares)
        squares += np.maximum(sizes - seen.design.thresholds.longest_tail, 0)
        leverage, scores = posterior.leverage, posterior.score_squares.copy()
        left = kept * (1 - leverage)
        effective_parameters = data.totals(leverage)

        visit_weight = np.minimum(
            self.most_visits[stratum_of(self.starts, data.counts)] / data.counts, 1
        )
        if (dense := visit_weight < 1).any():
            rows, part = data.rows(dense)[0], cells.take(dense)
            part = part.shifted(changes.shifts(data)[rows])
            each = visit_weight[dense][part.data.owners]
            fainter = seen.solver.given(
                part, each * posterior.precision[rows], each * posterior.natural_mean[rows]
            )
            scores[dense], effective_parameters[dense] = (
                fainter.score_squares,
                part.data.totals(fainter.leverage),
            )

        distance = scores + visit_weight * data.totals(squares * left)
        freedom = np.maximum(effective_parameters + visit_weight * data.totals(left), 1)
        whole = np.maximum(
            chi_squared(distance, freedom), chi_squared(scores, effective_parameters.clip(1))
        )

        if spread := (family := seen.design.family).level_spread:
            noisy = noisiness(family, seen.levels * data.totals(squares * left), data.totals(left))
            # A wave is no noise, however noisy a subject may be: its residuals come in runs.
            runs = _serial(
                data, np.sign(z) * np.sqrt(squares * left), effective_parameters
            ) * np.sqrt(visit_weight)
            noisy = np.maximum(noisy, (noisy + runs / self.step_sd) / np.sqrt(2))
            whole = np.maximum(whole, -log_ndtr(-noisy) - np.log(2))
        if (changed := changes.size != 0).any():
            steps = (
                np.sqrt(visit_weight[changed]) * np.abs(changes.size[changed]) / changes.sd[changed]
            )
            few = data.counts[changed] + _STEP_FREEDOM
            steps = np.sqrt(few * np.log1p((steps / self.step_sd) ** 2 / few))
            anywhere = -log_ndtr(-steps) - np.log(2 * data.counts[changed])
            whole[changed] = np.maximum(whole[changed], anywhere)

        def with_worst(squares: Array) -> Array:
            worst = -log_ndtr(-np.sqrt(data.greatest(squares))) - np.log(2 * data.counts)
            return np.maximum(whole, worst)

        found = with_worst(squares)
        rest = found.copy() if kept.all() else with_worst(squares * kept)
        if spread and (doubted := changed | (data.totals(~kept) > 0)).any():
            found[doubted] = np.minimum(found[doubted], self._if_noisy(seen, doubted))
        return found, rest

    def _if_noisy(self, seen: PseudoObservations, subjects: Array) -> Array:
        """What looks like a quiet subject with a wrong value, or a change, may be a noisy one."""
        family = seen.design.family
        noise = seen.fit.noise_variances * np.exp(family.usual_level + _NOISY * family.level_spread)
        design = replace(seen.design, family=replace(family, level_spread=0.0))
        fit = replace(seen.fit, noise_variances=noise)
        noisy = PseudoObservations(seen.data.take(subjects), design, fit)
        explained = noisy.data.totals(~noisy.solved.kept | noisy.solved.changes.run) == 0
        return np.where(explained, self.surprise(noisy)[0] - log_ndtr(-_NOISY), np.inf)


def _serial(data: Observations, residuals: Array, effective_parameters: Array) -> Array:
    """The z of the correlation of each subject's successive residuals."""
    products = residuals * np.roll(residuals, 1) * (data.places > 0)
    correlation = data.totals(products) / np.maximum(data.totals(residuals**2), 1e-300)
    return (correlation + effective_parameters / data.counts) * np.sqrt(
        np.maximum(data.counts - effective_parameters, 0)
    )


def _student(z: Array) -> tuple[float, float]:
    """The heaviest Student t that these scores do not rule out, and its scale.

    Only the shares in a few ranges count, and the bulk is one range, since the scores of discrete
    values are far from continuous there.
    """
    counts = np.histogram(np.abs(z), _EDGES)[0]
    tails = stdtr(_FREEDOMS[:, None, None], -_EDGES / _SCALES[:, None])
    shares = -np.diff(tails, axis=2) / (tails[..., :1] - tails[..., -1:])
    fits = np.log(np.maximum(shares, 1e-300)) @ counts - np.log(_SCALES) ** 2 / 0.2
    heaviest = int(np.argmax(fits.max(axis=1) >= fits.max() - _PLAUSIBLE))
    return float(_FREEDOMS[heaviest]), float(_SCALES[np.argmax(fits[heaviest])])
