"""Subjects' observations, read under one fit and its law."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ... import Array
from ..design import Design
from ..fits import Fits
from ..laws.cells import Cells
from ..laws.propagation import Solver
from ..laws.wrong import Sifted, sift
from ..observations import Observations
from .residuals import left_out


@dataclass(frozen=True)
class Reading:
    """Each part is worked out once, when it is first asked for."""

    data: Observations  # in the data's units
    design: Design
    fit: Fits

    @cached_property
    def cells(self) -> Cells:
        return self.design.cells(self.data)

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.fit, self.design.law)

    @cached_property
    def sifted(self) -> Sifted:
        return sift(self.cells, self.solver, self.design.law.wrong, self.design.thresholds)

    @property
    def _are_gaussian(self) -> bool:
        """All of the observations are their own sites, so that nothing need be solved."""
        return not (self.design.law.wrong or any(self.design.law.shape)) and self.cells.exact

    @cached_property
    def working(self) -> Observations:
        """Standardised Gaussian observations, with weights if need be, that say of each curve what
        the real ones do. Wrong values are not among them."""
        if self._are_gaussian:
            return self.cells.data
        return as_gaussian(self.cells, self.sifted, self.solver)

    @property
    def expected(self) -> tuple[Array, Array]:
        """The curve's standardised mean and variance at each visit, from the subject's others."""
        if self._are_gaussian:
            errors, variances = left_out(self.working, self.fit, self.design.basis)[:2]
            return self.working.values - errors, variances - self.fit.noise_variances[0]
        return self.sifted.posterior.mean, self.sifted.posterior.variance


def as_gaussian(cells: Cells, sifted: Sifted, solver: Solver) -> Observations:
    data, (posterior, kept, _) = cells.data, sifted
    if any(solver.law.shape) or not cells.exact:
        values = posterior.pull / np.where(kept, posterior.precision, 1)
        data = replace(data, values=values, weights=posterior.precision * solver.noise)
    return data if kept.all() else data.where(kept)
