"""From observations to curves and their uncertainty.

All is on the modelled scale, where curves are ranked; `Units` maps it back.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array
from ..compiled import is_loaded, kernels
from .bands import Bounds, Units, clip, reach_of, with_bands
from .components import Components
from .design import Design
from .fits import Fits
from .observations import Observations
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
        return self._on_grid(1, coefficients, coefficients[:0])[:, 0]

    def with_sd(self, coefficients: Array, band: Array) -> Array:
        """The estimates and their standard deviations, (2, G, n)."""
        return self._on_grid(2, coefficients, band).swapaxes(0, 1)

    def layers(self, coefficients: Array, band: Array, alpha: float | None) -> Array:
        """What is ranked, (G, L, n): the estimates, with their bands if there is an α."""
        return self._on_grid(1 if alpha is None else 3, coefficients, band, alpha or 1.0)

    def _on_grid(self, layers: int, coefficients: Array, band: Array, alpha: float = 1.0) -> Array:
        design, bounds = self.design, self.units.modelled_bounds
        # Both ways give the same bits, and a driver does too little of this to load Numba for it.
        if (compiled := kernels(__package__, "grid_kernels") if is_loaded() else None) is None:
            estimate = clip(design.on_grid(coefficients), bounds)
            if layers == 1:
                return estimate[:, None]
            variance = design.basis.evaluate_variance(design.grid_positions, band)
            sd = np.sqrt(np.maximum(variance, 0)) * design.scale
            if layers == 2:
                return np.stack([estimate, sd], axis=1)
            return with_bands(estimate, sd, alpha, bounds)
        low = -np.inf if bounds[0] is None else bounds[0]
        high = np.inf if bounds[1] is None else bounds[1]
        numbers = tuple(map(float, (design.centre, design.scale, low, high, reach_of(alpha))))
        splines, squares = self._grid_weights
        coefficients, band = (np.require(a, np.float64, ["C", "W"]) for a in (coefficients, band))
        out = np.empty((len(design.grid), layers, coefficients.shape[1]))
        compiled.curves(splines, coefficients, squares, band, numbers, out)
        return out

    @cached_property
    def _grid_weights(self) -> list[tuple[Array, Array, Array]]:
        """Of the coefficients and of their band, as sparse rows."""
        splines = self.design.basis.matrix(self.design.grid_positions)
        both = map(csr_matrix, (splines, self.design.basis.band_weights(splines)))
        return [(matrix.indptr, matrix.indices, matrix.data) for matrix in both]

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
