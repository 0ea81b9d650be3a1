"""From fits, or from dense curves, to depths and flags."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engines.base import Blocks, Engine, Partial
from ..engines.threads import cores, parallel_map
from ..errors import InputError
from ..settings import Settings
from ..stats import Array
from ..stats.anomaly.fences import Fences
from ..stats.anomaly.scorer import AnomalyScorer
from ..stats.depth import sketch
from ..stats.depth.depth import DepthScorer, Map, grid_weights
from ..stats.depth.extremal import Order, length_for
from ..stats.depth.sketch import Sketch, SketchScorer
from ..stats.fit.validation import Check
from ..stats.kinds.ranked import Kinds
from ..stats.observations import Observations
from ..stats.predict import survivors
from ..stats.predict.model import SingleFit
from ..stats.sums import NamedSums
from ..stored.curve_model import CurveModel
from . import record
from .block import Block, Observed
from .fit import calibrate, fit_warnings, learn
from .fit.calibrate import Calibrator
from .fitting import Fitted
from .ingest import dense, repeats
from .outputs import alerts, effects, kinds, labels, summary, tables
from .rank import band_depths, extremal, flags, predict
from .rank.alpha import choose_alpha
from .rank.layers import Given, Predicted
from .rank.order import order_by_depth
from .rank.within_kinds import KindSketcher, with_kind_depth
from .result import Progress, Result, computed
from .task import Part, Task

_FEWEST_FOR_TASKS = 3_000  # subjects


class _Settled(NamedTuple):
    """What samples settle before everyone is predicted."""

    ranker: band_depths.Ranker
    screen: AnomalyScorer
    check: Check | None
    calibrator: Calibrator | None = None  # where the screen is still to be calibrated on everyone


class _Predicted(NamedTuple):
    for_ranking: Blocks[Block]
    curves: Blocks[Block]
    screen: AnomalyScorer
    counted: Sketch | None  # where the ranking needs the sketch first
    kinds: Kinds | None


def rank_fitted(engine: Engine, part: Part, fitted: Fitted, settings: Settings) -> Result:
    """The second half of the method: from the fits to curves, depths and a model."""
    as_grouped = part.tally
    progress = part.progress
    fpca = fitted.fpca
    total = part.tally.subjects
    subjects, tally = repeats.parted(part.subjects, part.tally, fpca)
    subjects = labels.coded(subjects, tally.labels)
    part = part._replace(subjects=subjects, tally=tally)
    with progress.stage("alpha"):
        sample = predict.predict_sample(subjects, fpca, total, fitted.present, fitted.mixture)
        alpha, rho = choose_alpha(sample, fpca, settings, _on_sample(engine, total))
    with progress.stage("screen"):
        settled = _settle(engine, sample, fitted, alpha, total, settings)
        settled = settled._replace(calibrator=_calibrator(engine, settled.screen, fitted, progress))
        progress.warn(*fit_warnings.of_check(settled.check, settings))
        progress.warn(*fit_warnings.of_curves(sample, fpca, tally, settings))
        if settings.kinds is None:
            progress.warn(*fit_warnings.of_kinds(sample, fpca))
        progress.warn(*fit_warnings.of_repeats(as_grouped, fpca, settled.screen))
    with progress.stage("predict"):
        predicted, curves, screen, counted, ranked_kinds = _predict(
            part, fitted, settled, sample, settings
        )
    with progress.stage("rank"):
        ranker = settled.ranker
        scored, accuracy, orders = _depths(
            engine, ranker, predicted, counted, settings, for_model=True
        )
        overview_of = partial(summary.overview, fpca=fpca, total=total, trim=settings.trim)
        ranked, depths, whole, counted_in_ranking = order_by_depth(
            scored, total, engine.parallelism, overview_of
        )
        counted = counted or counted_in_ranking
        q_values = whole.p_values.q_values()
        assert counted is not None
    with progress.stage("summary"):
        model = CurveModel(
            fpca=fpca,
            alpha=alpha,
            ties=settings.ties,
            time_kind=str(tally.time_kind),
            curves=counted,
            depths=depths,
            fences=ranker.fences,
            draws=fitted.draws,
            screen=screen,
            extremal=orders,
            kinds=ranked_kinds,
        )
        if fitted.present is not None:
            model = replace(
                model, present_shape=_among_present(subjects, model, fitted.everyone.pilot)
            )
        overview = summary.summarise(
            whole, subjects, model, fitted.support, settings.trim, q_values, fitted.present
        )
    overview["never_negative"] = bool(tally.value_range[0] >= 0)
    if fitted.present is not None:
        overview["present"] = fitted.present.tolist()
    facts = record.of_input("run", tally, part.source, fpca.design.grid) | fitted.facts
    facts["fit"]["check"] = settled.check and settled.check._asdict()
    facts |= record.of_ranking(alpha, accuracy, whole.flags)
    facts |= {"rho": rho, "discoveries": q_values.discoveries}
    parts = tables.of_subjects(ranked, curves, subjects, model, tally, settings, q_values=q_values)
    if settings.all_covariates:
        with progress.stage("effects"):
            inferred = effects.estimated(replace(fitted.everyone, subjects=subjects), fpca.own)
        facts["contrasts"], overview["effects"] = inferred.first, inferred.drawn
        parts |= tables.small(engine, inferred.tables)
    if fitted.kinds is not None:
        means = kinds.curves_of(fitted.kinds, fpca)
        overview["kinds"] = kinds.drawn(means)
        table = kinds.table_of(means, fitted.kinds.mixture.shares, fpca.design.grid)
        parts |= tables.small(engine, {"kinds": table})
    if settings.since is not None:
        parts["alerts"] = alerts.added(engine, part, model, settings, facts, overview)
    if tally.labels is not None:
        with progress.stage("compare"):
            heading = str(settings.label_col)
            compared = labels.compare(
                engine, subjects, sample, fpca, fitted.everyone, tally.labels, heading
            )
            progress.warn(*compared.warnings)
        model = replace(model, labels=compared.labels, classifier=compared.classifier)
        facts["comparison"], overview["labels"] = compared.facts, compared.curves
        parts |= tables.small(engine, compared.tables)
    return Result(engine, settings, progress, facts, computed(engine, parts), model, overview)


def _calibrator(
    engine: Engine, screen: AnomalyScorer, fitted: Fitted, progress: Progress
) -> Calibrator | None:
    """What calibrates the p-values on the whole table; none where the pilot's calibration
    stands."""
    if fitted.prior is None:
        return None
    calibrator, learned = Calibrator.of(
        engine, fitted.everyone, screen, fitted.fpca.own, fitted.prior
    )
    if learned is not None:
        facts = fitted.facts["fit"]
        progress.warn(*learn.warnings_of(learned.converged or not facts["converged"]))
        facts["passes"] += learned.passes
        facts["converged"] &= learned.converged
    return calibrator


def _predict(
    part: Part, fitted: Fitted, settled: _Settled, sample: Block, settings: Settings
) -> _Predicted:
    """One pass, which also makes the sums that the sketch and the calibration need."""
    fpca = fitted.fpca
    ranker, screen, _, calibrator = settled
    needs_sketch = (
        not band_depths.is_exact(part.tally.subjects, settings) or ranker.scorer.has_profiles
    )
    judge = None if calibrator else screen
    draws = fitted.draws
    ties = settings.ties
    band_kind = settings.band_kind
    mixture = fitted.mixture
    layers_of = ranker.layers_of
    of_kinds = None if mixture is None else KindSketcher.of(sample, len(mixture), layers_of)

    def with_sums(observed: Observed) -> Iterator[Block | Partial]:
        seen = fpca.read(observed.data)
        block = predict.predict_block(observed, fpca, judge, draws, ties, seen, band_kind, mixture)
        sums = NamedSums(sketch=ranker.count(block)) if needs_sketch else NamedSums()
        if of_kinds is not None:
            sums["kinds"] = of_kinds.count(block)
        if calibrator is not None:
            block, more = calibrator.counted(block, seen)
            sums += more
        yield from (block, Partial(sums))

    curves, sums = part.subjects.flat_map(with_sums).keep()
    counted = ranker.sketch_of(sums["sketch"]) if needs_sketch else None
    judged = curves
    ranked_kinds = None
    if calibrator is not None:
        screen = calibrator.calibrated(sums)
        limits = calibrator.reference.design.thresholds
        judged = judged.map(partial(calibrate.with_findings, scorer=screen, limits=limits))
    if mixture is not None and of_kinds is not None:
        ranked_kinds = Kinds(mixture, of_kinds.sketches(sums["kinds"], sample))
        judged = judged.map(
            partial(with_kind_depth, kinds=ranked_kinds, layers_of=layers_of, ties=ties)
        )
    return _Predicted(judged, curves, screen, counted, ranked_kinds)


def _among_present(subjects: Blocks[Observed], model: CurveModel, pilot: Observations) -> Array:
    """The shape of the centiles in each stretch of time."""
    reference = SingleFit(model.centiles.design, model.centiles.fit)
    wait = survivors.usual_wait(pilot)
    counts = subjects.map(lambda block: survivors.counts_of(reference.read(block.data), wait))
    return survivors.shapes_of(counts.sum(), reference.design.family.is_continuous)


def rank_dense(task: Task) -> Result:
    """Curves on a common grid in; their MBD out."""
    engine, source, settings, progress = task.engine, task.source, task.settings, task.progress
    if settings.limits == "censor":
        raise InputError("`depth` has no model for --limits censor: give --limits bound, or `run`")
    settings = replace(settings, intervals=False)
    with progress.stage("group"):
        curves, tally, grid, sample = dense.read_curves(source, settings)
        total = tally.subjects
        present = dense.present(curves, tally, settings)
        progress.warn(*dense.gap_warnings(tally, settings))
        progress.warn(*tally.warnings, *band_depths.size_warnings(total, settings))

    with progress.stage("rank"):
        layers = Given()(dense.with_thin(sample, curves, present, total))
        scorer = DepthScorer(total, grid_weights(grid), settings.ties, settings.depths or ())
        scorer = scorer.among(present, layers)
        fences = band_depths.fences_of(layers, scorer, settings, _threads(engine))
        cuts = sketch.choose_cuts(layers, stand_ins=scorer.stand_ins)
        ranker = band_depths.Ranker(Given(), 1, scorer, cuts, fences)
        counted = None
        if not band_depths.is_exact(total, settings):
            counted = ranker.sketch_of(curves.map(ranker.count).sum())
        scored, accuracy, _ = _depths(engine, ranker, curves, counted, settings, for_model=False)
        ranked, _, flagged, _ = order_by_depth(scored, total, engine.parallelism, flags.count)

    facts = record.of_input("depth", tally, source, grid) | record.of_ranking(
        None, accuracy, flagged
    )
    parts: tables.Parts = {
        "depth": (
            ranked,
            tables.Table(tally.output_id_type, tables.depth_columns(settings, scored=False)),
        )
    }
    return Result(engine, settings, progress, facts, computed(engine, parts))


def unranked(task: Task, part: Part) -> Result:
    """Where there is no model, every subject keeps its rows, with nulls."""
    engine = task.engine
    settings = task.settings.for_one_measure
    scored = task.verb.scores
    subjects, tally = part.subjects, part.tally
    nulls = labels.coded(subjects, tally.labels).map(tables.unranked)
    parts = tables.of_subjects(nulls, nulls, subjects, None, tally, settings, scored)
    parts = parts if scored or task.verb.fits else {"depth": parts["depth"]}
    if settings.all_covariates and task.verb.fits:
        parts |= tables.small(engine, effects.NO_TABLES)
    if settings.kinds is not None and task.verb.fits:
        parts |= tables.small(engine, {"kinds": kinds.SCHEMA.empty_table()})
    if settings.since is not None:
        parts["alerts"] = alerts.unjudged(subjects, tally)
    if tally.labels is not None:
        heading = str(settings.label_col)
        values = tally.labels.values
        parts |= tables.small(engine, labels.tables_of(values, heading, np.empty(0), {}, []))
    facts = record.of_input(task.verb.name, tally, part.source, np.empty(0))
    facts["n_subjects"] += scored * tally.empty_subjects
    return Result(engine, settings, Progress(), facts, computed(engine, parts))


def _settle(
    engine: Engine,
    sample: Block,
    fitted: Fitted,
    alpha: float | None,
    total: int,
    settings: Settings,
) -> _Settled:
    """Finds from samples, side by side: the fences, the screen, the check and the sketch's cuts."""
    fpca = fitted.fpca
    pilot = fitted.everyone.pilot
    layers_of = Predicted(fitted.fpca, alpha, settings.has_spans)
    weights = np.ones(len(fpca.design.grid))
    scorer = DepthScorer(total, weights, settings.ties, settings.depths or ())
    if fitted.present is not None:
        scorer = scorer.among(fitted.present, layers_of(sample))

    def fences() -> Fences:
        plain = band_depths.fences_of(layers_of(sample), scorer, settings)
        return flags.allow_for_visits(plain, pilot, fpca, settings)

    def cuts() -> Array:
        return sketch.choose_cuts(layers_of(sample), stand_ins=scorer.stand_ins)

    # Tasks are dealt in turn, so on two cores the first and the third share one.
    tasks = fitted.screening, cuts, fences, fitted.checking
    screen, chosen_cuts, chosen_fences, check = _on_sample(engine, total)(
        lambda task: task(), tasks
    )
    layers = 1 if alpha is None else 3
    ranker = band_depths.Ranker(layers_of, layers, scorer, chosen_cuts, chosen_fences)
    return _Settled(ranker, screen, check)


def _on_sample(engine: Engine, total: int) -> Map:
    """Tasks, unless the work is less than it takes to start them."""
    return engine.each if total > _FEWEST_FOR_TASKS else _threads(engine)


def _depths(
    engine: Engine,
    ranker: band_depths.Ranker,
    blocks: Blocks[Block],
    counted: Sketch | None,
    settings: Settings,
    for_model: bool,
) -> tuple[Blocks[Any], dict[str, Any], dict[str, Order]]:
    """The blocks with their depths and flags, how far those depths can be from exact, and what
    extremal depths were read from. A model's sketch, unless `counted` already, is among them."""
    scorer = ranker.scorer
    accuracy = {"method": "exact", "error_bound": 0.0}
    doubt = 0
    if counted is None or band_depths.is_exact(scorer.size, settings):
        scored = ranker.exact(blocks, engine, for_model and counted is None)
    else:
        scored = ranker.sketched(blocks, counted)
        doubt = counted.doubt
        accuracy = {"method": "sketch", "error_bound": SketchScorer(counted, scorer).error_bound()}
    if not scorer.has_profiles:
        return scored, accuracy, {}
    scored, orders = extremal.ordered(scored, scorer.size)
    is_whole = length_for(scorer.size) >= len(scorer.weights)
    bound = max(order.error_bound(is_whole, doubt) for order in orders.values())
    return scored, accuracy | {"extremal_error_bound": bound}, orders


def _threads(engine: Engine) -> Map:
    """A threaded `map` for the little work on a sample that the driver does itself."""
    return partial(parallel_map, workers=min(engine.parallelism, cores(), 8))
