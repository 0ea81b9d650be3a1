"""The first half of the method: from grouped subjects to the fits that predict their curves."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..engines.base import Engine
from ..settings import Settings
from ..stats.anomaly.findings import AnomalyModel
from ..stats.anomaly.reference import for_subjects
from ..stats.covariates.estimation import Adjuster
from ..stats.depth.intervals import DrawSketch
from ..stats.diagnostics.support import Support
from ..stats.estimation.moment_fit import PAPERS_PVE
from ..stats.families.transforms import Link
from ..stats.fpca import thinning
from ..stats.fpca.design import MOST_FITTED
from ..stats.fpca.model import ALL, FpcaModel
from ..stats.fpca.pseudo_observations import PseudoObservations
from ..stats.observations import Observations
from ..stats.selection.validation import VALIDATION_SUBJECTS, Check
from .stages import adjustment, fit, fit_warnings, likelihood, predict, rank, repeats
from .stages.choose import choose_fit, is_discrete
from .stages.strategy import strategy_for
from .task import Part

_WORTH_THINNING = 300_000  # subjects
_FOR_LEVELS = 4_000  # subjects from which the law of noise levels is estimated


@dataclass(frozen=True)
class Fitted:
    fpca: FpcaModel
    draws: DrawSketch | None
    # To be run as tasks, beside others.
    screening: Callable[[], AnomalyModel]
    checking: Callable[[], Check | None]
    pilot: Observations
    support: Support
    facts: dict[str, Any]  # for run.json
    may_split_ties: bool
    adjuster: Adjuster


def fit_model(engine: Engine, part: Part, settings: Settings) -> Fitted:
    _, _, subjects, tally, progress, _ = part
    progress.warn(*rank.size_warnings(tally.subjects, settings))
    fit.check_fittable(tally)
    total, strategy = tally.subjects, strategy_for(settings)
    with progress.stage("choose"):
        pilot = fit.pilot_sample(subjects, total)
        is_apart = False
        if len(tally.repeats):
            apart = subjects.map(repeats.unaveraged)
            if is_discrete(strategy, rows := fit.pilot_sample(apart, total), pilot, settings):
                subjects, pilot, is_apart = apart, rows, True
        chosen = choose_fit(engine, strategy, pilot, tally, settings)
        verdict = chosen.verdict
        if verdict.design.daily or (verdict.design.effects and len(pilot) > VALIDATION_SUBJECTS):
            (design,) = engine.each(partial(chosen.adjuster, verdict.design), [pilot])
            verdict = verdict._replace(design=design)
        described, said = adjustment.described(subjects, tally, verdict.design)
        progress.warn(*said)
        design, by_moments = verdict.design, chosen.choice.estimator == "moments"

    with progress.stage("moments"):
        pooled = fit.pool(subjects, design, pilot, settings.bootstrap if by_moments else 0, total)
        progress.warn(*fit_warnings.of_data(pooled, design, tally))
        progress.warn(*fit_warnings.of_visits(pilot, tally, strategy.few_visits_mean))
        progress.warn(*fit_warnings.of_modes(chosen.modes, pilot), *fit_warnings.of_habits(pilot))

    with progress.stage("fit"):
        repairs, tuning = Counter[str](), None
        if by_moments:
            pve = settings.pve or PAPERS_PVE
            fits, repairs = fit.fit_by_moments(engine, pooled.moments, design.basis, pve)
            checking: Callable[[], Check | None] = partial(chosen.trials.check_moments, verdict)
        else:
            design, fits, tuning, checking = likelihood.fit(
                engine, strategy, pilot, pooled.moments, verdict, settings
            )
        if design.family.automatic:
            some = design.for_fit(pilot.take(slice(_FOR_LEVELS)), MOST_FITTED)
            (design,) = engine.each(for_subjects, [PseudoObservations(some, design, fits[:1])])
        progress.warn(*fit_warnings.of_law(design), *adjustment.of_gaps(pilot, design))
        tapers = settings.transform == "auto" and design.transform.name != "none"
        tapers &= settings.exposure_col is None  # a rate is not in the range of the counts
        averaged = settings.estimator == "auto" and isinstance(design.transform, Link)
        taper = tally.value_range if tapers else None
        rule = ALL if is_apart else strategy.repeats(design.family)
        fpca = FpcaModel(design, fits, settings.bounds, taper, averaged, rule)

    sample, thinned = design.for_fit(pilot, MOST_FITTED), None
    if settings.estimator == "auto" and by_moments and total >= _WORTH_THINNING:
        with progress.stage("thin"):
            some = design.standardise(sample.take(slice(thinning.SUBJECTS)))
            if thinned := thinning.thin(some, fpca.replicates, design.basis):
                fpca = replace(fpca, fits=fits[np.r_[0, thinned.replicates + 1]])
    penalty = tuning["penalty"] if tuning else None
    screening = strategy.screening(
        fpca, sample, penalty, chosen.designer, chosen.adjuster, chosen.scales
    )

    draws = None
    if settings.intervals:
        with progress.stage("intervals"):
            # The moment estimate of σ² is too rough for intervals to hold their level.
            if by_moments:
                fits = likelihood.fit(
                    engine, strategy, pilot, pooled.moments, verdict, settings
                ).fits
            sampled = settings.estimator == "auto"
            family = replace(fpca, fits=fits)
            draws = predict.sketch_draws(engine, subjects, pilot, family, total, sampled)

    facts = {
        "fit": chosen.choice._replace(family=design.family).facts
        | {"law": design.family.facts, "candidates": chosen.candidates}
        | {"daily_means": design.daily and len(design.daily.days)},
        "components": int(fpca.fits.components[0]),
        "eigenvalues": fpca.components.variances.tolist(),
        "noise_variance": float(fpca.fits.noise_variances[0]) * design.scale**2,
        "replicates_repaired": {why: repairs[why] for why in ("noise_floor", "empty_resample")},
        "interval_subjects": draws and int(draws.counts[0, 0].sum()),
        "replicates_used": thinned and {"count": len(thinned.replicates), "error": thinned.error},
        "likelihood": tuning,
        "gross_subjects": pooled.gross,
        **described,
    }
    return Fitted(
        fpca,
        draws,
        screening,
        checking,
        pilot,
        pooled.support,
        facts,
        strategy.may_split_ties,
        chosen.adjuster,
    )
