"""Step 6: the level of the bands that enter MBD_U."""

import math
from typing import Any

import numpy as np

from ..core.curves.predicting.reconstruction import Reconstruction
from ..core.depths import alpha as alpha_rule
from ..core.depths.depth import Map
from ..settings import Settings
from .block import Block

ALPHA_SUBJECTS = 3_000  # α* is chosen on at most this many


def choose_alpha(
    sample: Block, method: Reconstruction, settings: Settings, each: Map, may_split_ties: bool
) -> tuple[float | None, dict[str, Any] | None]:
    """α*, and the ρ(α) that it was read from."""
    if settings.alpha != "auto":
        return float(settings.alpha), None
    scanned = sample.take(np.arange(min(len(sample), ALPHA_SUBJECTS)))
    estimate, sd = method.with_sd(scanned["coefficients"], scanned["band"])
    rho = alpha_rule.correlations(estimate, sd, method.units.modelled_bounds, settings.ties, each)
    alpha = alpha_rule.alpha_star(rho)
    splits_ties = not may_split_ties and alpha_rule.only_splits_ties(alpha, estimate)
    return None if splits_ties else alpha, {
        "splits_ties": splits_ties,
        "alpha": list(alpha_rule.ALPHAS),
        "rho": [None if math.isnan(value) else value for value in rho],
        "n_subjects": len(scanned),
    }
