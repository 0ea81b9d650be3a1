"""Before a daily job's shuffle: its zone, its window, its memory, and who has a new row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .. import checks
from ..engines.base import Engine, Source
from ..errors import InputError
from ..io import folder
from ..io.columns import cells
from ..io.columns.recency import clock_role, recency_of
from ..io.columns.rows import long_rows, naming_subject, reader
from ..settings import Settings
from ..stats import Array
from .outputs.alert_table import REMEMBERED
from .task import Task

_STRETCHES = 1_000  # of a 64th of the window, in which the latest rows are counted
_FINER = 16  # parts of a stretch, where an engine counts them, since its edges may lie elsewhere
_STRAY = 0.01  # of the rows, at most
_REGULAR = 8  # rows a subject, from which silence may be told


def zoned(task: Task) -> Task:
    """The task with the time column's own zone, unless the settings name one. A daily job reads
    Spark's timestamps as its session shows them."""
    source = task.source
    time_type = source.schema.field("time").type if "time" in source.schema.names else None
    of_session = source.session_zone if task.settings.since is not None else None
    zone = source.zone or of_session or getattr(time_type, "tz", None)
    if task.settings.timezone or zone in (None, "UTC", "Etc/UTC", "Z"):
        return task
    return replace(task, settings=replace(task.settings, timezone=zone))


def earlier_alerts(engine: Engine, settings: Settings) -> list[Source]:
    """The alerts of `--previous`, and of the alerts table's other batches."""
    frames = []
    for path in settings.previous or ():
        if "alerts" not in folder.read_record(place := engine.files(path)):
            raise InputError(f"--previous {path} has no alerts: it was run without --since")
        frames.append(engine.open(str(place / "alerts")))
    if settings.alerts_table and settings.batch:
        frames.append(engine.earlier_batches(settings.alerts_table, settings.batch))
    return [
        adopted(engine.adopt(frame, of_alerts(settings), False))
        for frame in frames
        if frame is not None
    ]


def of_alerts(settings: Settings) -> Settings:
    """How a table of alerts is read."""
    return Settings(
        by=settings.by, measure_col=settings.measure_heading, visit_covariates=REMEMBERED
    )


def adopted(source: Source) -> Source:
    if REMEMBERED[0] not in source.layout.labels.values():
        raise InputError(f"earlier alerts need the column {REMEMBERED[0]!r}, as monitor gives it")
    return source


class _Latest(NamedTuple):
    """The latest stretches of time that have rows: the greatest time of each, and its rows."""

    ends: Array
    rows: Array
    width: float

    @staticmethod
    def of(times: Array, rows: Array, width: float) -> _Latest:
        order = np.argsort(times, kind="stable")
        last = np.diff(np.floor(times[order] / width), append=np.inf) > 0
        counts = np.diff(np.cumsum(rows[order])[last], prepend=0)
        return _Latest(times[order][last][-_STRETCHES:], counts[-_STRETCHES:], width)

    def __add__(self, other: Any) -> _Latest:
        return _Latest.of(np.r_[self.ends, other.ends], np.r_[self.rows, other.rows], self.width)

    def end(self, window: float, since: float) -> int:
        """The last stretch but for strays: a few rows that lie beyond a gap, and not at `since`."""
        last = len(self.ends) - 1
        for place in range(last - 1, 0, -1):
            inside = np.flatnonzero(self.ends[: place + 1] > self.ends[place] - window)
            later = self.rows[place + 1 :].sum()
            gap = self.ends[place + 1] - self.ends[place]
            if later > _STRAY * self.rows[: place + 1].sum():
                break
            usual = np.median(np.diff(self.ends[inside])) if len(inside) > 1 else np.inf
            is_thin = later <= 0.2 * np.median(self.rows[inside]) and gap > 2.5 * usual
            is_far = gap > window / 2 and later <= _STRAY * self.rows[inside].sum()
            if (is_thin or is_far) and not since <= self.ends[place + 1] < since + 1.5 * min(
                usual, window
            ):
                last = place
        return last


def windowed(task: Task) -> Task:
    """The task with the domain that `--window` means today."""
    source = task.source
    settings = task.settings
    layout = task.source.layout
    if (window := settings.window) is None or not source.rows:
        return task

    def latest(table: pa.Table) -> _Latest:
        if settings.layout != "long":
            times = long_rows(table, layout, settings).times
        else:
            with naming_subject(table):
                times = read(table)
        if has_end:
            times = times[~recency_of(table, layout, settings).is_later]
        return _Latest.of(*np.unique(times[np.isfinite(times)], return_counts=True), width)

    def read(table: pa.Table) -> Array:
        return reader("time", layout, settings).times(cells.flat(table["time"]))[0]

    width = window / 64
    is_long = settings.layout == "long"
    has_end = str(settings.since).endswith(checks.ONE_DAY)
    roles = dict.fromkeys(("id", "time", clock_role(layout)) * is_long)
    with task.progress.stage("window"):
        if is_long and not has_end and source.by_stretch is not None:
            table = source.by_stretch(width / _FINER, _FINER * (_STRETCHES + 2))
            is_known = np.isfinite(times := read(table))
            last_stretch = _Latest.of(times[is_known], table["rows"].to_numpy()[is_known], width)
        else:
            last_stretch = source.ungrouped(*roles).map(latest).sum()
    if not len(last_stretch.ends):
        raise InputError("no row of the input has a time" + " on or before --day" * has_end)
    since = np.inf
    if settings.since is not None:
        is_zoned = bool(getattr(source.schema.field("time").type, "tz", None))
        since = checks.new_times(settings.since, settings.timezone, is_zoned)[0]
    place = last_stretch.end(window, since - width)
    if strays := int(last_stretch.rows[place + 1 :].sum()):
        task.progress.warn(
            f"{strays:,} rows are dated well after all the others. They do not move --window, and "
            "are dropped as outside it: mend their times"
        )
    stop = float(last_stretch.ends[place])
    # An hour more where there is a zone, as its clocks may have changed within the window.
    start = stop - window - (settings.timezone is not None) / 24
    return replace(task, settings=replace(settings, domain=(start, stop)))


def of_new_subjects(task: Task) -> tuple[Task, int]:
    """The task with only the subjects that have a new row; and the number of rows that this leaves
    out.

    Where subjects report often, those without a new row may be silent, and so all are kept."""
    source = task.source
    settings = task.settings
    layout = task.source.layout
    if not source.rows:
        return task, 0

    def new_ids(table: pa.Table) -> pa.Table:
        return table.select(["id"]).filter(pa.array(recency_of(table, layout, settings).is_new))

    with task.progress.stage("find new rows"):
        tables = source.ungrouped("id", clock_role(layout))
        named, count = tables.map(new_ids).keep_with(len)
        if not count:
            return task, 0
        their_rows = source.of_subjects(named, count)
        kept, sizes = their_rows.keep_with(
            lambda table: np.array([len(table), len(table["id"].unique())])
        )
    rows, subjects = (0, 0) if sizes is None else sizes.tolist()
    if not rows or rows >= _REGULAR * subjects:
        return task, 0
    narrowed = replace(source, rows=rows, grouped=lambda: kept, ungrouped=lambda *_: kept)
    return replace(task, sources=[narrowed, *task.sources[1:]]), source.rows - rows
