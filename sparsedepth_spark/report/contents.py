"""What the report is drawn from. None of it grows with the number of subjects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array
from ..core.model import Model
from ..method.result import Result


@dataclass(frozen=True)
class Contents:
    record: dict[str, Any]  # run.json
    summary: dict[str, Any]  # summary.json; empty for `depth`
    model: Model | None

    @staticmethod
    def of(result: Result) -> Contents:
        return Contents(result.record, result.summary or {}, result.model)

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
    def time_label(self) -> str:
        settings = self.record["settings"]
        name = "time" if settings["layout"] == "wide" else settings["time_col"]
        if settings["origin_col"] is not None:
            return f"{name}, since {settings['origin_col']}"
        return f"{name}, since the first observation" if settings["align"] == "first" else name

    @property
    def value_label(self) -> str:
        settings = self.record["settings"]
        return "value" if settings["layout"] == "wide" else settings["value_col"]
