"""Clean the rows, group them by subject, and count all that is left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engines.base import Blocks, Partial, Source
from ...errors import InputError
from ...io.columns import cells, covariates, ids, labels, spans
from ...io.columns.labels import Labels
from ...io.columns.layout import Layout
from ...io.columns.recency import Recency, recency_of
from ...io.columns.rows import Rows, as_stamps, long_rows, sizes_of
from ...settings import MOST_GRID_POINTS, Settings
from ...stats import Array, hashing
from ...stats.observations import Observations, offsets_of
from ..block import MOST_OBSERVATIONS, Observed, subjects_per_block
from .tally import Tally, first_repeats, span

STALE = 0.1  # of a model's range of time: so far beyond it, the model needs a refit
_ROW_BYTES, _CURVE_BYTES = 24, 500  # about, in a block


def within(times: Array, start: float, stop: float) -> tuple[Array, Array]:
    """Which times are in the domain, or only rounding away from it; and all, held to it."""
    slack = 1e-12 * (stop - start)
    return (times >= start - slack) & (times <= stop + slack), np.clip(times, start, stop)


def text_ids_are_integers(subjects: pa.Array, layout: Layout) -> bool:
    return layout.from_text and cells.is_text(subjects.type) and bool(ids.integral(subjects).all())


class _Usable(NamedTuple):
    """Rows that can be used, by subject and time."""

    rows: Array
    owners: Array
    times: Array
    values: Array


def _usable(
    rows: Rows, owners: Array, sizes: Array | None, size_name: str | None, is_outside: Any
) -> tuple[_Usable, Counter[str]]:
    """The usable rows, and the others counted by the first reason that holds."""
    dropped = rows.dropped.copy()
    usable = np.ones(len(owners), dtype=bool)
    is_limit = np.False_ if rows.sides is None else rows.sides != 0
    has_no_size = np.False_ if sizes is None else ~(np.isfinite(sizes) & (sizes > 0))
    for reason, bad in (
        ("missing_id", owners < 0),
        ("missing_time", np.isnan(rows.times)),
        ("beyond_limit", is_limit & np.isnan(rows.values)),
        ("missing_value", np.isnan(rows.values)),
        ("infinite", np.isinf(rows.times) | np.isinf(rows.values)),
        (f"no_{size_name}", has_no_size),
        ("outside_span", np.asarray(is_outside)),
    ):
        dropped[reason] += int(np.count_nonzero(bad & usable))
        usable &= ~bad
    used = np.flatnonzero(usable)
    used = used[_order(owners[used], rows.times[used], rows.values[used])]
    return _Usable(used, owners[used], rows.times[used] + 0.0, rows.values[used]), dropped


@dataclass(frozen=True)
class Ingester:
    layout: Layout
    settings: Settings
    domain: tuple[float, float] | None
    grid_size: int | None
    keep_empty: bool = False  # keep a subject that is left with no observation

    def __call__(
        self, table: pa.Table, others: pa.Table | None = None
    ) -> Iterator[Observed | Partial]:
        """The blocks and the tally of a table that holds whole subjects. Their covariates may also
        come from `others`, such as the rows of other measures."""
        subjects, owners = self._numbered(table)
        rows = long_rows(table, self.layout, self.settings)
        labelled = None
        if "label" in self.layout.positions:
            labelled = labels.of_subjects(table, self.layout, owners, subjects)
        clusters = _clusters(table, self.layout, owners, subjects)
        sizes = sizes_of(table, self.layout, self.settings)
        spans_of, is_outside = self._spans(table, others, subjects, owners, rows)
        usable, dropped = _usable(
            rows, owners[rows.parents], sizes, self.settings.row_size, is_outside
        )
        if sizes is not None and self.settings.trials_col is not None:
            _check_trials(usable, sizes[usable.rows], subjects)
        recency = None
        if self.settings.since is not None:
            recency = recency_of(table, self.layout, self.settings)
            is_later = recency.is_later[usable.rows]
            usable = _Usable._make(column[~is_later] for column in usable)
            dropped["after_day"] += int(is_later.sum())
        usable, origins = self._from_origins(usable, rows, len(subjects))
        inside = self._inside_domain(usable)
        dropped["outside_domain"] += len(usable.rows) - len(inside.rows)

        keys = ids.keys(subjects, self.settings.seed)
        data, visits, merged, counted = self._visits(recency, rows, inside, keys, sizes)
        described, census, describing = self._covariates(
            table, others, subjects, owners, used=rows.parents[inside.rows], seen=data.counts > 0
        )
        # A row that gives only covariates has lost nothing.
        idle = describing[rows.parents] & np.isnan(rows.times) & np.isnan(rows.values)
        dropped.update(missing_time=-int(idle.sum()), covariates_only=int(idle.sum()))
        of_visits, visit_census = covariates.of_visits(table, self.layout, self.settings, visits)
        counted |= {"dropped": +dropped, "covariates": census | visit_census}
        if clusters is not None:
            counted["clustered"] = int(np.sum(clusters != ids.keys(subjects, 2)))
        if labelled is not None:
            seen = labelled.filter(pa.array(data.counts > 0))
            reference = self.settings.reference_label
            counted["labels"] = Labels.of(seen, self.layout.from_text, reference)
        yield Partial(replace(self._tally(subjects, rows, data), **counted))

        if spans_of is not None and origins is not None:
            spans_of = spans_of - np.nan_to_num(origins)[:, None]
        data = replace(data, covariates=described, visit_covariates=of_visits, span=spans_of)
        kept = np.arange(len(subjects)) if self.keep_empty else np.flatnonzero(data.counts)
        stamps = None if rows.stamps is None else _unless_told(rows.stamps.take(visits), data.times)
        whole = Observed(subjects, data, stamps, merged).plus(origin=origins, label=labelled)
        yield from self._blocks(whole.plus(cluster=clusters), kept)

    def _numbered(self, table: pa.Table) -> tuple[pa.Array, Array]:
        """The distinct ids in order, and each row's place among them; -1 where it has no id."""
        encoded = ids.checked(table["id"], self.layout.labels["id"]).dictionary_encode()
        by_id = pc.sort_indices(encoded.dictionary).to_numpy()
        numbering = np.append(np.argsort(by_id), -1)
        return encoded.dictionary.take(by_id), numbering[encoded.indices.fill_null(-1).to_numpy()]

    def _from_origins(self, usable: _Usable, rows: Rows, size: int) -> tuple[_Usable, Array | None]:
        """The rows with times since their subject's origin, and those origins."""
        if not self.settings.has_origin:
            return usable, None
        firsts = np.diff(usable.owners, prepend=-1) > 0
        origins = np.full(size, np.nan)
        if rows.origins is not None:  # which were taken off as the rows were read
            origins[usable.owners[firsts]] = rows.origins[rows.parents[usable.rows[firsts]]]
            return usable, origins
        origins[usable.owners[firsts]] = usable.times[firsts]
        return usable._replace(times=usable.times - origins[usable.owners]), origins

    def _inside_domain(self, usable: _Usable) -> _Usable:
        if self.domain is None:
            return usable
        inside, held = within(usable.times, *self.domain)
        is_judged = self._is_judged(usable.times) & ~inside
        usable = usable._replace(times=np.where(is_judged, usable.times, held))
        return _Usable._make(column[inside | is_judged] for column in usable)

    def _is_judged(self, times: Array) -> Array:
        """Against a model, rows are used though they lie outside its range: today's, and any that
        are near it, unless the user chose that range."""
        assert self.domain is not None
        start, stop = self.domain
        margin = STALE * (stop - start) * (self.settings.domain is None)
        is_later = (times > stop) & (self.settings.since is not None)
        return self.keep_empty & (is_later | within(times, start - margin, stop + margin)[0])

    def _visits(
        self,
        recency: Recency | None,
        rows: Rows,
        usable: _Usable,
        keys: Array,
        sizes: Array | None,
    ) -> tuple[Observations, Array, pa.Array | None, dict[str, Any]]:
        """Merges the rows of one subject and time. It returns the observations, the first row of
        each, the values that were averaged, and what the tally says of all this."""
        used, owners, times, values = usable
        sides = np.zeros(len(used), np.int8) if rows.sides is None else rows.sides[used]
        starts, averaged = _average_repeats(owners, times, values)
        counted: dict[str, Any] = {"averaged": len(values) - len(averaged)}
        merged = limits = new = exposure = weights = None
        if sizes is not None and self.settings.out_of:  # counts of one time add up
            averaged, exposure = _summed(values, starts), _summed(sizes[used], starts)
        elif sizes is not None:
            weights = _summed(sizes[used], starts)
            if len(averaged) < len(values):
                averaged = _summed(values * sizes[used], starts) / weights
        elif len(averaged) < len(values):
            counted["repeats"] = _repeats(keys[owners], values, starts)
            merged = _merged_rows(values, starts)
        if self.settings.limits == "censor" and sides.any():
            limits = _common_sides(sides, starts)
        counted["bounded" if limits is None else "censored"] = int(np.count_nonzero(sides))
        if recency is not None:
            new = _summed(recency.is_new[used].astype(int), starts) > 0
            counted |= {
                "with_new": len(np.unique(owners[starts][new])),
                "is_dated": recency.kind == "date",
            }
        offsets = offsets_of(np.bincount(owners[starts], minlength=len(keys)))
        data = Observations(keys, offsets, times[starts], averaged, limits)
        return (
            replace(data, exposure=exposure, sizes=weights, new=new),
            used[starts],
            merged,
            counted,
        )

    def _tally(self, subjects: pa.Array, rows: Rows, data: Observations) -> Tally:
        is_aligned = self.settings.has_origin and rows.origins is None
        return Tally(
            subjects.type,
            text_ids_are_integers(subjects, self.layout),
            "number" if is_aligned else rows.time_kind,
            subjects=int(np.count_nonzero(data.counts)),
            empty_subjects=int(np.count_nonzero(data.counts == 0)),
            seen_twice=int(np.count_nonzero(data.counts > 1)),
            observations=len(data.times),
            time_range=span(data.times[None]),
            value_range=span(data.values[None]),
            times=np.unique(data.times)[: MOST_GRID_POINTS + 1],
            not_positive=int(np.count_nonzero(data.values <= 0)),
            stamp_type=rows.stamp_type,
            without_origin=0 if rows.origins is None else int(np.isnan(rows.origins).sum()),
            look_dated=rows.look_dated,
            habits=rows.habits or Counter(),
        )

    def _owners(self, table: pa.Table, subjects: pa.Array) -> Array:
        places = pc.index_in(ids.checked(table["id"], self.layout.labels["id"]), subjects)
        return places.fill_null(-1).to_numpy()

    def _spans(
        self,
        table: pa.Table,
        others: pa.Table | None,
        subjects: pa.Array,
        owners: Array,
        rows: Rows,
    ) -> tuple[Array | None, Any]:
        """Each subject's, with no origin taken off; and the rows that lie outside them."""
        if not {"start", "end"} & self.layout.positions.keys():
            return None, np.False_
        kind = rows.clock_kind or rows.time_kind
        of_rows = given = spans.of_rows(table, self.layout, self.settings, kind)
        whose = owners
        if others is not None:
            given = spans.of_rows(others, self.layout, self.settings, kind)
            whose = self._owners(others, subjects)
        times = rows.times + (0 if rows.origins is None else rows.origins[rows.parents])
        visits = spans.VisitSpells(
            owners[rows.parents], times, of_rows[rows.parents], kind == "date"
        )
        by_subject = spans.of_subjects(given, whose, visits, subjects, self.layout)
        return by_subject, len(subjects) > 0 and visits.outside(by_subject)

    def _covariates(
        self,
        table: pa.Table,
        others: pa.Table | None,
        subjects: pa.Array,
        owners: Array,
        used: Array,
        seen: Array,
    ) -> tuple[Array | None, dict[str, covariates.Census], Array]:
        if others is not None and self.settings.covariates:
            owners = np.r_[owners, self._owners(others, subjects)]
            table = pa.concat_tables([table.select(others.column_names), others])
        return covariates.of_subjects(table, self.layout, self.settings, owners, used, seen)

    def _blocks(self, whole: Observed, kept: Array) -> Iterator[Observed]:
        start = 0
        offsets = offsets_of(whole.data.counts[kept])
        while start < len(kept):
            fitting = np.searchsorted(offsets, offsets[start] + MOST_OBSERVATIONS) - 1
            stop = min(max(int(fitting), start + 1), start + subjects_per_block(self.grid_size))
            yield whole.take(kept[start:stop])
            start = stop


def _check_trials(usable: _Usable, trials: Array, subjects: pa.Array) -> None:
    for is_bad, fault in (
        (usable.values > trials, "more successes than trials"),
        (trials % 1 != 0, "trials that are no whole number"),
    ):
        if is_bad.any():
            row = int(is_bad.argmax())
            raise InputError(
                f"the subject {subjects[usable.owners[row]].as_py()!r} has {fault}: "
                f"{usable.values[row]:g} out of {trials[row]:g} (--trials-col)"
            )


def _unless_told(stamps: pa.Array, times: Array) -> pa.Array | None:
    """Stamps are a third of a block, and are left out if the times give them back exactly."""
    if pa.types.is_timestamp(stamps.type) and as_stamps(pa.array(times), stamps.type).equals(
        stamps
    ):
        return None
    return stamps


def _clusters(table: pa.Table, layout: Layout, owners: Array, subjects: pa.Array) -> Array | None:
    """The hash of each subject's. One that has none is a cluster of its own."""
    if "cluster" not in layout.positions:
        return None
    named = labels.of_subjects(table, layout, owners, subjects, "cluster")
    return np.where(named.is_valid(), ids.row_keys(named, 1), ids.keys(subjects, 2))


def _summed(values: Array, starts: Array | slice) -> Array:
    return values if isinstance(starts, slice) else np.add.reduceat(values, starts)


def _order(owners: Array, times: Array, values: Array) -> Array:
    """The rows' order by subject and time. Values break ties, so that repeated times are averaged
    in one order."""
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
    starts = starts[differ]
    sizes = sizes[differ]
    least, greatest = values[starts], values[starts + sizes - 1]
    hashes = hashing.mix(keys[starts], (least + 0.0).view(np.uint64))
    return first_repeats(np.column_stack([hashes, least, greatest, sizes]))


def ingest(source: Source, ingester: Ingester, keep: bool = True) -> tuple[Blocks[Observed], Tally]:
    if not source.rows:
        raise InputError("the input has no rows")
    both = source.grouped().flat_map(ingester)
    if keep:
        subjects, tally = both.keep()
        if ingester.settings.partitions is None:  # passes stream, and so need fewer tasks than this
            size = max(_ROW_BYTES * tally.observations, _CURVE_BYTES * tally.subjects)
            subjects = subjects.compact(size, is_heavy=True)
        return subjects, tally
    tally = both.flat_map(lambda item: [item.value] if isinstance(item, Partial) else []).sum()
    return both.flat_map(lambda item: [item] if isinstance(item, Observed) else []), tally
