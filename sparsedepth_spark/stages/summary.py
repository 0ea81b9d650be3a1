"""Robust summaries of the ranked sample, and the bounded sample that the report draws."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array
from ..core.curves.design import MOST_FITTED
from ..core.curves.observations import Observations
from ..core.curves.reconstruction import Reconstruction
from ..core.curves.support import Support
from ..core.model import Model
from ..engine import Blocks
from .block import Block, Observed

EXAMPLES = 4  # subjects shown from each end of the ranking
_SCATTER = 2_000
_OUTLIER_CURVES = 30


@dataclass(frozen=True)
class Overview:
    trimmed_sum: Array
    trimmed_count: int
    central: Array  # (2, G): least and greatest
    whiskers: Array
    flags: Array  # the numbers of outliers and shape outliers
    ends: Block
    scatter: Block

    def __add__(self, other: Overview) -> Overview:
        return Overview(
            self.trimmed_sum + other.trimmed_sum,
            self.trimmed_count + other.trimmed_count,
            _envelope(self.central, other.central),
            _envelope(self.whiskers, other.whiskers),
            self.flags + other.flags,
            _ends(Block.join([self.ends, other.ends])),
            Block.join([self.scatter, other.scatter]),
        )


def _envelope(first: Array, second: Array) -> Array:
    return np.stack([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def _extremes(curves: Array) -> Array:
    """Passing over NaN."""
    least, greatest = (
        np.fmin.reduce(curves, 1, initial=np.inf),
        np.fmax.reduce(curves, 1, initial=-np.inf),
    )
    return np.stack([least, greatest])


def _ends(block: Block) -> Block:
    """The deepest and least deep subjects, and the least deep outliers, deepest first."""
    order = np.lexsort((block.keys, block["rank"]))
    chosen = np.zeros(len(order), dtype=bool)
    chosen[:EXAMPLES] = chosen[-EXAMPLES:] = True
    chosen[np.flatnonzero(block["outlier"][order])[-_OUTLIER_CURVES:]] = True
    return block.take(order[chosen])


def count_flags(block: Block) -> Array:
    return np.array([np.sum(block["outlier"]), np.sum(block["shape_outlier"])])


def overview(block: Block, method: Reconstruction, total: int, trim: float) -> Overview:
    """One ranked block's part."""
    block = block.take(np.argsort(block["rank"], kind="stable"))  # the deepest are then a slice
    curves = method.units.restore(method.estimate(block["coefficients"]))
    last = total - math.floor(trim * total), math.ceil(total / 2)
    kept, central = np.searchsorted(block["rank"], last, side="right")
    trimmed_sum, envelope = curves[:, :kept].sum(axis=1), _extremes(curves[:, :central])
    curves[:, block["outlier"]] = np.nan
    return Overview(
        trimmed_sum,
        int(kept),
        envelope,
        _extremes(curves),
        count_flags(block),
        _ends(block),
        block.having("mbd", "mbd_u", "n_obs").sample(_SCATTER, total),
    )


def summarise(
    whole: Overview, subjects: Blocks[Observed], model: Model, support: Support, trim: float
) -> dict[str, Any]:
    """The content of `summary.json`. The curves in it are over all subjects, not a sample."""
    method = model.method
    ends, scatter = whole.ends, Block.join([whole.scatter])
    curves = method.units.restore(method.estimate(ends["coefficients"]))
    box = method.units.restore(model.fences.box)
    whiskers = _envelope(whole.whiskers, box)
    return {
        "outliers": int(whole.flags[0]),
        "shape_outliers": int(whole.flags[1]),
        "trim": trim,
        "curves": {
            "median": curves[:, 0].tolist(),
            "trimmed_mean": (whole.trimmed_sum / whole.trimmed_count).tolist(),
            "central_lower": whole.central[0].tolist(),
            "central_upper": whole.central[1].tolist(),
        },
        "boxplot": {
            "box": box.tolist(),
            "whiskers": whiskers.tolist(),
            "outliers": curves[:, ends["outlier"]][:, -_OUTLIER_CURVES:].T.tolist(),
        },
        **_examples(ends, subjects, model),
        "scatter": {name: column.tolist() for name, column in scatter.columns.items()},
        "time_histogram": support.histogram.tolist(),
    }


def _examples(ends: Block, subjects: Blocks[Observed], model: Model) -> dict[str, Any]:
    shown = ends.take(np.r_[:EXAMPLES, len(ends) - 1 : len(ends) - 1 - EXAMPLES : -1])
    method, keys = model.method, shown.keys

    def own(block: Observed) -> list[tuple[Observations, Array]]:
        data = block.data.take(np.isin(block.data.keys, keys))
        spread = method.sd(method.predict(data)[1]) if len(data) else np.empty(0)
        return [(data.take(slice(i, i + 1), MOST_FITTED), spread[:, i]) for i in range(len(data))]

    found = {int(data.keys[0]): (data, sd) for data, sd in subjects.map(own).sum()}
    curves, units = method.estimate(shown["coefficients"]), method.units
    sd = np.stack([found[key][1] for key in keys.tolist()], axis=1)
    drawn = {"estimate": units.restore(curves), "sd": units.spread(curves, sd)}
    drawn["lower"], drawn["upper"] = units.band(curves, sd)
    examples = [
        {
            "id": str(shown.ids[index].as_py()),
            **{name: shown[name][index].item() for name in ("rank", "depth", "n_obs", "outlier")},
            "times": found[key][0].times.tolist(),
            "values": found[key][0].values.tolist(),
            **{name: values[:, index].tolist() for name, values in drawn.items()},
        }
        for index, key in enumerate(keys.tolist())
    ]
    return {"deepest": examples[:EXAMPLES], "least_deep": examples[EXAMPLES:]}
