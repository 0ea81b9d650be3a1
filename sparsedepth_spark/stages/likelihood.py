"""Step 3 with `--estimator likelihood`: tuning and replicates, as tasks on the pilot sample."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..core.curves.design import Design, most_fitted
from ..core.curves.fits import Fits
from ..core.curves.fitting.likelihood_tuning import (
    folds_of,
)
from ..core.curves.fitting.moments import Moments
from ..core.curves.fitting.tuner import Tuner
from ..core.curves.judging.held_out import JUDGES, Check, Judges
from ..core.curves.judging.trials import Verdict
from ..core.curves.observations import Observations
from ..engines.base import Engine
from ..settings import Settings
from .strategy import Strategy


class Likelihood(NamedTuple):
    design: Design  # with its law as estimated
    fits: Fits
    tuning: dict[str, Any]  # for run.json
    checking: Callable[[], Check | None]  # to be run as a task


def fit(
    engine: Engine,
    strategy: Strategy,
    pilot: Observations,
    moments: Moments,
    verdict: Verdict,
    settings: Settings,
) -> Likelihood:
    data, pve = verdict.design.for_fit(pilot, most_fitted(pilot)), settings.pve or 1.0
    tuner = Tuner(engine.each, engine.parallelism, pve, settings.bootstrap)
    design, estimator, chosen, fits = strategy.tuned(tuner, data, moments, verdict)
    tuning = {
        "n_subjects": len(data),
        "penalty": chosen.penalty,
        "rank": estimator.pruned(chosen, pve).rank,
        "inflation": chosen.inflation,
    }
    judges = Judges(data.take(slice(JUDGES)), folds_of(data)[:JUDGES], settings.bounds)
    delivered = [estimator.as_delivered(chosen, share) for share in dict.fromkeys([pve, 1.0])]
    return Likelihood(design, fits, tuning, partial(_check, judges, design, delivered))


def _check(judges: Judges, design: Design, by_fold: list[list[Fits]]) -> Check | None:
    """Of the fits as they are delivered, which come first; those with all components come last."""
    predicted = [judges.predict(design, fits) for fits in by_fold]
    check = judges.check(predicted[0])
    return check and check._replace(pve_cost=judges.cost(predicted[0], predicted[-1]))
