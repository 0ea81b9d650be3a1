"""From each subject's p-value to the rows of `alerts/`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engines.base import Blocks, Keyed, Source, Sums
from ...io.columns import cells, ids
from ...io.columns.rows import as_stamps, reader, split
from ...settings import Settings
from ...stats import Array
from ...stats.anomaly.calibration import to_six_digits
from ...stats.anomaly.fdr import RATE, PValueCounts, QValues
from ...stats.monitoring.mixture import FEWEST, StepCounts, StepMixture, Steps
from . import summary

NEW, CONTINUING = "new", "continuing"
REASONS = "down", "flat", "up", "silent"  # the first three are a direction, plus one
SILENT = REASONS.index("silent")
REMEMBERED = "status", "reason"  # the columns of earlier alerts that are read, beside id and time
_SURELY = 0.002
_NEW_SHARE, _FEW = 0.1, 3  # of a day's alerts, about so many are new
_ROWS_A_TASK = 500_000


@dataclass(frozen=True)
class Discoveries:
    """New alerts have their own false discovery rate. Counted with the continuing ones, which are
    sure, they would have a far higher one, and they are what people act on."""

    among_all: QValues
    among_others: QValues  # whose departure was not likely an alert before
    likely: float  # the earlier p-value below which it was, beside the other alerts of a day
    sure: float  # and the one below which it surely was. In between it is new again.
    alone: float  # the same for silence, whose p-value takes a step a day: an alert even alone
    mixture: StepMixture | None  # which judges the steps of those others, where many are alerts

    @staticmethod
    def of(rows: Blocks[pa.Table], counts: PValueCounts, total: int) -> Discoveries:
        def cut(alerts: float) -> float:
            return min(RATE * alerts / total, _SURELY)

        among_all = counts.q_values()
        likely = cut(max(_NEW_SHARE * among_all.discoveries, _FEW))

        def summed(own: pa.Table) -> Sums:
            before, p_values = own["p_before"].to_numpy(), own["p_value"].to_numpy()
            (chosen, steps), without = _steps(own, likely), p_values.copy()
            without[chosen] = 1
            each = (PValueCounts.of(p[before >= likely], total) for p in (p_values, without))
            return Sums((*each, StepCounts.of(steps), np.sum(before < cut(1))))

        # Where many were alerts even alone, the days before had a few new ones each.
        others, stepless, steps, earlier = rows.map(summed).sum()
        sure, mixture = cut(float(np.clip(earlier / _FEW, 1, _FEW))), None
        if min(others.q_values().discoveries, steps.sums[0].sum()) >= FEWEST:
            # Silence and flatness are then no likelier for the many steps beside them.
            others, mixture = stepless, steps.mixture(int(others.counts.sum()))
        return Discoveries(among_all, others.q_values(), likely, sure, cut(1), mixture)

    def __call__(self, rows: pa.Table) -> tuple[Array, Array, Array]:
        """The q-values, which rows are alerts, and which of those are new."""
        p_values, before = rows["p_value"].to_numpy(), rows["p_before"].to_numpy()
        q, others = self.among_all(p_values), before >= self.likely
        if others.any():
            q[others] = self.among_others(p_values[others])
        if self.mixture is not None:
            chosen, steps = _steps(rows, self.likely)
            q[chosen] = to_six_digits(self.mixture(steps, p_values[chosen]))
        was_alert = before < np.where(rows["reason"].to_numpy() == SILENT, self.alone, self.sure)
        return q, q < RATE, (q < RATE) & ~was_alert


def _steps(rows: pa.Table, likely: float) -> tuple[Array, Steps]:
    """The rows that could be new alerts of a step of known size, and those steps."""
    if not set(Steps._fields) <= set(rows.column_names):
        return np.empty(0, dtype=int), Steps(*np.empty((3, 0)))
    p_value, before, z = (rows[name].to_numpy() for name in ("p_value", "p_before", "z"))
    chosen = np.flatnonzero((p_value < RATE) & (before >= likely) & ~np.isnan(z))
    return chosen, Steps._make(rows[name].to_numpy()[chosen] for name in Steps._fields)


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
        found = {"id": rows["id"].cast(self.id_type), "time": time, "value": rows["value"]}
        shown = np.ones(len(rows), dtype=bool)
        if self.discoveries is not None:
            found["q_value"], is_alert, is_new = self.discoveries(rows)
            onsets = as_stamps(rows["onset"].combine_chunks(), self.time_type)
            found |= {name: rows[name] for name in ("expected", "p_value")}
            found["onset"] = onsets.take(pa.array(np.arange(len(rows)), mask=~is_alert))
            found["status"] = pa.array(np.where(is_new, NEW, CONTINUING), mask=~is_alert)
            reasons = rows["reason"].to_numpy()
            found["reason"] = pa.array(REASONS).take(pa.array(reasons, mask=~is_alert))
            shown = is_alert | (reasons != SILENT)
        columns = [found.get(own.name, pa.nulls(len(rows), own.type)) for own in self.schema]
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
        return (Keyed(*own) for own in split(table, (table["key"].to_numpy() % groups).astype(int)))

    def meet(tables: list[pa.Table]) -> Iterator[pa.Table]:
        earlier = [own for own in tables if "p_value" not in own.column_names]
        for own in (own for own in tables if "p_value" in own.column_names):
            is_known = np.zeros(len(own), dtype=bool)
            is_known[_matched(own, pa.concat_tables(earlier)) if earlier else []] = True
            place = own.column_names.index("p_before")
            yield own.set_column(place, "p_before", pa.array(1.0 - is_known))

    each = (
        s.ungrouped().flat_map(partial(_earlier, s.layout, settings)) for s in previous if s.rows
    )
    sent = reduce(
        lambda one, other: one.union(other), (own.flat_map(send) for own in (rows, *each))
    )
    return sent.regroup(meet, 100 * total).keep()[0]


def _earlier(layout: Any, settings: Settings, table: pa.Table) -> list[pa.Table]:
    status, reason = (f"row_covariate{place}" for place in range(len(REMEMBERED)))
    table = table.filter(
        pc.is_in(cells.flat(table[status]).cast(pa.string()), pa.array([NEW, CONTINUING]))
    )
    if not len(table):
        return []
    reasons = cells.flat(table[reason]) if reason in layout.positions else pa.nulls(len(table))
    found = {
        "key": ids.row_keys(ids.checked(table["id"], "id"), settings.seed),
        "clock": reader("time", layout, settings).times(cells.flat(table["time"]))[0],
        "kind": pc.index_in(reasons.cast(pa.string()), pa.array(REASONS)).fill_null(1),
    }
    return [pa.table(found)]


def _matched(rows: pa.Table, earlier: pa.Table) -> Array:
    """A flat alert, or one with no reason, matches either direction."""
    own = rows.select(["key", "reason", "before", "latest"]).append_column(
        "row", pa.array(np.arange(len(rows)))
    )
    both = own.join(earlier, "key", join_type="inner", use_threads=False)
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
        found = [
            own
            | more
            | {n: str(own[n]) for n in ("id", "time", "onset")}
            | {"course": own["expected"]}
            for own, more in zip(table(chosen).to_pylist(), hidden, strict=True)
        ]
        is_silent = is_alert & (rows["reason"].to_numpy() == SILENT)
        return FirstAlerts(np.sum([is_new, is_alert & ~is_new, is_silent], axis=1), found)

    def __add__(self, other: Any) -> FirstAlerts:
        both = sorted(
            self.rows + other.rows,
            key=lambda own: (own["status"] != NEW, own["p_value"], own["key"]),
        )
        return FirstAlerts(self.counts + other.counts, both[: summary.TO_LOOK_AT])
