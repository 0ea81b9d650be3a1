"""p-values and suspect visits of a named Gaussian estimator, and of models of formats 1 and 2.

They come from a fit of its own, since those estimators cut components and keep wrong values in.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from .. import Array
from ..estimation.likelihood_tuning import FIRST_RANK, LikelihoodEstimator
from ..model.basis import Basis
from ..model.fits import Fits
from ..observations import Observations
from ..predict.pseudo_observations import PseudoObservations
from ..predict.residuals import Residuals, left_out
from .calibration import Calibration, chi_squared
from .findings import Findings, Visits
from .whole_sample import calibrate

SUSPECT = 3.5  # the least |z| of a suspect observation; more where the sample's tails are heavy
_MOST_SUSPECTS = 10  # of one subject
_FITTED = 3_000  # subjects
_WILD, _ROUNDS = 5.0, 3  # observations beyond this |z| are taken out of the fit, so many times


@dataclass(frozen=True)
class ResidualScreen:
    basis: Basis
    fit: Fits
    limit: float = SUSPECT
    calibration: Calibration | None = None  # a model of format 1 has none

    @staticmethod
    def of(sample: Observations, basis: Basis, rank: int, penalty: float) -> ResidualScreen:
        """A screen with a likelihood fit of its own, from which wild observations and subjects are
        taken out: they would widen it, and so hide themselves and each other."""
        fitted, rank = sample.take(slice(_FITTED)), min(max(rank, FIRST_RANK), basis.size)
        for _ in range(_ROUNDS):
            trial = LikelihoodEstimator.of(fitted, basis).trials([penalty], rank)[0]
            fit = trial.fit.inflated(float(np.clip(trial.inflation, 1, 4)))
            screen = ResidualScreen(basis, fit, _WILD)
            # A wild subject may show only while it is held out, as it would bend the fit.
            typical = max(np.median(trial.distances / (fitted.counts - 0.6)), 1)
            wild = chi_squared(trial.distances / typical, fitted.counts) > np.log(
                1000 * len(fitted)
            )
            tame = fitted.where(~screen._visits(fitted).suspect & ~wild[fitted.owners])
            tame = tame.take(tame.counts > 0)
            if not 0.8 * len(fitted.times) < len(tame.times) < len(fitted.times):
                break
            fitted = tame
        visits = screen._visits(sample)
        heavy = np.quantile(np.abs(visits.z), 0.975) / 2.24  # 1 for a normal distribution
        surprise = screen._surprise(sample, left_out(sample, fit, basis))
        calibration = calibrate(surprise, sample.counts)
        return replace(screen, limit=SUSPECT * max(heavy, 1), calibration=calibration)

    def findings(self, seen: PseudoObservations) -> Findings:
        data = seen.working
        whole = left_out(data, self.fit, self.basis)
        suspect = self._peel(data, whole).suspect
        by_visit = (np.add.reduceat(suspect, data.offsets[:-1]) > 0) & (data.counts > 1)
        rest = data.take(by_visit).where(~suspect[data.rows(by_visit)[0]])
        if len(rest):
            left = self._surprise(rest, left_out(rest, self.fit, self.basis))
            by_visit[by_visit] = self._p_values(left, rest) > seen.design.thresholds.surprising / 10
        if self.calibration is None:
            return Findings(None, whole.lean, by_visit)
        return Findings(self._p_values(self._surprise(data, whole), data), whole.lean, by_visit)

    def visits(self, seen: PseudoObservations) -> Visits:
        return self._visits(seen.working)

    def _visits(self, data: Observations) -> Visits:
        return self._peel(data, left_out(data, self.fit, self.basis))

    def _peel(self, data: Observations, whole: Residuals) -> Visits:
        """A wrong observation makes its neighbours look wrong too. So only a subject's worst is
        suspected, and the others are then judged again without it; up to a third of them."""
        errors, z, suspect = whole.errors.copy(), whole.z, np.zeros(len(data.times), dtype=bool)
        allowed, rows, part = np.maximum(data.counts // 3, 1), np.arange(len(z)), data
        for done in range(_MOST_SUSPECTS):
            size = np.abs(z[rows])
            worst = np.maximum.reduceat(size, part.offsets[:-1])
            going_on = (worst > self.limit) & (allowed > done)
            if not going_on.any():
                break
            chosen = part.rows(going_on)[0]
            rows, part, allowed = rows[chosen], part.take(going_on), allowed[going_on]
            kept = np.ones(len(rows), dtype=bool)
            kept[part.first_of(size[chosen] == worst[going_on][part.owners])] = False
            suspect[rows[~kept]] = True
            rows, part = rows[kept], part.where(kept)
            part, allowed = part.take(part.counts > 0), allowed[part.counts > 0]
            if not len(part):
                break
            again = left_out(part, self.fit, self.basis)
            errors[rows], z[rows] = again.errors, again.z
        return Visits(data.values - errors, z, suspect)

    def _surprise(self, data: Observations, found: Residuals) -> Array:
        """-log of the least of three Gaussian p-values: of all the observations, of the curve, and
        of the worst observation. Among many visits the first alone would miss the other two."""
        counts = data.counts
        worst = np.maximum.reduceat(np.abs(found.z), data.offsets[:-1])
        rank = np.minimum(counts, max(self.fit.components[0], 1))
        return np.maximum.reduce(
            [
                chi_squared(found.distances, counts),
                chi_squared(found.score_squares, rank),
                -log_ndtr(-worst) - np.log(2 * counts),
            ]
        )

    def _p_values(self, surprise: Array, data: Observations) -> Array:
        if self.calibration is None:
            return np.exp(-surprise)
        return self.calibration.p_values(surprise, data.counts)
