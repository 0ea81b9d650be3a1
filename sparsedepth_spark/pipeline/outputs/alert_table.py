"""From each subject's p-value to the rows of `alerts/`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engines.base import Blocks, Keyed, Source, union_of
from ...io.columns import cells, ids
from ...io.columns.rows import as_stamps, reader, split
from ...settings import Settings
from ...stats import Array
from ...stats.anomaly.fdr import RATE, PValueCounts, QValues
from ...stats.sums import NamedSums
from . import summary

NEW, CONTINUING = "new", "continuing"
REASONS = "down", "flat", "up", "silent"  # the first three are a direction, plus one
SILENT = REASONS.index("silent")
REMEMBERED = "status", "reason"  # the columns of earlier alerts that are read, beside id and time
_ROWS_A_TASK = 500_000


@dataclass(frozen=True)
class Discoveries:
    """New alerts have their own false discovery rate. Counted with the continuing ones, which are
    sure, they would have a far higher one, and they are what people act on. Those that were alerts
    already are a family of tests too, so that a failure need not be found afresh each day."""

    among_earlier: QValues  # whose departure was an alert before
    among_others: QValues
    cuts: Array  # see `history.cuts_of`

    @staticmethod
    def of(rows: Blocks[pa.Table], cuts: Array, total: int) -> Discoveries:
        def counts_of(block: pa.Table) -> NamedSums:
            p_values = block["p_value"].to_numpy()
            was_alert = _was_alert(block, cuts)
            return NamedSums(
                earlier=PValueCounts.of(p_values[was_alert], total),
                others=PValueCounts.of(p_values[~was_alert], total),
            )

        counts = rows.map(counts_of).sum()
        return Discoveries(counts["earlier"].q_values(), counts["others"].q_values(), cuts)

    def __call__(self, rows: pa.Table) -> tuple[Array, Array, Array]:
        """The q-values, which rows are alerts, and which of those are new."""
        p_values = rows["p_value"].to_numpy()
        was_alert = _was_alert(rows, self.cuts)
        q = np.ones(len(rows))
        for family, q_values in ((was_alert, self.among_earlier), (~was_alert, self.among_others)):
            if family.any():
                q[family] = q_values(p_values[family])
        return q, q < RATE, (q < RATE) & ~was_alert


def _was_alert(rows: pa.Table, cuts: Array) -> Array:
    """The one definition of what is not new: the same departure passed an earlier day's cut."""
    return rows["p_before"].to_numpy() < cuts[rows["day_before"].to_numpy()]


@dataclass(frozen=True)
class AlertTable:
    id_type: pa.DataType
    time_type: pa.DataType
    discoveries: Discoveries | None = None

    @property
    def schema(self) -> pa.Schema:
        numbers = [(name, pa.float64()) for name in ("value", "expected", "p_value", "q_value")]
        given = [("id", self.id_type), ("time", self.time_type)]
        words = [(name, pa.string()) for name in ("status", "reason")]
        return pa.schema([*given, *numbers, ("onset", self.time_type), *words])

    def __call__(self, rows: pa.Table) -> pa.Table:
        time = as_stamps(rows["time"].combine_chunks(), self.time_type)
        by_name = {"id": rows["id"].cast(self.id_type), "time": time, "value": rows["value"]}
        shown = np.ones(len(rows), dtype=bool)
        if self.discoveries is not None:
            by_name["q_value"], is_alert, is_new = self.discoveries(rows)
            onsets = as_stamps(rows["onset"].combine_chunks(), self.time_type)
            by_name |= {name: rows[name] for name in ("expected", "p_value")}
            by_name["onset"] = onsets.take(pa.array(np.arange(len(rows)), mask=~is_alert))
            by_name["status"] = pa.array(np.where(is_new, NEW, CONTINUING), mask=~is_alert)
            reasons = rows["reason"].to_numpy()
            by_name["reason"] = pa.array(REASONS).take(pa.array(reasons, mask=~is_alert))
            shown = is_alert | (reasons != SILENT)
        columns = [
            by_name.get(column.name, pa.nulls(len(rows), column.type)) for column in self.schema
        ]
        return pa.table(columns, schema=self.schema).filter(pa.array(shown))


def remembering(
    rows: Blocks[pa.Table], previous: Sequence[Source], settings: Settings, total: int
) -> Blocks[pa.Table]:
    """The rows, with `p_before` 0 for a subject whose incident was an alert before, and 1 for the
    others.

    That alert is of the same kind, and is no older than the visit before the incident's onset. It
    is older than the latest visit, so that running a day again gives the same rows."""
    groups = np.uint64(1 + total // _ROWS_A_TASK)

    def send(table: pa.Table) -> Iterator[Keyed]:
        return (
            Keyed(*pair) for pair in split(table, (table["key"].to_numpy() % groups).astype(int))
        )

    def meet(tables: list[pa.Table]) -> Iterator[pa.Table]:
        earlier = [part for part in tables if "p_value" not in part.column_names]
        for judged in (part for part in tables if "p_value" in part.column_names):
            is_known = np.zeros(len(judged), dtype=bool)
            is_known[_matched(judged, pa.concat_tables(earlier)) if earlier else []] = True
            place = judged.column_names.index("p_before")
            yield judged.set_column(place, "p_before", pa.array(1.0 - is_known))

    earlier_alerts = (
        source.ungrouped().flat_map(partial(_earlier, source.layout, settings))
        for source in previous
        if source.rows
    )
    sent = union_of(blocks.flat_map(send) for blocks in (rows, *earlier_alerts))
    return sent.regroup(meet, 100 * total).keep()[0]


def _earlier(layout: Any, settings: Settings, table: pa.Table) -> list[pa.Table]:
    status, reason = (f"row_covariate{place}" for place in range(len(REMEMBERED)))
    table = table.filter(
        pc.is_in(cells.flat(table[status]).cast(pa.string()), pa.array([NEW, CONTINUING]))
    )
    if not len(table):
        return []
    reasons = cells.flat(table[reason]) if reason in layout.positions else pa.nulls(len(table))
    columns = {
        "key": ids.row_keys(ids.checked(table["id"], "id"), settings.seed),
        "clock": reader("time", layout, settings).times(cells.flat(table["time"]))[0],
        "kind": pc.index_in(reasons.cast(pa.string()), pa.array(REASONS)).fill_null(1),
    }
    return [pa.table(columns)]


def _matched(rows: pa.Table, earlier: pa.Table) -> Array:
    """A flat alert, or one with no reason, matches either direction."""
    current = rows.select(["key", "reason", "before", "latest"]).append_column(
        "row", pa.array(np.arange(len(rows)))
    )
    both = current.join(earlier, "key", join_type="inner", use_threads=False)
    now, then, clock, before = (both[n].to_numpy() for n in ("reason", "kind", "clock", "before"))
    is_alike = ((now == SILENT) == (then == SILENT)) & (np.abs(now - then) < 2)
    return both["row"].to_numpy()[
        is_alike & (clock >= before - 1e-6) & (clock < both["latest"].to_numpy() - 1e-6)
    ]


class FirstAlerts(NamedTuple):
    """The numbers of new, continuing and silent alerts, and the first few alerts."""

    counts: Array
    rows: list[dict[str, Any]]

    @staticmethod
    def of(rows: pa.Table, table: AlertTable) -> FirstAlerts:
        assert table.discoveries is not None
        _, is_alert, is_new = table.discoveries(rows)
        order = np.lexsort((rows["key"].to_numpy(), rows["p_value"].to_numpy(), ~is_new))
        chosen = rows.take(order[is_alert[order]][: summary.TO_LOOK_AT])
        hidden = chosen.select(["key", "began"]).to_pylist()
        listed = [
            row
            | more
            | {n: str(row[n]) for n in ("id", "time", "onset")}
            | {"course": row["expected"]}
            for row, more in zip(table(chosen).to_pylist(), hidden, strict=True)
        ]
        is_silent = is_alert & (rows["reason"].to_numpy() == SILENT)
        return FirstAlerts(np.sum([is_new, is_alert & ~is_new, is_silent], axis=1), listed)

    def __add__(self, other: Any) -> FirstAlerts:
        both = sorted(
            self.rows + other.rows,
            key=lambda row: (row["status"] != NEW, row["p_value"], row["key"]),
        )
        return FirstAlerts(self.counts + other.counts, both[: summary.TO_LOOK_AT])
