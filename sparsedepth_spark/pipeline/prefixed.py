"""Tables whose first columns name a group or a measure, and the row of `groups/` about each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..io.columns.layout import plain
from .outputs.tables import Renderer
from .result import Result

OK = "ok"
SIZES = ("n_subjects", "n_observations", "outliers", "shape_outliers", "subjects_to_look_at")
GROUPS = pa.schema(
    [
        ("status", pa.string()),
        *((name, pa.int64()) for name in SIZES),
        *((name, pa.string()) for name in ("estimator", "transform", "knots")),
        ("basis_size", pa.int64()),
        ("alpha", pa.float64()),
        ("drift", pa.float64()),
        ("grid", pa.list_(pa.float64())),
        ("warnings", pa.list_(pa.string())),
        ("family", pa.string()),
    ]
)


class PrefixedRows(NamedTuple):
    """Some of a group's rows of one table, still to be rendered."""

    values: pa.Table
    table: Renderer
    block: Any


@dataclass(frozen=True)
class PrefixedTable:
    """Renders pieces with their group's columns first."""

    leading: pa.Schema
    rest: pa.Schema

    @property
    def schema(self) -> pa.Schema:
        """Where a group's column has the name of one of ours, ours gets an underscore."""
        taken = set(map(plain, self.leading.names))
        rest = (
            column.with_name(column.name + "_" * (column.name in taken)) for column in self.rest
        )
        rest = (
            column.with_type(pa.string()) if column.type == pa.null() else column for column in rest
        )
        return pa.schema([*self.leading, *rest])

    def __call__(self, piece: PrefixedRows) -> pa.Table:
        rows = piece.table(piece.block)
        leading = piece.values.take(np.zeros(len(rows), dtype=int)).columns if self.leading else []
        return pa.table([*leading, *rows.columns], self.schema.names).cast(self.schema)


def row_about(result: Result, status: str) -> pa.Table:
    record = result.record
    return pa.Table.from_pylist([{**record, **(record.get("fit") or {}), "status": status}], GROUPS)
