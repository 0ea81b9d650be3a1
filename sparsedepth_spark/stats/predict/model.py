"""From observations to curves and their uncertainty.

All is on the modelled scale, where curves are ranked; `Units` maps it back.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .. import Array
from ..depth.presence import points_of
from ..model.coding import TIME, VISIT
from ..model.design import Design
from ..model.fits import Fits
from ..model.transforms import Link
from ..observations import Observations
from . import borrowed, steps
from .bands import Bounds, Units, clip, reach_of
from .blup import predict
from .components import Components
from .levels import read_by
from .on_grid import OnGrid
from .pseudo_observations import PseudoObservations
from .scores import used_loadings
from .simultaneous import simultaneous_reach

# Which rows of one subject and time stay apart: none, those far apart, those that differ, or all.
NONE, WILD, DIFFERING, ALL = "none", "wild", "differing", "all"


class Limits(NamedTuple):
    kind: str  # of a band, or `noise` for the limits of a new observation
    alpha: float = 0.05


@dataclass(frozen=True)
class FpcaModel:
    design: Design
    fits: Fits  # the sample's own fit, then the bootstrap replicates
    bounds: Bounds  # the user's, in the data's units
    taper: tuple[float, float] | None = None  # see `Units`
    # Under a link, the estimate is the mean of the rate or probability, and not its median, which
    # for rare events is far less.
    averaged: bool = False
    repeats: str = WILD

    @cached_property
    def units(self) -> Units:
        return replace(units_of(self.design, self.bounds), taper=self.taper, averaged=self.averaged)

    @cached_property
    def components(self) -> Components:
        return Components.of(self.fits[:1], self.design)

    @cached_property
    def on_grid(self) -> OnGrid:
        return OnGrid.of(self.design, self.units.modelled_bounds, self.units.latent)

    @property
    def replicates(self) -> Fits:
        """The fits that predictions average over: the sample's own only without a bootstrap."""
        return self.fits[1:] if len(self.fits) > 1 else self.fits

    def read(self, data: Observations) -> PseudoObservations:
        """The observations as pseudo-observations, solved under the whole sample's fit, once for
        all the replicates."""
        return read_by(data, self.design, self.fits[:1])

    def predict(self, working: Observations) -> tuple[Array, Array]:
        """From working observations: each subject's coefficients, and their covariance's band."""
        basis = self.design.basis
        mean, band = predict(working, self.replicates, basis)
        if (rows := working.borrowed) is not None:
            mean, band = borrowed.applied(rows, mean, band, used_loadings(self.fits), basis)
        if working.steps is not None:
            steps.applied(working.steps, mean, band, basis, self.design.thresholds)
        if self.averaged:  # each coefficient is nearly the curve's value at its spline's peak
            mean = self.units.of_belief(mean, basis.evaluate_variance(basis.peaks, band).clip(0))
        return mean, band

    def scores(self, data: Observations) -> Array:
        """(K, n), under the whole sample's fit."""
        fit = self.fits[:1]
        coefficients, band = predict(working := self.read(data).working, fit, self.design.basis)
        if working.steps is not None:
            steps.applied(
                working.steps, coefficients, band, self.design.basis, self.design.thresholds
            )
        return self.components.projection @ (coefficients - fit.means.T)

    def beyond(self, data: Observations) -> Array:
        """Which subjects were seen outside the range at which curves start to taper."""
        return data.outside(self.taper or (-np.inf, np.inf))

    def estimate(self, coefficients: Array) -> Array:
        """(G, n)."""
        return self.on_grid(1, coefficients, coefficients[:0])[:, 0]

    def with_sd(self, coefficients: Array, band: Array) -> Array:
        """The estimates and their standard deviations, (2, G, n)."""
        return self.on_grid(2, coefficients, band).swapaxes(0, 1)

    def layers(self, coefficients: Array, band: Array, alpha: float | None) -> Array:
        """What is ranked, (G, L, n): the estimates, with their bands if there is an α."""
        return self.on_grid(1 if alpha is None else 3, coefficients, band, alpha or 1.0)

    def reach(self, band: Array, kind: str) -> Array | None:
        """The `sds` of `Units.band`."""
        return simultaneous_reach(band, self.design.basis) if kind == "simultaneous" else None

    def described(self, data: Observations) -> dict[str, Array]:
        """What curves need to know of subjects that were read, with the subject on the last axis.
        A visit's covariates hold until the next visit, and the first visit's before it."""
        design, found = self.design, {}
        if data.covariates is not None:
            found["covariates"] = data.covariates.transpose(1, 2, 0)
        if data.span is not None:
            found["span"] = points_of(data.span, design.grid)
        if design.terms is None or not design.terms.named:
            return found
        found["level"] = np.zeros((2, len(data))) if data.level is None else data.level.T
        if (terms := design.terms.having(VISIT)).each:
            given, found["visits"] = data.visit_covariates, np.zeros((len(design.grid), len(data)))
            for shifts, time, rows in zip(
                found["visits"], design.grid, data.latest(design.grid), strict=True
            ):
                at = Observations.single(
                    np.full(len(rows), time),
                    visit_covariates=None if given is None else given[rows],
                )
                shifts[:] = terms.at(at, partial(design.splines, at.times))[0]
        return found

    def whole(
        self, coefficients: Array, band: Array, described: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """`with_sd` of the subjects' own curves, from their adjusted ones."""
        if self.design.terms is None:
            estimate, sd = self.with_sd(coefficients, band)
            return estimate, sd
        estimate, sd = replace(self.on_grid, latent=True)(2, coefficients, band).swapaxes(0, 1)
        shifts, spreads = self._offsets_on_grid(described, coefficients.shape[1])
        level = described.get("level", np.zeros((2, 1)))
        doubt = self._doubt(level.T, sd, self.on_grid.splines[:, None])
        return self._moved(estimate, sd, shifts + level[0], spreads, doubt)

    def moved_on_grid(self, curves: Array, described: Mapping[str, Array]) -> Array:
        """Adjusted curves (G, k), as they would be for the covariates of one subject."""
        return self._moved(curves, 0 * curves, *self._offsets_on_grid(described, 1))[0]

    def with_detail(self, curves: Array) -> Array:
        """Adjusted curves (G, k), for average covariates on an average day."""
        terms = self.design.terms
        if terms is None or not (terms := terms.having(TIME)).each:
            return curves
        return replace(self, design=replace(self.design, terms=terms)).moved_on_grid(curves, {})

    def typical(self, curves: Array) -> Array:
        """`with_detail`, in the data's units."""
        return self.units.restore(self.with_detail(curves))

    def _offsets_on_grid(self, described: Mapping[str, Array], size: int) -> tuple[Array, Array]:
        if (terms := self.design.terms) is None:
            return np.zeros(1), np.ones(1)
        given = described["covariates"].transpose(2, 0, 1) if "covariates" in described else None
        # Without covariates all subjects have the same offsets, and one column serves.
        subjects = Observations.single(np.zeros(1 if given is None else size), covariates=given)
        shifts, spreads = terms.on_grid(subjects, self.design.grid, self.on_grid.splines)
        return shifts + described.get("visits", 0), spreads

    def _doubt(self, level: Array | None, sd: Array, splines: Array) -> Array | float:
        """The variance that uncertain effects add. Observations remove it twice as fast as they
        do the curve's own, since a curve takes up an error in its level."""
        if level is None or not level.any():
            return 0.0
        prior = np.sum((splines @ self.fits.loadings[0]) ** 2, axis=-1) * self.design.scale**2
        left = np.minimum(sd**2 / np.maximum(prior, 1e-300), 1)
        return level[:, 1] * (left * self.design.scale) ** 2

    def _moved(
        self, estimate: Array, sd: Array, shifts: Array, spreads: Array, doubt: Array | float = 0.0
    ) -> tuple[Array, Array]:
        units, centre = self.units, self.design.centre
        if (
            spreads.shape[1:] == (1,)
            and np.all(spreads == 1)
            and not (self.averaged or np.any(doubt))
        ):
            return units.held(estimate + self.design.scale * shifts), sd
        middle = (
            centre + self.design.scale * shifts + spreads * (units.middle(estimate, sd) - centre)
        )
        sd = np.sqrt((spreads * sd) ** 2 + doubt)
        return units.held(units.of_belief(middle, sd**2)), sd

    def adjusted(self, coefficients: Array) -> Array:
        """(G, n): what is ranked, in standard deviations of the curves from their mean."""
        design, fit = self.design, self.fits[:1]
        splines = design.basis.matrix(design.grid_positions)
        sd = design.scale * np.linalg.norm(splines @ fit.loadings[0], axis=1, keepdims=True)
        mean = self.units.of_belief(design.on_grid(fit.means.T), sd**2)
        return (self.estimate(coefficients) - mean) / np.maximum(sd, 1e-9 * design.scale)

    def at(
        self,
        coefficients: Array,
        band: Array,
        wanted: Observations,
        limits: Limits,
        units: Units,
        levels: Array,
    ) -> tuple[Array, Array, Array]:
        """In the data's units, the estimate of each of n curves at its own wanted row, and its
        limits. `levels` are those of the subjects' noise."""
        design, times = self.design, wanted.times
        splines = design.basis.matrix(design.places(times))
        variance = np.einsum("nf,fn->n", design.basis.band_weights(splines), band).clip(0)
        mean = design.centre + design.scale * np.einsum("nm,mn->n", splines, coefficients)
        sd, noise = (
            design.scale * np.sqrt(variance),
            self.replicates.noise_variances.mean() * levels,
        )
        if (moved := design.offsets(wanted)) is not None:
            doubt = self._doubt(wanted.level, sd, splines)
            mean, sd = self._moved(mean, sd, *moved, doubt)
            variance, noise = (sd / design.scale) ** 2, noise * moved[1] ** 2
        estimate, reach = units.held(mean), reach_of(limits.alpha)
        if limits.kind == "simultaneous":
            sds = simultaneous_reach(band, design.basis, limits.alpha)
            return units.restore(estimate), *units.band(estimate, sd, sds)
        if limits.kind != "noise":
            return units.restore(estimate), *units.band(estimate, sd, np.array(reach))
        # A heavy tail widens the outer limits alone.
        widening = design.family.widening ** np.clip(reach / reach_of(0.05) * 3 - 2, 0, 2)
        scores = reach * widening * np.array([[-1], [1]])
        middle = units.middle(estimate, sd)
        lower, upper = quantiles(design, units, scores, middle, variance, noise, times)
        return units.restore(estimate), lower, upper


def units_of(design: Design, bounds: Bounds) -> Units:
    """The way back to the data's units, within the user's bounds, and the family's."""
    own = design.family.bounds
    lower, upper = (
        tighter((end for end in ends if end is not None), default=None)
        for tighter, ends in zip((max, min), zip(bounds, own, strict=True), strict=True)
    )
    latent = own != (None, None) or isinstance(design.transform, Link)
    return Units(design.transform, (lower, upper), latent=latent)


def limit_scores(design: Design) -> Array:
    """The normal scores of an observation's lower 95% limit, its median and its upper limit."""
    return reach_of(0.05) * design.family.widening * np.arange(-1, 2)


def quantiles(
    design: Design,
    units: Units,
    scores: Array,
    mean: Array,
    variance: Array,
    noise: float | Array,
    times: Array,
) -> Array:
    """The quantiles of new observations, at normal scores (levels, 1). The mean is on the modelled
    scale, and the variances on the standardised one."""
    family = design.family
    sd = np.sqrt(variance + noise * family.noisiness(design.places(times)))
    return clip(family.quantiles(scores, mean, design.scale * sd, units.restore), units.bounds)
