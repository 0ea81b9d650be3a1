"""Subjects' observations, read under one fit and its family."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import Array
from ..kernels import constants as c
from ..model.censoring import CensoredData
from ..model.design import Design
from ..model.family import t_variance
from ..model.fits import Fits
from ..observations import Observations
from .posterior import Posterior, Smoother

_FAR = 4.5  # the z from which a suspect last visit may be the start of a change
_PLAINLY_FAR = 5.5
_EITHER = 0.4  # of its squared error: the variance of its noise, and as much for a jump before it


class Level(NamedTuple):
    """For each subject, what `levels.py` needs: c, 1'V⁻¹r and 1'V⁻¹1."""

    variance: Array
    score: Array
    information: Array


@dataclass(frozen=True)
class PseudoObservations:
    """Each part is worked out once, when it is first asked for."""

    data: Observations  # in the data's units
    design: Design
    fit: Fits
    level: Level | None = None  # where their effects are uncertain

    @cached_property
    def cells(self) -> CensoredData:
        return self.design.cells(self.data)

    def with_cells(self, cells: CensoredData, spreads: Array) -> PseudoObservations:
        """Spares working out those that the caller has at hand."""
        vars(self).update(cells=cells, spreads=spreads)
        return self

    def lighten(self) -> None:
        """Keeps the verdicts on the visits, and frees the bulky parts behind them. Those are worked
        out again if they are asked for."""
        verdicts = {name: getattr(self, name) for name in ("z", "suspect", "ends_in_doubt")}
        for name in ("cells", "likeliest", "posterior", "working", "distance", "step_z"):
            vars(self).pop(name, None)
        vars(self).update(verdicts)

    @cached_property
    def spreads(self) -> Array:
        """The factor by which its covariates widen each row."""
        terms = self.design.terms
        if terms is None or not any(term.log_sd.size for term in terms.each):
            return np.ones(len(self.data.times))
        return terms.at(self.data, lambda: self.cells.splines)[1]

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.fit, self.design.family)

    @cached_property
    def likeliest(self) -> Posterior:
        """Each subject's likeliest explanation, which is what a fit learns from."""
        return self.smoother.solve(self.cells)

    @cached_property
    def posterior(self) -> Posterior:
        """The same, but with an odd curve as far out as the population's own scores put it."""
        is_odd = self.likeliest.subjects[c.ODDNESS] > 1
        if not is_odd.any():
            return self.likeliest
        weights = self.likeliest.take(is_odd)
        weights.subjects[c.ODDNESS] = 1
        held = self.smoother.given(self.cells.take(is_odd), weights)
        held.visits[c.ODDS] = weights.visits[c.ODDS]
        posterior = self.likeliest.copy()
        posterior.put(is_odd, held)
        return posterior

    @cached_property
    def suspect(self) -> Array:
        """Those of the posterior. A heavy tail can explain nearly any value, so a subject's worst
        is suspect too if it is plainly far."""
        data = self.cells.data
        sizes = self.distance
        suspect = self.posterior.suspect
        worst = data.greatest(sizes)
        is_far = (worst > _PLAINLY_FAR) & (data.totals(suspect) == 0) & (data.counts > 1)
        is_far &= self.likeliest.subjects[c.ODDNESS] == 1  # an odd curve's values are all far
        if is_far.any() and self.design.family.wrong:
            suspect[data.first_of(is_far[data.owners] & (sizes == worst[data.owners]))] = True
        return suspect

    @cached_property
    def z(self) -> Array:
        """The normal score of each value, given its subject's others. One that its family cannot
        give is as far out as can be."""
        cells, posterior = self.cells, self.posterior
        variance = posterior.variance + self.smoother.noise_variance(cells, posterior)
        z = self.design.family.z(cells, posterior.mean, variance)
        impossible = np.isinf(cells.outlier_log_density)
        z[impossible] = np.copysign(1e3, z[impossible])
        return np.clip(z, -1e100, 1e100)

    @cached_property
    def distance(self) -> Array:
        """How far each value is from its subject's course: the size of its z, or of the lesser of a
        step to it and a step back. Two steps with a heavy tail would otherwise excuse any spike."""
        sizes = np.abs(self.z)
        if not self.design.family.step_tail:
            return sizes
        there = self.step_z
        back = -np.roll(self.step_z, -1)
        return np.maximum(sizes, np.maximum(np.minimum(there, back), -np.maximum(there, back)))

    @cached_property
    def step_z(self) -> Array:
        """The z of a lasting change since the visit before; 0 at a first visit."""
        return np.clip(self.posterior.lasting_step()[0], -1e100, 1e100)

    @cached_property
    def marginal_z(self) -> Array:
        """The normal score of each value among all subjects with its covariates, at its time."""
        z = self.design.family.z(self.cells, *self.smoother.population(self.cells))
        return np.clip(z, -1e100, 1e100)

    @cached_property
    def ends_in_doubt(self) -> Array:
        """The subjects whose last visit is far off, though someone could have that value. Nothing
        has followed it, to tell a wrong value from a jump."""
        data = self.cells.data
        is_open = data.counts > 1
        last = data.offsets[1:][is_open] - 1
        is_open[is_open] = self.suspect[last] & np.isfinite(self.cells.outlier_log_density[last])
        if is_open.any():
            last = data.offsets[1:][is_open] - 1
            is_far = (np.abs(self.z[last]) > _FAR) | ~self.posterior.kept[last]
            is_open[is_open] = is_far & (data.times[last] > data.times[last - 1])
        return is_open

    @cached_property
    def working(self) -> Observations:
        """Standardised Gaussian observations, with weights for their noise and their steps, that
        say of each curve what the real ones do. A wrong value has no weight."""
        family = self.design.family
        cells = self.cells
        if not family.wrong:
            return cells.guesses
        posterior = self.posterior
        of_scale = _doubt(family.scale_tail / (1 + family.scale_tail * posterior.scale_freedom))
        of_rows = np.repeat(of_scale, cells.data.counts)
        doubts = of_rows * _doubt(family.tail), of_rows * _doubt(family.step_tail)
        working = weighted(cells, posterior, self.fit, *doubts)
        if self.ends_in_doubt.any():
            # The curve goes half of the way to such a visit, and its band covers both.
            part = cells.take(self.ends_in_doubt)
            is_plausible = ~self.smoother.implausible(part)[part.data.offsets[1:] - 1]
            last = cells.data.offsets[1:][self.ends_in_doubt][is_plausible] - 1
            variance = _EITHER * (cells.data.values[last] - posterior.mean[last]) ** 2
            working.values[last] = cells.guesses.values[last]
            working.weights[last] = self.fit.noise_variances[0] / variance  # type: ignore[index]
            working.shocks[last, 1] = variance  # type: ignore[index]
        return replace(working, scale=posterior.scale * of_scale * t_variance(family.step_tail))


def weighted(
    cells: CensoredData,
    posterior: Posterior,
    fit: Fits,
    of_noise: Array | float = 1,
    of_steps: Array | float = 1,
) -> Observations:
    """The sites, with their weights. The variances of the shocks are multiplied as given."""
    visits = posterior.visits
    values = visits[c.VALUE] if cells.shifts is None else visits[c.VALUE] - cells.shifts
    noise = of_noise * posterior.usual_noise * visits[c.NOISE_FACTOR] + visits[c.EXTRA]
    steps = of_steps * visits[c.STEP_FACTOR] * posterior.scale.repeat(cells.data.counts)
    return replace(
        cells.data,
        values=np.where(posterior.kept, values, 0),
        weights=visits[c.KEPT] * fit.noise_variances[0] / noise,
        shocks=np.column_stack([steps, visits[c.JUMP]]),
    )


def _doubt(tail: Array | float) -> Array | float:
    """Weights that were fitted to a subject's own shocks overstate what those say: a Student t has
    the information (ν + 1) / (ν + 3)."""
    return (1 + 3 * tail) / (1 + tail)
