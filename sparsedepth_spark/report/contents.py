"""What the report is drawn from. None of it grows with the number of subjects."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ..pipeline.lookup import described
from ..pipeline.prefixed import OK
from ..pipeline.record import RunRecord
from ..pipeline.result import Result
from ..stats import Array
from ..stored.curve_model import CurveModel

_OF_VISITS = "suspect", "z", "times", "values", "expected"


class SuspectValue(NamedTuple):
    size: float  # of its z
    subject: str
    time: float
    value: float
    expected: float


@dataclass(frozen=True)
class Contents:
    record: RunRecord
    summary: dict[str, Any]  # summary.json; empty for `depth`
    model: CurveModel | None
    measures: dict[str, Contents] = field(default_factory=dict)  # of those that were ranked
    name: str | None = None  # of a measure

    @staticmethod
    def of(result: Result) -> Contents:
        measures = {
            name: replace(Contents.of(described(result, name)), name=name)
            for name, facts in result.facts.get("measures", {}).items()
            if facts["status"] == OK
        }
        model = result.model if isinstance(result.model, CurveModel) else None
        return Contents(result.record, result.summary or {}, model, measures)

    def suspect_values(self) -> list[SuspectValue]:
        """Those of the subjects in the summary, the furthest from what was expected first."""
        values = (
            SuspectValue(abs(z), subject["id"], time, value * size, expected * size)
            for subject in self.summary.get("suspect") or self.summary.get("to_look_at") or ()
            if "z" in subject  # formats 1 to 3 have none
            for is_suspect, z, time, value, expected, size in zip(
                *(subject[name] for name in _OF_VISITS),
                subject.get("out_of", repeat(1)),
                strict=False,
            )
            if is_suspect
        )
        return sorted(values, reverse=True)

    def when(self, time: float) -> str:
        (shown,) = self.times([time])
        return f"{shown:.6g}" if self.record["time_kind"] != "date" else str(shown)[:10]

    def times(self, numbers: Any) -> Array:
        """Times as they are shown: dates where they are dates."""
        values = np.asarray(numbers, dtype=np.float64)
        if self.record["time_kind"] != "date":
            return values
        return np.rint(values * 86_400).astype("datetime64[s]")

    @property
    def grid(self) -> Array:
        return self.times(self.record["grid"])

    @property
    def has_rates(self) -> bool:
        """Values are out of an exposure or of trials, and are drawn over that."""
        return any(map(self.record["settings"].get, ("exposure_col", "trials_col")))

    @property
    def time_label(self) -> str:
        settings = self.record["settings"]
        name = "time" if settings["layout"] == "wide" else settings["time_col"]
        if settings["origin_col"] is not None:
            return f"{name}, since {settings['origin_col']}"
        return f"{name}, since the first observation" if settings["align"] == "first" else name

    @property
    def value_label(self) -> str:
        settings = self.record["settings"]
        if (
            names := [self.name]
            if self.name
            else settings.get("measures") or self.record.get("measures")
        ):
            return ", ".join(names) if len(names) <= 4 else f"{len(names)} measures"
        return "value" if settings["layout"] == "wide" else settings["value_col"]
