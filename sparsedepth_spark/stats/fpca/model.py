"""From observations to curves and their uncertainty.

All is on the modelled scale, where curves are ranked; `Units` maps it back.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import Array
from ..families.transforms import Link
from ..fits import Fits
from ..observations import Observations
from . import borrowed, steps
from .bands import Bounds, Units, clip, reach_of
from .blup import predict
from .components import Components
from .design import Design
from .on_grid import OnGrid
from .pseudo_observations import PseudoObservations
from .scores import used_loadings
from .simultaneous import simultaneous_reach

# Which rows of one subject and time stay apart: none, those far apart, those that differ, or all.
NONE, WILD, DIFFERING, ALL = "none", "wild", "differing", "all"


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
        """Under the whole sample's fit, once for all the replicates."""
        return PseudoObservations(data, self.design, self.fits[:1])

    def predict(self, working: Observations) -> tuple[Array, Array]:
        """From working observations: each subject's coefficients, and their covariance's band."""
        basis = self.design.basis
        mean, band = predict(working, self.replicates, basis)
        if (rows := working.borrowed) is not None:
            mean, band = borrowed.applied(rows, mean, band, used_loadings(self.fits), basis)
        if working.steps is not None:
            steps.applied(working.steps, mean, band, basis)
        if self.averaged:  # each coefficient is nearly the curve's value at its spline's peak
            mean = self.units.of_belief(mean, basis.evaluate_variance(basis.peaks, band).clip(0))
        return mean, band

    def scores(self, data: Observations) -> Array:
        """(K, n), under the whole sample's fit."""
        fit = self.fits[:1]
        coefficients, band = predict(working := self.read(data).working, fit, self.design.basis)
        if working.steps is not None:
            steps.applied(working.steps, coefficients, band, self.design.basis)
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

    def at(
        self,
        coefficients: Array,
        band: Array,
        times: Array,
        kind: str,
        units: Units,
        levels: Array,
    ) -> tuple[Array, Array, Array]:
        """In the data's units, the estimate of each of n curves at its own time, and its 95%
        limits: of a kind of band, or for the kind `noise` those of a new observation there,
        at each subject's level of noise."""
        design = self.design
        splines = design.basis.matrix(design.positions(design.unit(times)))
        variance = np.einsum("nf,fn->n", design.basis.band_weights(splines), band).clip(0)
        mean = np.einsum("nm,mn->n", splines, coefficients)
        estimate = units.held(design.centre + design.scale * mean)
        sd = design.scale * np.sqrt(variance)
        if kind != "noise":
            return units.restore(estimate), *units.band(estimate, sd, self.reach(band, kind))
        scores = limit_scores(design)[::2, None]
        noise_variance = self.replicates.noise_variances.mean() * levels
        middle = units.middle(estimate, sd)
        lower, upper = quantiles(design, units, scores, middle, variance, noise_variance, times)
        return units.restore(estimate), lower, upper


def units_of(design: Design, bounds: Bounds) -> Units:
    """Within the user's bounds, and the law's."""
    own = design.family.bounds
    lower, upper = (
        tighter((end for end in ends if end is not None), default=None)
        for tighter, ends in zip((max, min), zip(bounds, own, strict=True), strict=True)
    )
    latent = own != (None, None) or isinstance(design.transform, Link)
    return Units(design.transform, (lower, upper), latent=latent)


def limit_scores(design: Design) -> Array:
    """Of an observation's lower 95% limit, its median and its upper limit."""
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
    """Of new observations, at normal scores (levels, 1). The mean is on the modelled scale, and the
    variances on the standardised one."""
    family = design.family
    sd = np.sqrt(variance + noise * family.noisiness(design.positions(design.unit(times))))
    return clip(family.quantiles(scores, mean, design.scale * sd, units.restore), units.bounds)
