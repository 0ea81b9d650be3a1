"""The measures' results as one: their tables, prefixed by the measure, and their sums."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Engine, union_of
from ...errors import InputError
from ...stored.curve_model import JointModel, by_name
from .. import record
from ..block import Block
from ..outputs import tables
from ..outputs.totals import AnomalyTotals
from ..prefixed import GROUPS, OK, PrefixedRows, PrefixedTable, row_about
from ..result import Result, computed
from ..task import Task
from .splitting import MeasureCensus

_EXACT = {"method": "exact", "error_bound": 0.0}
_SUMMED = ("n_observations", "rows_averaged", "rows_bounded", "rows_censored", "gross_subjects")
# The tables that the measure leads, and what a single measure calls them.
GROUP_PREFIXED_TABLES = {
    "measures": "depth",
    "curves": "curves",
    "observations": "observations",
    "scores": "scores",
    "alerts": "alerts",
    "effects": "effects",
    "contrasts": "contrasts",
}


def dropped(census: MeasureCensus) -> Counter[str]:
    return sum((measure.tally.dropped for measure in census.measures.values()), census.dropped)


@dataclass(frozen=True)
class Outcome:
    census: MeasureCensus
    each: dict[str, Result]
    refusals: dict[str, str]
    model: JointModel | None  # None if no subject is ranked
    totals: AnomalyTotals | None

    def result(self, task: Task, rows: Blocks[Block], shown: dict[str, list[Any]]) -> Result:
        engine, settings, progress = task.engine, task.settings, task.progress
        if not self.each:
            raise InputError("no row of the input names a measure")
        progress.warn(*self._warnings())
        values = pa.concat_arrays([measure.value for measure in self.census.measures.values()])
        tally = next(iter(self.census.measures.values())).tally
        # A level is of one measure, so only `measures` has a centile.
        columns = (*tables.depth_columns(settings, task.verb.scores)[:-2], "measure", "when")
        words = {
            "measure": tables.Words(
                "measure", values[:0] if self.model is None else self.model.names
            )
        }
        q_values = None if self.totals is None else self.totals.p_values.q_values()
        parts: tables.Parts = {
            "depth": (
                rows,
                tables.Table(
                    tally.output_id_type, columns, None, q_values, words, tables.Times.of(tally)
                ),
            ),
            **self._led(engine, pa.table({str(settings.measure_heading): values})),
        }
        facts = self._facts(task) | {"discoveries": q_values.discoveries if q_values else 0}
        summary = {
            **shown,
            "measures": {n: result.summary for n, result in self.each.items()},
        }
        return Result(engine, settings, progress, facts, computed(engine, parts), None, summary)

    def _led(self, engine: Engine, values: pa.Table) -> tables.Parts:
        parts: tables.Parts = {}
        for name, own_name in GROUP_PREFIXED_TABLES.items():
            if own_name not in next(iter(self.each.values())).tables:
                continue
            of_measures: list[Any] = [result.tables[own_name] for result in self.each.values()]
            pieces = [
                t.blocks.map(partial(PrefixedRows, values.take([i]), t.table))
                for i, t in enumerate(of_measures)
            ]
            whole = union_of(pieces)
            parts[name] = whole, PrefixedTable(values.schema, of_measures[0].table.schema)
        rows = [
            row_about(result, self.refusals.get(name, OK)) for name, result in self.each.items()
        ]
        pieces = [
            PrefixedRows(values.take([i]), tables.Ready(GROUPS), row) for i, row in enumerate(rows)
        ]
        prefixed = PrefixedTable(values.schema, GROUPS)
        return parts | tables.small(engine, {"groups": pa.concat_tables(map(prefixed, pieces))})

    def _facts(self, task: Task) -> dict[str, Any]:
        """The facts for `run.json`. What differs by measure is null here, and stands under
        `measures`."""
        records: Any = {name: result.record for name, result in self.each.items()}
        accuracies = [
            measure_record["ranks"]
            for measure_record in records.values()
            if "ranks" in measure_record
        ]
        accuracy = max(accuracies, key=lambda ranks: ranks["error_bound"], default=_EXACT)
        borrows = {}
        status = "; ".join(f"{name}: {why}" for name, why in self.refusals.items())
        if self.model is not None:
            borrows = dict(
                zip(by_name(self.model), self.model.coupling.borrows.tolist(), strict=True)
            )
            status = OK
        facts = {
            "verb": task.verb.name,
            "status": status or "no subject has a usable observation",
            "n_subjects": self.census.subjects,
            "rows_read": task.source.rows,
            "rows_dropped": dict(sorted(dropped(self.census).items())),
            **{
                name: sum(measure_record.get(name, 0) for measure_record in records.values())
                for name in _SUMMED
            },
            "time_kind": next(
                (
                    measure_record["time_kind"]
                    for measure_record in records.values()
                    if measure_record["time_kind"]
                ),
                None,
            ),
            "grid": None,
            **record.of_ranking(None, accuracy, self.totals.flags if self.totals else np.zeros(3)),
            "measures": {
                name: {
                    key: value
                    for key, value in measure_record.items()
                    if key not in ("settings", "version")
                }
                | {"status": self.refusals.get(name, OK), "borrows": borrows.get(name, False)}
                for name, measure_record in records.items()
            },
        }
        if task.verb.scores and self.model is not None and self.totals is not None:
            facts |= {"drift": self.totals.drift, "n_reference": self.model.depths.size}
        if task.settings.since is not None:
            facts["alerts"] = record.of_alerts(
                sum(map(record.alert_counts, records.values()), Counter())
            )
        return facts

    def _warnings(self) -> Iterator[str]:
        for name, result in self.each.items():
            yield from (f"{name}: {warning}" for warning in result.progress.warnings)
            if name in self.refusals:
                yield f"{name} is left out of the ranking ({self.refusals[name]})"
