"""Subjects' observations, read under one fit and its law."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import Array
from ..families.censoring import CensoredData
from ..families.contamination import Decontaminated, decontaminate
from ..families.ep import ExpectationPropagation
from ..fits import Fits
from ..observations import Observations
from .design import Design
from .residuals import left_out


@dataclass(frozen=True)
class PseudoObservations:
    """Each part is worked out once, when it is first asked for."""

    data: Observations  # in the data's units
    design: Design
    fit: Fits

    @cached_property
    def cells(self) -> CensoredData:
        return self.design.cells(self.data)

    @cached_property
    def solver(self) -> ExpectationPropagation:
        return ExpectationPropagation(self.fit, self.design.family)

    @cached_property
    def decontaminated(self) -> Decontaminated:
        return decontaminate(
            self.cells, self.solver, self.design.family.wrong, self.design.thresholds
        )

    @property
    def _are_gaussian(self) -> bool:
        """All of the observations are their own sites, so that nothing need be solved."""
        return not (self.design.family.wrong or any(self.design.family.shape)) and self.cells.exact

    @cached_property
    def working(self) -> Observations:
        """Standardised Gaussian observations, with weights if need be, that say of each curve what
        the real ones do. Wrong values are not among them."""
        if self._are_gaussian:
            return self.cells.data
        return as_gaussian(self.cells, self.decontaminated, self.solver)

    @property
    def expected(self) -> tuple[Array, Array]:
        """The curve's standardised mean and variance at each visit, from the subject's others."""
        if self._are_gaussian:
            errors, variances = left_out(self.working, self.fit, self.design.basis)[:2]
            return self.working.values - errors, variances - self.fit.noise_variances[0]
        return self.decontaminated.posterior.mean, self.decontaminated.posterior.variance


def as_gaussian(
    cells: CensoredData, decontaminated: Decontaminated, solver: ExpectationPropagation
) -> Observations:
    data, (posterior, kept, _) = cells.data, decontaminated
    if any(solver.family.shape) or not cells.exact:
        values = posterior.natural_mean / np.where(kept, posterior.precision, 1)
        data = replace(data, values=values, weights=posterior.precision * solver.noise)
    return data if kept.all() else data.where(kept)
