"""The groups' fitted models, and how new data's groups find theirs."""

from __future__ import annotations

import json
from collections import defaultdict
from typing import Any, NamedTuple

import pyarrow as pa

from ...engines.base import Blocks, Engine
from ...io.columns import matching
from ...stored import store
from ...stored.curve_model import CurveModel, JointModel
from ..result import MODELS, VALUES, Computed, Result, Stored, moved
from .keys import KEY, GroupCensus, key_of


class GroupModels(NamedTuple):
    table: Computed | Stored  # a row a model, under its group's key
    # A table that the groups' values lead. The `model/` of format 2, on its own, has none.
    values: Computed | Stored | None

    @staticmethod
    def of(result: Result, engine: Engine) -> GroupModels:
        return GroupModels(
            moved(result.tables[MODELS], engine),
            result.tables.get(VALUES) or result.tables["groups"],
        )

    def keyed_for(self, census: GroupCensus) -> Blocks[pa.Table]:
        """The models, under the keys that these groups have."""
        if self.values is None:
            return self.table.arrow()
        fitted = leading(self.values, census.values.num_columns)
        aliases = defaultdict(list)
        spelled = matching.spellings(fitted)
        for key, place in zip(
            census.keys.tolist(), matching.places(census.values, fitted), strict=True
        ):
            if place is not None:
                aliases[key_of(spelled[place])].append(key)

        def rekeyed(rows: pa.Table) -> pa.Table:
            pairs = [
                (i, new) for i, key in enumerate(rows[KEY].to_pylist()) for new in aliases[key]
            ]
            chosen, keys = (pa.array([pair[side] for pair in pairs], pa.int64()) for side in (0, 1))
            return rows.take(chosen).set_column(0, KEY, keys)

        return self.table.arrow().map(rekeyed)


def leading(table: Computed | Stored, columns: int) -> pa.Table:
    """The first columns of a table with a row a group, on the driver."""
    return pa.concat_tables(table.arrow().map(lambda rows: rows.select(range(columns))).collect())


def row_of(table: Computed | Stored, key: int) -> dict[str, Any] | None:
    """One group's row of the summaries or of the models, on the driver."""
    matching = (
        table.arrow()
        .map(lambda rows: rows.filter(pa.array(rows[KEY].to_numpy() == key)).to_pylist())
        .sum()
    )
    return matching[0] if matching else None


def model_of(row: dict[str, Any]) -> CurveModel | JointModel:
    model = store.decode(json.loads(row["model"]), row["arrays"], MODELS)[0]
    assert model is not None
    return model
