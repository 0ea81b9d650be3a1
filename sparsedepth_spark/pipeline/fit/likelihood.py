"""The likelihood estimator's tuning and replicates, as tasks on the pilot sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ...engines.base import Engine
from ...settings import Settings
from ...stats.estimation.likelihood_tuning import FOLDS, folds_of
from ...stats.estimation.tuner import Tuner
from ...stats.fit.candidates import CandidateScore
from ...stats.fit.moments import Moments
from ...stats.fit.validation import VALIDATION_SUBJECTS, Check, ValidationFolds
from ...stats.model.design import Design, most_fitted
from ...stats.model.fits import Fits
from ...stats.observations import Observations
from ...stats.predict.levels import with_effect_uncertainty
from .strategy import Strategy


class Likelihood(NamedTuple):
    design: Design  # with its family as estimated
    fits: Fits
    tuning: dict[str, Any]  # for run.json
    checking: Callable[[], Check | None]  # to be run as a task


def fit(
    engine: Engine,
    strategy: Strategy,
    pilot: Observations,
    moments: Moments,
    candidate: CandidateScore,
    settings: Settings,
) -> Likelihood:
    data, pve = candidate.design.for_fit(pilot, most_fitted(pilot)), settings.pve or 1.0
    tuner = Tuner(engine.each, engine.parallelism, pve, settings.bootstrap)
    design, estimator, chosen, fits = strategy.tuned(tuner, data, moments, candidate)
    tuning = {
        "n_subjects": len(data),
        "penalty": chosen.penalty,
        "rank": estimator.pruned(chosen, pve).rank,
        "inflation": chosen.inflation,
    }
    validation = ValidationFolds(
        data.take(slice(VALIDATION_SUBJECTS)), folds_of(data)[:VALIDATION_SUBJECTS], settings.bounds
    )
    delivered = [estimator.as_delivered(chosen, share) for share in dict.fromkeys([pve, 1.0])]
    return Likelihood(design, fits, tuning, partial(_check, validation, design, delivered))


def _check(validation: ValidationFolds, design: Design, by_fold: list[list[Fits]]) -> Check | None:
    """The held-out check of the fits as they are delivered, which come first in `by_fold`. The fits
    with all components come last."""
    predicted = [validation.predict(design, fits) for fits in by_fold]
    check = validation.check(predicted[0])
    return check and check._replace(pve_cost=validation.cost(predicted[0], predicted[-1]))


def check_as_it_is(validation: ValidationFolds, design: Design, fit: Fits) -> Check | None:
    allowing = replace(validation, data=with_effect_uncertainty(validation.data, design, fit))
    return _check(allowing, design, [[fit] * FOLDS])
