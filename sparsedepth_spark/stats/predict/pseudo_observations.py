"""Subjects' observations, read under one fit and its family."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import Array
from ..families.ep import ExpectationPropagation
from ..families.posterior import SubjectPosterior, subject_posterior
from ..model.censoring import CensoredData
from ..model.design import Design
from ..model.fits import Fits
from ..observations import Observations
from .residuals import left_out
from .scores import used_loadings
from .steps import steps_of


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
        return ExpectationPropagation(self.fit, self.design.family, self.design.is_rough)

    @cached_property
    def solved(self) -> SubjectPosterior:
        return subject_posterior(self.cells, self.solver, self.design.thresholds)

    @property
    def levels(self) -> Array:
        """The factor of each subject's noise variance."""
        levels = self.solved.cells.levels if self.design.family.level_spread else None
        return np.ones(len(self.data)) if levels is None else levels

    @cached_property
    def z(self) -> Array:
        """The normal score of each value, given its subject's others. One that its family cannot
        give is as far out as can be."""
        cells, posterior = self.solved[:2]
        variance = posterior.variance + self.solver.noises(cells)
        z = self.design.family.z(cells, posterior.mean, variance)
        impossible = np.isinf(cells.outlier_log_density)
        z[impossible] = np.copysign(1e3, z[impossible])
        return np.clip(z, -1e100, 1e100)

    @cached_property
    def marginal_z(self) -> Array:
        """The normal score of each value among all subjects with its covariates, at its time."""
        cells, loadings = self.cells, used_loadings(self.fit)
        found = cells.basis.sparse_from(*cells.splines) @ np.column_stack(
            [loadings, self.fit.means[0]]
        )
        mean = found[:, -1] + (0 if cells.shifts is None else cells.shifts)
        variance = np.einsum("nk,nk->n", found[:, :-1], found[:, :-1]) + self.solver.noises(cells)
        return np.clip(self.design.family.z(cells, mean, variance), -1e100, 1e100)

    @property
    def _are_gaussian(self) -> bool:
        """All of the observations are their own sites, so that nothing need be solved."""
        family = self.design.family
        return not (family.wrong or any(family.shape)) and self.solver.are_sites(self.cells)

    @cached_property
    def working(self) -> Observations:
        """Standardised Gaussian observations, with weights if need be, that say of each curve what
        the real ones do. Wrong values are not among them."""
        if self._are_gaussian:
            return self.cells.data
        working = as_gaussian(self.solved, self.solver)
        if not self.design.family.changes:
            return working
        return replace(working, steps=steps_of(self.solved, self.solver, self.design.thresholds))

    @property
    def expected(self) -> tuple[Array, Array]:
        """The curve's standardised mean and variance at each visit, from the subject's others."""
        if self._are_gaussian:
            errors, variances = left_out(self.working, self.fit, self.design.basis)[:2]
            return self.working.values - errors, variances - self.fit.noise_variances[0]
        return self.solved.posterior.mean, self.solved.posterior.variance


def as_gaussian(solved: SubjectPosterior, solver: ExpectationPropagation) -> Observations:
    """Weighted Gaussian observations of the smooth curves: any change is taken off."""
    cells, posterior, kept, _, changes = solved
    data = cells.data
    if any(solver.family.shape) or solver.family.level_spread or not solver.are_sites(cells):
        values = posterior.natural_mean / np.where(kept, posterior.precision, 1)
        data = replace(data, values=values, weights=posterior.precision * solver.noise)
    if cells.shifts is not None:
        data = replace(data, values=data.values - cells.shifts)
    if changes.size.any():
        data = replace(data, values=data.values - changes.shifts(data))
    return data if kept.all() else data.where(kept)
