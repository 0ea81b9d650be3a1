"""The first half of the method: from grouped subjects to the fits that predict their curves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..core.curves.design import MOST_FITTED
from ..core.curves.fits import Fits, following
from ..core.curves.judging.screening import Screen
from ..core.curves.judging.support import Support
from ..core.curves.observations import Observations
from ..core.curves.predicting.reconstruction import Reconstruction
from ..core.depths.intervals import DrawSketch
from ..engines.base import Blocks, Engine
from ..settings import Settings
from ..stages import concerns, fit, likelihood, predict
from ..stages.block import Observed
from ..stages.choose import choose_fit
from ..stages.group import Tally
from .result import Progress

_PENALTY = 1.6  # of the screen's fit, where no likelihood fit has tuned one


@dataclass(frozen=True)
class Fitted:
    method: Reconstruction
    draws: DrawSketch | None
    screening: Callable[[], Screen]  # to be run as a task, beside others
    pilot: Observations
    support: Support
    facts: dict[str, Any]  # for run.json


def fit_model(
    engine: Engine, subjects: Blocks[Observed], tally: Tally, settings: Settings, progress: Progress
) -> Fitted:
    fit.check_fittable(tally)
    total = tally.subjects
    with progress.stage("choose"):
        pilot = fit.pilot_sample(subjects, total)
        chosen = choose_fit(engine, pilot, tally, settings)
        design, by_moments = chosen.design, chosen.choice.estimator == "moments"

    with progress.stage("moments"):
        pooled = fit.pool(subjects, design, pilot, settings.bootstrap if by_moments else 0, total)
        progress.warn(*concerns.of_data(pooled, design, tally))
        progress.warn(*concerns.of_check(chosen, tally, settings))

    def as_read(fits: Fits) -> Fits:
        follows = chosen.visits is not None and settings.estimator == "auto"
        return following(fits, design, chosen.visits) if follows else fits  # type: ignore[arg-type]

    with progress.stage("fit"):
        if by_moments:
            fits, repairs = fit.fit_by_moments(engine, pooled.moments, design.basis, settings.pve)
            tuning = None
        else:
            fits, repairs, tuning = likelihood.fit(engine, pilot, pooled.moments, design, settings)
        tapers = settings.transform == "auto" and chosen.choice.transform != "none"
        taper = tally.value_range if tapers else None
        method = Reconstruction(design, as_read(fits), settings.bounds, taper)

    sample, rank = design.for_fit(pilot, MOST_FITTED), int(method.fits.components[0])
    screening = partial(
        Screen.of, sample, design.basis, rank, tuning["penalty"] if tuning else _PENALTY
    )

    draws = None
    if settings.intervals:
        with progress.stage("intervals"):
            # The moment estimate of σ² is too rough for intervals to hold their level.
            if by_moments:
                fits = likelihood.fit(engine, pilot, pooled.moments, design, settings)[0]
            law = replace(method, fits=as_read(fits))
            sampled = settings.estimator == "auto"
            draws = predict.sketch_draws(engine, subjects, pilot, law, total, sampled)

    facts = {
        "fit": chosen.facts,
        "components": int(method.fits.components[0]),
        "eigenvalues": method.components.variances.tolist(),
        "noise_variance": float(method.fits.noise_variances[0]) * design.scale**2,
        "replicates_repaired": {why: repairs[why] for why in ("noise_floor", "empty_resample")},
        "interval_subjects": draws and int(draws.counts[0, 0].sum()),
        "likelihood": tuning,
        "gross_subjects": pooled.gross,
    }
    return Fitted(method, draws, screening, pilot, pooled.support, facts)
