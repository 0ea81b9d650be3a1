"""Confidence intervals for the covariates' effects, averaged over time.

The model's own effects are shrunk, which serves prediction, and their limits shrink with them. Here
one more step of the regression is taken with no prior on the effect in question, nor on the
straight lines and small categories beside it. Large categories and days stay random effects, as in
a mixed model. A variance is the model's, or where that is less the sandwich's over subjects or
clusters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from ... import Array
from ...hashing import BUCKETS
from ...model.coding import DAY, SUBJECT, Covariate
from ...observations import Observations
from ...predict.precision import by_level
from ...sums import NamedSums
from ..objective import Residuals
from .columns import Dense
from .priors import FREE, Solution
from .regression import MOST_WHOLE, Regression
from .wide import Equations


class Estimates(NamedTuple):
    estimate: Array
    error: Array  # standard
    freedom: float

    @property
    def limits(self) -> tuple[Array, Array]:
        reach = stdtrit(self.freedom, 0.975) * self.error
        return self.estimate - reach, self.estimate + reach

    @property
    def p_values(self) -> Array:
        return 2 * stdtr(self.freedom, -np.abs(self.estimate) / self.error.clip(1e-300))


class Inferred(NamedTuple):
    """Of one covariate, on the standardised scale."""

    covariate: Covariate
    effects: Estimates  # of each row of its table, from the average
    contrasts: Estimates  # of each row from the reference; or of a number, its one slope
    reference: int | None
    counts: Array  # of subjects or visits, in each row


@dataclass(frozen=True)
class Inference(Regression):
    """The subjects' `label`, if they have one, is the bucket of their cluster."""

    def _is_solved_whole(self, wide: Covariate, rows: Residuals) -> bool:
        return wide.role == DAY and wide.size <= MOST_WHOLE

    def _of_scores(self, data: Observations, columns: Array, pulls: Array) -> NamedSums:
        scores = np.add.reduceat(columns[:, 1:] * pulls[:, None], data.offsets[:-1])
        sums = NamedSums(squares=scores.T @ scores)
        if data.label is not None:
            sums["clusters"] = by_level(data.label, BUCKETS, np.ones((len(data), 1)), scores)[:, 0]
        for covariate in self.columns.named:
            weights = covariate.weights(covariate.values(data))
            sums["counts", covariate.role, covariate.column] = weights.T @ np.ones(weights.shape[0])
        return sums

    def inferred(self, sums: NamedSums) -> Iterator[Inferred]:
        width = len(self._priors)
        spans = list(self._spans(width))
        is_fixed = np.zeros(width, dtype=bool)
        for dense, span in spans:
            is_fixed[span] = dense.is_plain & (not dense.is_large)
        shared = self._solutions(sums, is_fixed)
        for dense, span in spans:
            is_free = is_fixed.copy()
            is_free[span] = dense.is_plain
            solutions = self._solutions(sums, is_free) if dense.is_large else shared
            yield self._of_dense(dense, span, solutions, sums)
        for number, covariate in enumerate(self.columns.wide):
            if covariate.role != DAY:
                yield self._of_wide(covariate, shared[1 + number], sums)

    def _solutions(self, sums: NamedSums, is_free: Array) -> list[Solution]:
        """That of the dense columns alone, and then with each wide covariate."""

        def equations(width: int) -> Equations:
            priors = np.where(is_free, FREE, self._priors)[:width]
            return self._equations(sums, width)._replace(priors=priors)

        wide = enumerate(self.columns.wide)
        each = (
            self._wide_equations(sums, number).solved(equations(self._coupled(covariate)))[0]
            for number, covariate in wide
        )
        return [equations(len(is_free)).solved(), *each]

    def _of_dense(
        self, dense: Dense, span: slice, solutions: list[Solution], sums: NamedSums
    ) -> Inferred:
        covariate = dense.covariate
        counts = sums["counts", covariate.role, covariate.column]
        rows = np.zeros((covariate.size, len(self._priors)))
        rows[:, span] = dense.basis * (dense.shapes == 0)
        if covariate.levels is None:
            reference = None
            shares = counts[:-1] / max(counts[:-1].sum(), 1e-300)
            centred = covariate.knots - shares @ covariate.knots
            contrasts = (shares * centred / max(shares @ centred**2, 1e-300) @ rows[:-1])[None]
        else:
            reference = _largest(covariate, counts)
            contrasts = rows - rows[reference]
        effects, compared = (
            _intervals(functionals, solutions, sums, covariate) for functionals in (rows, contrasts)
        )
        return Inferred(covariate, effects, compared, reference, counts)

    def _of_wide(self, covariate: Covariate, solution: Solution, sums: NamedSums) -> Inferred:
        """Its levels are too many for a sandwich each, and share the clusters' design effect."""
        counts = sums["counts", covariate.role, covariate.column]
        estimates, information = (part[:, 0] for part in solution.unshrunk)
        squares, freedom = _sandwich(sums, 1)
        inflation = squares[0, 0] / max(sums["squares"][0, 0], 1e-300)
        variances = (max(inflation, 1) if covariate.role == SUBJECT else 1) / information
        shares = counts / counts.sum()
        reference = _largest(covariate, counts)
        from_average = (1 - 2 * shares) * variances + shares**2 @ variances
        from_reference = variances + variances[reference]
        return Inferred(
            covariate,
            Estimates(estimates - shares @ estimates, np.sqrt(from_average.clip(0)), freedom),
            Estimates(estimates - estimates[reference], np.sqrt(from_reference), freedom),
            reference,
            counts,
        )


def _largest(covariate: Covariate, counts: Array) -> int:
    """Of equally large categories, the first by name."""
    names = covariate.levels or ()
    return min(range(len(names)), key=lambda row: (-round(float(counts[row])), names[row]))


def _sandwich(sums: NamedSums, fitted: int) -> tuple[Array, float]:
    """The variance of the score, and its degrees of freedom, after so many fitted means."""
    squares, count = sums["squares"], sums["subjects"]
    if "clusters" in sums:
        totals = sums["clusters"][sums["clusters"].any(axis=1)]
        squares = totals.T @ totals
        count = len(totals)
    freedom = max(count - fitted, count / 2, 1)
    return squares * count / freedom, float(freedom)


def _intervals(
    functionals: Array, solutions: list[Solution], sums: NamedSums, covariate: Covariate
) -> Estimates:
    def variances(covariance: Array) -> Array:
        return np.sum(functionals @ covariance * functionals, axis=1)

    alone, *beside = solutions
    squares, freedom = _sandwich(sums, len(covariate.levels or ()) or 2)
    first = functionals @ alone.coefficients
    modelled = variances(alone.covariance)
    pulls = functionals @ alone.covariance
    estimate = first.copy()
    variance = np.maximum(modelled, np.sum(pulls @ squares * pulls, axis=1))
    for solution in beside:
        if len(solution.coefficients) >= len(alone.coefficients):
            estimate += functionals @ solution.coefficients - first
            variance += np.maximum(variances(solution.covariance) - modelled, 0)
    return Estimates(estimate, np.sqrt(variance.clip(0)), freedom)
