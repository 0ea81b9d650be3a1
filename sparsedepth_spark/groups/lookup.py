"""One group of a result, as a result of its own."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..errors import InputError
from ..io import ids
from ..method.result import MODELS, Computed, Progress, Result, Stored
from .keys import key_of
from .outcome import OK, name_of
from .verbs import model_of, row_of


def one_group(whole: Result, values: Sequence[Any]) -> Result:
    """A value may be given in its own type or as text, and a null as None."""
    by = whole.settings.by or ()
    if len(values) != len(by):
        wanted = f"a value for each of {', '.join(map(repr, by))}" if by else "a fit with --by"
        raise InputError(f"to name a group takes {wanted}")
    texts = [None if value is None else str(value) for value in values]

    def matching(rows: pa.Table) -> list[pa.Table]:
        leading = zip(*(column.to_pylist() for column in rows.columns[: len(by)]), strict=True)
        return [rows.take([i]) for i, row in enumerate(leading) if all(map(_same, row, values))]

    if not (found := whole.tables["groups"].arrow().flat_map(matching).collect()):
        raise InputError(f"there is no group {name_of(texts)}")
    if (status := found[0]["status"][0].as_py()) != OK:
        raise InputError(f"the group {name_of(texts)} has no depths: {status}")
    group = found[0].select(range(len(by)))
    key = key_of([ids.as_text(column.combine_chunks())[0].as_py() for column in group.columns])
    documents, stored = row_of(whole.tables["summaries"], key), whole.tables.get(MODELS)
    assert documents is not None
    record, model = json.loads(documents["run"]), stored and row_of(stored, key)

    def within(table: Computed | Stored) -> Any:
        return whole.engine.within(table.frame(), group)

    return Result(
        whole.engine,
        replace(whole.settings, by=None),
        Progress(record["timings"], record["warnings"]),
        record,
        {
            name: Stored(whole.engine, partial(within, table))
            for name, table in whole.tables.items()
            if name not in ("groups", "summaries", MODELS)
        },
        model_of(model) if model else None,
        json.loads(documents["summary"]),
        whole.detached,
    )


def _same(stored: Any, given: Any) -> bool:
    if stored is None or given is None:
        return stored is given
    return stored == given or str(stored) == str(given)
