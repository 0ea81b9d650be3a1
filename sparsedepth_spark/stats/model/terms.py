"""A fitted model's terms, on the standardised scale.

With m the sum of the terms, a subject's curve is μ + m + s·(its adjusted curve - μ). The adjusted
curves are alike whatever the covariates, and are what is modelled and ranked.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array
from ..observations import Observations
from .coding import SUBJECT, VISIT, Covariate


@dataclass(frozen=True)
class Term:
    """Each table has a row for each of the covariate's, and a column for each of the first few
    shapes in time."""

    mean: Array
    log_sd: Array
    variance: Array  # (size + 1): of each row's average effect, and then of an unknown one
    covariate: Covariate
    log_noise: Array = field(default_factory=lambda: np.empty(0))  # of the variance, if it differs

    @staticmethod
    def none(covariate: Covariate) -> Term:
        size = covariate.size
        return Term(np.zeros((size, 1)), np.zeros((size, 0)), np.zeros(size + 1), covariate)


@dataclass(frozen=True)
class Terms:
    shapes: Array  # (M, Q): in spline coefficients. The first is 1, and the others average to 0
    centre: Array  # (M): μ
    each: tuple[Term, ...] = ()
    in_sample: bool = False  # the subjects to be read were in the fit; see `predict/levels.py`

    def having(self, *roles: str) -> Terms:
        return replace(self, each=tuple(term for term in self.each if term.covariate.role in roles))

    def without_spread(self) -> Terms:
        plain = (replace(term, log_sd=term.log_sd[:, :0]) for term in self.each)
        return replace(self, each=tuple(plain))

    @property
    def named(self) -> tuple[Term, ...]:
        """The terms of the user's covariates: first those of subjects, and then those of visits."""
        return self.having(SUBJECT, VISIT).each

    def of(self, covariate: Covariate) -> Term | None:
        key = covariate.role, covariate.column
        return next((t for t in self.each if (t.covariate.role, t.covariate.column) == key), None)

    def with_term(self, term: Term) -> Terms:
        if (old := self.of(term.covariate)) is None:
            return replace(self, each=(*self.each, term))
        return replace(self, each=tuple(term if other is old else other for other in self.each))

    def at(self, data: Observations, splines_of: Callable[[], csr_matrix]) -> tuple[Array, Array]:
        """For each row, the a and s for which its curve is a + s·adjusted. The splines at the rows'
        times are asked for only if a term changes with time, or moves the spread."""
        splines = cache(splines_of)
        shapes = np.ones((len(data.times), 1))
        owners = data.owners
        if self._width > 1:
            shapes = splines() @ self.shapes[:, : self._width]
        by_subject, by_row = (self._summed(data, of_subjects) for of_subjects in (True, False))
        mean, log_sd = (
            _along(one[owners], shapes) + _along(other, shapes)
            for one, other in zip(by_subject, by_row, strict=True)
        )
        if not log_sd.any():
            return mean, np.ones(len(mean))
        return mean + (1 - (spread := np.exp(log_sd))) * (splines() @ self.centre), spread

    def on_grid(self, subjects: Observations, times: Array, splines: Array) -> tuple[Array, Array]:
        """What `at` gives, on the grid (G, n), and without the terms of visits' covariates."""
        sparse = csr_matrix(splines @ self.shapes)
        shared = replace(self, each=tuple(t for t in self.each if t.covariate.role != VISIT))
        mean, log_sd = (
            sparse[:, : table.shape[1]] @ table.T for table in self._summed(subjects, True)
        )
        mean += _along(shared._summed(Observations.single(times), False)[0], sparse.toarray())[
            :, None
        ]
        if not any(term.log_sd.size for term in self.each):
            return mean, np.ones((len(times), 1))
        return mean + (1 - (spread := np.exp(log_sd))) * (splines @ self.centre)[:, None], spread

    def noisiness(self, data: Observations) -> Array | float:
        """The factor of each row's noise variance."""
        logs = (
            term.covariate.weights(term.covariate.values(data)) @ term.log_noise
            for term in self.each
            if term.log_noise.size
        )
        return np.exp(sum(logs))

    def variance(self, data: Observations) -> Array:
        """The variance of the estimated effect of each subject's covariates."""
        variances = np.zeros(len(data))
        for term in self.having(SUBJECT).each:
            if term.variance.any():
                weights = term.covariate.weights(term.covariate.values(data))
                unknown = 1 - weights @ np.ones(weights.shape[1])
                variances += weights @ term.variance[:-1] + unknown.round() * term.variance[-1]
        return variances

    def are_known(self, data: Observations) -> Array:
        """Which subjects have an estimated effect of each of their covariates."""
        is_known = np.ones(len(data), dtype=bool)
        for covariate in (term.covariate for term in self.having(SUBJECT).each):
            is_known &= covariate.weights(covariate.values(data)) @ np.ones(covariate.size) > 0.5
        return is_known

    @property
    def _width(self) -> int:
        return max((table.shape[1] for t in self.each for table in (t.mean, t.log_sd)), default=1)

    def _summed(self, data: Observations, by_subject: bool) -> list[Array]:
        """The coefficients of the shapes in the mean and in log s, for each subject or each row."""
        terms = [term for term in self.each if term.covariate.by_subject == by_subject]
        tables = [term.mean for term in terms], [term.log_sd for term in terms]
        size = len(data if by_subject else data.times)
        sums = [
            np.zeros((size, max((t.shape[1] for t in of_kind), default=0))) for of_kind in tables
        ]
        for term in terms:
            weights = term.covariate.weights(term.covariate.values(data))
            for total, table in zip(sums, (term.mean, term.log_sd), strict=True):
                total[:, : table.shape[1]] += weights @ table
        return sums


def _along(coefficients: Array, shapes: Array) -> Array:
    """Each row's sum of coefficients times shapes. It is summed in one fixed order, so that equal
    subjects get equal bits."""
    total = np.zeros(len(shapes))
    for q in range(coefficients.shape[1]):
        total += coefficients[:, q] * shapes[:, q]
    return total
