"""What the verbs share: the grouped input, each measure's result so far, and the whole one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.measures.verdict import Evening
from ..engines.base import Blocks, Engine, Source
from ..errors import InputError
from ..io import ids
from ..io.layout import Layout
from ..method import pipeline, scoring
from ..method.result import Progress, Result
from ..model.curve_model import JointModel, Model
from ..settings import Settings
from ..stages import summary
from ..stages.block import Block, Observed
from ..stages.found import Found
from ..stages.group import Grouper, Tally
from . import outcome
from .joining import joined
from .linking import EVERYONE, Linker
from .splitting import Census, Several, Splitter, grouped


def by_name(model: JointModel | None) -> dict[str, Model]:
    names = () if model is None else ids.as_text(model.names).to_pylist()
    return dict(zip(names, model.models if model else (), strict=True))


@dataclass
class Job:
    engine: Engine
    source: Source
    settings: Settings
    progress: Progress
    blocks: Blocks[Several]
    census: Census
    results: dict[str, Result] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)  # why the other measures have none
    _progress: dict[str, Progress] = field(default_factory=dict)

    @staticmethod
    def of(
        engine: Engine,
        source: Source,
        settings: Settings,
        progress: Progress,
        model: JointModel | None,
        may_be_empty: bool = False,
    ) -> Job:
        if not (source.rows or may_be_empty):
            raise InputError("the input has no rows")
        progress.warn(*source.warnings, *source.layout.warnings)
        models, plain = by_name(model), settings.for_one_measure

        def grouper_of(name: str, layout: Layout) -> Grouper:
            if name in models:
                return scoring.grouper_for(models[name], layout, plain)
            return Grouper(layout, plain, None if models else plain.domain, plain.grid_size)

        with progress.stage("group"):
            splitter = Splitter(source.layout, settings, grouper_of, model and model.names)
            return Job(engine, source, settings, progress, *grouped(source, splitter))

    @property
    def plain(self) -> Settings:
        return self.settings.for_one_measure

    def of_measure(self, name: str) -> Blocks[Observed]:
        return self.blocks.flat_map(lambda several: several.get(name, ()))

    def input_of(self, name: str) -> tuple[Source, Tally]:
        own = self.census.measures[name]
        return replace(self.source, rows=own.rows), own.tally

    def progress_of(self, name: str) -> Progress:
        if name not in self._progress:
            self._progress[name] = Progress(quiet=True, labelling=self.progress.labelling)
            self._progress[name].warn(*self.census.measures[name].tally.warnings)
        return self._progress[name]

    def link(self, linker: Linker) -> tuple[Blocks[Any], int]:
        linked, total = self.blocks.flat_map(linker).keep()
        return linked, int(total or 0)

    def joined(
        self,
        linked: Blocks[Any],
        names: list[str],
        models: tuple[Model, ...],
        evening: Evening,
        total: int,
    ) -> Blocks[Block]:
        suffixes = ("", "_u")[: 1 + any(own.alpha is not None for own in models)]
        averaged = [
            name + end for name in ("mbd", *(self.settings.depths or ())) for end in suffixes
        ]
        ranked: dict[int, Any] = {
            place: self.results[name].tables["depth"]
            for place, name in enumerate(names)
            if name in self.results
        }
        blocks = {place: table.blocks for place, table in ranked.items()}
        return joined(
            linked.under(EVERYONE),
            blocks,
            averaged,
            evening,
            total,
            models[0].fences.thresholds.surprising,
        )

    def result(
        self,
        verb: str,
        linked: Blocks[Any],
        model: JointModel | None = None,
        ranked: Blocks[Block] | None = None,
        found: Found | None = None,
    ) -> Result:
        each = {}
        for name in self.census.measures:
            source, tally = self.input_of(name)
            if name not in self.results:
                self.refusals.setdefault(name, "it has no usable observation")
            each[name] = self.results.get(name) or pipeline.unranked(
                self.engine, verb, source, self.of_measure(name), tally, self.plain
            )
        shown = []
        if model is not None and found is not None:
            noted = summary.with_q(found.surprising[0], found.p_values.q_values())
            models = by_name(model)
            drawn = {
                name: summary.drawings(noted.keys, linked.under(place), own)
                for place, (name, own) in enumerate(models.items())
                if name in self.results
            }
            for index, key in enumerate(noted.keys.tolist()):
                said = summary.said_of(noted, index)
                measures = {name: own[key] for name, own in drawn.items() if key in own}
                shown.append(
                    said | {"measure": list(models)[said["measure"]], "measures": measures}
                )
        others = linked.under(EVERYONE).flat_map(_unranked)
        rows = others if ranked is None else ranked.union(others)
        gathered = outcome.Outcome(self.census, each, self.refusals, model, found)
        return gathered.result(
            self.engine, verb, self.source, rows, shown, self.settings, self.progress
        )


def _unranked(everyone: Block) -> list[Block]:
    others = everyone.having("n_obs").take(np.flatnonzero(everyone["fitted"] == 0))
    return [others] if len(others) else []
