"""The normal equations of the dense columns and one wide covariate, solved four ways."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import Array
from ...model.coding import TIME, Covariate
from .columns import detail
from .priors import FREE, Levels, Solution, solve


class Equations(NamedTuple):
    """The normal equations of the dense columns."""

    information: Array
    score: Array
    now: Array  # the coefficients at which the score was taken
    priors: Array
    unit: float  # see `solve`

    def solved(self) -> Solution:
        target = self.score + self.information @ self.now
        return solve(self.information, target, self.priors, self.unit)


class WideEquations(NamedTuple):
    covariate: Covariate
    information: Array  # a block (L, Q, Q) for each level, or else whole (L, L), for one shape
    cross: Array  # (L, Q, D)
    score: Array  # (L, Q)
    now: Array  # (L, Q)

    def solved(self, dense: Equations) -> tuple[Solution, Array, float]:
        """The solution, the covariate's new table, and the evidence for it."""
        if self.covariate.role == TIME:
            return self._as_dense(dense)
        if self.information.ndim == 2:
            return self._turned(dense)
        solution = self._together(dense) if self.covariate.by_subject else self._in_turn(dense)
        return solution, solution.levels, solution.level_evidence

    def size(self, dense: Equations, change: Array, moved: Array) -> float:
        """The size of a step in both, in squared standard errors."""
        of_levels = np.sum(moved * (2 * self.cross @ change + self._times(moved)))
        return float(change @ dense.information @ change + of_levels)

    def _times(self, table: Array) -> Array:
        if self.information.ndim == 2:
            return self.information @ table
        return np.einsum("lqr,lr->lq", self.information, table)

    def _together(self, dense: Equations) -> Solution:
        """A subject has one level, so the blocks are all of the information."""
        target = dense.score + dense.information @ dense.now + np.tensordot(self.now, self.cross)
        pull = self.score + self.cross @ dense.now + self._times(self.now)
        levels = Levels(self.information, self.cross, pull)
        return solve(dense.information, target, dense.priors, dense.unit, levels)

    def _turned(self, dense: Equations) -> tuple[Solution, Array, float]:
        """The levels share one prior, so they may be turned until their information is diagonal."""
        information, axes = np.linalg.eigh(self.information)
        solution = WideEquations(
            self.covariate,
            information.clip(0)[:, None, None],
            (axes.T @ self.cross[:, 0])[:, None],
            axes.T @ self.score,
            axes.T @ self.now,
        )._together(dense)
        variances = axes**2 @ solution.level_variances
        freedom = np.sum(1 - solution.level_variances / solution.level_prior)
        # The variances are the levels' own, and the prior that at which their freedom is the same.
        prior = np.full(variances.shape, variances.sum() / max(len(variances) - freedom, 1e-9))
        back = solution._replace(level_variances=variances, level_prior=prior)
        return back, axes @ solution.levels, solution.level_evidence

    def _in_turn(self, dense: Equations) -> Solution:
        """A subject's rows have different levels, so the blocks are only near the information.
        They must not be used to eliminate the levels, and the dense columns go first."""
        first = dense.solved()
        pull = self.score - self.cross @ (first.coefficients - dense.now) + self._times(self.now)
        levels = Levels(self.information, np.zeros((*pull.shape, 1)), pull)
        solution = solve(np.eye(1), np.zeros(1), np.array([FREE]), dense.unit, levels)
        return solution._replace(
            coefficients=first.coefficients,
            covariance=first.covariance,
            precisions=first.precisions,
        )

    def _as_dense(self, dense: Equations) -> tuple[Solution, Array, float]:
        splines = detail(self.covariate)
        start = len(dense.now)
        basis = splines.basis
        cross = basis.T @ self.cross[:, 0]
        solution = Equations(
            np.block([[dense.information, cross.T], [cross, basis.T @ self.information @ basis]]),
            np.r_[dense.score, self.score[:, 0] @ basis],
            np.r_[dense.now, splines.coefficients(self.now)],
            np.r_[dense.priors, dense.priors.max() + 1 + splines.priors],
            dense.unit,
        ).solved()
        return (
            solution,
            basis @ solution.coefficients[start:, None],
            solution.evidence(slice(start, None)),
        )
