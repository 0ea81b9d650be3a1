"""One measure of a result, as a result of its own."""

from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..errors import InputError
from ..groups import matching
from ..groups.models import leading
from ..groups.outcome import OK
from ..method.result import Computed, Progress, Result, Stored
from ..model.curve_model import JointModel
from .job import by_name
from .outcome import LED


def one_measure(whole: Result, value: Any) -> Result:
    """The measure may be given in its own type or as text."""
    values = leading(whole.tables["groups"], 1)
    (place,) = matching.places(pa.table({"measure": pa.array([value])}), values)
    if place is None:
        raise InputError(f"there is no measure {value}")
    leader = values.take([place])
    result = described(whole, str(matching.spellings(leader)[0][0]))
    if result.facts["status"] != OK:
        raise InputError(f"the measure {value} has no depths: {result.facts['status']}")

    def within(table: Computed | Stored) -> Any:
        return whole.engine.within(table.frame(), leader)

    present = LED.keys() & whole.tables.keys()
    tables = {LED[n]: Stored(whole.engine, partial(within, whole.tables[n])) for n in present}
    return replace(result, tables=dict(tables))


def described(whole: Result, name: str) -> Result:
    """Its facts, summary and model, with no tables."""
    record, model, settings = whole.facts["measures"][name], None, whole.settings.for_one_measure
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
