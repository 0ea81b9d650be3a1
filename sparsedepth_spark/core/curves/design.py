"""What is settled before any fit: the grid, the scale of the values, and who enters the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from .basis import Basis
from .observations import Observations

LARGEST_LATTICE = 201
DEFAULT_GRID = 51
MOST_FITTED = 200  # no subject gives the fit more observations than this


@dataclass(frozen=True)
class Design:
    """Times are mapped to [0, 1] and values centred and scaled, or an offset would cancel every
    digit of the moments."""

    grid: Array
    basis: Basis
    centre: float
    scale: float
    plausible: tuple[float, float]  # a value outside this range is gross

    @property
    def unit_grid(self) -> Array:
        return np.linspace(0, 1, len(self.grid))

    def standardise(self, data: Observations) -> Observations:
        start, stop = self.grid[0], self.grid[-1]
        with np.errstate(over="ignore"):  # a gross value's square must stay finite
            values = np.clip((data.values - self.centre) / self.scale, -1e100, 1e100)
        return replace(data, times=(data.times - start) / (stop - start), values=values)

    def on_grid(self, coefficients: Array, points: slice = slice(None)) -> Array:
        """Curves (G, n) in the data's units, from standardised coefficients (M, n)."""
        curves = self.basis.evaluate(self.unit_grid[points], coefficients)
        curves *= self.scale
        curves += self.centre
        return curves

    def gross(self, data: Observations) -> Array:
        """Which subjects have a gross value."""
        beyond = (data.values < self.plausible[0]) | (data.values > self.plausible[1])
        return np.bincount(data.owners[beyond], minlength=len(data)) > 0

    def for_fit(self, data: Observations, most: int) -> Observations:
        """Standardised, without the gross subjects, and thinned to `most` observations each."""
        return self.standardise(data.take(~self.gross(data), most))


def lattice_size(times: Array | None, start: float, stop: float) -> int:
    """The points of the coarsest regular lattice on the domain that holds these distinct times,
    or the default where there is none."""
    if times is not None and len(times) <= LARGEST_LATTICE:
        for intervals in range(1, LARGEST_LATTICE):
            steps = (times - start) / (stop - start) * intervals
            nearest = np.rint(steps)
            if np.abs(steps - nearest).max() < 0.01 and np.all(np.diff(nearest) > 0):
                return intervals + 1
    return DEFAULT_GRID


def bulk(sample: Observations, of: Array) -> tuple[float, float]:
    """The 5% and 95% quantiles of a row quantity, each subject weighing the same.

    Where they coincide, as with counts that are nearly all zero, the outer quantiles that differ.
    """
    order = np.argsort(of, kind="stable")
    mass = np.cumsum(np.repeat(1 / sample.counts, sample.counts)[order])
    for tail in (0.05, 0.01, 0.001):
        low, high = of[order[np.searchsorted(mass, np.array([tail, 1 - tail]) * mass[-1] - 1e-7)]]
        if high > low:
            return float(low), float(high)
    return float(of.min()), float(of.max())


def most_fitted(sample: Observations) -> int:
    """How many of a subject's observations the fit uses.

    J observations make J² pairs, so a few very dense subjects would otherwise be the covariance.
    """
    return int(np.clip(2 * np.quantile(sample.counts, 0.99), 25, MOST_FITTED))
