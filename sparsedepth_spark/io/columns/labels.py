"""The label of each subject, and how many subjects have each label."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError, Unfittable
from ...stats import Array
from . import cells, ids, matching
from .layout import Layout

MOST_LABELS = 50


def of_subjects(
    table: pa.Table, layout: Layout, owners: Array, subjects: pa.Array, role: str = "label"
) -> pa.Array:
    """`owners` is each row's place in `subjects`, or -1. One labelled row speaks for them all."""
    column = ids.checked(table[role], layout.labels[role])
    if cells.is_text(column.type) or pa.types.is_null(column.type):
        column = column.cast(pa.string())
        column = pc.if_else(pc.equal(column, ""), None, column)
    encoded = column.dictionary_encode()
    codes = encoded.indices.fill_null(-1).to_numpy()
    label_codes = np.full(len(subjects) + 1, -1)
    said = (codes >= 0) & (owners >= 0)
    label_codes[owners[said]] = codes[said]
    if len(others := np.flatnonzero(said & (label_codes[owners] != codes))):
        subject = owners[others[0]]
        other_code = codes[others[0]]
        both = sorted(encoded.dictionary.take([other_code, label_codes[subject]]).to_pylist())
        raise InputError(
            f"subject {subjects[subject].as_py()!r} has two {role}s in {layout.labels[role]!r}, "
            f"{both[0]!r} and {both[1]!r}: a subject belongs to one "
            + role.replace("label", "class")
        )
    return encoded.dictionary.take(pa.array(label_codes[:-1], mask=label_codes[:-1] < 0))


@dataclass(frozen=True)
class Labels:
    counts: Counter[Any]  # of subjects, by the label; None for those that have none
    kind: pa.DataType
    from_text: bool
    reference: str | None = None  # the label that comes first

    def __post_init__(self) -> None:
        if len(self.counts.keys() - {None}) > MOST_LABELS:
            raise InputError(
                f"--label-col has more than {MOST_LABELS} different labels, too many to compare: "
                "name a column of a few classes, or give --by for a model of each"
            )

    @staticmethod
    def of(labels: pa.Array, from_text: bool, reference: str | None) -> Labels:
        values, counts = (column.to_pylist() for column in labels.value_counts().flatten())
        return Labels(
            Counter(dict(zip(values, counts, strict=True))), labels.type, from_text, reference
        )

    def __add__(self, other: Labels) -> Labels:
        return Labels(self.counts + other.counts, self.kind, self.from_text, self.reference)

    @cached_property
    def _ordered(self) -> list[Any]:
        labels = sorted(self.counts.keys() - {None}, key=lambda label: (-self.counts[label], label))
        if (place := self._place(labels)) is not None:
            labels.insert(0, labels.pop(place))
        return labels

    def _place(self, labels: list[Any]) -> int | None:
        if self.reference is None or not labels:
            return None
        given = [self.reference]
        known = pa.array(labels, self.kind)
        return matching.places(pa.table({"label": given}), pa.table({"label": known}))[0]

    def check_reference(self, fewest: int) -> None:
        if self.reference is not None and (
            self._place(self._ordered) is None or self.sizes[0] < fewest
        ):
            raise Unfittable(
                f"--reference-label {self.reference!r} must be a class of {fewest} or more; "
                f"the labels are {', '.join(map(repr, self._ordered))}"
            )

    @property
    def sizes(self) -> Array:
        """The reference's, and then largest first, which is the order of the codes."""
        return np.array([self.counts[label] for label in self._ordered], dtype=np.int64)

    @property
    def values(self) -> pa.Array:
        """The labels as outputs have them. Those of a CSV file become integers as its ids do."""
        given = pa.array(self._ordered, self.kind)
        return given.cast(pa.int64()) if self.from_text and ids.integral(given).all() else given

    def codes(self, labels: pa.Array) -> Array:
        """-1 for no label."""
        places = pc.index_in(labels, pa.array(self._ordered, self.kind))
        return places.fill_null(-1).to_numpy().astype(np.int8)
