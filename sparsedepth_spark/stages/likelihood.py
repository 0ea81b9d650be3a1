"""Step 3 with `--estimator likelihood`: tuning and replicates, as tasks on the pilot sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
    folds_of,
)
from ..core.curves.fitting.moments import Moments
from ..core.curves.fitting.settling import Settled
from ..core.curves.judging.choice import MOST_BY_MOMENTS
from ..core.curves.judging.held_out import JUDGES, Check, Judges
from ..core.curves.judging.trials import Verdict
from ..core.curves.observations import Observations
from ..core.curves.transform import Link
from ..engines.base import Engine
from ..settings import Settings

MOST_COMPONENTS = 24
_ROUNDS, _LINKED_ROUNDS = 12, 20


class Likelihood(NamedTuple):
    design: Design  # with its law as estimated
    fits: Fits
    tuning: dict[str, Any]  # for run.json
    checking: Callable[[], Check | None]  # to be run as a task


def fit(
    engine: Engine, pilot: Observations, moments: Moments, verdict: Verdict, settings: Settings
) -> Likelihood:
    """It goes on from what the choice of fit found."""
    design, pve = verdict.design, settings.pve or 1.0
    basis, data = design.basis, design.for_fit(pilot, most_fitted(pilot))
    if design.law is None:
        start = None
        if basis.size <= MOST_BY_MOMENTS:
            start, _ = moment_fit.fit_replicates(moments, [0], basis, pve)
        estimator = Estimator.of(design.standardise(data), basis, start)
        tried = _tune(engine, estimator, pve)
    else:
        cells = design.cells(data)

        def settle(state: Settled, penalty: float, rounds: int) -> tuple[Settled, Estimator]:
            def task(state: Settled) -> tuple[Settled, Estimator]:
                state = state.after(cells, penalty, rounds)
                return state, state.estimator(cells)

            return next(iter(engine.each(task, [state])))

        settled = verdict.settled or Settled.first(cells, design.law)
        settled, estimator = settle(settled, verdict.penalty, _ROUNDS)
        tried = _tune(engine, estimator, pve)
        best = tried[choose(tried)]
        # The noise takes up what the curves leave, so it changes with their penalty and rank.
        grown = best.rank > settled.fit.loadings.shape[2]
        if grown or (estimator.data.weights is not None and best.penalty != verdict.penalty):
            again = settle(replace(settled, fit=best.fit), best.penalty, _ROUNDS)
            if grown or abs(np.log(again[0].fit.noise_variances / best.fit.noise_variances)) > 0.1:
                settled, estimator = again
                tried = _trials(engine, estimator, PENALTIES, best.rank)

    chosen = tried[choose(tried)]
    if settings.estimator == "auto" and isinstance(design.transform, Link):
        settled, estimator = settle(settled, chosen.penalty, _LINKED_ROUNDS)
        chosen = chosen._replace(fit=settled.fit, inflation=1.0)
        fits, by_fold = estimator.about(chosen, settings.bootstrap, pve)
        chosen = chosen._replace(by_fold=by_fold)
    else:
        parts = engine.each(
            lambda which: estimator.replicates(tried, which, settings.bootstrap, pve),
            _shares(engine, np.arange(settings.bootstrap + 1)),
        )
        fits = Fits.join(parts)
    if design.law is not None:
        design = design.under(settled.law, float(fits.noise_variances[0]))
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


def _tune(engine: Engine, estimator: Estimator, pve: float) -> list[Trial]:
    size = estimator.basis.size
    rank, most = min(FIRST_RANK, size), min(size, MOST_COMPONENTS)
    tried = _trials(engine, estimator, PENALTIES, rank)
    chosen = tried[choose(tried)]
    # More components are tried for as long as all are in use and held-out subjects gain by them.
    while chosen.rank == rank < most and estimator.pruned(chosen, pve).rank == rank:
        rank = min(rank + RANK_STEP, most)
        tried += _trials(engine, estimator, [chosen.penalty], rank)
        chosen = tried[choose(tried)]
    return tried


def _trials(
    engine: Engine, estimator: Estimator, penalties: Sequence[float], rank: int
) -> list[Trial]:
    tasks = engine.spread(_shares(engine, penalties))
    found = tasks.flat_map(lambda own: estimator.trials(own.tolist(), rank)).collect()
    return sorted(found, key=lambda trial: trial.penalty)


def _shares(engine: Engine, items: Any) -> list[Any]:
    return np.array_split(items, min(engine.parallelism, len(items)))
