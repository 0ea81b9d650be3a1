"""The allowance for effects that are uncertain, as those of a rare or a new category are.

An error of variance c in a subject's effects adds c·11' to the covariance V of its observations.
Taking one number δ off all of them gives them the covariance V again. So the curve that is ranked,
and the p-value, are those of a subject whose effects are known.

A subject that was in the fit has drawn the estimate towards itself, and c is then taken off V.
"""

from dataclasses import replace

import numpy as np

from .. import Array
from ..model.design import Design
from ..model.fits import Fits
from ..observations import Observations
from .precision import Precision
from .pseudo_observations import PseudoObservations

_NEGLIGIBLE = 0.002  # of the variance of one observation
_MOST_DRAWN = 0.9  # the greatest share of a subject's variance that its own estimate takes up


def with_effect_uncertainty(data: Observations, design: Design, fit: Fits) -> Observations:
    """The data with the column `level`: δ, and the variance that is left of c given the
    observations."""
    data = data if data.level is None else replace(data, level=None)
    if design.terms is None:
        return data
    variance = design.terms.variance(data)
    usual = np.mean(np.sum(fit.loadings[0] ** 2, axis=1)) + fit.noise_variances[0]
    usual += fit.serial.variance
    if not (uncertain := variance > _NEGLIGIBLE * usual).any():
        return data
    level = np.c_[0 * variance, variance * uncertain]
    seen = uncertain & (data.counts > 0)
    if seen.any():
        score, information = _of_level(PseudoObservations(data.take(seen), design, fit))
        variance = variance[seen]
        if design.terms.in_sample:
            is_drawn = variance * information < 1  # or else the subject had hardly any weight
            is_drawn &= design.terms.are_known(data)[seen]
            variance = np.where(
                is_drawn, -np.minimum(variance, _MOST_DRAWN / information), variance
            )
        root = np.sqrt(1 + variance * information)
        level[seen] = np.c_[score * variance / (root * (1 + root)), np.abs(variance) / root**2]
    return replace(data, level=level)


def _of_level(seen: PseudoObservations) -> tuple[Array, Array]:
    """1'V⁻¹r and 1'V⁻¹1."""
    splines = seen.cells.splines
    fit = seen.fit
    sites = seen.working
    precision = Precision.of_shocks(sites, fit).with_smooth_part(splines @ fit.used_loadings)
    pulls = precision.times(1 / seen.spreads[:, None])[:, 0]
    score = seen.data.totals(pulls * (sites.values - splines @ fit.means[0]))
    return score, np.maximum(seen.data.totals(pulls / seen.spreads), 1e-12)


def read_by(data: Observations, design: Design, fit: Fits) -> PseudoObservations:
    """The data as one fit reads them, allowing for the uncertainty of its effects."""
    return PseudoObservations(with_effect_uncertainty(data, design, fit), design, fit)
