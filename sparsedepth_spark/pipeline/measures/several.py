"""A table of several measures: each is fitted and ranked as if alone, and they meet in between."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Source
from ...errors import InputError, Unfittable
from ...io.columns.layout import Layout
from ...stored.curve_model import JointModel, by_name
from .. import ranking, scoring
from ..block import Block
from ..fitting import Fitted
from ..ingest.cleaning import Ingester
from ..ingest.tally import Tally
from ..outputs import forecast, summary
from ..outputs.totals import AnomalyTotals
from ..rank.order import order_by_depth
from ..result import Computed, Progress, Result
from ..task import Part, Task
from . import outcome
from .joining import joined
from .linking import EVERYONE, Linker, couple
from .splitting import Splitter, grouped, named

T = TypeVar("T")


class SeveralMeasures:
    def __init__(self, task: Task, for_forecast: bool = False) -> None:
        """For a forecast, a subject that lacks a measure is among its part too."""
        source = task.source
        model = task.model
        plain = task.settings.for_one_measure
        if not (source.rows or for_forecast):
            raise InputError("the input has no rows")
        models = by_name(model)

        def ingester_of(name: str, layout: Layout) -> Ingester:
            settings = replace(plain, domain=None) if models else plain
            return scoring.ingester_for(models.get(name), layout, settings)

        splitter = Splitter(source.layout, task.settings, ingester_of, model and model.names)
        self.task = task
        self.models = models
        self.for_forecast = for_forecast
        self.blocks, self.census = grouped(source, splitter)
        self.dropped = outcome.dropped(self.census)
        self.refusals: dict[str, str] = {}  # why a measure has no result
        self.parts = {name: self._part(name) for name in self.census.measures}
        self.linked: Blocks[Any] | None = None
        if task.verb.scores:
            unknown = self.census.measures.keys() - models.keys()
            self.refusals |= dict.fromkeys(unknown, "no model was fitted for this measure")
            self.coupling = model and model.coupling
            self.pooling = model and model.pooling
            self._link({name: model.fpca for name, model in models.items()})

    def _part(self, name: str) -> Part:
        measure = self.census.measures[name]
        progress = Progress(quiet=True, labelling=self.task.progress.labelling)
        progress.warn(*measure.tally.warnings)
        subjects = self.blocks.flat_map(lambda several: several.get(name, ()))
        return Part(
            name, replace(self.task.source, rows=measure.rows), subjects, measure.tally, progress
        )

    def _link(self, fpcas: dict[str, Any]) -> None:
        linker = Linker(fpcas, self.coupling, self.for_forecast)
        self.linked, total = self.blocks.flat_map(linker).keep()
        self.names = list(fpcas)
        self.total = int(total or 0)

    def _ready(self) -> Iterator[Part]:
        if self.linked is None:
            yield from self.parts.values()
            return
        for place, name in enumerate(self.names):
            subjects = self.linked.under(place)
            part = self.parts.get(name)
            if self.for_forecast:
                part = part or Part(name, self.task.source, subjects, Tally(pa.null()), Progress())
                part = part._replace(tally=replace(part.tally, empty_subjects=self.census.subjects))
            if part and (self.for_forecast or part.tally.subjects + part.tally.empty_subjects):
                yield scoring.suited(
                    part._replace(subjects=subjects, model=self.models.get(name)),
                    self.task.settings,
                )

    def each(self, stage: str, work: Callable[[Part], T]) -> dict[str, T]:
        """Does the work for each measure that is still in. One that cannot be fitted drops out."""
        results = {}
        for part in self._ready():
            with self.task.progress.stage(f"{stage} {part.name}"):
                try:
                    results[part.name] = work(part)
                except Unfittable as error:
                    self.refusals[part.name] = f"not fitted: {error}"
        return results

    def couple(self, fitted: dict[str, Fitted]) -> None:
        """From here on, each measure's subjects have what they borrow from the others."""
        fpcas = {name: fit.fpca for name, fit in fitted.items()}
        self.coupling = None
        with self.task.progress.stage("couple"):
            if fitted:
                engine = self.task.engine
                size = self.census.subjects
                self.coupling, self.pooling = couple(engine, self.blocks, fpcas, size)
            self._link(fpcas)

    def joined(self, results: dict[str, Result]) -> Result:
        """If no measure could be fitted, the result has no model, and its `status` says why."""
        task = self.task
        model = self.task.model
        if not (self.names and self.total):
            return self._result(results)
        assert self.linked is not None
        models: Any = model.models if model else tuple(result.model for result in results.values())
        suffixes = ("", "_u")[: 1 + any(curve_model.alpha is not None for curve_model in models)]
        averaged = [
            name + end for name in ("mbd", *(task.settings.depths or ())) for end in suffixes
        ]
        each: Any = {
            self.names.index(name): result.tables["depth"] for name, result in results.items()
        }
        blocks = {at: table.blocks for at, table in each.items()}
        surprising = models[0].fences.thresholds.surprising
        scored = joined(
            self.linked.under(EVERYONE), blocks, averaged, self.pooling, self.total, surprising
        )
        count = partial(AnomalyTotals.of, total=self.total)
        with task.progress.stage("score" if model else "rank"):
            if model:
                ranked, totals = scored.map(partial(scoring.placed, depths=model.depths)).keep_with(
                    count
                )
                return self._result(results, model, ranked, totals)
            ranked, depths, totals, _ = order_by_depth(
                scored, self.total, task.engine.parallelism, count
            )
            names = pa.concat_arrays([self.census.measures[name].value for name in self.names])
            model = JointModel(names, models, self.coupling, self.pooling, depths)
            return replace(self._result(results, model, ranked, totals), model=model)

    def _result(
        self,
        results: dict[str, Result],
        model: JointModel | None = None,
        ranked: Blocks[Block] | None = None,
        totals: AnomalyTotals | None = None,
    ) -> Result:
        assert self.linked is not None
        for name in self.parts.keys() - results.keys():
            self.refusals.setdefault(name, "it has no usable observation")
        each = {
            n: results.get(n) or ranking.unranked(self.task, part) for n, part in self.parts.items()
        }
        shown: dict[str, list[Any]] = {"to_look_at": []}
        if totals is not None:
            surprising = summary.with_q(totals.surprising[0], totals.p_values.q_values())
            shown["most_surprising"] = summary.named(surprising, self.names)
            noted = summary.with_reason(surprising)
            drawn = {
                name: summary.drawings(noted.keys, self.linked.under(place), curve_model)
                for place, (name, curve_model) in enumerate(by_name(model).items())
                if name in results
            }
            for index, key in enumerate(noted.keys.tolist()):
                said = summary.said_of(noted, index)
                measures = {
                    name: drawings[key] for name, drawings in drawn.items() if key in drawings
                }
                shown["to_look_at"].append(
                    said | {"measure": self.names[said["measure"]], "measures": measures}
                )
        others = self.linked.under(EVERYONE).flat_map(_unranked)
        rows = others if ranked is None else ranked.union(others)
        return outcome.Outcome(self.census, each, self.refusals, model, totals).result(
            self.task, rows, shown
        )

    def transformed(self) -> Computed:
        """The depths of `score`, less the q-values. The engine keeps blocks until it is closed."""
        engine = self.task.engine
        plain = self.task.settings.for_one_measure
        scored = self.each("score", lambda part: scoring.score_part(engine, part, plain))
        depth: Any = self.joined(scored).tables["depth"]
        names = tuple(name for name in depth.table.names if name not in ("q_value", "when"))
        return replace(depth, table=replace(depth.table, names=names))

    def wanted(self, at: Source, name: str | None) -> Source:
        """The rows of `at` that name this measure, or with None any that was not fitted."""
        layout = at.layout
        order = self.names
        known = self.task.model and self.task.model.names

        def of_table(table: pa.Table) -> list[pa.Table]:
            places, _, names = named(table, layout, known)
            is_own = np.array([(n if n in order else None) == name for n in (*names, None)])
            return [rows] if len(rows := table.filter(pa.array(is_own[places]))) else []

        return replace(at, ungrouped=lambda: at.ungrouped().flat_map(of_table))

    def unanswered(self, at: Source) -> list[Blocks[pa.Table]]:
        return [self.wanted(at, None).ungrouped().map(forecast.unanswered)]


def _unranked(everyone: Block) -> list[Block]:
    others = everyone.having("n_obs").take(np.flatnonzero(everyone["fitted"] == 0))
    return [others] if len(others) else []
