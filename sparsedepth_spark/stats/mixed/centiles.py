"""Reference centiles: those of one observation of an ordinary subject, given its covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .. import Array
from ..fits import Fits
from ..fpca.bands import Bounds
from ..fpca.design import Design
from ..fpca.levels import evened
from ..fpca.model import quantiles, units_of
from ..fpca.pseudo_observations import PseudoObservations
from ..observations import Observations

_SCORES = np.linspace(-2.4, 2.4, 13)
_FAR = np.array([-1e4, *_SCORES, 1e4])
_EDGES = np.linspace(-6, 6, 1_201)
_PRIOR_SUBJECTS = 100  # with so many, the sample's own shape is half believed


def shape_counts(seen: PseudoObservations, ordinary: Array) -> Array:
    """The histogram of these subjects' z, each subject weighing the same."""
    data, family = seen.data, seen.design.family
    if family.name not in ("gaussian", "heavy"):  # discrete values keep the model's shape
        return np.zeros(len(_EDGES) - 1)
    bins = np.searchsorted(_EDGES[1:-1], seen.marginal_z)
    return np.bincount(bins, (ordinary / data.counts)[data.owners], len(_EDGES) - 1)


def shape_of(counts: Array) -> Array:
    """The model's z at which the sample has each of `_SCORES`. That takes up the skew and the tails
    that the scale leaves."""
    below = np.r_[0, np.cumsum(counts + 1e-9)]
    found = np.interp(ndtr(_SCORES) * below[-1], below, _EDGES)
    return _SCORES + (found - _SCORES) * below[-1] / (below[-1] + _PRIOR_SUBJECTS)


@dataclass(frozen=True)
class Centiles:
    design: Design
    fit: Fits
    bounds: Bounds
    shape: Array | None = None

    @property
    def _z(self) -> Array:
        return _FAR if self.shape is None else np.r_[_FAR[0], self.shape, _FAR[-1]]

    def of(self, data: Observations) -> Array:
        """From 0 to 100."""
        z = PseudoObservations(
            evened(data, self.design, self.fit), self.design, self.fit
        ).marginal_z
        return 100 * ndtr(np.interp(z, self._z, _FAR))

    def at(self, wanted: Observations, scores: Array) -> Array:
        """(levels, rows), in the data's units, at these normal scores."""
        design, units = self.design, units_of(self.design, self.bounds)
        splines = design.basis.matrix(design.places(wanted.times))
        shifts, spreads = design.moves(wanted) or (0.0, 1.0)
        mean = design.centre + design.scale * (shifts + spreads * (splines @ self.fit.means[0]))
        variance = np.sum((splines @ self.fit.loadings[0]) ** 2, axis=1) * spreads**2
        if design.terms is not None:
            variance += design.terms.variance(wanted)
        noise, z = self.fit.noise_variances[0] * spreads**2, np.interp(scores, _FAR, self._z)
        return quantiles(design, units, z[:, None], mean, variance, noise, wanted.times)
