"""The log likelihood of some subjects, with its gradient and its information, as sums.

A subject's weights are at their optimum, so the gradient is that of a Gaussian model with those
weights held. Gradients are summed within hash groups, so that a bootstrap replicate, or a fit
without one fold, is one more step on reweighted sums.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import expit

from .. import Array, hashing, kernels
from ..kernels import constants as c
from ..model.family import Hurdle
from ..observations import Observations
from ..predict.posterior import log_likelihoods, shock_width_slope
from ..predict.precision import Precision, by_subject
from ..predict.pseudo_observations import PseudoObservations, weighted
from ..sums import NamedSums
from . import parameters as p
from .moments import GROUPS

# The information sets the pace, and not where the steps end. So a sample serves for Fisher's: of so
# many rows, within these numbers of subjects.
_FISHER_ROWS, _FISHER_SUBJECTS = 3_000, (100, 300)
# The log prior of a subject all of whose values are wrong. It bounds the say of one whose visits
# are too few to outvote a wrong value.
_ALL_WRONG = np.log(1e-4)


def groups_of(data: Observations) -> Array:
    return (hashing.mix(data.keys, hashing.GROUPS) % np.uint64(GROUPS)).astype(np.int64)


def fisher_subjects(pilot: Observations) -> int:
    """How many subjects like these give Fisher's information."""
    return int(np.clip(_FISHER_ROWS / pilot.counts.mean(), *_FISHER_SUBJECTS))


@dataclass(frozen=True)
class Residuals:
    """The sites less the mean curve, on the adjusted scale, with the inverse of their covariance
    under each subject's likeliest explanation. Every subject has a row."""

    seen: PseudoObservations

    @cached_property
    def working(self) -> Observations:
        return weighted(self.seen.cells, self.seen.likeliest, self.seen.fit)

    @property
    def splines(self) -> csr_matrix:
        return self.seen.cells.splines

    @cached_property
    def sd_of_scores(self) -> Array:
        return np.sqrt(self.seen.likeliest.subjects[c.ODDNESS])

    @cached_property
    def phi(self) -> Array:
        phi = self.seen.likeliest.phi
        is_odd = self.sd_of_scores != 1
        return phi * self.sd_of_scores.repeat(self.working.counts)[:, None] if is_odd.any() else phi

    @cached_property
    def values(self) -> Array:
        return self.working.values - self.splines @ self.seen.fit.means[0]

    @cached_property
    def precision(self) -> Precision:
        return Precision.of_shocks(self.working, self.seen.fit).with_smooth_part(self.phi)

    @cached_property
    def evidence(self) -> tuple[Array, Array]:
        """Each subject's log likelihood, and the chance that not all of its values are wrong."""
        seen = self.seen
        cells = self.seen.cells
        evidence = seen.smoother.evidence(seen.likeliest)
        share = np.ones(len(evidence))
        if seen.design.family.wrong and cells.is_exact.any():
            density = np.where(np.isfinite(cells.outlier_log_density), cells.outlier_log_density, 0)
            evidence[np.isnan(evidence)] = -np.inf  # of a value so large that it overflows
            if_wrong = _ALL_WRONG + cells.data.totals(density)
            evidence, share = np.logaddexp(evidence, if_wrong), expit(evidence - if_wrong)
        return evidence - cells.data.totals(np.log(seen.spreads) * cells.is_exact), share


def likelihood_sums(rows: Residuals, inside: Array, sampled: Array) -> NamedSums:
    """The sums of the subjects that are `inside`. Those that are `sampled` give Fisher's
    information."""
    seen, data = rows.seen, rows.working
    solved = rows.precision.times(rows.phi)
    of_widths, of_phi = _of_widths(rows, solved)
    solved -= of_phi
    splines = rows.splines
    size, rank = seen.fit.used_loadings.shape
    scores = np.empty((len(data), rank))
    gradients = np.zeros((len(data), size * (1 + rank) + p.NUMBERS))
    kernels.load("gradients").of_splines(
        rows.precision.offsets,
        (size, splines.indices, splines.data),
        (rows.precision.times(rows.values[:, None])[:, 0], rows.phi, solved, rows.sd_of_scores),
        scores,
        gradients,
    )
    gradients[:, -p.NUMBERS :] = _of_numbers(seen, of_widths)
    evidence, share = rows.evidence
    weights = share * inside
    gradients[weights < 1e-9] = 0
    gradients *= weights[:, None]
    members = np.ones(len(data)), groups_of(data), np.arange(len(data) + 1)
    sizes = np.column_stack([inside, inside * data.counts]).astype(np.float64)
    sums = NamedSums(
        evidence=evidence[inside].sum(),
        gradients=csr_matrix(members, (len(data), GROUPS)).T @ gradients,
        outer=gradients.T @ gradients,
        by_size=np.hstack([sizes.T @ sizes, sizes.T @ gradients]),
        subjects=int(inside.sum()),
        evened=0 if seen.data.level is None else int(np.count_nonzero(seen.data.level[:, 0])),
        rows=int(data.counts[inside].sum()),
        informative=data.totals(_informative(seen))[inside].sum(),
        wrong=int(data.totals(~seen.likeliest.kept)[inside].sum()),
    )
    return sums + _fisher(rows, sampled & inside, scores) if (sampled & inside).any() else sums


def _informative(seen: PseudoObservations) -> Array:
    """How much each visit says, as a share of what an exact value would. Where events are rare,
    most say next to nothing."""
    posterior = seen.likeliest
    shares = posterior.visits[c.CURVATURE] * (posterior.variance + posterior.usual_noise)
    return np.where(seen.cells.is_exact, 1, shares.clip(0, 1))


def _of_numbers(seen: PseudoObservations, of_widths: Array) -> Array:
    """Each subject's gradient in the named numbers of `parameters.py`, given what the widths
    add."""
    posterior = seen.likeliest
    family = seen.design.family
    data = seen.cells.data
    visits = posterior.visits
    gradients = of_widths.copy()
    noise = posterior.usual_noise * visits[c.NOISE_FACTOR]
    of_noise = (
        visits[c.KEPT] * noise * (np.minimum(visits[c.SLOPE] ** 2, 1e200) - visits[c.CURVATURE]) / 2
    )
    if isinstance(family, Hurdle):
        of_noise, *of_hurdle = _of_hurdle(seen, family)
        gradients[:, p.HURDLE :] = np.column_stack([data.totals(part) for part in of_hurdle])
    # The widths' part is shared among the visits, so that what scales every noise acts as σ² does.
    shown = visits[c.KEPT] * noise * visits[c.CURVATURE] + 1e-300
    of_noise = of_noise + shown * (of_widths[:, p.NOISE] / data.totals(shown))[data.owners]
    gradients[:, p.NOISE] = data.totals(of_noise)
    if count := len(family.places):
        position = np.interp(data.times, family.places, np.arange(count))
        before = position.astype(np.int64)
        cells = data.owners * (count + 1) + before
        of_next = (position - before) * of_noise
        by_place = np.bincount(cells, of_noise - of_next, len(data) * (count + 1))
        by_place += np.bincount(cells + 1, of_next, len(by_place))
        gradients[:, p.PROFILE][:, :count] = by_place.reshape(len(data), -1)[:, :count]
    if data.sizes is not None and (share := family.weighted):
        slopes = (family.usual_weight / data.sizes - 1) / family.of_weights(data.sizes)
        gradients[:, p.WEIGHTED] = share * (1 - share) * data.totals(of_noise * slopes)
    gradients[:, p.TAILS] = seen.smoother.tail_slopes(posterior)
    if seen.fit.serial.variance:
        steps = posterior.usual_step * visits[c.STEP_FACTOR]
        gradients[:, p.SERIAL] += data.totals(
            steps * (visits[c.STEP_SLOPE] ** 2 - visits[c.STEP_CURVATURE]) / 2
        )
    return gradients


def _of_widths(rows: Residuals, solved: Array) -> tuple[Array, Array | float]:
    """What the weights' widths add to the gradient, in the named numbers and in Φ, given V⁻¹Φ.
    Without it, variance would flow to whichever shocks have a heavy tail. The reach's whole
    gradient is here too."""
    seen, data = rows.seen, rows.working
    posterior = seen.likeliest
    smoother = seen.smoother
    gradients = np.zeros((len(data), p.NUMBERS))
    of_phi: Array | float = 0.0
    if tail := seen.design.family.tail:
        noise = posterior.usual_noise * posterior.visits[c.NOISE_FACTOR] * posterior.kept
        shown = noise * posterior.visits[c.CURVATURE]
        pull = 2 * noise * shock_width_slope(tail, shown)
        of_phi = rows.precision.times(pull[:, None] * solved)
        gradients[:, p.NOISE] = -data.totals(_dots(of_phi, rows.phi)) / 2
    if seen.fit.serial.variance:
        noise, variance, reach = smoother.variance_slopes(posterior)
        gradients[:, [p.NOISE, p.SERIAL, p.REACH]] = -np.c_[
            noise[1], variance[1], reach[1] - reach[0]
        ]
        # Widths stay the same if all variances grow alike, which says what Φ's size does to them.
        rest = -2 * (gradients[:, p.NOISE] + gradients[:, p.SERIAL]) - data.totals(
            _dots(of_phi, rows.phi)
        )
        rest *= data.totals(seen.cells.is_exact) / data.counts
        rest /= data.totals(_dots(solved, rows.phi)).clip(0.1)
        of_phi = of_phi + solved * rest[data.owners, None]
    return gradients, of_phi


def _dots(one: Array | float, other: Array) -> Array:
    return np.einsum("nk,nk->n", np.broadcast_to(one, other.shape), other)


def _of_hurdle(seen: PseudoObservations, family: Hurdle) -> Array:
    """Each visit's gradient in log σ² and in the hurdle, which is that given its cavity."""
    posterior = seen.likeliest
    usual = family.usual

    def at(noise: float, level: float, slope: float) -> Array:
        intercept = family.intercept + level - slope * usual
        nudged = replace(family, intercept=intercept, slope=family.slope + slope)
        beliefs = posterior.mean, posterior.variance, posterior.usual_noise * np.exp(noise)
        return log_likelihoods(seen.cells, *beliefs, nudged)[0] * posterior.kept

    return (np.array([at(*nudge) for nudge in c.NUDGE * np.eye(3)]) - at(0, 0, 0)) / c.NUDGE


def _fisher(rows: Residuals, subjects: Array, scores: Array) -> NamedSums:
    """With A = B'V⁻¹B for each subject, that of μ is ΣA, and that of the loadings is
    Σ (L'AL)ₖₗ Aₐᵦ + (AL)ₐₗ (AL)ᵦₖ. Half of L'AL is taken from the subjects' own scores, whose
    expectation it is: large ones bend the objective more."""
    chosen, offsets = rows.working.rows(subjects)
    splines = rows.splines[chosen]
    loadings = rows.seen.fit.used_loadings
    solved = rows.precision.take(chosen, offsets).times(splines.toarray())
    of_splines = by_subject(splines, offsets, solved)  # A
    size, rank = loadings.shape
    count = len(of_splines)
    sds = rows.sd_of_scores[subjects, None, None]
    of_scores = of_splines @ loadings * sds**2  # AL
    own_scores = scores[subjects, None] * sds
    resolved = (loadings.T @ of_scores * sds**2 + own_scores.swapaxes(1, 2) @ own_scores) / 2
    direct = (resolved.reshape(count, -1).T @ of_splines.reshape(count, -1)).reshape(
        rank, rank, size, size
    )
    of_scores = of_scores.reshape(count, -1)
    crossed = (of_scores.T @ of_scores).reshape(size, rank, size, rank)
    information = direct.transpose(0, 2, 1, 3) + crossed.transpose(3, 0, 1, 2)
    of_loadings = information.reshape(size * rank, -1)
    return NamedSums(of_mean=of_splines.sum(axis=0), of_loadings=of_loadings, sampled=count)


def sums_of_sample(seen: PseudoObservations) -> NamedSums:
    """Those of a sample that is at hand, in the order of its keys."""
    everyone = np.ones(len(seen.data), dtype=bool)
    sampled = np.arange(len(seen.data)) < fisher_subjects(seen.data)
    return likelihood_sums(Residuals(seen), everyone, sampled)
