"""New subjects against a saved model: no refit, and no shuffle beyond grouping."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from ..core.depths.sketch import Sketch, SketchScorer
from ..engines.base import Blocks, Engine, Keyed, Partial, Source
from ..engines.threads import one_blas_thread
from ..errors import InputError, Unfittable
from ..io.layout import Layout
from ..model.curve_model import Model
from ..settings import Settings
from ..stages import extremal, forecast, predict, rank, repeats, summary, tables
from ..stages.block import Block, Observed
from ..stages.found import Found
from ..stages.group import Grouper, Tally, group
from ..stages.layers import Predicted
from . import record
from .result import Computed, Progress, Result, computed

_DEPTHS, _CURVES = range(2)  # keys of kept blocks


class Answer(NamedTuple):
    table: Computed
    dropped: Mapping[str, int]  # rows of the observations, by the reason


def score(
    engine: Engine, source: Source, settings: Settings, progress: Progress, model: Model
) -> Result:
    progress.warn(*source.warnings, *source.layout.warnings)
    with progress.stage("group"):
        subjects, tally = _group(source, settings, model, keep=True)
        progress.warn(*tally.warnings)
    return score_grouped(engine, source, subjects, tally, model, settings, progress)


def score_grouped(
    engine: Engine,
    source: Source,
    subjects: Blocks[Observed],
    tally: Tally,
    model: Model,
    settings: Settings,
    progress: Progress,
) -> Result:
    with progress.stage("score"), one_blas_thread():
        total = tally.subjects
        again = settings.no_curves or predict.is_cheaper_again(engine, model.method, tally)

        def apart(block: Block) -> Iterator[Keyed | Partial]:
            """Each table then loads only its own part."""
            yield Keyed(_DEPTHS, block.without("coefficients", "band"))
            if not again:
                yield Keyed(_CURVES, block.having("coefficients", "band", "beyond"))
            yield Partial(Found.of(block, total))

        kept, found = subjects.flat_map(_Scorer(model, settings)).flat_map(apart).keep()
        curves = subjects.flat_map(partial(_curves, model=model)) if again else kept.under(_CURVES)
        q_values = found.p_values.q_values()
        noted = summary.with_q(found.surprising[0], q_values) if found.surprising else None
        shown = summary.portraits({"to_look_at": noted}, subjects, model) if noted else {}
    accuracy = {"method": "sketch", "error_bound": model.lookup(settings.depths).error_bound()}
    facts = {
        **record.of_input("score", tally, source, model.method.design.grid),
        **record.of_ranking(model.alpha, accuracy, found.flags),
        "n_subjects": tally.subjects + tally.empty_subjects,
        "n_reference": model.curves.size,
        "discoveries": q_values.discoveries,
        "drift": found.drift,
    }
    parts = tables.of_subjects(
        kept.under(_DEPTHS), curves, subjects, model, tally, settings, True, q_values
    )
    overview = {"boxplot": {"box": model.method.units.restore(model.fences.box).tolist()}, **shown}
    return Result(engine, settings, progress, facts, computed(engine, parts), None, overview)


def transform(engine: Engine, source: Source, settings: Settings, model: Model) -> Answer:
    """Depths and curves in one table. The input is checked now; nothing stays cached."""
    subjects, tally = _group(source, settings, model, keep=engine.name == "memory")
    names = tables.scored_columns(settings)
    words = tables.label_words(settings, tally, model)
    method = None if settings.no_curves else model.method
    table = tables.Table(tally.output_id_type, names, method, None, settings.band_kind, words)
    return Answer(
        Computed(engine, subjects.flat_map(_Scorer(model, settings)), table), tally.dropped
    )


def predict_at(
    engine: Engine, source: Source, at: Source, settings: Settings, model: Model, noise: bool
) -> Answer:
    """The curves of the subjects of `source`, at the ids and times of `at`."""
    subjects, observations, dropped = None, 0, Counter[str]()
    if source.rows:
        plain = replace(settings, intervals=False, depths=None)
        subjects, tally = _group(source, plain, model, keep=engine.name == "memory")
        observations, dropped = tally.observations, tally.dropped
    forecaster = forecast.Forecaster(model, at.layout, settings, noise)
    rows = forecaster.checked(subjects, observations, at)
    return Answer(Computed(engine, rows, tables.Ready(forecast.schema_of(at))), dropped)


def _group(
    source: Source, settings: Settings, model: Model, keep: bool
) -> tuple[Blocks[Observed], Tally]:
    if settings.intervals and model.draws is None:
        raise InputError("--intervals needs a model that was fitted with --intervals")
    if "extremal" in (settings.depths or ()) and not model.extremal:
        raise InputError("--depths extremal needs a model that was fitted with --depths extremal")
    subjects, tally = group(source, grouper_for(model, source.layout, settings), keep)
    if not tally.subjects + tally.empty_subjects:
        raise Unfittable("no row of the input has an id")
    return suited(subjects, tally, model)


def grouper_for(model: Model, layout: Layout, settings: Settings) -> Grouper:
    grid = model.method.design.grid
    return Grouper(layout, settings, (grid[0], grid[-1]), len(grid), keep_empty=True)


def suited(
    subjects: Blocks[Observed], tally: Tally, model: Model
) -> tuple[Blocks[Observed], Tally]:
    """Refuse what the model cannot take, and part the rows that it shows to disagree."""
    if tally.time_kind not in (None, model.time_kind):
        raise InputError(
            f"the model's times are {model.time_kind}s, but the input's are {tally.time_kind}s"
        )
    if tally.censored and not model.method.design.law.takes_limits:
        raise InputError(
            "this model cannot take values such as <0.5 as censored: give --limits bound or drop, "
            "or fit it with --limits censor"
        )
    return repeats.parted(subjects, tally, model.method)


def _seen(observed: Observed) -> tuple[Observed, list[Block]]:
    """The subjects that have an observation, and a block of any others."""
    if (seen := observed.data.counts > 0).all():
        return observed, []
    return observed.take(seen), [tables.unranked(observed.take(~seen))]


def _curves(observed: Observed, model: Model) -> list[Block]:
    observed, unranked = _seen(observed)
    return (
        [*unranked, predict.with_curves(observed, model.method)] if len(observed.keys) else unranked
    )


@dataclass(frozen=True)
class _Scorer:
    model: Model
    settings: Settings

    @cached_property
    def lookup(self) -> SketchScorer:
        return self.model.lookup(self.settings.depths)

    def __call__(self, observed: Observed) -> Iterator[Block]:
        model = self.model
        observed, unranked = _seen(observed)
        yield from unranked
        if len(observed.keys):
            draws = model.draws if self.settings.intervals else None
            block = predict.predict_block(observed, model.method, model.screen, draws, model.ties)
            layers_of = Predicted(model.method, model.alpha)
            scored = rank.look_up(block, layers_of, self.lookup, model.fences)
            scored = extremal.looked_up(scored, model.extremal)
            if self.settings.scores:
                scored = scored.plus(scores=model.method.scores(observed.data))
            if model.classifier is not None:
                chances = model.classifier.probabilities(model.method.read(observed.data))
                scored = scored.plus(
                    predicted=chances.argmax(axis=1), probability=chances.max(axis=1)
                )
            yield placed(scored, model.depths).plus(band=block["band"])


def placed(block: Block, depths: Sketch) -> Block:
    """Among the subjects of the fit."""
    share, deeper = depths.position(block["depth"])
    return block.plus(percentile=100 * share, rank=deeper + 1)
