"""Subjects' curves at times of the caller's choosing."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Keyed, Source
from ...errors import InputError
from ...io.columns import cells, covariates, ids
from ...io.columns.layout import Layout
from ...io.columns.rows import reader, sizes_of
from ...settings import Settings
from ...stats import Array
from ...stats.observations import Observations, offsets_of
from ...stats.predict.model import Limits
from ...stored.curve_model import CurveModel
from ..block import Observed
from ..ingest import adjustment
from ..ingest.cleaning import within

COLUMNS = ("estimate", "lower", "upper")
_ROWS_A_GROUP = 400_000
_BATCH = 20_000


def schema_of(at: Source) -> pa.Schema:
    given = [(name, _spelled_out(at.schema.field(name).type)) for name in _given(at.schema)]
    return pa.schema([*given, *((name, pa.float64()) for name in COLUMNS)])


def _given(schema: pa.Schema) -> list[str]:
    return [name for name in ("measure", "id", "time") if name in schema.names]


def _spelled_out(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def rows_of(wanted: pa.Table, columns: list[pa.Array]) -> pa.Table:
    names = _given(wanted.schema)
    return pa.table([*(cells.flat(wanted[name]) for name in names), *columns], [*names, *COLUMNS])


def unanswered(wanted: pa.Table) -> pa.Table:
    return rows_of(wanted, [pa.nulls(len(wanted), pa.float64())] * len(COLUMNS))


@dataclass(frozen=True)
class Forecaster:
    model: CurveModel
    layout: Layout  # of the table of wanted times
    settings: Settings
    limits: Limits = Limits("noise")  # noqa: RUF009

    def checked(
        self, subjects: Blocks[Observed], observations: int, at: Source, warn: Callable[..., None]
    ) -> Blocks[pa.Table]:
        """A row for each wanted row. Subjects and their wanted rows meet by the hash of the id.

        Bad times are refused now, and not when the caller comes to use the frame.
        """
        if at.rows:
            warn(*adjustment.warnings_of(at.ungrouped().map(self.strange).sum() or {}, "rows"))
        rows = observations + at.rows
        groups = np.uint64(1 + rows // _ROWS_A_GROUP)

        def send_subjects(block: Observed) -> Iterator[Keyed]:
            homes = block.data.keys % groups
            yield from (Keyed(int(home), block.take(homes == home)) for home in np.unique(homes))

        def send_wanted(table: pa.Table) -> Iterator[Keyed]:
            homes = self._keys(table)[0] % groups
            yield from (
                Keyed(int(home), table.filter(pa.array(homes == home))) for home in np.unique(homes)
            )

        sent = at.ungrouped().flat_map(send_wanted)
        if observations:
            sent = sent.union(subjects.flat_map(send_subjects))
        return sent.regroup(self._answer, 32 * rows)

    def strange(self, table: pa.Table, with_missing: bool = False) -> Counter[tuple[str, str]]:
        """See `adjustment.of_wanted`."""
        wanted = self.wanted(table, self.times(table))[0]
        design = self.model.fpca.design
        words = covariates.words(table, self.layout, self.settings)
        return adjustment.of_wanted(wanted, words, design, self.settings, with_missing)

    def times(self, table: pa.Table) -> Array:
        """The wanted times, as the observations' are before any origin is taken off."""
        times, kind = reader("time", self.layout, self.settings).times(cells.flat(table["time"]))
        if not self.settings.has_origin and kind not in (None, self.model.time_kind):
            raise InputError(
                f"the model's times are {self.model.time_kind}s, but those wanted are {kind}s"
            )
        return times

    def wanted(self, table: pa.Table, times: Array) -> tuple[Observations, Array]:
        """Each row with its own covariates and size, and which rows can be answered. The others
        are given a time and a size that do no harm."""
        start, stop = self.model.fpca.design.grid[[0, -1]]
        usable, times = within(times, start, stop)
        of_size = {}
        if (sizes := sizes_of(table, self.layout, self.settings)) is not None:
            usable &= np.isfinite(sizes) & (sizes > 0)
            of_size["exposure" if self.settings.out_of else "sizes"] = np.where(usable, sizes, 1)
        of_subjects, visits = (
            covariates.of_rows(table, self.layout, self.settings, kind)
            for kind in (covariates.SUBJECTS, covariates.VISITS)
        )
        times = np.where(usable, times, start)
        return Observations.single(
            times, covariates=of_subjects, visit_covariates=visits, **of_size
        ), usable

    def _keys(self, table: pa.Table) -> tuple[Array, Array]:
        """Each row's hash, and whether it has an id at all."""
        subjects = ids.checked(table["id"], self.layout.labels["id"])
        named = subjects.is_valid().to_numpy(zero_copy_only=False)
        return ids.row_keys(subjects, self.settings.seed), named

    def _answer(self, items: list[Any]) -> Iterator[pa.Table]:
        # The last subject has no observations, and stands for every id that has none.
        blocks = [item for item in items if isinstance(item, Observed)]
        unobserved = Observations(np.zeros(1, np.uint64), offsets_of([0]), np.empty(0), np.empty(0))
        data = Observations.join([*(block.data for block in blocks), unobserved])
        origins = np.zeros(len(data))
        if self.settings.has_origin:
            origins = np.concatenate([*(block.columns["origin"] for block in blocks), [np.nan]])
        order = np.argsort(data.keys[:-1])
        known = np.append(data.keys[order], np.uint64(0))
        for table in (item for item in items if isinstance(item, pa.Table)):
            for start in range(0, len(table), _BATCH):
                wanted = table.slice(start, _BATCH)
                keys, named = self._keys(wanted)
                places = np.searchsorted(known[:-1], keys)
                subjects = np.where(known[places] == keys, np.append(order, -1)[places], -1)
                times = np.where(named, self.times(wanted) - origins[subjects], np.nan)
                yield self._rows(wanted, data, subjects % len(data), times)

    def _rows(
        self, wanted: pa.Table, data: Observations, subjects: Array, times: Array
    ) -> pa.Table:
        fpca = self.model.fpca
        rows, inside = self.wanted(wanted, times)
        distinct, subjects = np.unique(subjects, return_inverse=True)
        seen = data.take(distinct)
        if (given := rows.covariates) is not None:
            known = np.full((len(seen), *given.shape[1:]), np.nan)
            known[subjects[::-1]] = given[::-1]
            if seen.covariates is not None:
                known = np.where(np.isnan(seen.covariates), known, seen.covariates)
            seen = replace(seen, covariates=known)
            given = np.where((seen.counts > 0)[subjects, None, None], known[subjects], given)
            rows = replace(rows, covariates=given)
        read = fpca.read(seen)
        rows = _carried_forward(rows, seen, subjects)
        if read.data.level is not None:
            rows = replace(rows, level=read.data.level[subjects])
        columns = fpca.at(read, subjects, rows, self.limits)
        return rows_of(wanted, [pa.array(column, mask=~inside) for column in columns])


def _carried_forward(wanted: Observations, seen: Observations, subjects: Array) -> Observations:
    """A visit's covariate that is not given is that of the subject's latest visit."""
    if wanted.visit_covariates is None or seen.visit_covariates is None or not len(seen.times):
        return wanted
    times = np.unique(np.r_[seen.times, wanted.times])
    keys = seen.owners * len(times) + times.searchsorted(seen.times)
    rows = keys.searchsorted(subjects * len(times) + times.searchsorted(wanted.times), "right") - 1
    latest = seen.visit_covariates.take(np.maximum(rows, seen.offsets[subjects]), 0, mode="clip")
    lacking = np.isnan(wanted.visit_covariates).all(axis=2) & (seen.counts > 0)[subjects, None]
    return replace(
        wanted, visit_covariates=np.where(lacking[..., None], latest, wanted.visit_covariates)
    )
