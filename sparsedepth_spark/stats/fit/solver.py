"""The one solver: damped Fisher scoring on the penalised log likelihood.

Each pass over the subjects gives the sums of `objective.py`. Then:

1. If the objective fell, the last step is shortened, and later ones are damped more.
2. Otherwise the roughness penalties are updated (Fellner and Schall; Wood and Fasiolo 2017).
3. The information is corrected by the last few changes of the gradient (BFGS), since a subject's
   weights adapt to each step and so flatten the objective.
4. The next step is Newton's, within the bounds of the named numbers. The fit has converged when
   that step would gain less than the tolerance.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from .. import Array, hashing
from ..model.coding import DAY
from ..model.fits import Fits
from ..model.transforms import Link
from ..observations import Observations
from ..predict.model import SingleFit, curve_variance
from ..sums import NamedSums
from . import parameters as p
from .factor import Factor
from .moments import FOLDS, GROUPS
from .objective import sums_of_sample
from .parameters import NUMBERS, Prior, block_diagonal
from .start import Start

MOST_STEPS = 60
# The tolerance, on twice the gain: so much, and so much more for each informative row.
_TOLERANCE, _PER_ROW = 0.3, 2e-4
# A fit that is only compared, or only a start, may stop at this much for each row.
_ROUGHLY = 2e-3
# The penalties start to move within so many tolerances, or after so many passes: by then a fit with
# many splines that is still climbing is fitting the noise.
_NEAR, _NEAR_BY = 30, 6
_FIRST_DAMPING = 0.05
_SHORTER = 0.35
_LONGEST = 2.0  # of a step in any spline coefficient
_FIRMER = 1.6  # Fellner and Schall's update leaves the components of small samples too rough
# The values of a subject whose effects are uncertain move with the fit (`predict/levels.py`), and
# its log likelihood may fall by this much for that reason.
_EVENED = 0.02
_STALLED = 4  # passes
# A pass over a whole table is dear. After the first, the tolerance is so many times as wide, and a
# step that has changed the objective by less shows the top too, whatever the gradient promised.
_LATER = 5.0
_SECANT = 0.3, 10.0  # the range of factors by which one step's gradients correct the curvature
_MEMORY = 2  # steps
_TRUST = 0.5  # the most that a replicate changes a component, as a share of it, or log σ²


class _Point(NamedTuple):
    vector: Array
    sums: NamedSums


@dataclass
class Ascent:
    """Takes the steps. Its caller makes the passes."""

    prior: Prior
    is_near: bool = False  # the start is another fit's optimum
    held: slice | None = None  # parameters that stay as they are
    is_rough: bool = False
    converged: bool = False
    _last: _Point | None = None  # where the last step was taken from
    _step: Array = field(default_factory=lambda: np.empty(0))
    _gain: float = np.inf  # twice what that step was to gain
    _promised: float = 0.0  # what it was to gain, before any shortening
    _damping: float = 0.0
    _penalty_change: Array | float = 0.0  # of their logarithms, at the last step
    _tolerance: float = _TOLERANCE
    _heights: list[float] = field(default_factory=list)  # the log likelihood, in tolerances
    _secants: list[tuple[Array, Array]] = field(default_factory=list)

    def step(self, model: SingleFit, sums: NamedSums, beside: float | None = None) -> SingleFit:
        """The next model. If μ and the terms are fitted `beside` this solver, that is the size of
        their last step, by which the objective may have moved for that reason."""
        # Beside the terms' own steps, a variance that few events show would swing to and fro.
        rows = sums["informative"] if beside is None else sums["rows"]
        here = _Point(p.vector_of(model), sums)
        tolerance = _TOLERANCE + _PER_ROW * float(rows)
        last = self._last
        self._tolerance = tolerance
        self._heights.append(float(sums["evidence"] / tolerance))
        enough = max(tolerance, self.is_rough * _ROUGHLY * float(rows))
        rise = np.inf if last is None else self._rise(last, here, beside is None)
        if beside is not None and last is not None:
            enough *= _LATER
            if max(abs(2 * rise - beside), beside) < enough:
                self.converged = True
                return model
        if rise + (beside or 0) + _EVENED * sums["evened"] < 0:
            back = (_SHORTER - 1) * self._step
            self._step = _SHORTER * self._step
            self._gain, self._damping = _SHORTER * self._gain, 4 * self._damping + _FIRST_DAMPING
            self.converged = self._gain < enough  # nothing is to be had at this resolution
            return p.model_at(model, here.vector + back - self.converged * self._step)
        if last is not None and (beside or 0) < self._gain:
            change = _gradient(last.sums) - _gradient(sums)
            self._secants = [*self._secants[1 - _MEMORY :], (self._step, change)]
        self._damping /= 3

        is_free = p.free_in(model)
        information = information_of(sums)
        is_free[self.held or slice(0)] = False
        gradient = _gradient(sums)
        if beside is not None:
            gradient[: model.design.basis.size] = 0
        if was_near := self.is_near:
            covariance = Factor.of(self.prior.added_to(information), is_free).inverse()
            self._move_penalties(
                _with_penalties(self.prior, here.vector, covariance, beside is None)
            )
        gradient += self.prior.at(here.vector, beside is None)[1]
        curvature = _corrected(information + _damping_of(sums, self._damping), self._secants)
        curvature = self.prior.added_to(curvature)
        step = _bounded(Factor.of(curvature, is_free), gradient, *self.prior.limits(here.vector))
        self._gain = abs(float(2 * step @ gradient - step @ curvature @ step))
        self._promised = self._gain / 2
        self.is_near |= self._gain < _NEAR * tolerance or len(self._heights) >= _NEAR_BY
        self.converged = was_near and self._gain < enough
        if self.converged and model.design.family.link(1) is not None:
            # No pass will check this step, and for rare events it may be long and move the rate.
            self._last = here
            self._step = 0 * step
            return model
        self._last, self._step = here, step
        return p.model_at(model, here.vector + step)

    @property
    def has_stalled(self) -> bool:
        """Subjects that change their explanations make the objective rough. It is then at its top
        if several passes together have gained less than the tolerance."""
        earlier, latest = self._heights[:-_STALLED], self._heights[-_STALLED:]
        is_level = (
            bool(earlier) and max(latest) < max(earlier) + 1 and latest[-1] > max(earlier) - 1
        )
        return self.is_near and is_level

    def drift(self, rows: int) -> float:
        """How far the last few passes have moved the log likelihood, for each row, or else what the
        last full step was to gain. The log likelihood falls while the penalties grow."""
        accepted = np.maximum(self._heights[1:], self._heights[:-1])[-_STALLED:]
        moved = float(np.ptp(accepted)) * self._tolerance if len(accepted) else 0.0
        return max(moved, self._promised) / rows

    def best(self, model: SingleFit) -> tuple[SingleFit, NamedSums]:
        """The last model that a pass has shown to be a gain, and its sums."""
        assert self._last is not None
        return p.model_at(model, self._last.vector), self._last.sums

    def forget(self) -> None:
        """The next sums are of other subjects."""
        self._last = None
        self.converged = False
        self._heights = []

    def _move_penalties(self, wanted: Prior) -> None:
        """One that turns back goes only half of the way, or it would swing to and fro."""
        now = np.array([self.prior.of_mean, self.prior.of_loadings])
        change = np.log([wanted.of_mean, wanted.of_loadings] / now)
        self._penalty_change = np.where(change * self._penalty_change < 0, change / 2, change)
        of_mean, of_loadings = (now * np.exp(self._penalty_change)).tolist()
        self.prior = replace(self.prior, of_mean=of_mean, of_loadings=of_loadings)

    def _rise(self, last: _Point, here: _Point, with_mean: bool) -> float:
        now, before = (
            point.sums["evidence"] + self.prior.at(point.vector, with_mean)[0]
            for point in (here, last)
        )
        return float(now - before)


def _gradient(sums: NamedSums) -> Array:
    return sums["gradients"].sum(axis=0)


def information_of(sums: NamedSums) -> Array:
    """The gradients' outer products, which know the tails and the weights. For μ and L they are
    blended with Fisher's information, which needs no more subjects than parameters."""
    gradient = _gradient(sums)
    subjects = sums["subjects"]
    # Far from the optimum the gradients have a mean, which grows with a subject's visits.
    sizes, means = np.hsplit(sums["by_size"], [2])
    sizes = sizes + np.diag(np.diag(sizes)) / subjects
    outer = sums["outer"] - means.T @ np.linalg.solve(sizes, means)
    share = subjects / (subjects + len(gradient)) / 2
    roots = np.r_[np.full(len(gradient) - NUMBERS, np.sqrt(share)), np.ones(NUMBERS)]
    fisher = block_diagonal(sums["of_mean"], sums["of_loadings"], np.zeros((NUMBERS, NUMBERS)))
    return outer * np.outer(roots, roots) + (1 - share) * subjects / sums["sampled"] * fisher


def _damping_of(sums: NamedSums, more: float = 0.0) -> Array:
    """The covariance is quadratic in L, so each column's curvature also has the gradient in the
    covariance. Fisher's information lacks that term, which is all that a faint component has. It is
    taken by its size, so that no step goes downhill. `more` adds so much of μ's information."""
    expected = sums["of_mean"] * sums["subjects"] / sums["sampled"]
    size = len(expected)
    observed = sums["outer"][:size, :size]
    metric = expected + observed
    metric += 1e-9 * np.trace(metric) * np.eye(size) + 1e-200 * np.eye(size)
    gaps, axes = eigh(expected - observed, metric)
    back = metric @ axes
    of_column = back * np.abs(gaps) @ back.T + more * expected
    columns = [of_column] * (len(sums["of_loadings"]) // size)
    return block_diagonal(
        more * expected, *columns, more * np.diag(np.diag(sums["outer"])[-NUMBERS:])
    )


def _corrected(curvature: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS, with Powell's damping, which keeps the curvature positive."""
    for step, change in secants:
        expected = curvature @ step
        if (along := step @ expected) <= 1e-12:
            continue
        observed = step @ change
        if (allowed := np.clip(observed / along, *_SECANT)) != observed / along:
            share = (allowed - 1) / (observed / along - 1)
            change = share * change + (1 - share) * expected
        both = np.array([change, expected])
        curvature = curvature + both.T / [step @ change, -along] @ both
    return curvature


def _bounded(curvature: Factor, gradient: Array, lower: Array, upper: Array) -> Array:
    """Newton's step. A named number that would pass its limit stops there, and the others make up
    for that."""
    step = curvature.solve(gradient[:, None])[:, 0]
    covariance = curvature.last_columns(NUMBERS)
    is_free = np.diag(covariance[-NUMBERS:]) != 0
    for _ in range(NUMBERS):
        variances = np.diag(covariance[-NUMBERS:])
        excess = (step[-NUMBERS:] - step[-NUMBERS:].clip(lower, upper)) * (variances > 1e-14)
        if not excess.any():
            break
        worst = int(np.argmax(excess**2 / variances.clip(1e-14)))
        along = covariance[:, worst] / variances[worst]
        step = step - along * excess[worst]
        covariance = covariance - np.outer(along, along[-NUMBERS:] * variances[worst])
    step[-NUMBERS:] = step[-NUMBERS:].clip(lower, upper) * is_free
    return step * min(_LONGEST / np.abs(step[:-NUMBERS]).max(initial=1e-300), 1)


def _with_penalties(prior: Prior, vector: Array, covariance: Array, with_mean: bool) -> Prior:
    """Each weight becomes its penalty's degrees of freedom over the roughness."""
    size = prior.basis.size
    columns = vector[:-NUMBERS].reshape(-1, size)
    smooth = covariance[:-NUMBERS, :-NUMBERS].reshape(len(columns), size, -1, size)
    blocks = np.einsum("kakb->kab", smooth)

    def updated(weight: float, part: slice, roughness: Array, factor: float = 1) -> float:
        freedom = len(columns[part]) * len(prior.coverage.gaps) - weight * np.sum(
            blocks[part] * roughness
        )
        better = max(freedom, 0.1) / max(np.sum(columns[part] @ roughness * columns[part]), 1e-300)
        return float(np.clip(np.clip(factor * better, weight / 4, weight * 4), *p.PENALTIES))

    of_mean = updated(prior.of_mean, slice(1), prior.roughness(True))
    of_loadings = updated(prior.of_loadings, slice(1, None), prior.roughness(False), _FIRMER)
    return replace(prior, of_mean=of_mean if with_mean else prior.of_mean, of_loadings=of_loadings)


@dataclass(frozen=True)
class Optimum:
    """Where the solver stopped, with the sums of its last pass."""

    model: SingleFit
    prior: Prior
    sums: NamedSums
    passes: int
    converged: bool
    drift: float = 0.0  # see `Ascent.drift`

    @property
    def start(self) -> Start:
        return Start(self.model, self.prior, is_near=True)

    def precision(self, share: float = 1.0, is_free: Array | None = None) -> Factor:
        """That of the parameters, had they been fitted to this share of the subjects."""
        curvature = share * (information_of(self.sums) + _damping_of(self.sums))
        is_free = p.free_in(self.model) if is_free is None else is_free
        return Factor.of(self.prior.added_to(curvature), is_free)

    @property
    def freedom(self) -> float:
        """The effective number of parameters: those that are free, less what the prior settles."""
        settled = np.sum(self.precision().inverse() * self._prior_precision)
        return float(p.free_in(self.model).sum() - settled)

    @property
    def _prior_precision(self) -> Array:
        return self.prior.added_to(np.zeros_like(self.sums["outer"]))

    def replicates(self, count: int) -> Fits:
        """The fit, and bootstrap replicates of it. They come in opposite pairs, so that even a few
        average to the fit."""
        gradients = np.vstack([self._of_groups, self._of_prior])
        groups = np.arange(len(gradients), dtype=np.uint64)
        weights = hashing.bootstrap_weights(groups, (count + 1) // 2)
        pairs = np.stack([weights[:, 1:] - 1, 1 - weights[:, 1:]], axis=2).reshape(len(groups), -1)
        fits = self._reweighted(gradients, pairs[:, :count], 1.0)
        return Fits.join([self.model.fit, _at_the_same_rate(fits, self.model) if count else fits])

    def without_folds(self) -> Fits:
        """The fit without each fold, whose subjects are the hash groups of one remainder."""
        is_held = np.arange(GROUPS)[:, None] % FOLDS == np.arange(FOLDS)
        return self._reweighted(self._of_groups, -1.0 * is_held, 1 - 1 / FOLDS)

    @property
    def _of_groups(self) -> Array:
        """The hash groups' gradients."""
        return self.sums["gradients"] - self.sums["gradients"].mean(axis=0)

    @property
    def _of_prior(self) -> Array:
        """No resample shows what the penalties hide, nor that curves are unknown beyond the data.
        So the rows of the prior's root count as more groups (Nychka 1988)."""
        precision = self._prior_precision
        return np.linalg.cholesky(precision + 1e-9 * np.diag(np.diag(precision))).T[:-NUMBERS]

    def _reweighted(self, gradients: Array, changes: Array, share: float) -> Fits:
        """One step for each column of changes to the groups' weights, in μ, L and σ². Under a link
        only μ moves: it trades off against the variance, and a mixture of fits along that ridge
        would have a higher rate than any one of them."""
        basis = self.model.design.basis
        is_free = p.free_in(self.model)
        is_free[basis.size if self.model.design.family.link(1) else p.NOISE + 1 :] = False
        steps = self.precision(share, is_free).solve(gradients.T @ changes).T
        now = self.model.fit.used_loadings.T
        columns = steps[:, basis.size : -NUMBERS].reshape(len(steps), len(now), basis.size)
        moved, sizes = (np.sum(part @ basis.gram * part, axis=-1) for part in (columns, now))
        columns = columns * np.minimum(_TRUST * np.sqrt(sizes / moved.clip(1e-300)), 1)[..., None]
        steps[:, basis.size : -NUMBERS] = columns.reshape(len(steps), now.size)
        steps[:, p.NOISE] = steps[:, p.NOISE].clip(-_TRUST, _TRUST)
        return p.fits_at(self.model, p.vector_of(self.model) + steps)


def _at_the_same_rate(replicates: Fits, model: SingleFit) -> Fits:
    """Under a link, mean curves that scatter about the fit's have a higher average rate than it.
    They are moved back, since the fit's rate is the observed one."""
    design, fit = model
    if not isinstance(link := design.transform, Link):
        return replicates
    splines = design.basis.matrix(design.basis.peaks)
    mean = splines @ fit.means[0]
    variance = curve_variance(design, fit, splines)
    scatter = np.var(replicates.means @ splines.T, axis=0)
    shift = link.median(link.averaged(mean, variance), variance + scatter) - mean
    centred = replicates.means - replicates.means.mean(axis=0) + fit.means[0]
    return replace(replicates, means=centred + shift)


def maximise(
    model: SingleFit,
    prior: Prior,
    data: Observations,
    is_near: bool = False,
    most: int = MOST_STEPS,
    held: slice | None = None,
    is_rough: bool = False,
) -> Optimum:
    """The fit to a sample that is at hand, with any terms held. The days' means and μ are one
    curve, so then μ is held too."""
    if model.design.terms is not None and model.design.terms.having(DAY).each:
        held = slice(model.design.basis.size)
    ascent = Ascent(prior, is_near, held, is_rough)
    passes = 0
    seen = None
    while passes < most and not (ascent.converged or ascent.has_stalled):
        seen = model.read(data) if seen is None else model.read_again(seen)
        model = ascent.step(model, sums_of_sample(seen))
        passes += 1
    checked, sums = ascent.best(model)
    converged = ascent.converged or ascent.has_stalled
    model = model if ascent.converged else checked
    return Optimum(model, ascent.prior, sums, passes, converged, ascent.drift(sums["rows"]))
