"""Where the solver starts: a smooth mean, a few slow waves, and variances that are too large
sooner than too small. Or else the fit of a neighbouring design, carried over."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.basis import Basis, waves
from ..model.censoring import CensoredData
from ..model.design import Design
from ..model.family import Family, Hurdle
from ..model.fits import Fits, Serial
from ..observations import Observations
from ..predict.model import SingleFit
from ..predict.posterior import gaps_of, log_likelihoods
from .moment_fit import SMALLEST_VARIANCE, smooth_mean
from .parameters import FIRST_REACH, OUTER_SLOPE, PENALTIES, Prior

FIRST_RANK = 6
_FIRST_TAIL = 0.1
# Light steps of a short reach mimic heavy ones of a long reach, and a fit would stay with them.
_FIRST_STEP_TAIL = 0.35
_FEWEST_CHANGES = 8  # that show a subject's scale
_PLACES = (0.03, 0.2, 0.4, 0.6, 0.8, 0.97)  # quantiles of time, between which the noise is a line
_UNSEEN_NOISE = 0.1  # of the variance within subjects, with the weight of 20 observations
_LINKED_VARIANCE = 1.0  # of log rates and probits between subjects
_SHIFT_ROWS = 20_000
_FAR = 6.0  # times the median distance from the mean, beyond which a value has no say in the start
# The smooth and the serial part compete. Beside a serial part the smooth one starts stiff.
_FLEXIBLE, _STIFF = 1.0, 10.0


class Start(NamedTuple):
    model: SingleFit
    prior: Prior
    is_near: bool = False  # it is another fit's optimum


def start_for(
    design: Design, has_serial: bool, sample: Observations, neighbour: Start | None = None
) -> Start:
    """A neighbour has the same family. It gives its terms.

    Its mean, covariance and tails serve too, unless the serial part or the number of splines
    differs: the fit would then stay near the neighbour's optimum, and miss its own."""
    data = design.for_fit(sample)
    data = data if len(data) else sample
    if neighbour is None:
        return Start(*first_model(design, data, has_serial))
    known, fit = neighbour.model
    change = _change_of_basis(neighbour.model.design, design, data)
    scales = [(one.transform.name, one.centre, one.scale) for one in (known, design)]
    is_same_scale = scales[0] == scales[1]
    if (terms := known.terms) is not None:
        terms = replace(terms, shapes=change @ terms.shapes, centre=change @ terms.centre)
        design = replace(design, terms=terms if is_same_scale else terms.without_spread())
    (design, first), prior = first_model(design, data, has_serial)
    if has_serial != (fit.serial.variance > 0) or known.basis != design.basis:
        return Start(SingleFit(design, first), prior)
    means = fit.means @ change.T if is_same_scale else first.means
    fit = replace(fit, means=means, loadings=(change @ fit.used_loadings)[None])
    family = known.family
    if not is_same_scale or (known.warp is None) != (design.warp is None):
        family = replace(family, places=(), log_factors=())
    model = SingleFit(replace(design, family=family), fit)
    model = with_every_part(with_rank(model, FIRST_RANK), design.places(data.times))
    units = prior.within / neighbour.prior.within if is_same_scale else 1.0
    weights = units * np.array([neighbour.prior.of_mean, neighbour.prior.of_loadings])
    of_mean, of_loadings = weights.clip(*PENALTIES).tolist()
    return Start(model, replace(prior, of_mean=of_mean, of_loadings=of_loadings), is_near=True)


def _change_of_basis(old: Design, new: Design, data: Observations) -> Array:
    """The map from the old splines' coefficients to those of the nearest curve in the new."""
    if old.basis == new.basis and (old.warp is None) == (new.warp is None):
        return np.eye(new.basis.size)
    levels = np.linspace(0, 1, 101)
    times = np.r_[np.quantile(data.times, levels), np.quantile(new.grid, levels)]
    before, after = old.splines(times).toarray(), new.splines(times).toarray()
    return np.linalg.solve(after.T @ after + 1e-4 * new.basis.roughness(), after.T @ before)


def first_model(design: Design, data: Observations, has_serial: bool) -> tuple[SingleFit, Prior]:
    """From the guesses at the latent values. Each optional part that the family allows is on."""
    cells = design.cells(data)
    basis = design.basis
    family = design.family
    guesses = _usual(cells)
    mean = _mean_of(guesses, basis)
    residuals = guesses.values - basis.sparse(guesses.times) @ mean
    whole = max(float(np.mean(residuals**2)), SMALLEST_VARIANCE)
    changes = residuals - (guesses.totals(residuals) / guesses.counts)[guesses.owners]
    within = max(changes @ changes / max(len(changes) - len(guesses), 1), 1e-6 * whole)
    if family.link(1) is not None:  # the guesses of rare events hardly vary, and lie far too high
        whole = max(whole, _LINKED_VARIANCE)
        mean = mean + _best_shift(cells, family, cells.splines @ mean, whole)

    rank = min(FIRST_RANK, basis.size)
    sizes = np.sqrt(np.r_[whole, np.full(rank - 1, within)]) / np.arange(1, rank + 1)
    noise = family.fixed_noise or max(_first_noise(guesses, changes, within), SMALLEST_VARIANCE)
    serial = Serial(within if has_serial else 0.0, FIRST_REACH)
    if has_serial:
        sizes[1:] /= 2
    fit = Fits(mean[None], (waves(basis.size, rank) * sizes)[None], np.array([noise]), serial)
    gaps = gaps_of(cells.data)
    coverage = basis.coverage(cells.data.times)
    prior = Prior(
        basis,
        coverage,
        max(float(np.mean(np.abs(np.diff(mean[coverage.within])))), OUTER_SLOPE * np.sqrt(within)),
        within,
        noise,
        float(np.median(gaps[np.isfinite(gaps) & (gaps > 0)].tolist() or [1.0])),
        1 / max(float(np.mean(np.diff(mean, 2) ** 2)) / within, 0.1),
        _STIFF if has_serial else _FLEXIBLE,
        0.0 if family.link(1) is None else 1 / _LINKED_VARIANCE,
    )
    model = with_every_part(SingleFit(design, fit), cells.data.times)
    if family.wrong and not family.is_discrete:
        model = _from_changes(model, replace(guesses, values=residuals))
    return model, prior


def _from_changes(model: SingleFit, residuals: Observations) -> SingleFit:
    """The model with what the changes from visit to visit say: how much the subjects' scales differ
    and, beside a serial part, how small the noise and the steps are. Long series would take many
    steps to get there."""
    design, fit = model
    gaps = gaps_of(residuals)
    changes = replace(residuals, values=np.abs(np.diff(residuals.values, prepend=0)))
    changes = changes.where(np.isfinite(gaps) & (gaps > 0))
    changes = changes.take(changes.counts >= _FEWEST_CHANGES)
    if 2 * len(changes.times) < len(gaps) or not (usual := np.quantile(changes.values, 0.68)):
        return model
    sizes = changes.totals(changes.values) / changes.counts + 0.01 * usual
    of_scales = 4 * np.var(np.log(sizes)) - np.mean(4 / changes.counts)  # of their log variances
    family = replace(design.family, scale_tail=float(np.clip(of_scales / 3, _FIRST_TAIL, 0.5)))
    if fit.serial.variance:
        noise = min(float(fit.noise_variances[0]), max(usual**2 / 4, SMALLEST_VARIANCE))
        variance = FIRST_REACH * usual**2 / 4 / np.median(gaps[np.isfinite(gaps) & (gaps > 0)])
        serial = Serial(float(min(variance, fit.serial.variance)), FIRST_REACH)
        fit = replace(fit, noise_variances=np.array([noise]), serial=serial)
    return SingleFit(replace(design, family=family), fit)


def with_every_part(model: SingleFit, times: Array) -> SingleFit:
    """The model with a start for each optional part that it lacks and that its family allows. A
    link's noise is neither heavy-tailed nor a subject's own, since a rate would have no mean."""
    design, fit = model
    family = design.family
    if family.wrong and fit.serial.variance:
        family = replace(family, step_tail=family.step_tail or _FIRST_STEP_TAIL)
    if family.wrong and family.link(1) is None:
        family = replace(family, scale_tail=family.scale_tail or _FIRST_TAIL)
    if not family.pinned:
        family = replace(family, tail=family.tail or _FIRST_TAIL)
    # At a few common visits the components can give each any variance.
    if not (family.pinned or family.places) and len(np.unique(times)) > FIRST_RANK:
        places = tuple(np.unique(np.quantile(times, _PLACES)).tolist())
        family = replace(family, places=places, log_factors=(0.0,) * len(places))
    if isinstance(family, Hurdle) and not family.slope:
        family = replace(family, slope=0.3, intercept=family.intercept - 0.3 * family.usual)
    return SingleFit(design.under(family, float(fit.noise_variances[0])), fit)


def with_rank(model: SingleFit, rank: int) -> SingleFit:
    """The model with small new components, up to this many."""
    used = model.fit.used_loadings
    smallest = np.sqrt(np.mean(used[:, -1] ** 2)) or 1e-3
    new = 0.5 * smallest * waves(len(used), min(rank, len(used)))[:, used.shape[1] :]
    return model._replace(fit=replace(model.fit, loadings=np.hstack([used, new])[None]))


def _mean_of(data: Observations, basis: Basis) -> Array:
    sums = np.asarray(basis.statistics(data.times, data.values).sum(axis=0)).ravel()
    return smooth_mean(sums, basis)


def _usual(cells: CensoredData) -> Observations:
    """The guesses, without the values that are far from everyone's."""
    data = cells.guesses.where(np.isfinite(cells.outlier_log_density))
    if cells.is_exact.all():
        splines = cells.basis.sparse(data.times)
        mean = _mean_of(data, cells.basis)
        for _ in range(2):
            residuals = data.values - splines @ mean
            distances = np.abs(residuals - np.median(residuals))
            is_near = distances <= max(_FAR * np.median(distances), np.quantile(distances, 0.8))
            mean = _mean_of(data.where(is_near), cells.basis)
        data = data.where(is_near)
    return data.take(data.counts > 0)


def _best_shift(cells: CensoredData, family: Family, mean: Array, variance: float) -> float:
    """The likeliest shift of the mean curve, for observations taken one by one; by Newton's method
    in short steps."""
    mean = mean if cells.shifts is None else mean + cells.shifts
    some = cells.take(slice(max(int(cells.data.offsets.searchsorted(_SHIFT_ROWS)), 1)))
    is_possible = np.isfinite(some.outlier_log_density)
    shift = 0.0
    for _ in range(10):
        shifted = mean[: len(is_possible)] + shift
        moments = log_likelihoods(some, shifted, variance, family.fixed_noise or 0.0, family)
        _, slope, curvature = moments @ is_possible
        shift += float(np.clip(slope / max(curvature, 1e-9), -1, 1))
    return shift


def _first_noise(data: Observations, changes: Array, within: float) -> float:
    """Half of what subjects' own straight lines leave.

    At a few common visits the likelihood cannot tell noise from signal, and the estimate then stays
    near this. Two visits leave nothing, so their change is read as real.
    """
    times = data.times - (data.totals(data.times) / data.counts)[data.owners]
    slopes = data.totals(times * changes) / np.maximum(data.totals(times**2), 1e-300)
    left = changes - slopes[data.owners] * times
    freedom = np.maximum(data.counts - 2, 0).sum()
    return float(left @ left / 2 + _UNSEEN_NOISE * within * 20) / (freedom + 20)
