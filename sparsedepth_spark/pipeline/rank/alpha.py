"""The level of the bands that enter MBD_U."""

import math
from typing import Any

import numpy as np

from ...settings import Settings
from ...stats.depth import alpha as alpha_rule
from ...stats.depth.depth import Map
from ...stats.predict.model import FpcaModel
from ..block import Block

ALPHA_SUBJECTS = 3_000  # α* is chosen on at most this many
_ALPHA_STRIDE = 5
_SCANNED_VALUES, _FEWEST_POINTS = 50_000, 17


def choose_alpha(
    sample: Block, fpca: FpcaModel, settings: Settings, each: Map
) -> tuple[float | None, dict[str, Any] | None]:
    """α*, and the ρ(α) that it was read from."""
    if settings.alpha != "auto":
        return float(settings.alpha), None
    scanned = sample.take(np.arange(min(len(sample), ALPHA_SUBJECTS)))
    # Neighbouring points say much the same of ρ. The paper's rule has them all, and so do spans.
    stride = math.ceil(scanned["curve"].size / _SCANNED_VALUES)
    stride = min(stride, math.ceil(len(scanned["curve"]) / _FEWEST_POINTS))
    stride = 1 if settings.is_papers_model or scanned.span is not None else stride
    points = slice(stride // 2, None, stride)
    estimate, sd = fpca.with_sd(scanned["curve"][points], scanned["curve_sd"][points])
    rho = alpha_rule.correlations(
        estimate,
        sd,
        fpca.units.modelled_bounds,
        settings.ties,
        each,
        scanned.span,
        1 if settings.is_papers_model or settings.estimator == "moments" else _ALPHA_STRIDE,
    )
    alpha = alpha_rule.alpha_star(rho)
    # The paper's own rule knows no such exception.
    splits_ties = not settings.is_papers_model and alpha_rule.only_splits_ties(alpha, estimate)
    return None if splits_ties else alpha, {
        "splits_ties": splits_ties,
        "alpha": list(alpha_rule.ALPHAS),
        "rho": [None if math.isnan(value) else value for value in rho],
        "n_subjects": len(scanned),
    }
