"""Answers in the order of the caller's rows. scikit-learn and MLflow pair rows by position."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..engines.memory import MemoryEngine
from ..io.columns import ids, matching
from ..settings import Settings
from . import frames


def like_rows(answer: Any, frame: Any, settings: Settings) -> Any:
    """The answer in the caller's kind of table. Where each row of a local `frame` is a subject, it
    has a row for each of those, and their index. A row with no id gets nulls."""
    kind = frames.kind_of(frame)
    if kind == frames.SPARK:
        return frames.in_kind(answer, kind)
    answer = frames.in_kind(answer, frames.ARROW)
    given = frames.source_of(MemoryEngine(), frame, replace(settings, where=None))
    is_by_subject = settings.layout != "long" and settings.measure_col is None
    if not (is_by_subject or given.rows == len(answer)) or not len(answer):
        return frames.in_kind(answer, kind)
    (table,) = given.grouped().collect()
    groups = len(given.layout.by)
    places = _places(table.select([*given.layout.by, "id"]), answer.select(range(groups + 1)))
    ordered = frames.in_kind(answer.take(places), kind)
    if kind == frames.PANDAS:
        # An index that is named as a column would make that name ambiguous.
        names = [None if name in ordered.columns else name for name in frame.index.names]
        ordered.index = frame.index.set_names(names)
    return ordered


def _places(rows: pa.Table, answered: pa.Table) -> pa.Array:
    """The place of each row among those answered. Both have the groups' columns, and then the
    id."""
    import pandas as pd

    def keys(table: pa.Table) -> Any:
        *groups, subjects = table.columns
        hashes = ids.row_keys(ids.checked(subjects, "id"), 0)
        spelled = matching.spellings(table.select(range(len(groups)))) if groups else None
        return (
            pd.Index(hashes)
            if spelled is None
            else pd.Index(list(zip(spelled, hashes, strict=True)), tupleize_cols=False)
        )

    positions = keys(answered).get_indexer(keys(rows))
    is_named = ids.checked(rows["id"], "id").is_valid().to_numpy(zero_copy_only=False)
    return pa.array(positions, mask=np.logical_or(positions < 0, ~is_named))
