"""From observations to curves and their uncertainty, in the data's own units."""

from dataclasses import dataclass

import numpy as np

from .. import Array
from .bands import Bounds, clip, with_bands
from .design import Design
from .fits import Fits
from .observations import Observations
from .predict import predict

_CACHE_VALUES = 90_000  # worked on at a time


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

    def estimate(self, coefficients: Array, points: slice = slice(None)) -> Array:
        return clip(self.design.on_grid(coefficients, points), self.bounds)

    def sd(self, band: Array, points: slice = slice(None)) -> Array:
        spread = self.design.basis.evaluate_variance(self.design.unit_grid[points], band)
        np.sqrt(np.maximum(spread, 0, out=spread), out=spread)
        spread *= self.design.scale
        return spread

    def layers(self, coefficients: Array, band: Array, alpha: float | None) -> Array:
        """What is ranked, (G, L, n): the estimates, with their bands if there is an α."""
        if alpha is None:
            return self.estimate(coefficients)[:, None]
        layers = np.empty((len(self.design.grid), 3, band.shape[1]))
        step = max(1, _CACHE_VALUES // max(band.shape[1], 1))
        for points in (slice(start, start + step) for start in range(0, len(layers), step)):
            estimate, sd = self.estimate(coefficients, points), self.sd(band, points)
            with_bands(estimate, sd, alpha, self.bounds, layers[points])
        return layers
