"""Rounds of sums and steps: on a sample, to start, and then on everyone until nothing moves."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ... import Array
from ...estimation.ep_em import FIRST_PENALTY, STRAIGHT, EpEmState
from ...model.coding import DAY, SUBJECT
from ...model.design import Design, most_fitted
from ...model.family import RARELY
from ...model.fits import Fits
from ...model.terms import Term, Terms
from ...observations import Observations
from ...predict.levels import read_by, with_effect_uncertainty
from ...predict.pseudo_observations import PseudoObservations
from .columns import Columns, shapes_in_time
from .newton import Newton, gradient_sums, moved
from .regression import NamedSums, Regression, SpreadRegression, Step
from .residuals import SiteResiduals
from .tolerances import NEWTON

_FOR_COVARIANCE = 2_000  # subjects of a sample; it only weights the regression, which has them all
_ROUNDS, _ROUGH_ROUNDS = 6, 2  # on a sample
_NUMBERS = 3_000_000  # of the design matrix at a time
_FEWEST_A_DAY = 4  # rows, on average

Over = Callable[[Callable[[Observations], NamedSums], bool], NamedSums]
Ordinary = Callable[[PseudoObservations], Array]


@dataclass(frozen=True)
class Round:
    """One pass over subjects, and the step that follows it."""

    design: Design  # with terms
    fit: Fits
    columns: Columns
    straightening: Array
    with_spread: bool = False
    total: int = 0  # subjects, if the covariance is to be fitted too
    ordinary: Ordinary | None = None  # who enters the covariance, if not everyone
    classes: Array | None = None
    visits: float = 1  # of the usual subject

    def __call__(self, data: Observations) -> NamedSums:
        family = replace(self.design.family, wrong=self.design.family.wrong or RARELY)
        design, data = replace(self.design, family=family), self.design.for_fit(data)
        mean, spread = self._regressions
        each = (
            self._sums(
                read_by(own, design, self.fit),
                mean,
                spread,
            )
            for own in self._chunks(data)
        )
        return reduce(
            operator.add, each, NamedSums(mean=NamedSums(), spread=NamedSums(), newton=NamedSums())
        )

    def _sums(
        self, seen: PseudoObservations, mean: Regression, spread: Regression | None
    ) -> NamedSums:
        rows, everyone = SiteResiduals(seen), np.ones(len(seen.data))
        has_levels = any(own.role == SUBJECT for own in self.columns.named)
        weights = rows.robust_weights if has_levels else everyone
        sums = NamedSums(mean=mean.sums(rows, weights))
        if spread is not None:
            sums["spread"] = spread.sums(rows, weights)
        if self.total:
            inside = everyone > 0 if self.ordinary is None else self.ordinary(seen)
            sums["newton"] = gradient_sums(rows, inside, self.total, self.visits)
        return sums

    def _chunks(self, data: Observations) -> Iterator[Observations]:
        width = self.design.basis.size + sum(len(own.shapes) for own in self.columns.dense)
        rows = _NUMBERS // max(width, 50)
        edges = np.unique(data.offsets.searchsorted(np.arange(0, data.offsets[-1], rows)))
        for start, stop in zip(edges, [*edges[1:], len(data)], strict=False):
            if start < stop:
                yield data.take(slice(start, stop))

    @property
    def _regressions(self) -> tuple[Regression, Regression | None]:
        assert self.design.terms is not None
        given = self.design.terms, self.fit.means[0], self.straightening
        mean, columns = Regression(self.columns, *given, self.classes), self.columns.of_spread
        can_spread = self.with_spread and columns.named and self.design.family.link(1) is None
        return mean, SpreadRegression(columns, *given) if can_spread else None

    def step(self, sums: NamedSums) -> Step:
        mean, spread = self._regressions
        step = mean.step(sums["mean"])
        if spread is not None:
            more = replace(spread, terms=step.terms).step(sums["spread"])
            step = step._replace(terms=more.terms, size=step.size + more.size)
        centre = self.fit.means[0] + step.mean
        return step._replace(terms=replace(step.terms, centre=centre, in_sample=True))


class Learned(NamedTuple):
    design: Design
    fits: Fits  # the fit, and then any replicates
    passes: int
    converged: bool
    inflation: float = 1.0  # see `Step`


@dataclass(frozen=True)
class Learner:
    columns: Columns
    is_rough: bool = False  # the terms are left at a first guess, to compare fits

    def __call__(self, design: Design, sample: Observations) -> Design:
        return self.started(design, sample)[0]

    def started(self, design: Design, sample: Observations) -> tuple[Design, Fits | None]:
        """The design with terms that are fitted to this sample, in turn with the covariance, which
        follows."""
        design, data = replace(design, terms=None), design.for_fit(sample)
        wide = (c for c in self.columns.wide if c.role != DAY or _are_shared(c.values(data)))
        columns = replace(self.columns, wide=tuple(wide))
        if not (len(data) and (columns.dense or columns.wide)):
            return design, None
        some = data.take(slice(_FOR_COVARIANCE), most_fitted(data))
        state = EpEmState.first(cells := design.cells(some), replace(design.family, wrong=RARELY))
        design = self._with_terms(design, state.fit, data)
        straightening = 1 + STRAIGHT * design.basis.unseen(cells.data.times)
        before = np.inf
        for number in range(_ROUGH_ROUNDS if self.is_rough else _ROUNDS):
            cells = design.cells(with_effect_uncertainty(some, design, state.fit))
            state = state.after(cells, FIRST_PENALTY, 2)
            current = replace(design, family=state.family, is_rough=state.family.automatic)
            own = Round(current, state.fit, columns, straightening, number > 1)
            step = own.step(own(data))
            if not step.terms.each:
                return replace(design, terms=None), None
            design = replace(design, terms=step.terms)
            state = replace(state, fit=replace(state.fit, means=step.terms.centre[None]))
            if number > 1 and not 1 + NEWTON.slack * step.freedom < step.size < (
                np.inf if number == 2 else 0.8 * before
            ):
                break
            before = step.size
        return design, state.fit

    def learned(
        self,
        design: Design,
        fits: Fits,
        pilot: Observations,
        over: Over,
        total: int,
        penalty: float | None = None,
        replicates: int = 0,
        ordinary: Ordinary | None = None,
        classes: Array | None = None,
    ) -> Learned:
        """The terms from everyone, and with the loadings' `penalty` the covariance and the noise.

        `over` sums a function over all subjects, or for the first pass over enough of them.
        """
        pilot = design.for_fit(pilot)
        first = EpEmState.first(cells := design.cells(pilot), design.family)
        straightening = 1 + STRAIGHT * design.basis.unseen(cells.data.times)
        design = self._with_terms(design, fits, pilot)
        design = read_as(design, in_sample=len(pilot) > 0.9 * total)
        fitted = total * (penalty is not None)
        before = 1e-9
        for passes in range(1, NEWTON.most_passes + 2 * len(self.columns.wide) + 1):
            # The spread waits until the mean has seen everyone.
            given = self.columns, straightening, classes is None and passes > 1, fitted
            own = Round(design, fits[:1], *given, ordinary, classes, np.median(pilot.counts))
            step = own.step(sums := over(own, passes == 1))
            size, dense = self._size_of(step, sums["mean"]), len(sums["mean"]["dense"])
            if penalty is not None:
                penalties = step.mean_penalty, first.loading_penalty(cells, penalty)
                newton = Newton.of(sums["newton"], fits[:1], design, *penalties)
                found, more = newton.step()
                # A rate that is off looks like variance, so the mean goes first. Rare events say so
                # little of the covariance that a step within chance would only make it noisy.
                if newton.is_linked and (
                    step.size > 10 + 2 * step.freedom or more < NEWTON.least_linked
                ):
                    found *= 0
                size, dense = size + more * _scores_a_value(sums["mean"]), dense + len(found)
                fits = moved(fits[:1], found[None], design.family)
                design = design.under(design.family, float(fits.noise_variances[0]))
            fits = replace(fits, means=fits.means + step.mean)
            design = replace(design, terms=step.terms)
            # Steps shrink by about the same factor each time.
            share = sums["mean"]["subjects"] / total
            coming, before = size * np.clip(size / before, NEWTON.fastest, 1), size / share + 1e-9
            limit = NEWTON.per_parameter * dense
            limit += NEWTON.per_score * sums["mean"]["effective_parameters"]
            if converged := sums.get("is_whole", True) and coming < limit:
                break
        if penalty is not None and replicates:
            fits = Fits.join([fits, moved(fits, newton.replicates(replicates), design.family)])
        design = (
            read_as(design, in_sample=False) if step.terms.each else replace(design, terms=None)
        )
        return Learned(design, fits, passes, bool(converged), step.inflation)

    def _size_of(self, step: Step, sums: NamedSums) -> float:
        """A subject's covariates are seen once a subject, and all other terms at each visit."""
        size = max(step.size - NEWTON.slack * step.freedom, 0)
        return size if self.columns.named else size * _scores_a_value(sums)

    def _with_terms(self, design: Design, fit: Fits, sample: Observations) -> Design:
        if design.terms is not None:
            return design
        each = tuple(map(Term.none, self.columns.named))
        return replace(design, terms=Terms(shapes_in_time(design, sample), fit.means[0], each))


def read_as(design: Design, in_sample: bool) -> Design:
    """The design for subjects that were in its fit, or for any; see `fpca/levels.py`."""
    terms = design.terms and replace(design.terms, in_sample=in_sample)
    return replace(design, terms=terms)


def _scores_a_value(sums: NamedSums) -> float:
    """The factor that puts a step of what every visit shows, such as the noise, on the scale of a
    step of the scores. Only exact values count: the others may show next to nothing."""
    return sums["effective_parameters"] / max(sums["effective_parameters"], sums["exact"], 1e-300)


def _are_shared(days: Array) -> bool:
    return len(days) >= _FEWEST_A_DAY * len(np.unique(days))
