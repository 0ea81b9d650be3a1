"""With `--since`: a row for each subject that has a new visit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Engine, Partial
from ...io.rows import as_stamps
from ...model.curve_model import CurveModel
from ...stats import Array, hashing
from ...stats.anomaly.fdr import RATE, PValueCounts, QValues
from ...stats.anomaly.scorer import AnomalyScorer
from ...stats.monitoring.departures import Monitor
from ...stats.monitoring.shared import DailyMeans, Shared
from ...stats.observations import Observations
from . import summary
from .block import Observed
from .tally import Tally

NEW, CONTINUING = "new", "continuing"
_SAMPLED, _LATEST = 2_000, 60  # subjects, and visits of each, from which a shared shift is found
_MOST_DRIFT = 0.1
_STALE = 0.1  # of the fitted range of time, beyond its end
# A departure was plain before if it would have been an alert among a few new ones: three, or a
# tenth as many as there are departures now. Nothing remembers how many there really were.
_FEW, _SHARE, _SURELY = 3, 0.1, 0.002


@dataclass(frozen=True)
class Discoveries:
    """New alerts have their own false discovery rate. Counted with the continuing ones, which are
    sure, they would have a far higher one, and they are what people act on."""

    among_all: QValues
    among_others: QValues  # whose departure was not plain before
    plain: float  # the p-value below which it was

    @staticmethod
    def of(rows: Blocks[pa.Table], counts: PValueCounts, total: int) -> Discoveries:
        among_all = counts.q_values()
        plain = min(RATE * max(_SHARE * among_all.discoveries, _FEW) / total, _SURELY)

        def others(own: pa.Table) -> PValueCounts:
            chosen = own["p_before"].to_numpy() >= plain
            return PValueCounts.of(own["p_value"].to_numpy()[chosen], total)

        return Discoveries(among_all, rows.map(others).sum().q_values(), plain)

    def __call__(self, rows: pa.Table) -> tuple[Array, Array, Array]:
        """The q-values, which rows are alerts, and which of those are new."""
        p_values, others = rows["p_value"].to_numpy(), rows["p_before"].to_numpy() >= self.plain
        q = self.among_all(p_values)
        if others.any():
            q[others] = self.among_others(p_values[others])
        return q, q < RATE, (q < RATE) & others


@dataclass(frozen=True)
class AlertTable:
    id_type: pa.DataType
    time_type: pa.DataType
    discoveries: Discoveries | None = None

    @property
    def schema(self) -> pa.Schema:
        numbers = [(name, pa.float64()) for name in ("value", "expected", "p_value", "q_value")]
        given = [("id", self.id_type), ("time", self.time_type)]
        return pa.schema([*given, *numbers, ("onset", self.time_type), ("status", pa.string())])

    def __call__(self, rows: pa.Table) -> pa.Table:
        time = as_stamps(rows["time"].combine_chunks(), self.time_type)
        found = {"id": rows["id"].cast(self.id_type), "time": time, "value": rows["value"]}
        if self.discoveries is not None:
            found["q_value"], is_alert, is_new = self.discoveries(rows)
            onsets = as_stamps(rows["onset"].combine_chunks(), self.time_type)
            found |= {name: rows[name] for name in ("expected", "p_value")}
            found["onset"] = onsets.take(pa.array(np.arange(len(rows)), mask=~is_alert))
            found["status"] = pa.array(np.where(is_new, NEW, CONTINUING), mask=~is_alert)
        columns = [found.get(own.name, pa.nulls(len(rows), own.type)) for own in self.schema]
        return pa.table(columns, schema=self.schema)


class Alerts(NamedTuple):
    part: tuple[Blocks[pa.Table], AlertTable]
    facts: dict[str, Any]  # for run.json
    shown: list[dict[str, Any]]  # for summary.json
    warnings: list[str]


def _with_new(block: Observed) -> list[Observed]:
    has_new = block.data.totals(block.data.new) > 0 if block.data.new is not None else np.zeros(0)
    return [block.take(has_new)] if has_new.any() else []


def _clock(block: Observed) -> Array:
    origins = block.columns.get("origin", np.zeros(len(block.keys)))
    return (block.data.times + origins[block.data.owners]).round(9)


def _stamps(block: Observed, rows: Array) -> pa.Array:
    return pa.array(block.data.times[rows]) if block.stamps is None else block.stamps.take(rows)


def _latest(block: Observed) -> dict[str, Any]:
    last = block.data.offsets[1:] - 1
    return {"id": block.ids, "time": _stamps(block, last), "value": block.data.values[last]}


def unjudged(subjects: Blocks[Observed], tally: Tally) -> tuple[Blocks[pa.Table], AlertTable]:
    """Where there is no model."""
    rows = subjects.flat_map(_with_new).map(lambda block: pa.table(_latest(block)))
    return rows, AlertTable(tally.output_id_type, tally.stamp_type or pa.float64())


def find(engine: Engine, subjects: Blocks[Observed], tally: Tally, model: CurveModel) -> Alerts:
    total, fpca, (nothing, table) = tally.with_new, model.fpca, unjudged(subjects, tally)
    facts: dict[str, Any] = {
        "subjects": total,
        NEW: 0,
        CONTINUING: 0,
        "shared_shift": None,
        "drift": None,
    }
    if not total:
        return Alerts((nothing, table), facts | {"refit": False}, [], [])
    null = model.screen.null if isinstance(model.screen, AnomalyScorer) else None
    monitor, subjects = Monitor(fpca.design, fpca.fits[:1], null), subjects.flat_map(_with_new)
    sample = _sample(subjects, total)
    width = 1.0 if tally.is_dated else _width(*sample)
    (shared,) = engine.each(lambda own: Shared.of(monitor, fpca, *own, width), [sample])

    tested = partial(_tested, monitor=monitor, model=model, shifts=shared.shifts, total=total)
    rows, counts = subjects.flat_map(tested).keep()
    table = replace(table, discoveries=Discoveries.of(rows, counts, total))
    new, continuing, first = rows.map(partial(_First.of, table=table)).sum()
    drawn = summary.drawings(np.array([own["key"] for own in first], np.uint64), subjects, model)
    shown = [own | drawn[own["key"]] for own in first]

    start, stop = fpca.design.grid[[0, -1]]
    chance = 1.63 / np.sqrt(shared.new_visits)
    refit = (shared.drift or 0) > _MOST_DRIFT + chance
    refit |= tally.time_range[1] > stop + _STALE * (stop - start)
    facts |= {NEW: new, CONTINUING: continuing, "refit": bool(refit)}
    facts |= {"shared_shift": shared.size, "drift": shared.drift}
    said = (
        f"the new visits share a shift: they are about {abs(shared.size or 0):.3g} "
        f"{'higher' if (shared.size or 0) > 0 else 'lower'} than their subjects' pasts predict. It "
        "is taken off before any subject is judged: look for a change in units, method or season"
    )
    return Alerts((rows, table), facts, shown, [said] * (shared.size is not None))


def _sample(subjects: Blocks[Observed], total: int) -> tuple[Observations, Array]:
    """Some subjects' latest visits, and their times by the clock."""

    def own(block: Observed) -> Observations:
        data = replace(block.data, shared=_clock(block))  # which only carries it here
        data = data.take(hashing.in_sample(data.keys, _SAMPLED, total))
        data = data.where(data.places >= data.counts[data.owners] - _LATEST)
        return data.take(data.counts > 0)

    data = Observations.join(subjects.map(own).collect())
    data = data.take(np.argsort(data.keys, kind="stable"))
    assert data.shared is not None
    return replace(data, shared=None), data.shared


def _width(data: Observations, clock: Array) -> float:
    """Of a day, where times are numbers: each time that many share, or else the new ones' span."""
    if len(np.unique(clock)) < len(clock) / 10:
        return 0.0
    return float(np.ptp(clock[data.new])) / 2


def _tested(
    block: Observed, monitor: Monitor, model: CurveModel, shifts: DailyMeans, total: int
) -> Iterator[pa.Table | Partial]:
    data, fpca = replace(block.data, shared=shifts.at(_clock(block))), model.fpca
    found = monitor(data)
    latest = data.where(data.places == data.counts[data.owners] - 1)
    expected = fpca.units.of_belief(
        fpca.design.unadjusted(latest, found.expected)[0], found.variance
    )
    columns = {"expected": fpca.units.sparing(fpca.beyond(data)).restore(expected)}
    columns |= {"p_value": found.p_value, "p_before": found.p_before, "key": data.keys}
    columns |= {"onset": _stamps(block, found.onset), "began": data.times[found.onset]}
    yield pa.table(_latest(block) | columns)
    yield Partial(PValueCounts.of(found.p_value, total))


class _First(NamedTuple):
    """The numbers of new and continuing alerts, and the first few alerts."""

    new: int
    continuing: int
    rows: list[dict[str, Any]]

    @staticmethod
    def of(rows: pa.Table, table: AlertTable) -> _First:
        assert table.discoveries is not None
        _, is_alert, is_new = table.discoveries(rows)
        order = np.lexsort((rows["key"].to_numpy(), rows["p_value"].to_numpy(), ~is_new))
        order = order[is_alert[order]][: summary.TO_LOOK_AT]
        chosen = rows.take(order)
        each = zip(
            table(chosen).to_pylist(), chosen.select(["key", "began"]).to_pylist(), strict=True
        )
        found = [
            own
            | more
            | {n: str(own[n]) for n in ("id", "time", "onset")}
            | {"course": own["expected"]}
            for own, more in each
        ]
        return _First(int(is_new.sum()), int((is_alert & ~is_new).sum()), found)

    def __add__(self, other: Any) -> _First:
        both = sorted(
            self.rows + other.rows,
            key=lambda own: (own["status"] != NEW, own["p_value"], own["key"]),
        )
        return _First(
            self.new + other.new, self.continuing + other.continuing, both[: summary.TO_LOOK_AT]
        )


def added(
    engine: Engine, part: Any, model: CurveModel, facts: dict[str, Any], overview: dict[str, Any]
) -> tuple[Blocks[pa.Table], AlertTable]:
    """The table of a part's alerts. What is said of them goes into its facts and overview."""
    with part.progress.stage("alerts"):
        found = find(engine, part.subjects, part.tally, model)
    part.progress.warn(*found.warnings)
    facts["alerts"], overview["alerts"] = found.facts, found.shown
    facts |= {"drift": found.facts["drift"]}
    return found.part
