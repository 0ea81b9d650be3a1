"""New subjects against a saved model: no refit, and no shuffle beyond grouping."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

from ..engines.base import Engine, Keyed, Partial
from ..errors import InputError
from ..io.columns.layout import Layout
from ..settings import Settings
from ..stats.depth.presence import listed
from ..stats.depth.sketch import Sketch, SketchScorer
from ..stored.curve_model import CurveModel
from . import record
from .block import CURVES, Block, Observed
from .ingest import adjustment, repeats
from .ingest.cleaning import Ingester
from .outputs import alerts, summary, tables
from .outputs.totals import AnomalyTotals
from .rank import band_depths, extremal, predict
from .rank.layers import Predicted
from .rank.within_kinds import with_kind_depth
from .result import Result, computed
from .task import Part

_DEPTHS, _CURVES = range(2)  # keys of kept blocks


def score_part(engine: Engine, part: Part, settings: Settings) -> Result:
    reporting = _reporting(part)
    subjects, tally = reporting.subjects, reporting.tally
    progress = part.progress
    model = part.model
    with progress.stage("score"):
        total = tally.subjects
        keeps_curves = not settings.no_curves  # or else they are predicted again, if asked for

        def apart(block: Block) -> Iterator[Keyed | Partial]:
            """Each table then loads only its own part."""
            yield Keyed(_DEPTHS, block.without(*CURVES))
            if keeps_curves:
                yield Keyed(_CURVES, block.having("beyond", "span", *CURVES))
            yield Partial(AnomalyTotals.of(block, total))

        kept, totals = subjects.flat_map(BlockScorer(model, settings)).flat_map(apart).keep()
        curves = (
            kept.under(_CURVES)
            if keeps_curves
            else subjects.flat_map(partial(_curves, model=model, settings=settings))
        )
        q_values = totals.p_values.q_values()
        shown = {}
        if totals.surprising:
            surprising = summary.with_q(totals.surprising[0], q_values)
            noted = {"to_look_at": summary.with_reason(surprising)}
            shown = summary.portraits(noted, subjects, model)
            shown["most_surprising"] = summary.named(surprising)
    accuracy = {"method": "sketch", "error_bound": model.lookup(settings.depths).error_bound()}
    facts = {
        **record.of_input("score", tally, part.source, model.fpca.design.grid),
        **record.of_ranking(model.alpha, accuracy, totals.flags),
        "n_subjects": tally.subjects + tally.empty_subjects,
        "n_reference": model.curves.size,
        "discoveries": q_values.discoveries,
        "drift": totals.drift,
    }
    described, oddities = adjustment.described(subjects, tally, model.fpca.design, settings)
    progress.warn(*map(str, oddities))
    facts |= described
    parts = tables.of_subjects(
        kept.under(_DEPTHS), curves, subjects, model, tally, settings, True, q_values
    )
    overview = {
        "boxplot": {"box": listed(model.fpca.typical(model.fences.box.T).T)},
        "never_negative": bool(tally.value_range[0] >= 0),
        **shown,
    }
    if settings.since is not None:
        parts["alerts"] = alerts.added(engine, part, model, settings, facts, overview)
    return Result(engine, settings, progress, facts, computed(engine, parts), None, overview)


def _reporting(part: Part) -> Part:
    """The part without the subjects that were read only to see whether they are silent."""
    tally = part.tally
    is_one_of_several = bool(part.name)  # measures are joined by their subjects, so all must stay
    if is_one_of_several or not 0 < tally.with_new < tally.subjects:
        return part
    subjects = part.subjects.flat_map(alerts.with_new)
    rows = subjects.map(lambda block: len(block.data.times)).sum()
    dropped = tally.dropped + Counter(no_new_visit=tally.observations - rows)
    tally = replace(
        tally, subjects=tally.with_new, empty_subjects=0, observations=rows, dropped=dropped
    )
    return part._replace(subjects=subjects, tally=tally)


def ingester_for(model: CurveModel | None, layout: Layout, settings: Settings) -> Ingester:
    if model is None:
        return Ingester(layout, settings, settings.domain, settings.grid_size)
    grid = model.fpca.design.grid
    return Ingester(layout, settings, (grid[0], grid[-1]), len(grid), keep_empty=True)


def suited(part: Part, settings: Settings) -> Part:
    """Refuse what the part's model cannot take, and part the rows that it shows to disagree."""
    if (model := part.model) is None:
        return part
    tally = part.tally
    if tally.time_kind not in (None, model.time_kind):
        raise InputError(
            f"the model's times are {model.time_kind}s, but the input's are {tally.time_kind}s"
        )
    family = model.fpca.design.family
    if tally.censored and not (family.takes_limits and family.wrong):
        raise InputError(
            "this model cannot take values such as <0.5 as censored: give --limits bound or drop, "
            "or fit it with --limits censor"
        )
    adjustment.check(tally, model.fpca.design, settings)
    subjects, tally = repeats.parted(part.subjects, tally, model.fpca)
    return part._replace(subjects=subjects, tally=tally)


def _seen(observed: Observed) -> tuple[Observed, list[Block]]:
    """The subjects that have an observation, and a block of any others."""
    if (seen := observed.data.counts > 0).all():
        return observed, []
    return observed.take(seen), [tables.unranked(observed.take(~seen))]


def _curves(observed: Observed, model: CurveModel, settings: Settings) -> list[Block]:
    observed, unranked = _seen(observed)
    return (
        [*unranked, predict.with_curves(observed, model.fpca, settings.band_kind)]
        if len(observed.keys)
        else unranked
    )


@dataclass(frozen=True)
class BlockScorer:
    model: CurveModel
    settings: Settings

    def __post_init__(self) -> None:
        if self.settings.intervals and self.model.draws is None:
            raise InputError("--intervals needs a model that was fitted with --intervals")
        if "extremal" in (self.settings.depths or ()) and not self.model.extremal:
            raise InputError(
                "--depths extremal needs a model that was fitted with --depths extremal"
            )

    @cached_property
    def lookup(self) -> SketchScorer:
        return self.model.lookup(self.settings.depths)

    def __call__(self, observed: Observed) -> Iterator[Block]:
        model = self.model
        observed, unranked = _seen(observed)
        yield from unranked
        if len(observed.keys):
            draws = model.draws if self.settings.intervals else None
            block = predict.predict_block(
                observed,
                model.fpca,
                model.screen,
                draws,
                model.ties,
                band_kind=self.settings.band_kind,
                mixture=None if model.kinds is None else model.kinds.mixture,
            )
            layers_of = Predicted(model.fpca, model.alpha)
            if model.kinds is not None:
                block = with_kind_depth(block, model.kinds, layers_of, model.ties)
            scored = band_depths.look_up(block, layers_of, self.lookup, model.fences)
            scored = extremal.looked_up(scored, model.extremal)
            if self.settings.scores:
                scored = scored.plus(scores=model.fpca.scores(observed.data))
            if model.classifier is not None:
                probabilities = model.classifier.probabilities(model.fpca.read(observed.data))
                scored = scored.plus(
                    predicted=probabilities.argmax(axis=1),
                    probability=probabilities.max(axis=1),
                    probabilities=probabilities.T,
                )
            yield placed(scored, model.depths).plus(**block.having(*CURVES).columns)


def placed(block: Block, depths: Sketch) -> Block:
    """Adds each subject's percentile and rank among the subjects of the fit."""
    share, deeper = depths.position(block["depth"])
    return block.plus(percentile=100 * share, rank=deeper + 1)
