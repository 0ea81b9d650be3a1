"""What a pipeline returns, and how it becomes an output folder."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import pyarrow as pa

from .core.model import Model
from .engine import Blocks, Engine, Frame
from .errors import InputError
from .io import folder, model_store
from .io.files import Files
from .settings import Settings
from .version import VERSION

log = logging.getLogger("sparsedepth_spark")


@dataclass
class Progress:
    """Logs each stage and warning, and keeps them for `run.json`."""

    timings: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if not self.quiet:
            log.info("%s ...", name)
        start = time.perf_counter()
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
    tables: Blocks[pa.Table]
    schema: pa.Schema

    def frame(self) -> Frame:
        return self.engine.frame(self.tables, self.schema)

    def write(self, path: str) -> None:
        self.engine.save(self.tables, self.schema, path)


@dataclass(frozen=True)
class Stored:
    """A table of a result that was loaded."""

    engine: Engine
    path: str

    def frame(self) -> Frame:
        return self.engine.open(self.path)

    def write(self, path: str) -> None:
        self.engine.write(self.frame(), path)


@dataclass(frozen=True)
class Result:
    engine: Engine
    settings: Settings
    progress: Progress
    facts: dict[str, Any]
    depth: Computed | Stored
    curves: Computed | Stored | None = None
    model: Model | None = None
    summary: dict[str, Any] | None = None

    @property
    def record(self) -> dict[str, Any]:
        """The content of `run.json`."""
        return {
            "version": VERSION,
            **self.facts,
            "warnings": self.progress.warnings,
            "timings": self.progress.timings,
            "settings": asdict(self.settings) | {"engine": self.engine.name},
        }

    def write(self, staged: Files) -> None:
        for name, table in (("depth", self.depth), ("curves", self.curves)):
            if table is not None and not (name == "curves" and self.settings.no_curves):
                with self.progress.stage(f"write {name}"):
                    table.write(str(staged / name))
                if not (staged / name).names():
                    raise InputError(
                        f"Spark wrote {staged / name}, but this program cannot see it there: "
                        "the output must be on storage that both reach"
                    )
        if self.model is not None:
            model_store.save(self.model, self.settings, staged / "model")
        if self.summary is not None:
            (staged / "summary.json").write(folder.versioned(self.summary))
        (staged / folder.RECORD).write(folder.versioned(self.record))

    def write_tables(self, output: Files) -> None:
        """Copy the published folders into the catalog tables that the settings name."""
        for part, name in tables_of(self.settings).items():
            self.engine.write_table(self.engine.open(str(output / part)), name)


def tables_of(settings: Settings) -> dict[str, str]:
    named = {"depth": settings.depth_table, "curves": settings.curves_table}
    return {part: name for part, name in named.items() if name is not None}
