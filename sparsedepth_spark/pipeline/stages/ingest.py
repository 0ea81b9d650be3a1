"""Step 1: clean the rows, group them by subject, and count all that is left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engines.base import Blocks, Partial, Source
from ...errors import InputError, Unfittable
from ...io import cells, ids, labels
from ...io.labels import Labels
from ...io.layout import Layout
from ...io.rows import finer, long_rows
from ...settings import MOST_GRID_POINTS, Settings
from ...stats import Array, hashing
from ...stats.observations import Observations, offsets_of
from .block import MOST_OBSERVATIONS, Observed, subjects_per_block

_NO_RANGE = (np.inf, -np.inf)
_NO_REPEATS = np.empty((0, 4))
_MOST_REPEATS = 500


@dataclass(frozen=True)
class Tally:
    """What the input held."""

    id_type: pa.DataType
    ids_are_integers: bool = True  # text ids of a CSV file that are all written as integers
    time_kind: str | None = None
    subjects: int = 0  # with an observation
    empty_subjects: int = 0
    seen_twice: int = 0
    observations: int = 0
    averaged: int = 0  # rows merged into another of the same subject and time
    dropped: Counter[str] = field(default_factory=Counter)
    time_range: tuple[float, float] = _NO_RANGE
    value_range: tuple[float, float] = _NO_RANGE
    times: Array = field(default_factory=lambda: np.empty(0))  # distinct; only the first, if many
    not_positive: int = 0  # observations
    stamp_type: pa.DataType | None = None  # in which times are given back
    repeats: Array = field(default_factory=lambda: _NO_REPEATS)  # see `_repeats`
    bounded: int = 0  # values such as <0.5 that were taken at their limit
    look_dated: bool = False
    censored: int = 0  # such values that were taken as somewhere beyond it
    without_origin: int = 0  # rows, which are among those dropped for a missing time
    labels: Labels | None = None
    habits: Counter[str] = field(default_factory=Counter)  # see `Reader.habits`

    def __add__(self, other: Tally) -> Tally:
        if len({self.time_kind, other.time_kind} - {None}) > 1:
            raise InputError("the time column mixes dates and numbers")
        return Tally(
            self.id_type,
            self.ids_are_integers and other.ids_are_integers,
            self.time_kind or other.time_kind,
            self.subjects + other.subjects,
            self.empty_subjects + other.empty_subjects,
            self.seen_twice + other.seen_twice,
            self.observations + other.observations,
            self.averaged + other.averaged,
            self.dropped + other.dropped,
            span(np.array([self.time_range, other.time_range]).T),
            span(np.array([self.value_range, other.value_range]).T),
            np.union1d(self.times, other.times)[: MOST_GRID_POINTS + 1],
            self.not_positive + other.not_positive,
            finer(self.stamp_type, other.stamp_type),
            _first_repeats(np.vstack([self.repeats, other.repeats])),
            self.bounded + other.bounded,
            self.look_dated and other.look_dated,
            self.censored + other.censored,
            self.without_origin + other.without_origin,
            self.labels + other.labels if self.labels and other.labels else None,
            self.habits + other.habits,
        )

    @property
    def output_id_type(self) -> pa.DataType:
        return pa.int64() if self.ids_are_integers else self.id_type

    @property
    def warnings(self) -> tuple[str, ...]:
        dated = (
            "the times look like dates such as 20240131, but were read as plain numbers, which "
            "leaves gaps between months and years: give --date-order ymd"
        )
        unplaced = f"{self.without_origin:,} rows were dropped, as their --origin-col is empty"
        partial = (
            f"{self.habits['month']:,} dates name a month and no day, and were read as its first "
            "day, which may be a month early: write in the day, or the 15th if it is not known"
        )
        said = (
            (dated, self.look_dated and self.observations),
            (unplaced, self.without_origin),
            (partial, self.habits["month"] and self.habits["day"]),
            ("names such as Week 2 were read as times in days, from Baseline", self.habits["days"]),
        )
        return tuple(text for text, holds in said if holds)

    def when(self, time: float) -> str:
        """A time as messages show it."""
        if self.time_kind == "date" and -719_162 <= time < 2_932_897:  # the years 1 to 9999
            return (datetime(1970, 1, 1) + timedelta(days=time)).date().isoformat()
        return f"{time:.10g}"

    def require(self, least: int) -> None:
        """Refuse a sample that cannot be ranked."""
        if self.subjects < least:
            why = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
            raise Unfittable(
                f"too few subjects: {self.subjects} with a usable observation, and at least "
                f"{least} are needed"
                + (f" (rows dropped: {why})" if why else "")
                + (
                    f"; {self.without_origin:,} rows have no --origin-col"
                    if self.without_origin
                    else ""
                )
            )
        if self.value_range[0] == self.value_range[1]:
            raise Unfittable(f"the values are constant: every one is {self.value_range[0]:g}")


def span(ends: Array) -> tuple[float, float]:
    """The least of the first row and the greatest of the last."""
    return float(ends[0].min(initial=np.inf)), float(ends[-1].max(initial=-np.inf))


def within(times: Array, start: float, stop: float) -> tuple[Array, Array]:
    """Which times are in the domain, or only rounding away from it; and all, held to it."""
    slack = 1e-12 * (stop - start)
    return (times >= start - slack) & (times <= stop + slack), np.clip(times, start, stop)


def text_ids_are_integers(subjects: pa.Array, layout: Layout) -> bool:
    return layout.from_text and cells.is_text(subjects.type) and bool(ids.integral(subjects).all())


@dataclass(frozen=True)
class Ingester:
    layout: Layout
    settings: Settings
    domain: tuple[float, float] | None
    grid_size: int | None
    keep_empty: bool = False  # keep a subject that is left with no observation

    def __call__(self, table: pa.Table) -> Iterator[Observed | Partial]:
        """The blocks and the tally of a table that holds whole subjects."""
        encoded = ids.checked(table["id"], self.layout.labels["id"]).dictionary_encode()
        by_id = pc.sort_indices(encoded.dictionary).to_numpy()
        subjects = encoded.dictionary.take(by_id)
        rows = long_rows(table, self.layout, self.settings)
        numbering = np.append(np.argsort(by_id), -1)
        owners, labelled = numbering[encoded.indices.fill_null(-1).to_numpy()], None
        if "label" in self.layout.positions:
            labelled = labels.of_subjects(table, self.layout, owners, subjects)
        owners = owners[rows.parents]

        sides = np.zeros(len(owners), dtype=np.int8) if rows.sides is None else rows.sides
        dropped, usable = rows.dropped.copy(), np.ones(len(owners), dtype=bool)
        for reason, bad in (
            ("missing_id", owners < 0),
            ("missing_time", np.isnan(rows.times)),
            ("beyond_limit", (sides != 0) & np.isnan(rows.values)),
            ("missing_value", np.isnan(rows.values)),
            ("infinite", np.isinf(rows.times) | np.isinf(rows.values)),
        ):
            dropped[reason] += int(np.count_nonzero(bad & usable))
            usable &= ~bad
        used = np.flatnonzero(usable)
        used = used[_order(owners[used], rows.times[used], rows.values[used])]
        owners, times, values = owners[used], rows.times[used] + 0.0, rows.values[used]

        kind, origins = rows.time_kind, None
        if self.settings.has_origin:
            firsts, origins = np.diff(owners, prepend=-1) > 0, np.full(len(subjects), np.nan)
            if rows.origins is None:
                origins[owners[firsts]] = times[firsts]
                times, kind = times - origins[owners], "number"
            else:
                origins[owners[firsts]] = rows.origins[rows.parents[used[firsts]]]
        if self.domain is not None:
            inside, times = within(times, *self.domain)
            dropped["outside_domain"] += int(np.count_nonzero(~inside))
            used, owners = used[inside], owners[inside]
            times, values = times[inside], values[inside]
        before, bounded = len(owners), int(np.count_nonzero(sides[used]))
        starts, averaged = _average_repeats(owners, times, values)
        keys = ids.keys(subjects, self.settings.seed)
        repeats = _repeats(keys[owners], values, starts) if len(averaged) < before else _NO_REPEATS
        merged = _merged_rows(values, starts) if len(averaged) < before else None
        values, censored = averaged, self.settings.limits == "censor" and bounded > 0
        limits = _common_sides(sides[used], starts) if censored else None
        used, owners, times = used[starts], owners[starts], times[starts]

        counts = np.bincount(owners, minlength=len(subjects))
        tally = Tally(
            subjects.type,
            text_ids_are_integers(subjects, self.layout),
            kind,
            subjects=int(np.count_nonzero(counts)),
            empty_subjects=int(np.count_nonzero(counts == 0)),
            seen_twice=int(np.count_nonzero(counts > 1)),
            observations=len(times),
            averaged=before - len(times),
            dropped=+dropped,
            time_range=span(times[None]),
            value_range=span(values[None]),
            times=np.unique(times)[: MOST_GRID_POINTS + 1],
            not_positive=int(np.count_nonzero(values <= 0)),
            stamp_type=rows.stamp_type,
            repeats=repeats,
            bounded=0 if censored else bounded,
            censored=bounded if censored else 0,
            without_origin=0 if rows.origins is None else int(np.isnan(rows.origins).sum()),
            look_dated=rows.look_dated,
            habits=rows.habits or Counter(),
        )
        if labelled is not None:
            seen = labelled.filter(pa.array(counts > 0))
            tally = replace(tally, labels=Labels.of(seen, self.layout.from_text))
        yield Partial(tally)
        data = Observations(keys, offsets_of(counts), times, values, limits)
        kept = np.arange(len(subjects)) if self.keep_empty else np.flatnonzero(counts)
        stamps = None if rows.stamps is None else rows.stamps.take(used)
        whole = Observed(subjects, data, stamps, merged).plus(origin=origins, label=labelled)
        yield from self._blocks(whole, kept)

    def _blocks(self, whole: Observed, kept: Array) -> Iterator[Observed]:
        start, offsets = 0, offsets_of(whole.data.counts[kept])
        while start < len(kept):
            fitting = np.searchsorted(offsets, offsets[start] + MOST_OBSERVATIONS) - 1
            stop = min(max(int(fitting), start + 1), start + subjects_per_block(self.grid_size))
            yield whole.take(kept[start:stop])
            start = stop


def _order(owners: Array, times: Array, values: Array) -> Array:
    """By value too, so that repeated times are averaged in one order."""
    # Arrow sorts by three keys far sooner once the first is in order.
    near = np.sort(owners.astype(np.int64) << 32 | np.arange(len(owners))) & 0xFFFFFFFF
    table = pa.table({"owner": owners[near], "time": times[near], "value": values[near]})
    keys = [(name, "ascending") for name in table.column_names]
    return near[pc.sort_indices(table, keys).to_numpy()]


def _average_repeats(owners: Array, times: Array, values: Array) -> tuple[Array | slice, Array]:
    """The first row of each subject and time, and the mean of the values there."""
    repeats = (owners[1:] == owners[:-1]) & (times[1:] == times[:-1])
    if not repeats.any():
        return slice(None), values
    starts = np.flatnonzero(np.r_[True, ~repeats])
    sizes = np.diff(starts, append=len(values))
    return starts, np.add.reduceat(values / np.repeat(sizes, sizes), starts)


def _merged_rows(values: Array, starts: Any) -> pa.Array:
    sizes = np.diff(starts, append=len(values))
    several = sizes > 1
    return pa.LargeListArray.from_arrays(offsets_of(sizes * several), values[several.repeat(sizes)])


def _common_sides(sides: Array, starts: Array | slice) -> Array:
    """A mean is beyond a limit only if all its rows are."""
    if isinstance(starts, slice):
        return sides
    least, greatest = np.minimum.reduceat(sides, starts), np.maximum.reduceat(sides, starts)
    return least * (least == greatest)


def _repeats(keys: Array, values: Array, starts: Any) -> Array:
    """A hash sample of the times at which a subject has different values: for each a hash, the
    least and the greatest value, and the number of rows."""
    sizes = np.diff(starts, append=len(values))
    differ = values[starts] < values[starts + sizes - 1]
    starts, sizes = starts[differ], sizes[differ]
    least, greatest = values[starts], values[starts + sizes - 1]
    hashes = hashing.mix(keys[starts], (least + 0.0).view(np.uint64))
    return _first_repeats(np.column_stack([hashes, least, greatest, sizes]))


def _first_repeats(repeats: Array) -> Array:
    return repeats[np.lexsort(repeats.T[::-1])[:_MOST_REPEATS]]


def ingest(source: Source, ingester: Ingester, keep: bool = True) -> tuple[Blocks[Observed], Tally]:
    if not source.rows:
        raise InputError("the input has no rows")
    both = source.grouped().flat_map(ingester)
    if keep:
        return both.keep()
    tally = both.flat_map(lambda item: [item.value] if isinstance(item, Partial) else []).sum()
    return both.flat_map(lambda item: [item] if isinstance(item, Observed) else []), tally
