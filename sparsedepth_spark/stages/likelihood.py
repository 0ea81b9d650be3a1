"""Step 3 with `--estimator likelihood`: tuning and replicates, as tasks on the pilot sample."""

from collections import Counter
from typing import Any

import numpy as np

from ..core.curves.design import Design, most_fitted
from ..core.curves.fits import Fits
from ..core.curves.fitting import moment_fit
from ..core.curves.fitting.likelihood_tuning import (
    FIRST_RANK,
    PENALTIES,
    RANK_STEP,
    Estimator,
    Trial,
    choose,
)
from ..core.curves.fitting.moments import Moments
from ..core.curves.judging.choice import MOST_BY_MOMENTS
from ..core.curves.observations import Observations
from ..engines.base import Engine
from ..settings import Settings

MOST_COMPONENTS = 24


def fit(
    engine: Engine, pilot: Observations, moments: Moments, design: Design, settings: Settings
) -> tuple[Fits, Counter[str], dict[str, Any]]:
    """The fits, their repairs (none are needed), and what the tuning chose."""
    basis, data = design.basis, design.for_fit(pilot, most_fitted(pilot))
    start = None
    if basis.size <= MOST_BY_MOMENTS:
        start, _ = moment_fit.fit_replicates(moments, [0], basis, settings.pve)
    estimator = Estimator.of(data, basis, start)

    def shares(items: Any) -> list[Any]:
        return np.array_split(items, min(engine.parallelism, len(items)))

    def trials(penalties: list[float], rank: int) -> list[Trial]:
        tasks = engine.spread(shares(penalties))
        return tasks.flat_map(lambda own: estimator.trials(own.tolist(), rank)).collect()

    rank, most = min(FIRST_RANK, basis.size), min(basis.size, MOST_COMPONENTS)
    tried = sorted(trials(list(PENALTIES), rank), key=lambda trial: trial.penalty)
    chosen = tried[choose(tried)]
    # More components are tried for as long as all are in use and held-out subjects gain by them.
    while chosen.rank == rank < most and estimator.pruned(chosen, settings.pve).rank == rank:
        rank = min(rank + RANK_STEP, most)
        tried += trials([chosen.penalty], rank)
        chosen = tried[choose(tried)]

    parts = engine.each(
        lambda which: estimator.replicates(tried, which, settings.bootstrap, settings.pve),
        shares(np.arange(settings.bootstrap + 1)),
    )
    tuning = {
        "n_subjects": len(data),
        "penalty": chosen.penalty,
        "rank": estimator.pruned(chosen, settings.pve).rank,
        "inflation": chosen.inflation,
    }
    return Fits.join(parts), Counter(), tuning
