"""What the test of new visits is told of a table: its scales and its categories."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...settings import Settings
from ...stats.model.coding import SUBJECT, Covariate
from ...stats.monitoring.scales import POWERS, NormalScore, Power, Scale, precision_of
from ...stats.monitoring.watch import Shift
from ...stats.observations import Observations
from ...stored.curve_model import CurveModel

_FEW_VISITS = 8


def scales_for(sample: Observations, model: CurveModel, settings: Settings) -> list[Scale]:
    """The fitted model's where it knows what a subject's own readings cannot show: the course of
    an age, a row's size, a visit's covariates, a limit, or what follows so few visits."""
    precision = precision_of(sample)
    assert sample.clock is not None
    # Where all are of one age, its course is among the shifts that they share.
    ages_differ = settings.has_origin and np.ptp(sample.clock - sample.times) > 1e-6
    is_adjusted = ages_differ or settings.row_size or settings.visit_covariates
    if is_adjusted or sample.sides is not None or np.median(sample.counts) < _FEW_VISITS:
        return [NormalScore.of(model.centiles, precision)]
    return [Power(power, precision) for power in POWERS]


def categories_of(model: CurveModel) -> list[Covariate]:
    terms = model.fpca.design.terms
    each = terms.having(SUBJECT).each if terms else ()
    return [term.covariate for term in each if term.covariate.levels]


def category_named(covariate: Covariate, level: int) -> dict[str, Any]:
    return {"covariate": covariate.name, "category": (*(covariate.levels or ()), None)[level]}


def shift_facts(shift: Shift, categories: list[Covariate]) -> dict[str, Any]:
    facts: dict[str, Any] = {"size": shift.size, "usual": shift.usual}
    if shift.covariate is None:
        return facts
    return facts | category_named(categories[shift.covariate], shift.level)
