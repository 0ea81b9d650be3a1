"""What a pipeline returns, and how it becomes an output folder."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pyarrow as pa

from ..engines.base import Blocks, Engine, Frame
from ..engines.memory import MemoryEngine
from ..errors import InputError
from ..io import folder
from ..io.columns import ids
from ..io.files import Files
from ..settings import Settings
from ..stored import store
from ..stored.curve_model import CurveModel, JointModel
from ..stored.fitted import FittedModel
from ..version import VERSION
from .outputs.tables import Parts, Ready, Renderer, Table
from .record import RunRecord

MODELS = f"model/{store.GROUPS}"  # the table of the groups' models
VALUES = f"model/{store.VALUES}"
# The tables that do not grow with the number of subjects.
_BOUNDED = (
    MODELS,
    VALUES,
    "groups",
    "summaries",
    "comparison",
    "differences",
    "effects",
    "contrasts",
    "kinds",
)
log = logging.getLogger("sparsedepth_spark")


@dataclass
class Progress:
    """Logs each stage and warning, and keeps them for `run.json`."""

    timings: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False
    labelling: Callable[[str], AbstractContextManager[Any]] = nullcontext  # names a stage's jobs

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if not self.quiet:
            log.info("%s ...", name)
        start = time.perf_counter()
        with self.labelling(name):
            yield
        self.timings[name] = round(time.perf_counter() - start, 3)

    def warn(self, *messages: str) -> None:
        for message in messages:
            if not self.quiet:
                log.warning("warning: %s", message)
            self.warnings.append(message)


@dataclass(frozen=True)
class Computed:
    """A table of a result, still in blocks."""

    engine: Engine
    blocks: Blocks[Any]
    table: Renderer

    def arrow(self) -> Blocks[pa.Table]:
        return self.blocks.map(self.table)

    def frame(self) -> Frame:
        return self.engine.frame(self.arrow(), self.table.schema)

    def write(self, path: str) -> None:
        self.engine.save(self.arrow(), self.table.schema, path)

    def rows(self, subjects: pa.Array, seed: int) -> pa.Table:
        """The rows of a few subjects, on the driver. Curves come with their bands."""
        keys = ids.keys(subjects, seed)
        table = self.table
        if isinstance(table, Table) and "estimate" in table.names:
            table = replace(table, names=("estimate", "sd", "lower", "upper"))

        def chosen(block: Any) -> list[pa.Table]:
            places = np.flatnonzero(np.isin(block.keys, keys))
            return [table(block.take(places))] if len(places) else []

        return pa.concat_tables(
            [table.schema.empty_table(), *self.blocks.flat_map(chosen).collect()]
        )


def computed(engine: Engine, parts: Parts) -> dict[str, Computed | Stored]:
    return {name: Computed(engine, *part) for name, part in parts.items()}


@dataclass(frozen=True)
class Stored:
    """A table of a result that the engine has already, as a folder that was loaded."""

    engine: Engine
    frame: Callable[[], Frame]

    @staticmethod
    def at(engine: Engine, place: Files) -> Stored:
        return Stored(engine, partial(engine.open, str(place)))

    def arrow(self) -> Blocks[pa.Table]:
        return self.engine.scan(self.frame())

    def write(self, path: str) -> None:
        self.engine.write(self.frame(), path)

    def rows(self, subjects: pa.Array, seed: int) -> pa.Table:
        return self.engine.select(self.frame(), subjects)


def moved(table: Computed | Stored, engine: Engine) -> Computed | Stored:
    """The table, for data that comes on another engine than the model did. One of them is the
    driver."""
    if table.engine.name == engine.name:
        return table
    parts = table.arrow().collect()
    return Computed(engine, engine.spread(parts), Ready(parts[0].schema))


@dataclass(frozen=True)
class Result:
    engine: Engine
    settings: Settings
    progress: Progress
    facts: dict[str, Any]
    tables: dict[str, Computed | Stored]  # by the name of the folder
    model: CurveModel | JointModel | None = None
    summary: dict[str, Any] | None = None
    detached: bool = False  # its subjects' tables were left on Spark

    def portable(self) -> Result:
        """The result with no engine behind it, so that it can be pickled."""
        detached = self.detached or self.engine.name == "spark"
        engine = MemoryEngine()
        tables: dict[str, Computed | Stored] = {}
        for name, table in self.tables.items():
            if not detached or name in _BOUNDED:
                parts = table.arrow().collect()
                tables[name] = Stored(engine, partial(pa.concat_tables, parts))
        progress = Progress(self.progress.timings, self.progress.warnings)
        return replace(self, engine=engine, progress=progress, tables=tables, detached=detached)

    def fitted_model(self) -> FittedModel:
        """With `by`, this brings the groups' models to the driver."""
        groups = {}
        if by := self.settings.by:
            named = self.tables.get(VALUES) or self.tables["groups"]
            groups[store.GROUPS] = pa.concat_tables(self.tables[MODELS].arrow().collect())
            groups[store.VALUES] = pa.concat_tables(named.arrow().collect()).select(range(len(by)))
        return FittedModel(store.reading_of(self.settings), self.model, groups)

    @staticmethod
    def of(fitted: FittedModel) -> Result:
        """A result with no facts and no subjects."""
        engine = MemoryEngine()
        tables: Any = {
            f"model/{n}": Stored(engine, partial(pa.concat_tables, [t]))
            for n, t in fitted.groups.items()
        }
        return Result(engine, Settings.of(fitted.settings), Progress(), {}, tables, fitted.whole)

    def lacking(self, table: str) -> InputError:
        if not self.facts:
            return InputError("this is a model alone, which can transform and predict")
        if self.detached:
            return InputError(
                "this model's tables stayed behind on Spark when it was pickled. It can transform, "
                "predict and report; to keep the tables, use save() before pickling, and load()"
            )
        return InputError(f"this result was saved without {table}")

    @property
    def record(self) -> RunRecord:
        """The content of `run.json`."""
        record = {
            "version": VERSION,
            **self.facts,
            "warnings": self.progress.warnings,
            "timings": self.progress.timings,
            "settings": asdict(self.settings) | {"engine": self.engine.name},
        }
        return cast(RunRecord, record)

    def write(self, staged: Files) -> None:
        for part, name in tables_of(self.settings).items():
            if self.settings.batch is not None:
                self.engine.check_batch(self.tables[part].frame(), name)
        for name, table in self.tables.items():
            if isinstance(table, Stored) or self.settings.writes(name):
                with self.progress.stage(f"write {name}"):
                    table.write(str(staged / name))
                if not (staged / name).names():
                    raise InputError(
                        f"Spark wrote {staged / name}, but this program cannot see it there: "
                        "the output must be on storage that both reach"
                    )
        if self.model is not None or MODELS in self.tables:
            store.save(self.model, self.settings, staged / "model")
        if self.summary is not None:
            (staged / "summary.json").write(folder.versioned(self.summary))
        (staged / folder.RECORD).write(folder.versioned(self.record))

    def write_tables_now(self) -> None:
        """The catalog tables that the settings name, where there is no output folder."""
        settings = self.settings
        named = tables_of(self.settings)
        for part, name in named.items():
            self.engine.check_table(name, settings.overwrite, settings.batch is not None)
            if settings.batch is not None:
                self.engine.check_batch(self.tables[part].frame(), name)
        for part, name in named.items():
            self.engine.write_table(self.tables[part].frame(), name, settings.batch)

    def write_tables(self, output: Files) -> None:
        """Copy the published folders into the catalog tables that the settings name."""
        self.engine.changed(str(output))
        named = tables_of(self.settings)
        for done, (part, name) in enumerate(named.items()):
            try:
                with Progress(labelling=self.progress.labelling).stage(f"write table {name}"):
                    frame = self.engine.open(str(output / part))
                    self.engine.write_table(frame, name, self.settings.batch)
            except Exception as error:
                names = list(map(repr, named.values()))
                state = (
                    f"{' and '.join(['the output folder', *names[:done]])} hold{'s' * (not done)} "
                    f"this run, but {' and '.join(names[done:])} "
                    f"{'do' if names[done + 1 :] else 'does'} not; run the job again"
                )
                if isinstance(error, InputError):
                    raise InputError(f"{state}, once this is mended: {error}") from None
                raise RuntimeError(state) from error


def tables_of(settings: Settings) -> dict[str, str]:
    named = {
        "depth": settings.depth_table,
        "curves": settings.curves_table,
        "alerts": settings.alerts_table,
    }
    return {part: name for part, name in named.items() if name is not None}
