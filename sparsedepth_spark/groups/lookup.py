"""One group of a result, as a result of its own."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..errors import InputError
from ..measures.lookup import one_measure
from ..method.result import MODELS, VALUES, Computed, Progress, Result, Stored
from . import matching
from .keys import key_of
from .models import leading, model_of, row_of
from .outcome import OK, name_of


def one_group(whole: Result, values: Sequence[Any]) -> Result:
    """A value may be given in its own type or as text, and a null as None. A measure is a group
    too, and its name comes last."""
    by, heading = whole.settings.by or (), whole.settings.measure_heading
    if heading is not None and len(values) == len(by) + 1:
        return one_measure(one_group(whole, values[:-1]) if by else whole, values[-1])
    if len(values) != len(by) or not by:
        names = ", ".join(map(repr, by or [heading]))
        wanted = f"a value for each of {names}" if by or heading else "a fit with --by"
        raise InputError(f"to name a group takes {wanted}")
    texts = [None if value is None else str(value) for value in values]

    groups = leading(whole.tables["groups"], len(by) + 1)
    given = pa.table([pa.array([value]) for value in values], list(by))
    (place,) = matching.places(given, groups.select(range(len(by))))
    if place is None:
        raise InputError(f"there is no group {name_of(texts)}")
    group = groups.select(range(len(by))).take([place])
    key = key_of(matching.spellings(group)[0])
    documents, stored = row_of(whole.tables["summaries"], key), whole.tables.get(MODELS)
    assert documents is not None
    record, model = json.loads(documents["run"]), stored and row_of(stored, key)

    status = record["status"] if heading else groups[len(by)][place].as_py()
    if status != OK:
        raise InputError(f"the group {name_of(texts)} has no depths: {status}")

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
            if name not in ("summaries", MODELS, VALUES) and (heading or name != "groups")
        },
        model_of(model) if model else None,
        json.loads(documents["summary"]),
        whole.detached,
    )
