"""From observations to curves and their uncertainty, in the data's own units."""

from dataclasses import dataclass

import numpy as np

from . import Array
from .depth import Bounds, clip, with_bands
from .design import Design
from .fits import Fits
from .observations import Observations
from .predict import predict


@dataclass(frozen=True)
class Reconstruction:
    design: Design
    fits: Fits  # the sample's own fit, then the bootstrap replicates
    bounds: Bounds

    @property
    def replicates(self) -> Fits:
        """The fits that predictions average over: the sample's own only without a bootstrap."""
        return self.fits[1:] if len(self.fits) > 1 else self.fits

    def predict(self, data: Observations) -> tuple[Array, Array]:
        """Each subject's spline coefficients, and the band of their covariance."""
        return predict(self.design.standardise(data), self.replicates, self.design.basis)

    def estimate(self, coefficients: Array) -> Array:
        return clip(self.design.on_grid(coefficients), self.bounds)

    def sd(self, band: Array) -> Array:
        spread = self.design.basis.evaluate_variance(self.design.unit_grid, band)
        np.sqrt(np.maximum(spread, 0, out=spread), out=spread)
        spread *= self.design.scale
        return spread

    def layers(self, coefficients: Array, band: Array, alpha: float | None) -> Array:
        """What is ranked, (G, L, n): the estimates, with their bands if there is an α."""
        estimate = self.estimate(coefficients)
        if alpha is None:
            return estimate[:, None]
        return with_bands(estimate, self.sd(band), alpha, self.bounds)
