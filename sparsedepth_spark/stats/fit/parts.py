"""Which of the model's optional parts the data show: its components, its tails, and a noise that
changes with time. All are fitted, and those that gain too little are then left out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import Array
from ..model.family import RARELY
from ..model.fits import Fits
from ..observations import Observations
from ..predict.model import SingleFit
from . import parameters as p
from .parameters import Prior
from .solver import Optimum, maximise
from .start import with_rank

# A part must gain this χ², and this much more for each row: with many rows a gain can be beyond
# chance and still not matter. A noise that changes with time needs three times as much.
_CLEARLY, _PER_ROW, _OF_PROFILE = 7.0, 0.002, 3.0
_FAINT = 0.003  # a component is dropped if the average subject's visits resolve less of it
_RANK_STEP, _MOST_COMPONENTS = 3, 24
_IN_USE = 0.1  # more components are tried if the last is resolved so far
_MOST_WRONG = 0.15


def resolved(optimum: Optimum, loadings: Array) -> Array:
    """The share of each component's variance that the average subject's visits remove."""
    information = optimum.sums["of_mean"] / optimum.sums["sampled"]
    return np.einsum("mk,ml,lk->k", loadings, information, loadings)


def without_faint(optimum: Optimum, fits: Fits, pve: float = 1.0) -> Fits:
    """The fits with orthogonal components, largest first, and without the faint ones."""
    fits = fits.principal(optimum.model.design.basis, pve)
    shares = resolved(optimum, fits.loadings[0])
    return replace(fits, loadings=fits.loadings[..., shares >= min(_FAINT, shares.max())])


def simplified(optimum: Optimum) -> SingleFit:
    """The model without the parts that Wald's test does not call for, the weakest first. The other
    parameters make up for them."""
    model = optimum.model
    covariance = optimum.precision().inverse()
    vector = p.vector_of(model)
    family = model.design.family
    needed = _CLEARLY + _PER_ROW * optimum.sums["rows"]
    tails = [p.STEP_TAIL, p.SCALE_TAIL, *[p.TAIL] * (not family.pinned)]
    parts: dict[tuple[int, ...], float] = {(place,): needed for place in tails if vector[place]}
    if (p.SCALE_TAIL,) in parts:
        # Wald's χ² of a variance between subjects levels off, while its gain grows with the visits.
        visits = optimum.sums["rows"] / optimum.sums["subjects"]
        parts[p.SCALE_TAIL,] = _CLEARLY + (needed - _CLEARLY) / (1 + family.scale_tail * visits)
    if family.places:
        parts[tuple(range(p.PROFILE.start, p.PROFILE.start + len(family.places)))] = (
            _OF_PROFILE * needed
        )

    def strength(part: tuple[int, ...]) -> float:
        values = vector[list(part)]
        return float(values @ np.linalg.solve(covariance[np.ix_(part, part)], values)) / parts[part]

    while parts and strength(weakest := min(parts, key=strength)) < 1:
        places = list(weakest)
        along = np.linalg.solve(covariance[np.ix_(places, places)], covariance[places]).T
        change = -along @ vector[places]
        lower, upper = optimum.prior.limits(vector)
        numbers = change[-p.NUMBERS :]
        numbers[:] = np.where(numbers == 0, 0, numbers.clip(lower, upper))
        numbers[p.TAILS] *= vector[p.TAILS] > 0
        vector = vector + change
        vector[places] = 0
        covariance = covariance - along @ covariance[places]
        covariance[:, places] = 0  # or rounding would bring this part back as the next one goes
        del parts[weakest]
    design, fit = p.model_at(model, vector)
    if not vector[p.PROFILE].any():
        design = replace(design, family=replace(design.family, places=(), log_factors=()))
    return SingleFit(design, without_faint(optimum, fit))


def with_enough_components(optimum: Optimum, data: Observations) -> Optimum:
    """More components are fitted for as long as the last is in use, and they raise the
    likelihood."""
    basis = optimum.model.design.basis
    while True:
        rank = optimum.model.fit.used_loadings.shape[1]
        model = optimum.model._replace(fit=without_faint(optimum, optimum.model.fit))
        shares = resolved(optimum, model.fit.used_loadings)
        if len(shares) < rank or shares[-1] < _IN_USE or rank >= min(basis.size, _MOST_COMPONENTS):
            return optimum
        start = with_rank(model, rank + _RANK_STEP)
        larger = maximise(start, optimum.prior, data, is_near=True, is_rough=True)
        if larger.sums["evidence"] <= optimum.sums["evidence"]:
            return optimum
        optimum = larger


def finished(model: SingleFit, prior: Prior, data: Observations) -> Optimum:
    """From a fit with every part to the optimum of those that the data show."""
    optimum = with_enough_components(
        maximise(model, prior, data, is_near=True, is_rough=True), data
    )
    if (dirty := with_wrong_share(optimum).model).design.family.wrong > model.design.family.wrong:
        # The tails stood in for them.
        optimum = maximise(dirty, optimum.prior, data, is_near=True, is_rough=True)
    return maximise(simplified(optimum), optimum.prior, data, is_near=True)


def with_wrong_share(optimum: Optimum) -> Optimum:
    """The share of wrong values is that of the values which look wrong if few are. Its maximum
    likelihood estimate would stand in for any misfit, and call ordinary values wrong."""
    design = optimum.model.design
    if not design.family.wrong:
        return optimum
    share = float(np.clip(optimum.sums["wrong"] / optimum.sums["rows"], RARELY, _MOST_WRONG))
    design = replace(design, family=replace(design.family, wrong=share))
    return replace(optimum, model=optimum.model._replace(design=design))
