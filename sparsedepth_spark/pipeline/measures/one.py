"""A table of one measure, which has nothing to borrow from and nothing to be joined with."""

from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import pyarrow as pa

from ...engines.base import Blocks, Source
from ...errors import Unfittable
from .. import scoring
from ..ingest import adjustment
from ..ingest.cleaning import ingest
from ..ingest.tally import Tally
from ..outputs import tables
from ..result import Computed, Result
from ..task import Part, Task

T = TypeVar("T")


class OneMeasure:
    """`SeveralMeasures` says what each method is for."""

    def __init__(self, task: Task, keep: bool = True, for_forecast: bool = False) -> None:
        source = task.source
        model = task.model
        self.task = task
        if task.verb.scores and model is None:
            raise Unfittable("no model was fitted for this group")
        subjects = task.engine.spread(list[Any]())
        tally = Tally(pa.null())
        if source.rows or not for_forecast:
            subjects, tally = ingest(
                source, scoring.ingester_for(model, source.layout, task.settings), keep
            )
            task.progress.warn(*tally.warnings)
            if model is not None and not tally.subjects + tally.empty_subjects:
                raise Unfittable("no row of the input has an id")
        self.dropped: Counter[str] = tally.dropped
        self.part = scoring.suited(
            Part("", source, subjects, tally, task.progress, model), task.settings
        )

    def each(self, stage: str, work: Callable[[Part], T]) -> dict[str, T]:
        return {self.part.name: work(self.part)}

    def couple(self, fitted: Any) -> None:
        pass

    def joined(self, results: dict[str, Result]) -> Result:
        return results[self.part.name]

    def transformed(self) -> Computed:
        """The table of `transform`, with the curves. Nothing stays cached."""
        settings = self.task.settings
        model = self.task.model
        tally = self.part.tally
        oddities = adjustment.described(self.part.subjects, tally, model.fpca.design, settings)[1]
        self.task.progress.warn(*map(str, oddities))
        names = tables.scored_columns(settings)
        words = tables.label_words(settings, tally, model)
        fpca = None if settings.no_curves else model.fpca
        table = tables.Table(tally.output_id_type, names, fpca, None, words)
        scored = self.part.subjects.flat_map(scoring.BlockScorer(model, settings))
        return Computed(self.task.engine, scored, table)

    def wanted(self, at: Source, name: str) -> Source:
        return at

    def unanswered(self, at: Source) -> list[Blocks[pa.Table]]:
        return []
