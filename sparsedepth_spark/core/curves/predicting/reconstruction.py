"""From observations to curves and their uncertainty.

All is on the modelled scale, where curves are ranked; `Units` maps it back.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import Array
from ..design import Design
from ..fits import Fits
from ..observations import Observations
from .bands import Bounds, Units, clip
from .components import Components
from .on_grid import OnGrid
from .predict import predict


@dataclass(frozen=True)
class Reconstruction:
    design: Design
    fits: Fits  # the sample's own fit, then the bootstrap replicates
    bounds: Bounds  # the user's, in the data's units
    taper: tuple[float, float] | None = None  # see `Units`

    @cached_property
    def units(self) -> Units:
        return Units(self.design.transform, self.bounds, self.taper)

    @cached_property
    def components(self) -> Components:
        return Components.of(self.fits[:1], self.design)

    @cached_property
    def on_grid(self) -> OnGrid:
        return OnGrid.of(self.design, self.units.modelled_bounds)

    @property
    def replicates(self) -> Fits:
        """The fits that predictions average over: the sample's own only without a bootstrap."""
        return self.fits[1:] if len(self.fits) > 1 else self.fits

    def predict(self, data: Observations) -> tuple[Array, Array]:
        """Each subject's spline coefficients, and the band of their covariance."""
        return predict(self.design.standardise(data), self.replicates, self.design.basis)

    def scores(self, data: Observations) -> Array:
        """(K, n), under the whole sample's fit."""
        fit = self.fits[:1]
        coefficients = predict(self.design.standardise(data), fit, self.design.basis)[0]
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

    def at(
        self, coefficients: Array, band: Array, times: Array, noise: bool
    ) -> tuple[Array, Array]:
        """The estimate and sd of each of n curves at its own time; with `noise`, the sd of a new
        observation there."""
        design = self.design
        splines = design.basis.matrix(design.positions(design.unit(times)))
        variance = np.einsum("nf,fn->n", design.basis.band_weights(splines), band)
        variance += self.replicates.noise_variances.mean() if noise else 0
        estimate = design.centre + design.scale * np.einsum("nm,mn->n", splines, coefficients)
        sd = design.scale * np.sqrt(np.maximum(variance, 0))
        return clip(estimate, self.units.modelled_bounds), sd
