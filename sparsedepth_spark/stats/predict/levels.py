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
from ..model.transforms import Link
from ..observations import Observations
from .precision import Precision
from .pseudo_observations import Level, PseudoObservations

_NEGLIGIBLE = 0.002  # of the variance of one observation
_MOST_DRAWN = 0.9  # the greatest share of a subject's variance that its own estimate takes up


def read_by(data: Observations, design: Design, fit: Fits) -> PseudoObservations:
    """The data as one fit reads them, allowing for the uncertainty of its effects. They get the
    column `level`: δ, and the variance that is left of c given the observations."""
    data = data if data.level is None else replace(data, level=None)
    plain = PseudoObservations(data, design, fit)
    if design.terms is None:
        return plain
    variance = design.terms.variance(data)
    usual = np.mean(np.sum(fit.loadings[0] ** 2, axis=1)) + fit.noise_variances[0]
    usual += fit.serial.variance
    if not (uncertain := variance > _NEGLIGIBLE * usual).any():
        return plain
    level = Level(variance * uncertain, *np.zeros((2, len(data))))
    if (seen := uncertain & (data.counts > 0)).any():
        some = plain if seen.all() else PseudoObservations(data.take(seen), design, fit)
        level.score[seen], level.information[seen] = _of_level(some)
    return _evened(plain, design, level)


def as_fitted(seen: PseudoObservations) -> PseudoObservations:
    """What `read_by` gave with a `level`, for subjects that were in the fit."""
    assert seen.design.terms is not None and seen.level is not None
    terms = replace(seen.design.terms, in_sample=True)
    return _evened(seen, replace(seen.design, terms=terms), seen.level)


def _evened(seen: PseudoObservations, design: Design, level: Level) -> PseudoObservations:
    assert design.terms is not None
    variance, score, information = level
    if design.terms.in_sample:
        is_drawn = variance * information < 1  # or else the subject had hardly any weight
        is_drawn &= design.terms.are_known(seen.data) & (information > 0)
        most = _MOST_DRAWN / np.maximum(information, 1e-300)
        variance = np.where(is_drawn, -np.minimum(variance, most), variance)
    root = np.sqrt(1 + variance * information)
    shift = score * variance / (root * (1 + root))
    data = replace(seen.data, level=np.column_stack([shift, np.abs(variance) / root**2]))
    more = shift if seen.data.level is None else shift - seen.data.level[:, 0]
    more = more.repeat(data.counts)
    is_link = isinstance(design.transform, Link)
    cells = seen.cells.shifted(more) if is_link else seen.cells.lowered(more / seen.spreads)
    return PseudoObservations(data, design, seen.fit, level).with_cells(cells, seen.spreads)


def _of_level(seen: PseudoObservations) -> tuple[Array, Array]:
    """1'V⁻¹r and 1'V⁻¹1."""
    splines = seen.cells.splines
    fit = seen.fit
    sites = seen.working
    precision = Precision.of_shocks(sites, fit).with_smooth_part(seen.posterior.phi)
    pulls = precision.times(1 / seen.spreads[:, None])[:, 0]
    score = seen.data.totals(pulls * (sites.values - splines @ fit.means[0]))
    return score, np.maximum(seen.data.totals(pulls / seen.spreads), 1e-12)
