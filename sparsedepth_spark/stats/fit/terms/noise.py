"""How the noise's variance differs with a visit's categories, such as its scanner."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import Array
from ...kernels import constants as c
from ...model.coding import VISIT
from ...model.terms import Term, Terms
from ...predict.pseudo_observations import PseudoObservations
from ...sums import NamedSums
from .priors import FREE, Levels, solve

_CLEAR = 12.0  # the evidence that a covariate needs; half as much to stay
_WIDEST = 6.0  # log factor


def _categories(terms: Terms) -> list[Term]:
    return [term for term in terms.having(VISIT).each if term.covariate.levels is not None]


def noise_sums(seen: PseudoObservations, terms: Terms) -> NamedSums:
    """For each category: its visits' squared noises over their variances, and their degrees of
    freedom."""
    if not (categories := _categories(terms)):
        return NamedSums()
    visits = seen.likeliest.visits
    variance = seen.likeliest.usual_noise * visits[c.NOISE_FACTOR] * visits[c.KEPT]
    squares = variance * np.minimum(visits[c.SLOPE] ** 2, 1e200)
    both = np.column_stack([squares, variance * visits[c.CURVATURE]])
    covariates = (term.covariate for term in categories)
    return NamedSums(
        {
            covariate.column: covariate.weights(covariate.values(seen.data)).T @ both
            for covariate in covariates
        }
    )


def with_noise_step(terms: Terms, sums: NamedSums) -> tuple[Terms, float]:
    """The terms after one step, and its size in squared standard errors. Covariates may say the
    same, so those that are in share the step."""
    categories = _categories(terms)
    size = 0.0
    sharing = max(sum(bool(term.log_noise.size) for term in categories), 1)
    for term in categories:
        squares, freedom = sums[term.covariate.column].T
        now = term.log_noise if term.log_noise.size else np.zeros(len(freedom))
        wanted, evidence = _drawn_together(now + np.log((squares + 1) / (freedom + 1)), freedom / 2)
        if evidence > _CLEAR / (1 + bool(term.log_noise.size)):
            step = (wanted.clip(-_WIDEST, _WIDEST) - now) / sharing
            terms = terms.with_term(replace(term, log_noise=now + step))
            size += float(freedom @ step**2) / 2
        else:
            terms = terms.with_term(replace(term, log_noise=now[:0]))
    return terms, size


def _drawn_together(estimates: Array, information: Array) -> tuple[Array, float]:
    """As random effects, with the evidence for them. Their common level is left to σ²."""
    levels = Levels.single(information, information[:, None], information * estimates)
    total = np.full((1, 1), information.sum() + 1e-9)
    solution = solve(total, np.array([information @ estimates]), np.array([FREE]), 10.0, levels)
    effects = solution.levels[:, 0]
    return effects - information @ effects / total.item(), solution.level_evidence
