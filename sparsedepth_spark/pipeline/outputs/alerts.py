"""With `--since`: a row for each subject that has a new visit, or has fallen silent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Engine, Partial, Sums
from ...io.columns.rows import like_stamps
from ...settings import Settings
from ...stats import Array, clock, hashing
from ...stats.anomaly.calibration import to_six_digits
from ...stats.anomaly.fdr import RATE, PValueCounts
from ...stats.monitoring.silence import Schedules, Silence
from ...stats.monitoring.slots import MOST_SLOTS, present
from ...stats.observations import Observations
from ...stored.curve_model import CurveModel
from ..block import CARRIED_BYTES, Observed
from ..ingest.cleaning import STALE
from ..ingest.tally import Tally
from . import summary
from .alert_table import CONTINUING, NEW, SILENT, AlertTable, Discoveries, FirstAlerts, remembering
from .watching import Watch, watch_for

_SAMPLED, _SAMPLED_ROWS = 20_000, 400_000  # subjects, and rows, that tell what the batch shares
_MOST_DRIFT = 0.1
_MISSING = 0.5  # the share of the regular subjects whose silence is the batch's fault
_MANY, _FEW = 0.1, 5  # a share of the subjects that is much to page at once, unless they are so few
_NAMED = 5  # categories in a warning

Alerts = tuple[Blocks[pa.Table], AlertTable]


def with_new(block: Observed) -> list[Observed]:
    has_new = block.data.totals(block.data.new) > 0 if block.data.new is not None else np.zeros(0)
    return [block.take(has_new)] if has_new.any() else []


def _clocked(block: Observed) -> Observations:
    """The observations, with the times before any origin was taken off."""
    origins = block.columns.get("origin", np.zeros(len(block.keys)))
    return replace(block.data, clock=(block.data.times + origins[block.data.owners]).round(9))


def _local(data: Observations, zone: str | None) -> Observations:
    assert data.clock is not None
    return replace(data, clock=clock.local(data.clock, zone))


def _stamps(block: Observed, rows: Array) -> pa.Array:
    return pa.array(block.data.times[rows]) if block.stamps is None else block.stamps.take(rows)


def _latest(block: Observed) -> dict[str, Any]:
    last = block.data.offsets[1:] - 1
    return {"id": block.ids, "time": _stamps(block, last), "value": block.data.values[last]}


def unjudged(subjects: Blocks[Observed], tally: Tally) -> Alerts:
    """The table of alerts where there is no model."""
    rows = subjects.flat_map(with_new).map(lambda block: pa.table(_latest(block)))
    return rows, AlertTable(tally.output_id_type, tally.stamp_type or pa.float64())


def added(
    engine: Engine,
    part: Any,
    model: CurveModel,
    settings: Settings,
    facts: dict[str, Any],
    overview: dict[str, Any],
) -> Alerts:
    """The table of a part's alerts. What is said of them goes into its facts and overview."""
    subjects, tally, total = part.subjects, part.tally, part.tally.with_new
    rows, table = unjudged(subjects, tally)
    own: dict[str, Any] = {"subjects": total, NEW: 0, CONTINUING: 0, "silent": 0, "refit": False}
    own |= {"shared_shift": None, "shifts": [], "drift": None}
    facts["alerts"], facts["drift"], overview["alerts"] = own, None, []
    if not total:
        return rows, table
    with part.progress.stage("alerts"):
        tester = _Tester.of(engine, subjects, tally, model, settings)
        rows, (counts, silent, (overdue, regular)) = subjects.flat_map(tester).keep()
        rows = rows.compact(CARRIED_BYTES * tally.subjects)
        if is_missing := overdue > max(_MISSING * regular, _FEW):
            rows = rows.map(lambda own: own.filter(pa.array(own["reason"].to_numpy() != SILENT)))
        if part.previous is not None:
            rows = remembering(rows, part.previous, settings, total)
        counts = counts if is_missing else counts + silent
        table = replace(table, discoveries=Discoveries.of(rows, counts, total))
        numbers, first = rows.map(partial(FirstAlerts.of, table=table)).sum()
        drawn = summary.drawings(np.array([a["key"] for a in first], np.uint64), subjects, model)
    watch, (start, stop) = tester.watch, model.fpca.design.grid[[0, -1]]
    refit = (watch.drift or 0) > _MOST_DRIFT + 1.63 / np.sqrt(max(watch.new_visits, 1))
    own |= dict(zip((NEW, CONTINUING, "silent"), numbers.tolist(), strict=True))
    own |= {"refit": bool(refit or tally.time_range[1] > stop + STALE * (stop - start))}
    own["shared_shift"] = next((s["size"] for s in watch.shifts if "category" not in s), None)
    own |= {"shifts": watch.shifts, "drift": watch.drift}
    facts["drift"], overview["alerts"] = watch.drift, [a | drawn[a["key"]] for a in first]
    part.progress.warn(*_warnings(own, overdue * is_missing, regular))
    return rows, table


@dataclass(frozen=True)
class _Tester:
    watch: Watch
    silence: Silence
    now: float  # by the clock
    before: float  # where the clock stood without the new rows
    tally: Tally
    zone: str | None

    @staticmethod
    def of(
        engine: Engine,
        subjects: Blocks[Observed],
        tally: Tally,
        model: CurveModel,
        settings: Settings,
    ) -> _Tester:
        each = min(tally.observations / tally.subjects, MOST_SLOTS)
        size, zone = min(_SAMPLED, int(_SAMPLED_ROWS / each)), tally.zone(settings)
        is_dated = tally.time_kind == "date" or (settings.has_origin and tally.is_dated)

        def own(block: Observed) -> Observations:
            data = _clocked(block.take(hashing.in_sample(block.keys, size, tally.with_new)))
            return data.where(data.places >= data.counts[data.owners] - MOST_SLOTS)

        def learned(data: Observations) -> _Tester:
            assert data.new is not None and data.clock is not None
            watch, old = (
                watch_for(_local(data, zone), model, settings, is_dated),
                data.where(~data.new),
            )
            before = (
                present(old, old.clock) if old.clock is not None and len(old.times) else -np.inf
            )
            schedules = Schedules.of(data, is_dated)
            silence = Silence(schedules.rate, schedules.odds, is_dated)
            return _Tester(watch, silence, present(data, data.clock), before, tally, zone)

        sample = Observations.join(subjects.flat_map(with_new).map(own).collect())
        return engine.each(learned, [sample.take(np.argsort(sample.keys, kind="stable"))])[0]

    def __call__(self, block: Observed) -> Iterator[pa.Table | Partial]:
        block = block.take(block.data.counts > 0)
        if block.data.new is None or not len(block.keys):
            return
        has_new, counts = block.data.totals(block.data.new) > 0, []
        for own, test in ((has_new, self._reported), (~has_new, self._silent)):
            rows = test(block.take(own)) if own.any() else None
            p_values = np.empty(0) if rows is None else rows["p_value"].to_numpy()
            counts.append(PValueCounts.of(p_values, self.tally.with_new))
            if len(p_values):
                yield rows
        overdue = np.sum(p_values < RATE)
        yield Partial(Sums((*counts, np.array([overdue, overdue + has_new.sum()]))))

    def _reported(self, block: Observed) -> pa.Table:
        data = _clocked(block)
        found, times = self.watch.judge(_local(data, self.zone)), data.clock
        assert times is not None
        columns = {"expected": pa.array(found.expected, from_pandas=True), "key": data.keys}
        columns |= {"p_value": found.p_value, "p_before": found.p_before}
        columns |= {"onset": _stamps(block, found.onset), "began": data.times[found.onset]}
        columns["reason"] = (1 + found.direction).astype(np.int32)
        columns["latest"] = times[data.offsets[1:] - 1]
        columns["before"] = times[np.maximum(found.onset - 1, data.offsets[:-1])]
        return pa.table(_latest(block) | columns | (found.steps._asdict() if found.steps else {}))

    def _silent(self, block: Observed) -> pa.Table:
        data = _clocked(block)
        own = Schedules.of(data, self.silence.is_dated)
        now, before = (self.silence.p_values(data, own, at) for at in (self.now, self.before))
        if data.span is not None:  # one that has ended is not silent
            now[data.span[:, 1] + block.columns.get("origin", 0) <= self.now] = 1
        due, nothing = np.minimum(own.last + own.gap, self.now), pa.nulls(len(data), pa.float64())
        stamps = partial(like_stamps, kind=self.tally.stamp_type, is_dated=self.silence.is_dated)
        columns = {"id": block.ids, "time": stamps(np.full(len(data), self.now)), "value": nothing}
        columns |= {"expected": nothing, "key": data.keys}
        columns |= {"p_value": to_six_digits(now), "p_before": before, "onset": stamps(due)}
        columns["began"] = data.times[data.offsets[1:] - 1] + due - own.last
        columns |= {"reason": np.full(len(data), SILENT, np.int32), "before": due}
        columns["latest"] = np.full(len(data), self.now)
        return pa.table(columns).filter(pa.array(now < 1))


def _warnings(facts: dict[str, Any], missing: int, regular: int) -> Iterator[str]:
    def amount(shift: dict[str, Any]) -> str:
        size, usual = shift["size"], shift.get("usual", 0)
        share = f", or {abs(size) / usual:.0%}," if usual > 0 else ""
        return f"about {abs(size):.3g}{share} {'higher' if size > 0 else 'lower'}"

    taken = "than their subjects' pasts predict. It is taken off before any subject is judged"
    named = [own for own in facts["shifts"] if "category" in own]
    if facts["shared_shift"] is not None:
        yield (
            f"the new visits share a shift: they are {amount(facts['shifts'][0])} {taken}: look "
            "for a holiday, a load that is not whole, or a change in units or method"
        )
    if named:
        each = (f"{s['covariate']} {s['category']!r} is {amount(s)}" for s in named[:_NAMED])
        more = f", and {len(named) - _NAMED:,} more differ" * (len(named) > _NAMED)
        yield f"the new visits of a category share a shift: {', and '.join(each)}{more} {taken}"
    if missing:
        yield (
            f"{missing:,} of {regular:,} subjects that are due have no new row, so the batch seems "
            "to be missing in part. None is listed as silent: look at the load"
        )
    if facts[NEW] > max(_MANY * (facts["subjects"] + facts["silent"]), _FEW):
        yield f"{facts[NEW]:,} subjects have a new alert at once: look for a cause that they share"
