"""The first half of the method: from grouped subjects to the fits that predict their curves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..engines.base import Blocks, Engine
from ..settings import Settings
from ..stats import Array
from ..stats.anomaly.reference import ReferenceSearch
from ..stats.anomaly.scorer import AnomalyScorer
from ..stats.depth.intervals import DRAWN_FITS, DrawSketch
from ..stats.diagnostics.support import Support
from ..stats.fit.parameters import Prior
from ..stats.fit.terms.learning import read_as
from ..stats.fit.validation import Check
from ..stats.kinds.mixture import Mixture
from ..stats.model.coding import DAY
from ..stats.model.design import Design
from ..stats.model.fits import Fits
from ..stats.model.transforms import Link
from ..stats.observations import Observations
from ..stats.predict.model import ALL, DIFFERING, NONE, WILD, FpcaModel, SingleFit
from .block import Observed
from .fit import estimate, fit_warnings, kinds, learn, pooling
from .fit.choose import Chosen, choose_fit, is_discrete
from .fit.estimate import Estimated
from .fit.kinds import FittedKinds
from .fit.learn import WholeTable
from .ingest import adjustment, repeats
from .ingest.tally import Tally
from .outputs.labels import FEWEST
from .rank import band_depths, predict
from .task import Part

_LONGEST_SCALE = 100  # of a score


@dataclass(frozen=True)
class Fitted:
    fpca: FpcaModel
    draws: DrawSketch | None
    # To be run as tasks, beside others.
    screening: Callable[[], AnomalyScorer]
    checking: Callable[[], Check | None]
    everyone: WholeTable
    prior: Prior | None  # where the p-values are to be calibrated on more than the pilot
    support: Support
    present: Array | None  # at each grid point, where subjects start or end
    facts: dict[str, Any]  # for run.json
    kinds: FittedKinds | None = None

    @property
    def mixture(self) -> Mixture | None:
        return None if self.kinds is None else self.kinds.mixture


def fit_model(engine: Engine, part: Part, settings: Settings) -> Fitted:
    """Chooses a fit, estimates it, and prepares what ranking needs of it."""
    tally, progress = part.tally, part.progress
    _check_input(part, settings)
    with progress.stage("choose"):
        subjects, pilot, is_apart = _pilot(part, settings)
        chosen = choose_fit(engine, pilot, tally, settings)
        pooled = pooling.pool(subjects, chosen.candidate.optimum.model.design)
    learner = chosen.learner
    by_moments = settings.estimator == "moments"
    if not by_moments:
        learner = replace(learner, columns=learner.columns.with_detail(pilot, tally.subjects))
    is_whole = pooling.is_whole(pilot, tally)
    everyone = WholeTable(subjects, tally.subjects, pilot, learner, is_whole)
    estimator = estimate.by_moments if by_moments else estimate.by_likelihood
    estimated = estimator(engine, everyone, chosen, settings, progress.stage)

    design = read_as(estimated.design, in_sample=False)
    fpca = _model(design, estimated.fits, pilot, tally, settings)
    fpca = replace(fpca, repeats=ALL) if is_apart else fpca
    described, oddities = adjustment.described(subjects, tally, design, settings)
    progress.warn(
        *fit_warnings.of_data(pooled, design, tally),
        *fit_warnings.of_visits(pilot, tally, by_moments),
        *fit_warnings.of_modes(chosen.modes, pilot),
        *map(str, oddities),
        *adjustment.of_stray_words(tally, settings),
        *learn.warnings_of(estimated.converged),
        *fit_warnings.of_family(design),
        *adjustment.of_gaps(pilot, design),
        *fit_warnings.of_habits(pilot, fpca, settings),
    )
    draws = None
    if settings.intervals:
        with progress.stage("intervals"):
            draws = _draws(engine, everyone, chosen, estimated, fpca)

    prior = estimated.optimum.prior if estimated.optimum and design.family.wrong else None
    screening = ReferenceSearch(
        curves=SingleFit(estimated.design, fpca.fits[:1]),
        prior=prior,
        sample=design.for_fit(pilot),
        designer=chosen.designer,
        learner=chosen.learner,
        scales=chosen.scales if prior else chosen.scales[:1],
        is_whole=is_whole,
    )
    facts = _facts(fpca, chosen, estimated, settings) | described
    facts["gross_subjects"] = pooled.gross
    facts["interval_subjects"] = draws and int(draws.counts[0, 0].sum())
    found_kinds = None
    if settings.kinds is not None:
        with progress.stage("kinds"):
            found_kinds = kinds.fit_kinds(engine, everyone, fpca.own, settings.kinds)
        facts["kinds"] = found_kinds.facts
        progress.warn(*kinds.warnings_of(found_kinds.facts))
    return Fitted(
        fpca=fpca,
        draws=draws,
        screening=screening,
        checking=estimated.checking,
        everyone=everyone,
        prior=None if is_whole else prior,
        support=pooled.support,
        present=pooled.present if settings.has_spans else None,
        facts=facts,
        kinds=found_kinds,
    )


def _check_input(part: Part, settings: Settings) -> None:
    tally = part.tally
    warn = part.progress.warn
    warn(*band_depths.size_warnings(tally.subjects, settings))
    pooling.check_fittable(tally)
    if tally.labels is not None:
        tally.labels.check_reference(FEWEST)
    if settings.cluster_col is not None and not tally.clustered:
        warn(f"--cluster-col {settings.cluster_col!r} is empty, so the tests know no clusters")


def _pilot(part: Part, settings: Settings) -> tuple[Blocks[Observed], Observations, bool]:
    """The subjects to fit, their pilot sample, and whether rows of one time stay apart in both."""
    pilot = pooling.pilot_sample(part.subjects, part.tally, settings)
    if len(part.tally.repeats):
        apart = part.subjects.map(repeats.unaveraged)
        rows = pooling.pilot_sample(apart, part.tally, settings)
        if is_discrete(rows, settings):
            return apart, rows, True
    return part.subjects, pilot, False


def _draws(
    engine: Engine, everyone: WholeTable, chosen: Chosen, estimated: Estimated, fpca: FpcaModel
) -> DrawSketch:
    """The reference of the depth intervals. It always comes from a likelihood fit, since the moment
    estimate of σ² is too rough for intervals to hold their level."""
    if estimated.optimum is None:
        ((optimum, _),) = engine.each(partial(estimate.on_pilot, chosen), [everyone.pilot])
        fpca = replace(fpca, fits=optimum.replicates(DRAWN_FITS))
    fpca = replace(fpca, fits=fpca.fits[: 1 + DRAWN_FITS])
    return predict.sketch_draws(engine, everyone.subjects, everyone.pilot, fpca, everyone.total)


def _model(
    design: Design, fits: Fits, pilot: Observations, tally: Tally, settings: Settings
) -> FpcaModel:
    tapers = settings.transform == "auto" and design.transform.name != "none"
    tapers &= settings.out_of is None  # a rate is not in the range of the counts
    lower, upper = settings.bounds
    least, greatest = tally.value_range
    are_whole = least >= 0 and np.all(pilot.values % 1 == 0)
    # A score with a ceiling is on a scale that starts at zero.
    if are_whole and design.family.bounds[1] is not None and lower is None:
        lower = 0.0
    is_score = are_whole and least <= 1 and greatest <= _LONGEST_SCALE
    is_score = bool(is_score and design.family.wrong and not isinstance(design.transform, Link))
    rule = DIFFERING if design.family.is_discrete else WILD
    return FpcaModel(
        design,
        fits,
        bounds=(lower, upper),
        taper=tally.value_range if tapers or is_score else None,
        is_score=is_score,
        averaged=isinstance(design.transform, Link),
        repeats=rule if design.family.wrong else NONE,
    )


def _facts(
    fpca: FpcaModel, chosen: Chosen, estimated: Estimated, settings: Settings
) -> dict[str, Any]:
    design = fpca.design
    optimum = estimated.optimum
    serial = fpca.fits.serial
    days = design.terms.having(DAY).each if design.terms else ()
    estimator = "likelihood" if optimum else "moments"
    used = len(fpca.fits) - 1
    wandering = {"variance": serial.variance * design.scale**2, "reach": serial.reach}
    return {
        "fit": {
            "estimator": estimator,
            **chosen.choice._replace(family=design.family).facts,
            "serial": wandering if serial.variance else None,
            "law": design.family.facts,
            "candidates": chosen.facts(estimator),
            "daily_means": int((days[0].mean != 0).sum()) if days else None,
            "passes": estimated.passes,
            "converged": estimated.converged,
        },
        "components": int(fpca.fits.components[0]),
        "eigenvalues": fpca.components.variances.tolist(),
        "noise_variance": float(fpca.fits.noise_variances[0] * design.family.noise_factor)
        * design.scale**2,
        "replicates_repaired": {
            why: estimated.repairs[why] for why in ("noise_floor", "empty_resample")
        },
        "replicates_used": {"count": used} if used < settings.bootstrap else None,
        "likelihood": optimum
        and {
            "n_subjects": optimum.sums["subjects"],
            "penalty": optimum.prior.of_loadings,
            "rank": int(fpca.fits.components[0]),
        },
    }
