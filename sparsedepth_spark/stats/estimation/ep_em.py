"""The likelihood estimator under a family.

Rounds of expectation propagation, of EM on the sites that it gives, and of estimating the family
settle the sites. Tuning and the bootstrap then work on those as on any Gaussian observations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..families.ep import ExpectationPropagation
from ..families.parameters import estimate, with_limits
from ..families.posterior import subject_posterior
from ..families.tilted import tilt
from ..fit.moment_fit import SMALLEST_VARIANCE, smooth_mean
from ..model.censoring import CensoredData
from ..model.family import Family
from ..model.fits import Fits, principal_loadings
from ..observations import Observations
from ..predict.pseudo_observations import as_gaussian
from .likelihood_tuning import FIRST_RANK, LikelihoodEstimator, waves
from .tolerances import EM

FIRST_PENALTY = 6.4
_UNSEEN_NOISE = 0.1  # of the variance within subjects, with the weight of 20 observations
_LEAST_NOISE = 1e-4  # of the variance within subjects
_FAINT = 0.25  # a component is dropped if below this share of the variance of a well-seen mean
# Between visits that are far apart a smooth curve would swing wide, and no held-out observation
# could show it. So bends there are penalised this many times as much, which joins the dots.
STRAIGHT = 100
_ROUGH_ROUNDS = 2  # in which the curves are too rough to say when the noise is larger
_LINKED_VARIANCE = 1.0  # of log rates and probits between subjects, to start from
_SHIFT_ROWS = 20_000


@dataclass(frozen=True)
class EpEmState:
    family: Family
    fit: Fits
    # Penalties are in units of how much subjects change, and not of how much they differ in level,
    # which may be far more.
    within: float
    bends: float  # the mean square of the mean curve's second differences
    rounds: int = 0

    @staticmethod
    def first(cells: CensoredData, family: Family, rank: int = FIRST_RANK) -> EpEmState:
        """A smooth mean and a few slow waves, from the guesses at the latent values."""
        data, basis = cells.guesses, cells.basis
        sums = np.asarray(basis.statistics(data.times, data.values).sum(axis=0)).ravel()
        mean = smooth_mean(sums, basis)
        residuals = data.values - basis.matrix(data.times) @ mean
        whole = max(float(np.mean(residuals**2)), SMALLEST_VARIANCE)
        changes = residuals - (data.totals(residuals) / data.counts)[data.owners]
        within = max(changes @ changes / max(len(changes) - len(data), 1), 1e-6 * whole)
        if family.automatic and family.link(1) is not None:
            # The guesses of rare events hardly vary and lie far too high. From there EM would
            # shrink the curves' variance to nothing, and it cannot grow one back.
            whole = max(whole, _LINKED_VARIANCE)
            latent = basis.matrix(data.times) @ mean + (cells.data.values - data.values)
            mean = mean + _best_shift(cells, family, latent, whole)
        rank = min(rank, basis.size)
        sizes = np.sqrt(np.r_[whole, np.full(rank - 1, within)]) / np.arange(1, rank + 1)
        noise = family.fixed_noise or max(_first_noise(data, changes, within), SMALLEST_VARIANCE)
        fit = Fits(mean[None], (waves(basis.size, rank) * sizes)[None], np.array([noise]))
        return EpEmState(family, fit, within, max(_bends(mean), within / 10))

    def after(self, cells: CensoredData, penalty: float, rounds: int) -> EpEmState:
        """The state after so many more rounds, or fewer if nothing moves."""
        state, everyone = self, np.ones((len(cells.data), 1))
        for _ in range(rounds):
            by_time = state.rounds >= _ROUGH_ROUNDS
            solver = ExpectationPropagation(state.fit, state.family, state.family.automatic)
            solved = subject_posterior(cells, solver)
            estimator = state._estimator(as_gaussian(solved, solver), cells)
            problem = estimator.problem(everyone, np.array([penalty]))
            fit = problem.improve(state.fit, EM.round_steps, hold_noise=True)
            if state.family.automatic and state.family.link(1) is not None:
                fit = _with_a_level(fit, cells, solved.posterior.precision)
            cavity = ExpectationPropagation(fit, state.family).given(cells, *solved.posterior[:2])
            family, best = estimate(
                state.family, cells, cavity.mean, cavity.variance, solver.noise, by_time
            )
            # The cavities hold the noise too, so a whole step would overshoot.
            least = max(_LEAST_NOISE * state.within, SMALLEST_VARIANCE)
            noise = max((solver.noise * best) ** 0.5, least)
            fit = replace(fit, noise_variances=np.array([noise]))
            moved = np.abs(np.log(_sizes(fit) / _sizes(state.fit))).max()
            still = by_time and moved < EM.settled and family.shape == state.family.shape
            bends = max(_bends(fit.means[0]), state.within / 400)
            state = EpEmState(family, fit, state.within, bends, state.rounds + 1)
            if still:
                break
        return replace(
            state, family=with_limits(family, cells, cavity.mean, cavity.variance, noise)
        )

    def estimator(self, cells: CensoredData) -> LikelihoodEstimator:
        """An estimator on the settled sites. Its fits start afresh, so that none has seen a
        held-out subject."""
        solver = ExpectationPropagation(self.fit, self.family)
        working = as_gaussian(subject_posterior(cells, solver), solver)
        rough = EpEmState.first(cells, self.family).fit
        start = replace(rough, noise_variances=self.fit.noise_variances)
        return replace(self._estimator(working, cells), start=start)

    def loading_penalty(self, cells: CensoredData, penalty: float) -> Array:
        """The prior precision (M, M) of each column of the loadings."""
        roughness = cells.basis.loading_roughness() + STRAIGHT * cells.unseen_bends
        return penalty * roughness / self.within

    def _estimator(self, working: Observations, cells: CensoredData) -> LikelihoodEstimator:
        weights = np.ones(len(working.times)) if working.weights is None else working.weights
        seen = max(float(np.quantile(working.totals(weights), 0.99)), 1e-12)
        return LikelihoodEstimator(
            cells.basis,
            working,
            working.statistics(cells.basis),
            self.fit,
            self.within,
            self.bends,
            _FAINT * float(self.fit.noise_variances[0]) / seen,
            STRAIGHT * cells.unseen_bends,
        )


def _with_a_level(fit: Fits, cells: CensoredData, precision: Array) -> Fits:
    """The variance of subjects' levels is kept to one standard error above zero, as by the prior of
    Chung and others (2013). At zero, a subject's own events would say nothing about it."""
    error = min(np.sqrt(2 / np.sum(cells.data.totals(precision) ** 2)), _LINKED_VARIANCE / 2)
    if (lacking := error - fit.covariances[0].mean()) <= 0:
        return fit
    found = principal_loadings(fit.covariances[0] + lacking, cells.basis, 1 - 1e-9)
    rank = fit.loadings.shape[2]
    return replace(fit, loadings=np.pad(found, ((0, 0), (0, rank)))[None, :, :rank])


def _best_shift(cells: CensoredData, family: Family, mean: Array, variance: float) -> float:
    """The likeliest shift of the mean curve, for observations taken one by one; by Newton's method
    in short steps."""
    shift, rows = 0.0, np.flatnonzero(np.isfinite(cells.outlier_log_density))[:_SHIFT_ROWS]
    given = (
        np.full(len(rows), variance),
        np.full(len(rows), family.fixed_noise or 0.0),
        0,
        family.counted,
    )
    for _ in range(10):
        found = tilt(
            cells.lower[rows], cells.upper[rows], mean[rows] + shift, *given, *family.hurdle
        )
        shift += float(np.clip(found.slope.sum() / max(found.curvature.sum(), 1e-9), -1, 1))
    return shift


def _first_noise(data: Observations, changes: Array, within: float) -> float:
    """Half of what subjects' own straight lines leave.

    At a few common visits the likelihood cannot tell noise from signal, and the estimate then stays
    near this. Two visits leave nothing, so their change is read as real.
    """
    times = data.times - (data.totals(data.times) / data.counts)[data.owners]
    slopes = data.totals(times * changes) / np.maximum(data.totals(times**2), 1e-300)
    left, freedom = changes - slopes[data.owners] * times, np.maximum(data.counts - 2, 0).sum()
    return float(left @ left / 2 + _UNSEEN_NOISE * within * 20) / (freedom + 20)


def _bends(mean: Array) -> float:
    return float(np.mean(np.diff(mean, 2) ** 2))


def _sizes(fit: Fits) -> Array:
    return np.array([fit.noise_variances[0], np.sum(fit.loadings**2) + 1e-300])
