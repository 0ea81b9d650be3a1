"""What the report is drawn from. None of it grows with the number of subjects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array
from ..core.model import Model
from ..io import folder, model_store
from ..io.files import Files


@dataclass(frozen=True)
class Contents:
    record: dict[str, Any]  # run.json
    summary: dict[str, Any]  # summary.json; empty for `depth`
    model: Model | None

    @staticmethod
    def read(place: Files) -> Contents:
        record = folder.read_record(place)
        stored = place / "summary.json"
        summary = folder.read_json(stored) if stored.exists() or record["verb"] == "run" else {}
        model = model_store.load(place / "model")[0] if record["verb"] == "run" else None
        return Contents(record, summary, model)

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
