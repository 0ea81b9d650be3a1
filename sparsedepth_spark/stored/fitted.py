"""A fitted model on its own, with no engine and no subjects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..io.files import Files
from ..settings import Settings
from . import store
from .curve_model import CurveModel, JointModel


@dataclass(frozen=True)
class FittedModel:
    """Groups, then measures, then curve models. It is stored as an output folder's `model/` is."""

    settings: Mapping[str, Any]  # how its data are read
    whole: CurveModel | JointModel | None  # None with `by`
    groups: Mapping[str, pa.Table]  # with `by`: each one's model as it is stored, and their values

    def save(self, folder: Files) -> None:
        store.save(self.whole, Settings.of(self.settings), folder)
        for name, table in self.groups.items():
            pq.write_table(table, sink := pa.BufferOutputStream())
            (folder / name).make()
            (folder / name / "part-00000.parquet").write(sink.getvalue().to_pybytes())

    @staticmethod
    def load(folder: Files) -> FittedModel:
        def table(place: Files) -> pa.Table:
            files = (place / name for name in place.names() if name.startswith("part-"))
            return pa.concat_tables(pq.read_table(pa.BufferReader(file.read())) for file in files)

        whole, settings = store.load(folder)
        names = (store.GROUPS, store.VALUES) if whole is None else ()
        return FittedModel(settings, whole, {name: table(folder / name) for name in names})
