"""Reference centiles: those of one observation of an ordinary subject, given its covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .. import Array
from ..model.design import Design
from ..model.fits import Fits
from ..observations import Observations
from .bands import Bounds
from .levels import read_by
from .model import curve_variance, quantiles, units_of
from .pseudo_observations import PseudoObservations

SCORES = np.linspace(-2.4, 2.4, 13)
_FAR = np.array([-1e4, *SCORES, 1e4])
_EDGES = np.linspace(-6, 6, 1_201)
_PRIOR_SUBJECTS = 100  # with so many, the sample's own shape is half believed


def shape_counts(seen: PseudoObservations, ordinary: Array) -> Array:
    """The histogram of these subjects' z, each subject weighing the same."""
    data = seen.data
    family = seen.design.family
    if not family.is_continuous:  # discrete values keep the model's shape
        return np.zeros(len(_EDGES) - 1)
    bins = np.searchsorted(_EDGES[1:-1], seen.marginal_z)
    return np.bincount(bins, (ordinary / data.counts)[data.owners], len(_EDGES) - 1)


def shape_of(counts: Array) -> Array:
    """The model's z at which the sample has each of `SCORES`. That takes up the skew and the tails
    that the scale leaves."""
    below = np.r_[0, np.cumsum(counts + 1e-9)]
    quantiles = np.interp(ndtr(SCORES) * below[-1], below, _EDGES)
    return shape_from(quantiles, below[-1])


def shape_from(quantiles: Array, subjects: float) -> Array:
    """The sample's quantiles, drawn towards the model's own."""
    return SCORES + (quantiles - SCORES) * subjects / (subjects + _PRIOR_SUBJECTS)


@dataclass(frozen=True)
class Centiles:
    design: Design
    fit: Fits
    bounds: Bounds
    shape: Array | None = None  # see `shape_of`; or a row of that for each stretch of time

    def _mapped(self, values: Array, times: Array, inverse: bool = False) -> Array:
        """Maps from normal scores to the model's z, or back. The times are those of the last
        axis."""
        shapes = np.atleast_2d(SCORES if self.shape is None else self.shape)
        places = (self.design.unit(times) * len(shapes) - 0.5).clip(0, len(shapes) - 1)
        values = np.broadcast_to(values, (*values.shape[:-1], len(times)))
        mapped = 0.0
        for number, shape in enumerate(shapes):
            given, wanted = (_FAR, np.r_[_FAR[0], shape, _FAR[-1]])[:: -1 if inverse else 1]
            if (weights := (1 - np.abs(places - number)).clip(0)).any() or not number:
                of_stretch = np.zeros(values.shape)
                of_stretch[..., weights > 0] = np.interp(values[..., weights > 0], given, wanted)
                mapped = mapped + weights * of_stretch
        return np.asarray(mapped)

    def of(self, data: Observations) -> Array:
        """The centile of each observation, from 0 to 100."""
        z = read_by(data, self.design, self.fit).marginal_z
        return 100 * ndtr(self._mapped(z, data.times, inverse=True))

    def at(self, wanted: Observations, scores: Array) -> Array:
        """(levels, rows), in the data's units, at these normal scores."""
        return self.at_z(wanted, self._mapped(scores[:, None], wanted.times))

    def at_z(self, wanted: Observations, z: Array) -> Array:
        """The same at the model's own z (levels, rows)."""
        design = self.design
        units = units_of(self.design, self.bounds)
        splines = design.basis.matrix(design.places(wanted.times))
        shifts, spreads = design.offsets(wanted) or (0.0, 1.0)
        mean = design.centre + design.scale * (shifts + spreads * (splines @ self.fit.means[0]))
        variance = curve_variance(design, self.fit, splines) * spreads**2
        if design.terms is not None:
            variance += design.terms.variance(wanted)[wanted.owners]
        noise = self.fit.noise_variances[0] * design.family.noise_factor * spreads**2
        return quantiles(design, units, z, mean, variance, noise, wanted)
