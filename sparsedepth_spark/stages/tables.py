"""Blocks as the rows that users read."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..core import Array
from ..core.curves.reconstruction import Reconstruction
from ..settings import Settings
from .block import Block

_TYPES = {
    "n_obs": pa.int64(),
    "rank": pa.int64(),
    "outlier": pa.bool_(),
    "shape_outlier": pa.bool_(),
    **dict.fromkeys(("estimate", "sd", "lower", "upper"), pa.list_(pa.float64())),
}

DEPTH = ("n_obs", "mbd", "mbd_u", "depth", "rank", "outlier", "shape_outlier")
INTERVALS = ("depth_lo", "depth_hi")


def curves(settings: Settings) -> tuple[str, ...]:
    return ("estimate", "sd", "lower", "upper") if settings.bands else ("estimate", "sd")


@dataclass(frozen=True)
class Table:
    """Makes these columns. One that a block lacks is null, as are all for an unobserved subject."""

    id_type: pa.DataType
    names: tuple[str, ...]
    method: Reconstruction | None = None  # for the curves

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(
            [("id", self.id_type), *((n, _TYPES.get(n, pa.float64())) for n in self.names)]
        )

    def __call__(self, block: Block) -> pa.Table:
        schema = self.schema
        if self.method is not None and "band" in block.columns:
            estimate, sd = (
                self.method.estimate(block["coefficients"]),
                self.method.sd(block["band"]),
            )
            units = self.method.units.sparing(block["beyond"])
            block = block.plus(estimate=units.restore(estimate), sd=units.spread(estimate, sd))
            if "lower" in self.names:
                lower, upper = units.band(estimate, sd)
                block = block.plus(lower=lower, upper=upper)
        columns = [
            _column(block[name])
            if name in block.columns
            else pa.nulls(len(block), schema.field(name).type)
            for name in self.names
        ]
        return pa.table([block.ids.cast(self.id_type), *columns], schema=schema)


def _column(values: Array) -> pa.Array:
    if values.ndim == 1:
        return pa.array(values)
    offsets = np.arange(0, values.size + 1, len(values), dtype=np.int32)
    return pa.ListArray.from_arrays(offsets, values.T.ravel())
