"""With `--since`: a row for each subject that has a new visit, or has fallen silent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Engine, Partial
from ...io.columns.rows import like_stamps
from ...settings import Settings
from ...stats import Array, clock, hashing
from ...stats.anomaly.calibration import to_six_digits
from ...stats.anomaly.fdr import RATE
from ...stats.monitoring import history
from ...stats.monitoring.schedule import MOST_VISITS, Schedule, present
from ...stats.monitoring.shifts import FEWEST_IN_CATEGORY
from ...stats.monitoring.silence import Schedules, Silence
from ...stats.monitoring.watch import Watch, levels_of
from ...stats.observations import Observations
from ...stats.sums import NamedSums
from ...stored.curve_model import CurveModel
from ..block import CARRIED_BYTES, Observed
from ..ingest.cleaning import STALE
from ..ingest.tally import Tally
from . import summary
from .alert_table import CONTINUING, NEW, SILENT, AlertTable, Discoveries, FirstAlerts, remembering
from .watching import categories_of, category_named, scales_for, shift_facts

_SAMPLED, _SAMPLED_ROWS = 20_000, 400_000  # subjects, and rows, that tell what the batch shares
_MOST_DRIFT = 0.1
_MISSING = 0.5  # the share of the regular subjects whose silence is the batch's fault
_MANY, _FEW = 0.1, 5  # a share of the subjects that is much to page at once, unless they are so few
_MUCH_WIDER = 3.0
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
    subjects = part.subjects
    tally = part.tally
    total = part.tally.with_new
    rows, table = unjudged(subjects, tally)
    counts: dict[str, Any] = {
        "subjects": total,
        NEW: 0,
        CONTINUING: 0,
        "silent": 0,
        "refit": False,
        "shared_shift": None,
        "shifts": [],
        "missing": [],
        "drift": None,
        "warnings": [],
        "widening": None,
    }
    facts["alerts"] = counts
    facts["drift"] = None
    overview["alerts"] = []
    if not total:
        counts["missing"] = _all_missing(subjects, tally)
        counts["warnings"] = list(_warnings(counts))
        part.progress.warn(*counts["warnings"])
        return rows, table
    with part.progress.stage("alerts"):
        tester = _Tester.of(engine, subjects, tally, model, settings)
        rows, sums = subjects.flat_map(tester).keep()
        rows = rows.compact(CARRIED_BYTES * tally.subjects)
        is_dark = _dark(sums["overdue"], sums["reported"])
        if is_dark.any():
            rows = rows.map(partial(_without_dark, is_dark=is_dark))
        if part.previous is not None:
            rows = remembering(rows, part.previous, settings, total)
        cuts = history.cuts_of(sums["earlier"], total)
        table = replace(table, discoveries=Discoveries.of(rows, cuts, total))
        numbers, first = rows.map(partial(FirstAlerts.of, table=table)).sum()
        drawn = summary.drawings(np.array([a["key"] for a in first], np.uint64), subjects, model)
    start, stop = model.fpca.design.grid[[0, -1]]
    refit = (tester.drift or 0) > _MOST_DRIFT + 1.63 / np.sqrt(max(tester.new_visits, 1))
    counts |= dict(zip((NEW, CONTINUING, "silent"), numbers.tolist(), strict=True))
    counts |= {"refit": bool(refit or tally.time_range[1] > stop + STALE * (stop - start))}
    counts["shared_shift"] = next((s["size"] for s in tester.shifts if "category" not in s), None)
    counts |= {"shifts": tester.shifts, "drift": tester.drift, "widening": tester.watch.widening}
    counts["missing"] = tester.missing(is_dark, sums["overdue"], sums["reported"])
    counts["warnings"] = list(_warnings(counts))
    facts["drift"] = tester.drift
    overview["alerts"] = [a | drawn[a["key"]] for a in first]
    part.progress.warn(*counts["warnings"])
    return rows, table


def _dark(overdue: Array, reported: Array) -> Array:
    """Of the whole batch, and then of each category: is most of it missing? Where the batch is, no
    category needs a name."""
    is_dark = overdue > np.maximum(_MISSING * (overdue + reported), _FEW)
    is_dark[1:] &= ~is_dark[0] & (overdue[1:] >= FEWEST_IN_CATEGORY)
    return is_dark


def _without_dark(rows: pa.Table, is_dark: Array) -> pa.Table:
    classes = (rows[name].to_numpy() for name in rows.column_names if name.startswith("class_"))
    is_told = np.any([is_dark[category] for category in classes], axis=0)
    return rows.filter(pa.array(~is_told | (rows["reason"].to_numpy() != SILENT)))


def _all_missing(subjects: Blocks[Observed], tally: Tally) -> list[Any]:
    """Where nobody has a new row: the subjects that report often enough to be missed."""

    def regular(block: Observed) -> int:
        data = _clocked(block.take(block.data.counts > 0))
        return (
            int(Schedules.of(data, tally.time_kind == "date").is_regular.sum()) if len(data) else 0
        )

    due = subjects.map(regular).sum() if tally.subjects else 0
    return [{"overdue": due, "due": due}] * bool(due > _MISSING * tally.subjects)


@dataclass(frozen=True)
class _Tester:
    watch: Watch
    shifts: list[dict[str, Any]]  # that the new visits share, the whole batch's first
    drift: float | None
    new_visits: int  # in the sample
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
        visits = min(tally.observations / tally.subjects, MOST_VISITS)
        size = min(_SAMPLED, int(_SAMPLED_ROWS / visits))
        zone = tally.zone(settings)
        is_dated = tally.time_kind == "date" or (settings.has_origin and tally.is_dated)

        def sampled(block: Observed) -> Observations:
            data = _clocked(block.take(hashing.in_sample(block.keys, size, tally.with_new)))
            return data.where(data.places >= data.counts[data.owners] - MOST_VISITS)

        def learned(data: Observations) -> _Tester:
            assert data.new is not None and data.clock is not None
            local = _local(data, zone)
            old = data.where(~data.new)
            schedule = Schedule.of(local, is_dated)
            categories = categories_of(model)
            local = local.where(schedule.looked_at(local))
            watch = Watch.of(local, schedule, scales_for(local, model, settings), categories)
            shifts, drift = watch.shared_by_new(local)
            before = (
                present(old, old.clock) if old.clock is not None and len(old.times) else -np.inf
            )
            schedules = Schedules.of(data, is_dated)
            silence = Silence(schedules.rate, schedules.odds, is_dated)
            return _Tester(
                watch=watch,
                shifts=[shift_facts(shift, categories) for shift in shifts],
                drift=drift,
                new_visits=int(data.new.sum()),
                silence=silence,
                now=present(data, data.clock),
                before=before,
                tally=tally,
                zone=zone,
            )

        sample = Observations.join(subjects.flat_map(with_new).map(sampled).collect())
        return engine.each(learned, [sample.take(np.argsort(sample.keys, kind="stable"))])[0]

    @property
    def sizes(self) -> list[int]:
        """The numbers of *classes*: the whole batch is one, and so is each level of a category."""
        return [1, *(covariate.size for covariate in self.watch.covariates)]

    def missing(self, is_dark: Array, overdue: Array, reported: Array) -> list[dict[str, Any]]:
        starts = np.cumsum([0, *self.sizes])
        absences = []
        for place in np.flatnonzero(is_dark).tolist():
            facts = {"overdue": int(overdue[place]), "due": int(overdue[place] + reported[place])}
            if number := int(starts.searchsorted(place, "right")) - 1:
                facts |= category_named(self.watch.covariates[number - 1], place - starts[number])
            absences.append(facts)
        return absences

    def __call__(self, block: Observed) -> Iterator[pa.Table | Partial]:
        block = block.take(block.data.counts > 0)
        if block.data.new is None or not len(block.keys):
            return
        has_new = block.data.totals(block.data.new) > 0
        size = sum(self.sizes)
        levels = [np.zeros(len(has_new), dtype=int), *levels_of(block.data, self.watch.covariates)]
        classes = np.cumsum([0, *self.sizes[:-1]])[:, None] + levels
        sums = NamedSums(reported=np.bincount(classes[:, has_new].ravel(), minlength=size))
        sums["overdue"] = np.zeros(size, dtype=int)
        tables = []
        if has_new.any():
            rows, sums["earlier"] = self._reported(block.take(has_new))
            tables.append(_with_classes(rows, classes[:, has_new]))
        if not has_new.all():
            rows = _with_classes(self._silent(block.take(~has_new)), classes[:, ~has_new])
            p_values = rows["p_value"].to_numpy()
            overdue = classes[:, ~has_new][:, p_values < RATE]
            sums["overdue"] = np.bincount(overdue.ravel(), minlength=size)
            tables.append(rows.filter(pa.array(p_values < 1)))
        yield from (rows for rows in tables if len(rows))
        yield Partial(sums)

    def _reported(self, block: Observed) -> tuple[pa.Table, Array]:
        """The rows, and their part of the histogram of earlier days."""
        data = _clocked(block)
        judged = self.watch(_local(data, self.zone))
        times = data.clock
        assert times is not None
        columns = {
            "expected": pa.array(judged.expected, from_pandas=True),
            "key": data.keys,
            "p_value": judged.p_value,
            "p_before": judged.p_before,
            "day_before": judged.day_before,
            "onset": _stamps(block, judged.onset),
            "began": data.times[judged.onset],
            "reason": (1 + judged.direction).astype(np.int32),
            "latest": times[data.offsets[1:] - 1],
            "before": times[np.maximum(judged.onset - 1, data.offsets[:-1])],
        }
        return pa.table(_latest(block) | columns), judged.earlier

    def _silent(self, block: Observed) -> pa.Table:
        data = _clocked(block)
        schedules = Schedules.of(data, self.silence.is_dated)
        now, before = (self.silence.p_values(data, schedules, at) for at in (self.now, self.before))
        if data.span is not None:  # one that has ended is not silent
            now[data.span[:, 1] + block.columns.get("origin", 0) <= self.now] = 1
        due = np.minimum(schedules.last + schedules.gap, self.now)
        nothing = pa.nulls(len(data), pa.float64())
        stamps = partial(like_stamps, kind=self.tally.stamp_type, is_dated=self.silence.is_dated)
        columns = {
            "id": block.ids,
            "time": stamps(np.full(len(data), self.now)),
            "value": nothing,
            "expected": nothing,
            "key": data.keys,
            "p_value": to_six_digits(now),
            "p_before": before,
            "day_before": np.full(len(data), history.DAYS),
            "onset": stamps(due),
            "began": data.times[data.offsets[1:] - 1] + due - schedules.last,
            "reason": np.full(len(data), SILENT, np.int32),
            "before": due,
            "latest": np.full(len(data), self.now),
        }
        return pa.table(columns)


def _with_classes(rows: pa.Table, classes: Array) -> pa.Table:
    for number, category in enumerate(classes):
        rows = rows.append_column(f"class_{number}", pa.array(category))
    return rows


def _warnings(facts: dict[str, Any]) -> Iterator[str]:
    def amount(shift: dict[str, Any]) -> str:
        size = shift["size"]
        usual = shift.get("usual", 0)
        share = f", or {abs(size) / usual:.0%}," if usual > 0 else ""
        return f"about {abs(size):.3g}{share} {'higher' if size > 0 else 'lower'}"

    taken = "than their subjects' pasts predict. It is taken off before any subject is judged"
    named = [shift for shift in facts["shifts"] if "category" in shift]
    if facts["shared_shift"] is not None:
        yield (
            f"the new visits share a shift: they are {amount(facts['shifts'][0])} {taken}: look "
            "for a holiday, a load that is not whole, or a change in units or method"
        )
    if named:
        each = (f"{s['covariate']} {s['category']!r} is {amount(s)}" for s in named[:_NAMED])
        more = f", and {len(named) - _NAMED:,} more differ" * (len(named) > _NAMED)
        yield f"the new visits of a category share a shift: {', and '.join(each)}{more} {taken}"
    if facts["shared_shift"] is None and (facts["widening"] or 1) > _MUCH_WIDER:
        yield (
            f"most of the new visits have shifted, some up and some down: they scatter "
            f"{facts['widening']:.0f} times as widely as usual, and only those beyond that are "
            "alerts. Look for a cause that they share, such as rows with the wrong ids"
        )
    for missing in facts["missing"][:_NAMED]:
        whose = "the batch"
        if "category" in missing:
            whose = f"{missing['covariate']} {missing['category']!r}"
        yield (
            f"{missing['overdue']:,} of {missing['due']:,} subjects that are due have no new row, "
            f"so {whose} seems to be missing{' in part' * (missing['overdue'] < missing['due'])}. "
            "None is listed as silent: look at the load"
        )
    if len(facts["missing"]) > _NAMED:
        yield f"{len(facts['missing']) - _NAMED:,} more categories seem to be missing"
    if facts[NEW] > max(_MANY * (facts["subjects"] + facts["silent"]), _FEW):
        yield f"{facts[NEW]:,} subjects have a new alert at once: look for a cause that they share"
