"""Rounds of sums and steps: on a sample, to start, and then on everyone until nothing moves."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ... import Array, hashing
from ...model.basis import Coverage
from ...model.coding import DAY, SUBJECT, TIME, VISIT
from ...model.design import Design
from ...model.family import RARELY
from ...model.terms import Term, Terms
from ...observations import Observations
from ...predict.model import SingleFit
from ...predict.pseudo_observations import PseudoObservations
from ...sums import NamedSums
from ..candidates import to_compare_on
from ..objective import Residuals, fisher_subjects, likelihood_sums
from ..parameters import Prior
from ..solver import Ascent, Optimum, maximise
from ..start import Start, first_model, start_for
from .columns import Columns, shapes_in_time
from .inference import Inference
from .noise import noise_sums, with_noise_step
from .regression import Regression, SpreadRegression, Step
from .rows import ForgivingResiduals, robust_weights

_ROUNDS, _ROUGH_ROUNDS = 6, 3  # on a sample
_STEPS_A_ROUND = 3  # of the solver, whose covariance only weights the regression there
MOST_PASSES = 20  # and two more for each wide covariate
# The terms have converged if their next step, in squared standard errors, would be under the sum of
# these two: the first for each dense column, and the second for each score that the data show.
_PER_COLUMN, _PER_SCORE = 0.1, 1e-4
_FASTEST = 0.05  # the least that the next step is expected to be, as a share of the last
_SLACK = 0.1  # of a step, for each degree of freedom, is not counted
_LONGEST, _SETTLED = 1.0, 0.15  # a step in a log rate or a probit
_NUMBERS = 3_000_000  # of the design matrix at a time
_MOST_VISITS = 250_000  # of one subject in a pass, so that memory stays bounded
_FEWEST_A_DAY = 4  # rows, on average

Over = Callable[[Callable[[Observations], NamedSums], bool], NamedSums]
Ordinary = Callable[[PseudoObservations], Array]


@dataclass(frozen=True)
class Round:
    """One pass over subjects, and the step that follows it."""

    model: SingleFit  # with terms
    columns: Columns
    coverage: Coverage
    with_spread: bool = False
    # If the rest of the model is fitted too: so many of so many subjects give Fisher's information.
    sampled: tuple[int, int] | None = None
    ordinary: Ordinary | None = None  # who enters the covariance, if not everyone
    classes: Array | None = None
    with_noise: bool = False

    def __call__(self, data: Observations) -> NamedSums:
        each = (
            self._sums(self.model.read(part))
            for part in _chunks(data, self.model.design, self.columns)
        )
        return reduce(operator.add, each, NamedSums(mean=NamedSums(), spread=NamedSums()))

    def _sums(self, seen: PseudoObservations) -> NamedSums:
        rows = Residuals(seen)
        of_terms, weights = _for_terms(rows, self.columns)
        mean, spread = self._regressions
        sums = NamedSums(mean=mean.sums(of_terms, weights))
        if spread is not None:
            sums["spread"] = spread.sums(of_terms, weights)
        if self.with_noise:
            sums["noise"] = noise_sums(seen, mean.terms)
        if self.sampled is not None:
            inside = np.ones(len(weights), bool) if self.ordinary is None else self.ordinary(seen)
            sampled = hashing.in_sample(seen.data.keys, *self.sampled)
            sums["likelihood"] = likelihood_sums(rows, inside, sampled)
        return sums

    @property
    def _regressions(self) -> tuple[Regression, Regression | None]:
        terms = self.model.design.terms
        centre = self.model.fit.means[0]
        assert terms is not None
        fitting = self.columns.with_shapes(terms.shapes.shape[1])
        mean = Regression(fitting, terms, centre, self.coverage, self.classes)
        columns = self.columns.of_spread
        can_spread = self.with_spread and columns.named and self.model.design.family.link(1) is None
        return mean, SpreadRegression(columns, terms, centre, self.coverage) if can_spread else None

    def step(self, sums: NamedSums) -> Step:
        mean, spread = self._regressions
        step = mean.step(sums["mean"])
        if self.model.design.family.link(1) is not None:
            step = _shortened(step, mean.terms)
        if spread is not None:
            more = replace(spread, terms=step.terms).step(sums["spread"])
            step = step._replace(terms=more.terms, size=step.size + more.size)
        if self.with_noise:
            terms, size = with_noise_step(step.terms, sums["noise"])
            step = step._replace(terms=terms, size=step.size + size)
        centre = self.model.fit.means[0] + step.mean
        return step._replace(terms=replace(step.terms, centre=centre, in_sample=True))


@dataclass(frozen=True)
class Inferring:
    """The pass that gives confidence intervals."""

    model: SingleFit
    regression: Inference

    def __call__(self, data: Observations) -> NamedSums:
        columns = self.regression.columns
        sums = NamedSums()
        for part in _chunks(data, self.model.design, columns):
            rows = Residuals(PseudoObservations(part, *self.model))
            sums += self.regression.sums(*_for_terms(rows, columns))
        return sums


def _chunks(data: Observations, design: Design, columns: Columns) -> Iterator[Observations]:
    data = design.for_fit(data, _MOST_VISITS)
    width = design.basis.size + sum(len(dense.shapes) for dense in columns.dense)
    return (data.take(run) for run in data.runs(_NUMBERS // max(width, 40)))


def _for_terms(rows: Residuals, columns: Columns) -> tuple[Residuals, Array]:
    """The rows as the regression takes them, and the subjects' weights."""
    roles = {covariate.role for covariate in (*columns.named, *columns.wide)}
    if roles - {SUBJECT, TIME} and not rows.seen.likeliest.kept.all():
        rows = ForgivingResiduals(rows.seen)
    return rows, robust_weights(rows) if SUBJECT in roles else np.ones(len(rows.seen.data))


class Learned(NamedTuple):
    model: SingleFit
    passes: int
    converged: bool
    optimum: Optimum | None  # if more than the terms was fitted
    inflation: float = 1.0  # see `Step`


@dataclass(frozen=True)
class Learner:
    columns: Columns
    is_rough: bool = False  # the terms are left at a first guess, to compare fits
    has_noise: bool = False  # the noise may differ with a visit's categories

    def __call__(self, start: Start, sample: Observations) -> Start:
        """The start with terms that are fitted to this sample, in turn with the rest."""
        family = start.model.design.family
        has_terms = start.model.design.terms is not None
        data = start.model.design.for_fit(sample)
        columns = self._shown_by(data)
        if not (len(data) and (columns.dense or columns.wide)):
            return start._replace(model=_with_design(start.model, terms=None))
        some = to_compare_on(data)
        prior = start.prior
        model = _with_design(start.model, family=replace(family, wrong=family.wrong or RARELY))
        model = self._with_shapes(model, columns, data)
        coverage = _coverage(model.design, some)
        before = np.inf
        is_warm = has_terms & start.is_near
        rounds = _ROUNDS
        if self.is_rough:
            rounds = _ROUGH_ROUNDS if columns.named else 1 if has_terms else 2
        first = 1 if is_warm else 0  # a warm start has had its first round, and the steps after it
        for number in range(first, first + rounds):
            if number != 1 or not is_warm:
                model, prior, _ = maximise(
                    model, prior, some, start.is_near, _STEPS_A_ROUND, is_rough=True
                ).start
            current = self._with_noise(Round(model, columns, coverage, number > 1 - self.is_rough))
            step = current.step(current(data))
            if not step.terms.each:
                return Start(_with_design(model, terms=None, family=family), prior, start.is_near)
            model = _stepped(model, step)
            if not (number or has_terms) and columns.named:
                # The covariance so far holds the effects too, and would let go of them slowly.
                model, prior = first_model(model.design, some, model.fit.serial.variance > 0)
            is_small = step.size <= 1 + _SLACK * step.freedom
            if number > 1 and (is_small or (number > 2 and step.size >= 0.8 * before)):
                break
            before = step.size
        learned = Start(model if family.wrong else _with_design(model, family=family), prior, True)
        has_serial = model.fit.serial.variance > 0
        # The prior's units are those of the values less the terms.
        return learned if has_terms else start_for(learned.model.design, has_serial, some, learned)

    def finds_terms(self, start: Start, sample: Observations) -> bool:
        """Does a first round find any?"""
        data = start.model.design.for_fit(sample)
        columns = self._shown_by(data)
        if not (len(data) and (columns.dense or columns.wide)):
            return False
        model = self._with_shapes(start.model, columns, data)
        model = maximise(model, start.prior, data, most=_STEPS_A_ROUND + 1).model
        current = Round(model, columns, _coverage(model.design, data))
        return bool(current.step(current(data)).terms.each)

    def _shown_by(self, data: Observations) -> Columns:
        wide = (c for c in self.columns.wide if c.role != DAY or _are_shared(c.values(data)))
        return replace(self.columns, wide=tuple(wide))

    def learned(
        self,
        model: SingleFit,
        pilot: Observations,
        over: Over,
        total: int,
        prior: Prior | None = None,
        ordinary: Ordinary | None = None,
        classes: Array | None = None,
    ) -> Learned:
        """The terms from everyone, and with a `prior` the rest of the model too.

        `over` sums a function over all subjects, or for the first pass over enough of them.
        """
        pilot = model.design.for_fit(pilot)
        family = model.design.family
        coverage = _coverage(model.design, pilot)
        design, fit = model if model.design.terms else self._with_shapes(model, self.columns, pilot)
        if prior is None:  # the paper's fits take every value as it is, but their terms must not
            design = replace(design, family=replace(family, wrong=family.wrong or RARELY))
        model = SingleFit(read_as(design, in_sample=len(pilot) > 0.9 * total), fit)
        ascent = Ascent(prior, is_near=True) if prior else None
        sampled = (fisher_subjects(pilot), total) if prior else None
        before = moved = 1e-9
        has_link = family.link(1) is not None
        is_held = False
        for passes in range(1, MOST_PASSES + 2 * len(self.columns.wide) + 1):
            # The spread waits until the mean has seen everyone.
            with_spread = classes is None and passes > 1
            # Once each day has a mean, the mean needs no other detail.
            has_days = model.design.terms is not None and model.design.terms.having(DAY).each
            columns = self.columns.having(SUBJECT, VISIT, DAY) if has_days else self.columns
            current = Round(model, columns, coverage, with_spread, sampled, ordinary, classes)
            current = self._with_noise(current) if prior else current
            sums = over(current, passes == 1)
            step = current.step(sums)
            of_mean = sums["mean"]
            if ascent is not None and not is_held:
                stepped = ascent.step(model, sums["likelihood"], beside=moved)
                if not sums["is_whole"]:
                    ascent.forget()
                # Under a link any step of the covariance moves the rate, so μ has the last word.
                is_held = has_link and (ascent.converged or ascent.has_stalled)
                model = model if is_held else stepped
            model = _stepped(model, step)
            moved = step.size

            size = self._size_of(step, of_mean)  # steps shrink by about the same factor each time
            coming = size * np.clip(size / before, _FASTEST, 1)
            limit = (
                _PER_COLUMN * len(of_mean["dense"]) + _PER_SCORE * of_mean["effective_parameters"]
            )
            is_shrinking = limit < coming and size < before / 2
            before = size * total / of_mean["subjects"] + 1e-9
            is_at_top = ascent is None or is_held or ascent.converged
            has_stalled = ascent is not None and ascent.has_stalled and not is_shrinking
            converged = (sums["is_whole"] and coming < limit and is_at_top) or has_stalled
            # No pass checks the last step, and under a link it may be long though it gains little.
            if converged := converged and not (has_link and np.mean(step.mean**2) > _SETTLED**2):
                break
        terms = step.terms if step.terms.each else None
        family = model.design.family if ascent else family
        model = model._replace(design=replace(model.design, terms=terms, family=family))
        optimum = None
        if ascent is not None:
            optimum = Optimum(model, ascent.prior, sums["likelihood"], passes, bool(converged))
        return Learned(model, passes, bool(converged), optimum, step.inflation)

    def inferring(self, model: SingleFit, pilot: Observations) -> Inferring:
        design, fit = model
        assert design.terms is not None
        wide = (c for c in self.columns.wide if c.role != TIME and design.terms.of(c))
        columns = replace(self.columns, wide=tuple(wide)).with_shapes(design.terms.shapes.shape[1])
        coverage = _coverage(design, design.for_fit(pilot))
        robust = replace(design, family=replace(design.family, wrong=design.family.wrong or RARELY))
        regression = Inference(columns, design.terms, fit.means[0], coverage)
        return Inferring(SingleFit(robust, fit), regression)

    def _with_noise(self, current: Round) -> Round:
        """A link's noise is its overdispersion, which is part of the rate."""
        is_measured = current.model.design.family.link(1) is None
        return replace(current, with_noise=self.has_noise and is_measured)

    def _size_of(self, step: Step, sums: NamedSums) -> float:
        """A subject's covariates are seen once a subject, and all other terms at each visit."""
        size = max(step.size - _SLACK * step.freedom, 0)
        return size if self.columns.named else size * _scores_a_value(sums)

    def _with_shapes(self, model: SingleFit, columns: Columns, sample: Observations) -> SingleFit:
        """The model with terms in its own design's shapes. Any that it has for these columns are
        kept as a first guess."""
        shapes = shapes_in_time(model.design, sample)
        terms = Terms(shapes, model.fit.means[0], tuple(map(Term.none, columns.named)))
        for covariate in (*columns.named, *columns.wide) if model.design.terms else ():
            if term := model.design.terms and model.design.terms.of(covariate):
                terms = terms.with_term(replace(term, mean=term.mean[:, : shapes.shape[1]]))
        return _with_design(model, terms=terms)


def _with_design(model: SingleFit, **changes: Any) -> SingleFit:
    return model._replace(design=replace(model.design, **changes))


def _shortened(step: Step, before: Terms) -> Step:
    """Where events are expected far too seldom, Newton's step under a link is far too long. The
    evidence for a new term is then overstated too, and it must wait."""

    def shortened(term: Term) -> Term:
        old = (before.of(term.covariate) or Term.none(term.covariate)).mean
        old = np.pad(old, ((0, 0), (0, term.mean.shape[1] - old.shape[1])))
        return replace(term, mean=old + (term.mean - old).clip(-_LONGEST, _LONGEST))

    is_near = np.abs(step.mean).max() < _LONGEST / 2
    kept = (term for term in step.terms.each if is_near or before.of(term.covariate))
    terms = replace(step.terms, each=tuple(map(shortened, kept)))
    return step._replace(terms=terms, mean=step.mean.clip(-_LONGEST, _LONGEST))


def _stepped(model: SingleFit, step: Step) -> SingleFit:
    means = model.fit.means + step.mean
    design = replace(model.design, terms=replace(step.terms, centre=means[0]))
    return SingleFit(design, replace(model.fit, means=means))


def _coverage(design: Design, sample: Observations) -> Coverage:
    return design.basis.coverage(design.places(sample.times))


def read_as(design: Design, in_sample: bool) -> Design:
    """The design for subjects that were in its fit, or for any; see `predict/levels.py`."""
    terms = design.terms and replace(design.terms, in_sample=in_sample)
    return replace(design, terms=terms)


def _scores_a_value(sums: NamedSums) -> float:
    """The factor that puts a step of what every visit shows, such as the noise, on the scale of a
    step of the scores. Only exact values count: the others may show next to nothing."""
    return sums["effective_parameters"] / max(sums["effective_parameters"], sums["exact"], 1e-300)


def _are_shared(days: Array) -> bool:
    return len(days) >= _FEWEST_A_DAY * len(np.unique(days))
