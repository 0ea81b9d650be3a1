"""From the chosen candidate to the fits: by the one solver, or by the paper's moments."""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ...engines.base import Engine
from ...settings import Settings
from ...stats.fit import moment_fit, parts
from ...stats.fit.candidates import within_rows
from ...stats.fit.moments import FOLDS
from ...stats.fit.solver import Optimum
from ...stats.fit.terms.learning import read_as
from ...stats.fit.validation import Check, ValidationFolds, folds_of
from ...stats.model.design import Design, most_fitted
from ...stats.model.fits import Fits
from ...stats.observations import Observations
from . import pooling
from .choose import Chosen
from .learn import WholeTable

_START_ROWS, _START_SUBJECTS = 60_000, (pooling.PILOT, 300)  # the most and the fewest
_FEW_REPLICATES, _LARGE = 8, 2_000  # predict a table of more subjects, whose fits hardly differ
Stage = Callable[[str], AbstractContextManager[object]]  # times what is done in it


class Estimated(NamedTuple):
    design: Design  # with its family as estimated
    fits: Fits
    optimum: Optimum | None  # None for the moments
    checking: Callable[[], Check | None]  # to be run as a task
    passes: int  # over the whole table
    converged: bool
    repairs: Counter[str]


def replicates_for(subjects: int, settings: Settings) -> int:
    """How many replicates of a likelihood fit serve for the curves."""
    return settings.bootstrap if subjects <= _LARGE else min(settings.bootstrap, _FEW_REPLICATES)


def on_pilot(chosen: Chosen, pilot: Observations) -> tuple[Optimum, bool]:
    """The chosen candidate's fit to the pilot, and whether that took all of it. Any terms are
    fitted first, and then held."""
    sample = within_rows(pilot, _START_ROWS, _START_SUBJECTS)
    start = chosen.candidate.optimum.start
    if start.model.design.terms is not None:
        start = chosen.learner(start, sample)
    plain = start.model.design.for_fit(sample)
    optimum = parts.finished(start.model, start.prior, plain if len(plain) else sample)
    return optimum, len(sample) == len(pilot)


def by_likelihood(
    engine: Engine, everyone: WholeTable, chosen: Chosen, settings: Settings, stage: Stage
) -> Estimated:
    """A table that is larger than its pilot is only started there."""
    with stage("fit"):
        ((optimum, took_all),) = engine.each(partial(on_pilot, chosen), [everyone.pilot])
    if not (took_all and everyone.is_in_pilot):
        with stage("learn"):
            learned = everyone.learned(optimum.model, optimum.prior).optimum
            assert learned is not None
            optimum = learned
            passes = learned.passes
    else:
        passes = 0
    optimum = parts.with_wrong_share(optimum)
    basis = optimum.model.design.basis
    validation = ValidationFolds(chosen.sample, settings.bounds)
    by_fold = _each(optimum.without_folds())
    cut = [fits.principal(basis, settings.pve) for fits in by_fold] if settings.pve else by_fold
    design = optimum.model.design
    checking = partial(_check, validation, design, cut, by_fold)
    if design.family.tails.any() or (everyone.total <= _LARGE and not design.family.link(1)):
        ((design, check),) = engine.each(partial(_with_limits, validation, cut, by_fold), [design])
        checking = partial(_known, check)
    fits = optimum.replicates(replicates_for(everyone.total, settings))
    fits = parts.without_faint(optimum, fits, settings.pve or 1.0)
    return Estimated(design, fits, optimum, checking, passes, optimum.converged, Counter())


def by_moments(
    engine: Engine, everyone: WholeTable, chosen: Chosen, settings: Settings, stage: Stage
) -> Estimated:
    """The design, any terms and any tails are the candidate's. The moments need no iterations."""
    model = chosen.candidate.optimum.model
    passes = 0
    converged = True
    took_all = True
    with stage("terms"):
        if model.design.terms is not None:
            ((optimum, took_all),) = engine.each(partial(on_pilot, chosen), [everyone.pilot])
            model = optimum.model
        elif model.design.family.wrong:
            model = parts.simplified(parts.with_wrong_share(chosen.candidate.optimum))
        if model.design.terms is not None and not (took_all and everyone.is_in_pilot):
            model, passes, converged, *_ = everyone.learned(model)
    steady = replace(model.design.family, places=(), log_factors=())  # the moments give one σ²
    design = replace(model.design, family=steady)
    pve = settings.pve or moment_fit.PAPERS_PVE
    with stage("moments"):
        moments = pooling.moments_of(everyone, design, settings.bootstrap)
    with stage("fit"):
        fits, repairs = pooling.fit_by_moments(engine, moments, design.basis, pve)
    fits = _with_noise_of(design, fits)
    checking = partial(_check_moments, chosen, design, everyone.pilot, settings)
    return Estimated(design, fits, None, checking, passes, converged, repairs)


def _with_noise_of(design: Design, fits: Fits) -> Fits:
    """The moments give the noise's variance, which under a heavy tail is more than σ²."""
    return replace(fits, noise_variances=fits.noise_variances / design.family.noise_factor)


def _each(fits: Fits) -> list[Fits]:
    return [fits[fold : fold + 1] for fold in range(FOLDS)]


def _with_limits(
    validation: ValidationFolds, delivered: list[Fits], whole: list[Fits], design: Design
) -> tuple[Design, Check | None]:
    """The design with the limits that held-out visits call for, and its check."""
    predicted = validation.with_limits(validation.predict(design, whole))
    if delivered is whole:
        return predicted.design, validation.check(predicted)
    return predicted.design, _check(validation, predicted.design, delivered, whole)


def _known(check: Check | None) -> Check | None:
    return check


def _check(
    validation: ValidationFolds, design: Design, delivered: list[Fits], whole: list[Fits]
) -> Check | None:
    """The held-out check of the fits as they are delivered, and what their cut components cost."""
    predicted = validation.predict(design, delivered)
    check = validation.check(predicted)
    if check is None or delivered is whole:
        return check
    return check._replace(pve_cost=validation.cost(predicted, validation.predict(design, whole)))


def _check_moments(
    chosen: Chosen, design: Design, pilot: Observations, settings: Settings
) -> Check | None:
    """The moment estimator's faults change with the sample's size, so it gets the whole pilot. Its
    last components are mostly noise, so what `--pve` costs it is read off the likelihood fit."""
    data = design.for_fit(pilot, most_fitted(pilot))
    pve = settings.pve or moment_fit.PAPERS_PVE
    by_fold = moment_fit.without_folds(design.standardise(data), folds_of(data), design.basis, pve)
    if by_fold is None:
        return None
    validation = ValidationFolds(chosen.sample, settings.bounds)
    by_fold = [_with_noise_of(design, fits) for fits in by_fold]
    check = validation.check(validation.predict(read_as(design, in_sample=False), by_fold))
    optimum = chosen.candidate.optimum
    whole = _each(optimum.without_folds())
    cut = [fits.principal(design.basis, pve) for fits in whole]
    costed = _check(validation, optimum.model.design, cut, whole)
    return check and costed and check._replace(pve_cost=costed.pve_cost)
