"""From spline coefficients, and the band of their covariance, to curves at grid points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array, kernels
from ..compiled import is_loaded
from ..model.basis import ordered_product
from ..model.design import Design
from .bands import Bounds, clip, reach_of, with_bands


@dataclass(frozen=True)
class OnGrid:
    splines: Array  # (G, M): weights of the coefficients
    squares: Array  # (G, band): those of the band
    centre: float
    scale: float
    bounds: Bounds
    latent: bool = False  # see `Units`

    @staticmethod
    def of(design: Design, bounds: Bounds, latent: bool = False) -> OnGrid:
        splines = design.basis.matrix(design.grid_positions)
        squares = design.basis.band_weights(splines)
        return OnGrid(splines, squares, design.centre, design.scale, bounds, latent)

    def __getitem__(self, points: slice) -> OnGrid:
        return replace(self, splines=self.splines[points], squares=self.squares[points])

    def __call__(self, layers: int, coefficients: Array, band: Array, alpha: float = 1.0) -> Array:
        """(G, L, n): the estimates; with their sd if L is 2, and their limits if it is 3.

        Latent estimates come with their sd unbounded, so that limits can be made of the two.
        """
        held = layers == 1 or not self.latent
        # Both ways give the same bits, and a driver does too little of this to load Numba for it.
        if (compiled := kernels.load("grid") if is_loaded() else None) is None:
            estimate = ordered_product(self.splines, coefficients) * self.scale + self.centre
            estimate = clip(estimate, self.bounds) if held else estimate
            if layers == 1:
                return estimate[:, None]
            sd = np.sqrt(np.maximum(ordered_product(self.squares, band), 0)) * self.scale
            if layers == 2:
                return np.stack([estimate, sd], axis=1)
            return with_bands(estimate, sd, alpha, self.bounds)
        low = -np.inf if self.bounds[0] is None else self.bounds[0]
        high = np.inf if self.bounds[1] is None else self.bounds[1]
        numbers = tuple(map(float, (self.centre, self.scale, low, high, reach_of(alpha))))
        splines, squares = self._sparse
        coefficients, band = (np.require(a, np.float64, ["C", "W"]) for a in (coefficients, band))
        out = np.empty((len(self.splines), layers, coefficients.shape[1]))
        compiled.curves(splines, coefficients, squares, band, numbers, held, out)
        return out

    @cached_property
    def _sparse(self) -> list[tuple[Array, Array, Array]]:
        both = map(csr_matrix, (self.splines, self.squares))
        return [(matrix.indptr, matrix.indices, matrix.data) for matrix in both]

    def narrowed(self, with_band: bool) -> tuple[tuple[Array, Array], OnGrid]:
        """The rows of the coefficients and of the band that these points use, and the step that
        makes these very curves from those alone."""
        first = np.flatnonzero(self.splines.any(axis=0))
        second = np.flatnonzero(self.squares.any(axis=0) & with_band)
        narrow = replace(self, splines=self.splines[:, first], squares=self.squares[:, second])
        return (first, second), narrow

    def in_two_steps(self) -> tuple[tuple[Array, Array], OnGrid]:
        """Weights that make the fewest rows of the coefficients and of the band, and the step that
        makes these very curves from those rows."""
        (first, splines), (second, squares) = _factors(self.splines), _factors(self.squares)
        return (first, second), replace(self, splines=splines, squares=squares)


def _factors(weights: Array) -> tuple[Array, Array]:
    """Splines are local, so many neighbouring points need only a few of the rows. A few points are
    better worked out at once. One factor only picks rows, so no rounding changes."""
    used = np.flatnonzero(weights.any(axis=0))
    if len(used) < len(weights):
        return np.eye(weights.shape[1])[used], weights[:, used]
    return weights, np.eye(len(weights))
