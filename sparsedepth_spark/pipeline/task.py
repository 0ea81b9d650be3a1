"""What a verb is given: its input, and then each measure's part of that."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..engines.base import Blocks, Engine, Source
from ..settings import Settings
from ..stats.predict.model import Limits
from .block import Observed
from .ingest.tally import Tally
from .result import Computed, Progress, Result

ANSWER = "answer"  # the one table of `transform` and of `predict`


class Verb(NamedTuple):
    name: str
    compute: Callable[[Task], Result]
    unranked: Callable[[Task], Result]  # for a group with no model: its rows, with nulls
    fits: bool = False  # it gives a model
    scores: bool = False  # it needs one
    of_each_group: tuple[str, ...] = ()  # keys of `run.json` that are null with `by`


@dataclass(frozen=True)
class Task:
    verb: Verb
    engine: Engine
    sources: Sequence[Source]  # the observations, and then the wanted times or earlier alerts
    settings: Settings
    progress: Progress = field(default_factory=Progress)
    model: Any = None  # of a measure, of several, or the table of the groups' models
    limits: Limits = Limits("pointwise")  # noqa: RUF009  (of `predict`)

    @property
    def source(self) -> Source:
        return self.sources[0]

    def answer(self, table: Computed, dropped: Mapping[str, int], subjects: int = 0) -> Result:
        facts = {"n_subjects": subjects, "rows_dropped": dropped, "time_kind": None, "grid": []}
        return Result(self.engine, self.settings, self.progress, facts, {ANSWER: table})


class Part(NamedTuple):
    """One measure's."""

    name: str
    source: Source
    subjects: Blocks[Observed]
    tally: Tally
    progress: Progress
    model: Any = None
    previous: Sequence[Source] | None = None  # earlier alerts, if the job remembers
