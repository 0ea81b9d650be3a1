"""`sparsedepth study`: cells of data sets, run as tasks and saved as they finish."""

from __future__ import annotations

import hashlib
import re
import uuid
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engines.base import Engine
from ..errors import InputError
from ..io import folder
from ..io.files import Files
from ..pipeline.block import Block
from ..pipeline.ingest import dense
from ..pipeline.result import log
from ..settings import Settings
from ..stats import Array
from . import outputs
from .cell import Cell
from .generators import CHUNK, Simulation

RECORD, ROWS = "study.json", "rows"
_DATASETS_A_TASK = 10


@dataclass(frozen=True)
class Study:
    output: str
    models: list[int]
    settings: list[int]
    datasets: int
    estimator: list[str]
    bootstrap: int
    subjects: int
    seed: int
    dense_share: str
    overwrite: bool
    keep: list[str]
    reading: Settings  # of the dense file

    @staticmethod
    def of(**chosen: Any) -> Study:
        names = "input", "layout", "id_col", "time_col", "value_col", "lower_bound", "upper_bound"
        study = Study(reading=Settings(**{name: chosen.pop(name) for name in names}), **chosen)
        if not study.models and study.reading.input is None:
            raise InputError("there is nothing to do: give --models, or --input to thin")
        if study.subjects > CHUNK:
            raise InputError(f"a data set is one task, so --subjects must be at most {CHUNK:,}")
        return study

    def carry_out(self, engine: Engine) -> str:
        place = engine.files(self.output)
        cells, identity = self._cells(engine)
        rows = self._resume(place, identity)
        done = {(row["cell"], row["estimator"], row["dataset"]) for row in rows}
        waiting = [
            (cell, index)
            for cell in cells
            for index in range(self.datasets)
            if (cell.name, cell.settings.estimator, index) not in done
        ]
        step = engine.parallelism * _DATASETS_A_TASK
        for start in range(0, len(waiting), step):
            batch = waiting[start : start + step]
            shares = [
                batch[task :: engine.parallelism]
                for task in range(min(engine.parallelism, len(batch)))
            ]
            results = (
                engine.spread(shares)
                .flat_map(lambda share: [cell.row(i) for cell, i in share])
                .collect()
            )
            _save(place / ROWS, results)
            rows += results
            log.info("%d of %d data sets (%s)", start + len(batch), len(waiting), batch[-1][0].name)
        return outputs.write(place, rows, cells)

    def _cells(self, engine: Engine) -> tuple[list[Cell], dict[str, Any]]:
        """The chosen cells, and what rows must have in common to stand in one table."""
        shared = Settings(seed=self.seed, bootstrap=self.bootstrap)
        identity = {n: getattr(self, n) for n in ("subjects", "seed", "bootstrap", "dense_share")}
        cells = [
            Cell(
                f"model {model}, setting {setting}",
                shared,
                Simulation(model, setting, self.subjects, 0, self.dense_share),
            )
            for model in sorted(set(self.models))
            for setting in sorted(set(self.settings))
        ]
        if self.reading.input is not None:
            curves, grid = _read_dense(engine, self.reading)
            lower, upper = self.reading.bounds
            bounded = replace(shared, lower_bound=lower, upper_bound=upper)
            identity["input"] = [
                hashlib.sha256(curves.tobytes() + grid.tobytes()).hexdigest(),
                lower,
                upper,
            ]
            for counts in dict.fromkeys(self.keep):
                match = re.fullmatch(r"(\d+)(?:-(\d+))?", counts)
                fewest, most = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
                if not (1 <= fewest <= most <= len(grid) and most > 1):
                    raise InputError(
                        f"--keep takes counts such as 5 or 2-5, up to {len(grid)}, not {counts!r}"
                    )
                cells.append(
                    Cell(f"thinned to {counts}", bounded, None, (curves, grid, fewest, most))
                )
        # None is each estimator's own default.
        open_design: dict[str, Any] = dict.fromkeys(("family", "transform", "knots", "basis_size"))
        return [
            replace(cell, settings=replace(cell.settings, estimator=estimator, **open_design))
            for estimator in dict.fromkeys(self.estimator)
            for cell in cells
        ], identity

    def _resume(self, place: Files, identity: dict[str, Any]) -> list[dict[str, Any]]:
        if not (place / RECORD).exists():
            if place.exists() and (place.names() or not place.is_folder()):
                raise InputError(
                    f"{place} holds files that are not a study's: choose another output"
                )
        elif self.overwrite:
            for name in _saved(place):
                (place / ROWS / name).delete()
        else:
            earlier = folder.read_json(place / RECORD)["study"]
            for name in earlier.keys() & identity.keys():
                if earlier[name] != identity[name]:
                    raise InputError(
                        f"{place} holds a study with another {name.replace('_', ' ')}: choose "
                        "another output, or give --overwrite to start again"
                    )
            identity = earlier | identity
        (place / ROWS).make()
        (place / f".{RECORD}").write(folder.versioned({"study": identity}))
        (place / f".{RECORD}").move(place / RECORD)
        return [
            row for name in _saved(place) for row in folder.read_json(place / ROWS / name)["rows"]
        ]


def _saved(place: Files) -> list[str]:
    return [name for name in (place / ROWS).names() if re.fullmatch(r"[0-9a-f]{32}\.json", name)]


def _save(rows_folder: Files, rows: list[dict[str, Any]]) -> None:
    """Under another name first, so that an interruption leaves no half-written batch."""
    partial = rows_folder / "partial"
    partial.write(folder.versioned({"rows": rows}))
    partial.move(rows_folder / f"{uuid.uuid4().hex}.json")


def _read_dense(engine: Engine, reading: Settings) -> tuple[Array, Array]:
    blocks, tally, grid, _ = dense.read_curves(engine.read(reading), reading)
    if tally.subjects > CHUNK:
        raise InputError(f"a data set is one task, so the input may have at most {CHUNK:,} curves")
    curves = Block.join(blocks.collect())["values"].T
    engine.close()
    return np.ascontiguousarray(curves), grid
