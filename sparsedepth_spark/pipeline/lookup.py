"""One group or measure of a result, as a result of its own."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from ..errors import InputError
from ..io.columns import matching
from ..stored.curve_model import CurveModel, JointModel, by_name
from .groups.keys import key_of
from .groups.models import leading, model_of, row_of
from .groups.outcome import name_of
from .measures.outcome import GROUP_PREFIXED_TABLES
from .prefixed import OK
from .result import MODELS, VALUES, Progress, Result, Stored


def one_group(whole: Result, values: Sequence[Any]) -> Result:
    """A value may be given in its own type or as text, and a null as None. A measure is a group
    too, and its name comes last."""
    by = whole.settings.by or ()
    heading = whole.settings.measure_heading
    if heading is not None and len(values) == len(by) + 1:
        return one_measure(one_group(whole, values[:-1]) if by else whole, values[-1])
    if len(values) != len(by) or not by:
        names = ", ".join(map(repr, by or [heading]))
        wanted = f"a value for each of {names}" if by or heading else "a fit with --by"
        raise InputError(f"to name a group takes {wanted}")
    name = f"group {name_of([None if value is None else str(value) for value in values])}"
    group, status = _row_of_groups(whole, values, name)
    key = key_of(matching.spellings(group)[0])
    documents = row_of(whole.tables["summaries"], key)
    stored = whole.tables.get(MODELS)
    assert documents is not None
    record = json.loads(documents["run"])
    model = stored and row_of(stored, key)

    if (status := record["status"] if heading else status) != OK:
        raise InputError(f"the {name} has no depths: {status}")
    others = ("summaries", MODELS, VALUES, *(() if heading else ["groups"]))
    return Result(
        whole.engine,
        replace(whole.settings, by=None),
        Progress(record["timings"], record["warnings"]),
        record,
        {table: _within(whole, table, group) for table in whole.tables if table not in others},
        model_of(model) if model else None,
        json.loads(documents["summary"]),
        whole.detached,
    )


def one_model(whole: Result, values: Sequence[Any]) -> CurveModel | JointModel | None:
    """The model of one group or measure. Unlike `one_group`, this needs no tables."""
    if whole.facts or not values:
        return (one_group(whole, values) if values else whole).model
    model = whole.model
    groups = len(whole.settings.by or ())
    if groups:
        known = leading(whole.tables[VALUES], groups)
        key = key_of(matching.spellings(known)[_place(values[:groups], known, "group")])
        if (row := row_of(whole.tables[MODELS], key)) is None:
            raise InputError(f"the group {name_of(list(map(str, values[:groups])))} has no model")
        model = model_of(row)
    if isinstance(model, JointModel):
        return model.models[_place(values[-1:], pa.table({"name": model.names}), "measure")]
    return model


def _place(values: Sequence[Any], known: pa.Table, noun: str) -> int:
    given = pa.table([pa.array([value]) for value in values], known.column_names)
    if (place := matching.places(given, known)[0]) is None:
        raise InputError(f"there is no {noun} {name_of(list(map(str, values)))}")
    return place


def one_measure(whole: Result, value: Any) -> Result:
    leader, status = _row_of_groups(whole, [value], f"measure {value}")
    if status != OK:
        raise InputError(f"the measure {value} has no depths: {status}")
    tables: Any = {
        GROUP_PREFIXED_TABLES[n]: _within(whole, n, leader)
        for n in GROUP_PREFIXED_TABLES.keys() & whole.tables.keys()
    }
    return replace(described(whole, str(matching.spellings(leader)[0][0])), tables=tables)


def _row_of_groups(whole: Result, values: Sequence[Any], name: str) -> tuple[pa.Table, Any]:
    """The leading cells that these values mean, in their own types, and the cell after them."""
    if "groups" not in whole.tables:
        raise whole.lacking("groups")
    groups = leading(whole.tables["groups"], len(values) + 1)
    known = groups.select(range(len(values)))
    given = pa.table([pa.array([value]) for value in values], known.column_names)
    if (place := matching.places(given, known)[0]) is None:
        raise InputError(f"there is no {name}")
    return known.take([place]), groups[len(values)][place].as_py()


def _within(whole: Result, table: str, leader: pa.Table) -> Stored:
    return Stored(whole.engine, lambda: whole.engine.within(whole.tables[table].frame(), leader))


def described(whole: Result, name: str) -> Result:
    """One measure's facts, summary and model, with no tables."""
    record = whole.facts["measures"][name]
    model = None
    settings = whole.settings.for_one_measure
    if isinstance(whole.model, JointModel):
        model = by_name(whole.model).get(name)
    return Result(
        whole.engine,
        replace(settings, value_col=name) if whole.settings.measures else settings,
        Progress(record["timings"], record["warnings"]),
        record,
        {},
        model,
        (whole.summary or {})["measures"][name],
        whole.detached,
    )
