"""Which group each row belongs to, and how large the groups are."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...io.columns import ids
from ...io.columns.layout import Layout
from ...settings import MOST_GROUPS
from ...stats import Array

KEY = "key"  # the column that stands for a group's values


def key_of(texts: Sequence[str | None]) -> int:
    """A group's key, made from the values as text, so that a model fitted on a CSV file finds its
    groups in a table."""
    digest = hashlib.blake2b(json.dumps(list(texts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "big") >> 1


def values_of(table: pa.Table, layout: Layout) -> pa.Table:
    return pa.table({role: ids.checked(table[role], layout.labels[role]) for role in layout.by})


def keyed(table: pa.Table, layout: Layout) -> pa.Table:
    """The table with its groups' keys."""
    texts = [ids.as_text(column.combine_chunks()) for column in values_of(table, layout).columns]
    codes = firsts = np.zeros(len(table), dtype=np.int64)
    for text in texts:
        places = text.dictionary_encode().indices.fill_null(-1).to_numpy() + 1
        combined = codes * (len(table) + 1) + places
        _, firsts, codes = np.unique(combined, return_index=True, return_inverse=True)
    _check_count(len(firsts))
    distinct = zip(*(text.take(firsts).to_pylist() for text in texts), strict=True)
    keys = np.array([key_of(values) for values in distinct], dtype=np.int64)
    return table.append_column(KEY, pa.array(keys[codes]))


@dataclass(frozen=True)
class GroupCensus:
    """A row a group, in the order of the keys."""

    keys: Array
    sizes: Array  # about, in observations
    values: pa.Table

    @staticmethod
    def of(table: pa.Table, layout: Layout) -> GroupCensus:
        sizes = np.full(len(table), layout.values_a_row)
        if "value" in table.column_names and "list" in str(table["value"].type):
            sizes = pc.list_value_length(table["value"]).fill_null(1).to_numpy()
        return GroupCensus(table[KEY].to_numpy(), sizes, values_of(table, layout))._merged()

    def __add__(self, other: GroupCensus) -> GroupCensus:
        # The wanted times of `predict` may spell the same groups in other types.
        values = pa.concat_tables([self.values, other.values.cast(self.values.schema)])
        return GroupCensus(
            np.r_[self.keys, other.keys], np.r_[self.sizes, other.sizes], values
        )._merged()

    def _merged(self) -> GroupCensus:
        keys, firsts, places = np.unique(self.keys, return_index=True, return_inverse=True)
        _check_count(len(keys))
        return GroupCensus(keys, np.bincount(places, self.sizes), self.values.take(firsts))

    def typed(self, from_text: bool) -> pa.Table:
        """The values as outputs have them. Those of a CSV file become integers as its ids do."""

        def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
            if pa.types.is_null(column.type):
                return column.cast(pa.string())
            known = column.combine_chunks().drop_null()
            whole = from_text and len(known) and ids.integral(known).all()
            return column.cast(pa.int64()) if whole else column

        return pa.table(list(map(plain, self.values.columns)), self.values.column_names)


def _check_count(groups: int) -> None:
    if groups > MOST_GROUPS:
        raise InputError(
            f"--by makes more than the {MOST_GROUPS:,} groups that a job takes: group by fewer "
            "columns, or run a job for each part with --where"
        )
