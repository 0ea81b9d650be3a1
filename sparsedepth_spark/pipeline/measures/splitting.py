"""One shuffle by id brings all of a subject's measures together. Each is then grouped as usual."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engines.base import Blocks, Partial, Source
from ...errors import InputError
from ...io.columns import cells, covariates, ids, matching
from ...io.columns.layout import Layout
from ...io.columns.rows import finer, reader, split
from ...settings import MOST_MEASURES, Settings
from ...stats import Array
from ..block import Block, Observed, subjects_per_block
from ..ingest.cleaning import Ingester
from ..ingest.tally import Tally

Several = dict[str, list[Observed]]  # some thousands of whole subjects, by the measure's spelling


class Measure(NamedTuple):
    value: pa.Array  # of one, as the input has it
    rows: int
    tally: Tally


@dataclass(frozen=True)
class MeasureCensus:
    measures: dict[str, Measure] = field(default_factory=dict)
    subjects: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # rows that are of no measure

    def __add__(self, other: MeasureCensus) -> MeasureCensus:
        merged = self.measures | other.measures
        for name in self.measures.keys() & other.measures.keys():
            one = self.measures[name]
            two = other.measures[name]
            merged[name] = Measure(one.value, one.rows + two.rows, one.tally + two.tally)
        _check_count(len(merged))
        return MeasureCensus(merged, self.subjects + other.subjects, self.dropped + other.dropped)

    def in_order(self, from_text: bool) -> MeasureCensus:
        """The measures by name, and with the types that all the measures' tables share."""
        tallies = [measure.tally for measure in self.measures.values()]
        common: dict[str, Any] = {
            "ids_are_integers": all(tally.ids_are_integers for tally in tallies),
            "stamp_type": reduce(finer, (tally.stamp_type for tally in tallies), None),
        }
        whole = from_text and ids.integral(pa.array(list(self.measures), pa.string())).all()
        measures = {
            name: Measure(
                value.cast(pa.int64()) if whole else value, rows, replace(tally, **common)
            )
            for name, (value, rows, tally) in sorted(self.measures.items())
        }
        return replace(self, measures=measures)


def _check_count(measures: int) -> None:
    if measures > MOST_MEASURES:
        raise InputError(
            f"--measure-col names more than the {MOST_MEASURES} measures that are ranked together: "
            "choose some with --where, or give --by for a ranking of each"
        )


def named(
    table: pa.Table, layout: Layout, known: pa.Array | None
) -> tuple[Array, pa.Array, list[str]]:
    """Each row's place among the measures, or -1; those measures; and the spelling of each, which
    is that of the `known` one that it means."""
    encoded = ids.checked(table["measure"], layout.labels["measure"]).dictionary_encode()
    _check_count(len(values := encoded.dictionary))
    return encoded.indices.fill_null(-1).to_numpy(), values, _spellings(values, known)


def _spellings(values: pa.Array, known: pa.Array | None) -> list[str]:
    texts = ids.as_text(values).to_pylist()
    if known is None or not texts:
        return texts
    places = matching.places(*(pa.table({"m": v}) for v in (values, known)))
    fitted = ids.as_text(known)
    return [
        text if at is None else fitted[at].as_py() for text, at in zip(texts, places, strict=True)
    ]


@dataclass(frozen=True)
class Splitter:
    layout: Layout
    settings: Settings
    ingester_of: Callable[[str, Layout], Ingester]
    known: pa.Array | None = None  # the measures of a fitted model

    def __call__(self, table: pa.Table) -> Iterator[Several | Partial]:
        subjects = ids.checked(table["id"], self.layout.labels["id"])
        most = subjects_per_block(self.settings.grid_size) * 19 // 20
        parts = np.uint64(1 + len(subjects.unique()) // most)
        for _, rows in split(table, (ids.row_keys(subjects, 1) % parts).astype(int)):
            several: Several = {}
            measures, unnamed = self._apart(rows)
            census = MeasureCensus(dropped=+unnamed)
            for name, value, measure_rows, layout in measures:
                ingested = list(self.ingester_of(name, layout)(measure_rows, rows))
                several[name] = [item for item in ingested if isinstance(item, Observed)]
                (tally,) = (item.value for item in ingested if isinstance(item, Partial))
                census += MeasureCensus({name: Measure(value, len(measure_rows), tally)})
            yield Partial(census + MeasureCensus(subjects=len(keys_of(several))))
            if any(several.values()):
                yield several

    def _apart(
        self, table: pa.Table
    ) -> tuple[list[tuple[str, pa.Array, pa.Table, Layout]], Counter[str]]:
        """Each measure's rows as a plain run would see them, and a count of the others."""
        layout = self.layout
        if not layout.measures:
            places, values, names = named(table, layout, self.known)
            firsts = np.array([*map(names.index, names), -1])  # two spellings may mean one measure
            measures = [
                (names[at], values.take([at]), rows, layout)
                for at, rows in split(table, firsts[places])
            ]
            return measures, self._unused(table, places < 0, "missing_measure")
        values = pa.array(self.settings.measures)
        measures = []
        empty = np.ones(len(table), dtype=bool)
        for at, (role, name) in enumerate(
            zip(layout.measures, _spellings(values, self.known), strict=True)
        ):
            # An empty cell is a measure not taken, and no dropped row.
            absent = pc.is_null(cells.flat(table[role]), nan_is_null=True).to_numpy(
                zero_copy_only=False
            )
            rows = table.append_column("value", table[role]).filter(pa.array(~absent))
            empty = empty & absent
            measure_layout = replace(layout, labels=layout.labels | {"value": layout.labels[role]})
            measures.append((name, values.take([at]), rows, measure_layout))
        return measures, self._unused(table, empty, "empty_row")

    def _unused(self, table: pa.Table, rows: Array, reason: str) -> Counter[str]:
        """A row with covariates, and no measure and no value, is not lost."""
        unused = table.filter(pa.array(rows))
        idle = 0
        given = covariates.of_rows(unused, self.layout, self.settings, covariates.SUBJECTS)
        if given is not None:
            has_any = ~np.isnan(given).all(axis=(1, 2))
            if "value" in unused.column_names and self.settings.layout == "long":
                values = reader("value", self.layout, self.settings).values(
                    cells.flat(unused["value"])
                )
                has_any &= np.isnan(values.numbers)
            idle = int(has_any.sum())
        return Counter({reason: len(unused) - idle, "covariates_only": idle})


def keys_of(several: Several) -> Array:
    """Ascending."""
    return np.unique(
        np.concatenate([np.empty(0, np.uint64), *(observed.keys for observed in _all(several))])
    )


def subjects_of(several: Several) -> Block:
    """Everyone once, in the order of `keys_of`, with the number of observations of all measures."""
    blocks = _all(several)
    keys = np.concatenate([observed.keys for observed in blocks])
    keys, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.bincount(places, np.concatenate([observed.data.counts for observed in blocks]))
    subjects = pa.concat_arrays([observed.ids for observed in blocks]).take(firsts)
    return Block(subjects, keys, {"n_obs": counts.astype(np.int64)})


def _all(several: Several) -> list[Observed]:
    return [observed for blocks in several.values() for observed in blocks]


def grouped(source: Source, splitter: Splitter) -> tuple[Blocks[Several], MeasureCensus]:
    kept, census = source.grouped().flat_map(splitter).keep()
    return kept, (census or MeasureCensus()).in_order(
        source.layout.from_text and not source.layout.measures
    )
