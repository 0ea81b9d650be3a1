"""The first half of the method: from grouped subjects to the fits that predict their curves."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engines.base import Blocks, Engine
from ..settings import Settings
from ..stats import Array
from ..stats.anomaly.findings import AnomalyModel
from ..stats.anomaly.reference import for_subjects
from ..stats.depth.intervals import DrawSketch
from ..stats.diagnostics.support import Support
from ..stats.fit.moment_fit import PAPERS_PVE
from ..stats.fit.terms.learning import Learned, read_as
from ..stats.fit.validation import Check
from ..stats.model.coding import DAY
from ..stats.model.design import MOST_FITTED, Design
from ..stats.model.fits import Fits
from ..stats.model.transforms import Link
from ..stats.observations import Observations
from ..stats.predict.levels import read_by, with_effect_uncertainty
from ..stats.predict.model import ALL, FpcaModel
from .block import Observed
from .fit import fit_warnings, learn, likelihood, pooling
from .fit.choose import Chosen, choose_fit, is_discrete
from .fit.learn import WholeTable
from .fit.strategy import Strategy, strategy_for
from .ingest import adjustment, repeats
from .ingest.tally import Tally
from .outputs.labels import FEWEST
from .rank import band_depths, predict
from .task import Part

_FOR_LEVELS = 4_000  # subjects from which the distribution of noise levels is estimated
_FEW_REPLICATES = 16  # predict a large table, whose fits hardly differ
_FEWEST_REPLICATES, _VERY_LARGE = 8, 100_000  # and from so many subjects, under `auto`
_LARGE = 2_000  # subjects, under `auto`. A named estimator's table is large beyond the pilot


@dataclass(frozen=True)
class Fitted:
    fpca: FpcaModel
    draws: DrawSketch | None
    # To be run as tasks, beside others.
    screening: Callable[[], AnomalyModel]
    checking: Callable[[], Check | None]
    everyone: WholeTable
    learned: Learned | None  # None where the pilot was the whole table
    support: Support
    present: Array | None  # at each grid point, where subjects start or end
    facts: dict[str, Any]  # for run.json
    may_split_ties: bool


class _Estimate(NamedTuple):
    design: Design
    fits: Fits
    checking: Callable[[], Check | None]
    pooled: pooling.Pooled
    repairs: Counter[str]
    tuning: dict[str, Any] | None
    learned: Learned | None


def fit_model(engine: Engine, part: Part, settings: Settings) -> Fitted:
    """Chooses a fit, estimates it, and prepares what ranking needs of it."""
    tally, progress, strategy = part.tally, part.progress, strategy_for(settings)
    _check_input(part, settings)
    with progress.stage("choose"):
        subjects, pilot, is_apart = _pilot(part, strategy, settings)
        chosen = choose_fit(engine, strategy, pilot, tally, settings)
    learner, grid = chosen.learner, chosen.candidate.design.grid
    if settings.estimator != "moments":
        learner = replace(learner, columns=learner.columns.with_detail(grid))
    everyone = WholeTable(subjects, tally.subjects, pilot, learner)
    found = _estimated(engine, part, everyone, chosen, strategy, settings)

    design = read_as(found.design, in_sample=False)
    described, said = adjustment.described(subjects, tally, design, settings)
    progress.warn(*said, *adjustment.of_kinds(tally, settings), *learn.warnings_of(found.learned))
    progress.warn(*fit_warnings.of_family(design), *adjustment.of_gaps(pilot, design))
    rule = ALL if is_apart else strategy.repeats(design.family)
    fpca = replace(_model(design, found.fits, pilot, tally, settings), repeats=rule)
    progress.warn(*fit_warnings.of_habits(pilot, fpca, settings))

    draws = None
    if settings.intervals:
        with progress.stage("intervals"):
            draws = _draws(engine, everyone, chosen, found, fpca, settings)
    used = _replicates_for(tally.subjects, settings)
    if is_thinned := bool(found.tuning) and used < settings.bootstrap:
        fpca = replace(fpca, fits=fpca.fits[: 1 + used])
    screening = strategy.screening(
        replace(fpca, design=found.design),
        design.for_fit(pilot, MOST_FITTED),
        found.tuning["penalty"] if found.tuning else None,
        *(chosen.designer, chosen.learner, chosen.scales),
        pooling.is_whole(pilot, tally),
    )
    facts = _facts(fpca, chosen, found) | described
    facts["interval_subjects"] = draws and int(draws.counts[0, 0].sum())
    facts["replicates_used"] = {"count": used, "error": None} if is_thinned else None
    present = found.pooled.present if settings.has_spans else None
    parts = screening, found.checking, everyone, found.learned, found.pooled.support, present
    return Fitted(fpca, draws, *parts, facts, strategy.may_split_ties)


def _check_input(part: Part, settings: Settings) -> None:
    tally, warn = part.tally, part.progress.warn
    warn(*band_depths.size_warnings(tally.subjects, settings))
    pooling.check_fittable(tally)
    if tally.labels is not None:
        tally.labels.check_reference(FEWEST)
    if settings.cluster_col is not None and not tally.clustered:
        warn(f"--cluster-col {settings.cluster_col!r} is empty, so the tests know no clusters")


def _pilot(
    part: Part, strategy: Strategy, settings: Settings
) -> tuple[Blocks[Observed], Observations, bool]:
    """The subjects to fit, their pilot sample, and whether rows of one time stay apart in both."""
    pilot = pooling.pilot_sample(part.subjects, part.tally, settings)
    if len(part.tally.repeats):
        apart = part.subjects.map(repeats.unaveraged)
        rows = pooling.pilot_sample(apart, part.tally, settings)
        if is_discrete(strategy, rows, pilot, settings):
            return apart, rows, True
    return part.subjects, pilot, False


def _draws(
    engine: Engine,
    everyone: WholeTable,
    chosen: Chosen,
    found: _Estimate,
    fpca: FpcaModel,
    settings: Settings,
) -> DrawSketch:
    """The reference of the depth intervals. It always comes from a likelihood fit, since the moment
    estimate of σ² is too rough for intervals to hold their level."""
    if found.tuning is None:
        candidate = chosen.candidate._replace(design=fpca.design)
        given = everyone.pilot, found.pooled.moments, candidate, settings
        fpca = replace(fpca, fits=likelihood.fit(engine, strategy_for(settings), *given).fits)
    sampled = settings.estimator == "auto"
    return predict.sketch_draws(
        engine, everyone.subjects, everyone.pilot, fpca, everyone.total, sampled
    )


def _replicates_for(subjects: int, settings: Settings) -> int:
    """How many replicates of a likelihood fit serve for the curves."""
    is_auto = settings.estimator == "auto"
    if subjects <= (_LARGE if is_auto else pooling.PILOT):
        return settings.bootstrap
    few = _FEWEST_REPLICATES if is_auto and subjects > _VERY_LARGE else _FEW_REPLICATES
    return min(settings.bootstrap, few)


def _estimated(
    engine: Engine,
    part: Part,
    everyone: WholeTable,
    chosen: Chosen,
    strategy: Strategy,
    settings: Settings,
) -> _Estimate:
    """The chosen fit on the pilot, and then on everyone if the pilot is less than that."""
    tally, progress, pilot, candidate = part.tally, part.progress, everyone.pilot, chosen.candidate
    by_moments, is_whole = chosen.choice.estimator == "moments", pooling.is_whole(pilot, tally)
    design, learned, repairs, tuning = candidate.design, None, Counter[str](), None
    with progress.stage("terms"):
        if design.terms is not None:
            ((design, start),) = engine.each(partial(chosen.learner.started, design), [pilot])
            if start is not None and by_moments and not is_whole:
                design = (learned := everyone.learned(design, start)).design
            if start is not None:
                pilot = with_effect_uncertainty(pilot, design, start)
    with progress.stage("moments"):
        # The published likelihood fit starts from the moments, and the others need none.
        replicates = settings.bootstrap if by_moments else 0 if settings.as_published else None
        pooled = pooling.pool(everyone.subjects, design, pilot, replicates, tally.subjects)
        progress.warn(*fit_warnings.of_data(pooled, design, tally))
        progress.warn(*fit_warnings.of_visits(pilot, tally, strategy.few_visits_mean))
        progress.warn(*fit_warnings.of_modes(chosen.modes, pilot))
    with progress.stage("fit"):
        candidate = candidate._replace(design=design)
        if by_moments:
            pve = settings.pve or PAPERS_PVE
            fits, repairs = pooling.fit_by_moments(engine, pooled.moments, design.basis, pve)
            checking: Callable[[], Check | None] = partial(chosen.trials.check_moments, candidate)
        else:
            # A larger table's replicates come from its own sums.
            own = replace(settings, bootstrap=0) if tally.subjects > pooling.PILOT else settings
            if not settings.intervals:
                own = replace(own, bootstrap=_replicates_for(tally.subjects, own))
            design, fits, tuning, checking = likelihood.fit(
                engine, strategy, pilot, pooled.moments, candidate, own
            )
    if tuning is not None and not is_whole:
        with progress.stage("learn"):
            learned = everyone.learned(
                design, fits, tuning["penalty"], replicates=settings.bootstrap
            )
            design, fits = read_as(learned.design, in_sample=True), learned.fits
            tuning["n_subjects"] = tally.subjects - pooled.gross
            if tally.subjects > pooling.PILOT:  # so large a fit is the same without any one fold
                checking = partial(
                    likelihood.check_as_it_is, chosen.trials.validation, design, fits[:1]
                )
    if design.family.automatic:
        some = design.for_fit(pilot.take(slice(_FOR_LEVELS)), MOST_FITTED)
        (design,) = engine.each(for_subjects, [read_by(some, design, fits[:1])])
    return _Estimate(design, fits, checking, pooled, repairs, tuning, learned)


def _model(
    design: Design, fits: Fits, pilot: Observations, tally: Tally, settings: Settings
) -> FpcaModel:
    tapers = settings.transform == "auto" and design.transform.name != "none"
    tapers &= settings.exposure_col is None  # a rate is not in the range of the counts
    averaged = settings.estimator == "auto" and isinstance(design.transform, Link)
    lower, upper = settings.bounds
    # A score with a greatest value, and none that is negative, is on a scale that starts at zero.
    is_score = design.family.bounds[1] is not None and np.all(pilot.values % 1 == 0)
    if design.family.automatic and is_score and lower is None and tally.value_range[0] >= 0:
        lower = 0.0
    return FpcaModel(design, fits, (lower, upper), tally.value_range if tapers else None, averaged)


def _facts(fpca: FpcaModel, chosen: Chosen, found: _Estimate) -> dict[str, Any]:
    design = fpca.design
    days = design.terms.having(DAY).each if design.terms else ()
    return {
        "fit": chosen.choice._replace(family=design.family).facts
        | {"law": design.family.facts, "candidates": chosen.candidates}
        | {"daily_means": int((days[0].mean != 0).sum()) if days else None}
        | learn.facts_of(found.learned),
        "components": int(fpca.fits.components[0]),
        "eigenvalues": fpca.components.variances.tolist(),
        "noise_variance": float(fpca.fits.noise_variances[0]) * design.scale**2,
        "replicates_repaired": {
            why: found.repairs[why] for why in ("noise_floor", "empty_resample")
        },
        "likelihood": found.tuning,
        "gross_subjects": found.pooled.gross,
    }
