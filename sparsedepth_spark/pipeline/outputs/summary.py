"""Robust summaries of the ranked sample, and the bounded sample that the report draws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engines.base import Blocks
from ...stats import Array
from ...stats.anomaly.fdr import PValueCounts, QValues
from ...stats.anomaly.fences import REASONS
from ...stats.depth.presence import FEWEST_SUMMARISED, listed, masked
from ...stats.diagnostics.support import Support
from ...stats.model.design import MOST_FITTED
from ...stats.observations import Observations
from ...stats.predict.model import FpcaModel
from ...stored.curve_model import CurveModel
from ..block import Block, Observed
from ..rank import flags
from .tables import KIND, visits_of

EXAMPLES = 4  # subjects shown from each end of the ranking
TO_LOOK_AT, NAMED = 12, 3
_SAID = ("rank", "depth", "n_obs", "outlier", "p_value", "q_value", "reason", "measure")
_TYPICAL = 3  # members shown of each kind
_ODDITY = ("oddity", "odd_measure", "when", "origin")
_SCATTER = 2_000
_OUTLIER_CURVES = 30


@dataclass(frozen=True)
class Overview:
    trimmed_sum: Array
    trimmed_count: Array
    deepest: Array  # (2, G): the rank and the value of the deepest subject that is present
    central: Array  # (2, G): least and greatest
    whiskers: Array
    flags: Array  # as `flags.count` gives them
    ends: Block
    scatter: Block
    surprising: Block
    p_values: PValueCounts
    suspect: Block
    typical: Block  # of each kind

    def __add__(self, other: Overview) -> Overview:
        return Overview(
            self.trimmed_sum + other.trimmed_sum,
            self.trimmed_count + other.trimmed_count,
            np.where(_is_first(self.deepest, other.deepest), self.deepest, other.deepest),
            _envelope(self.central, other.central),
            _envelope(self.whiskers, other.whiskers),
            self.flags + other.flags,
            _ends(Block.join([self.ends, other.ends])),
            Block.join([self.scatter, other.scatter]),
            most_surprising(Block.join([self.surprising, other.surprising])),
            self.p_values + other.p_values,
            _most_suspect(Block.join([self.suspect, other.suspect])),
            _typical_of_kinds(Block.join([self.typical, other.typical])),
        )


def _is_first(one: Array, other: Array) -> Array:
    return (one[0] < other[0]) | ((one[0] == other[0]) & (one[1] <= other[1]))


def _envelope(first: Array, second: Array) -> Array:
    return np.stack([np.fmin(first[0], second[0]), np.fmax(first[1], second[1])])


def _extremes(curves: Array) -> Array:
    """Passing over NaN."""
    least = np.fmin.reduce(curves, 1, initial=np.inf)
    greatest = np.fmax.reduce(curves, 1, initial=-np.inf)
    return np.stack([least, greatest])


def _ends(block: Block) -> Block:
    """The deepest and least deep subjects, and the least deep outliers, deepest first."""
    order = np.lexsort((block.keys, block["rank"]))
    chosen = np.zeros(len(order), dtype=bool)
    chosen[:EXAMPLES] = chosen[-EXAMPLES:] = True
    chosen[np.flatnonzero(block["outlier"][order])[-_OUTLIER_CURVES:]] = True
    return block.take(order[chosen])


def _curves(block: Block, fpca: FpcaModel) -> Array:
    return masked(fpca.typical(fpca.estimate(block["curve"])), block.span)


def overview(block: Block, fpca: FpcaModel, total: int, trim: float) -> Overview:
    """One ranked block's part."""
    block = block.take(np.argsort(block["rank"], kind="stable"))  # the deepest are then a slice
    curves = _curves(block, fpca)
    last = total - math.floor(trim * total), math.ceil(total / 2)
    kept, central = np.searchsorted(block["rank"], last, side="right")
    present = ~np.isnan(curves)
    envelope = _extremes(curves[:, :central])
    trimmed_sum = np.sum(curves[:, :kept], axis=1, where=present[:, :kept])
    first = present.argmax(axis=1)
    ranks = np.where(present.any(axis=1), block["rank"][first], np.inf)
    deepest = np.array([ranks, curves[np.arange(len(curves)), first]])
    curves[:, block["outlier"]] = np.nan
    return Overview(
        trimmed_sum,
        present[:, :kept].sum(axis=1),
        deepest,
        envelope,
        _extremes(curves),
        flags.count(block),
        _ends(block),
        block.having("mbd", "mbd_u", "n_obs").sample(_SCATTER, total),
        most_surprising(block),
        flags.p_counts(block, total),
        _most_suspect(block),
        _typical_of_kinds(block),
    )


def summarise(
    whole: Overview,
    subjects: Blocks[Observed],
    model: CurveModel,
    support: Support,
    trim: float,
    q_values: QValues,
    present: Array | None,
) -> dict[str, Any]:
    """The content of `summary.json`. The curves in it are over all subjects, not a sample, and
    stop where too few are `present`."""

    def where_known(curves: Array) -> list[Any]:
        is_known = present is None or present >= min(FEWEST_SUMMARISED, present.max())
        return listed(np.where(is_known, curves, np.nan))

    fpca = model.fpca
    ends = whole.ends
    scatter = Block.join([whole.scatter])
    curves = _curves(ends, fpca)
    box = fpca.typical(model.fences.box.T).T
    whiskers = _envelope(whole.whiskers, box)
    surprising = with_q(whole.surprising, q_values)
    shown = {
        "to_look_at": with_reason(surprising),
        "suspect": whole.suspect,
        "deepest": ends.take(np.arange(EXAMPLES)),
        "least_deep": ends.take(len(ends) - 1 - np.arange(EXAMPLES)),
    }
    if model.kinds is not None:
        shown["typical_of_kinds"] = whole.typical
    return {
        "outliers": int(whole.flags[0]),
        "shape_outliers": int(whole.flags[1]),
        "trim": trim,
        "curves": {
            "median": where_known(curves[:, 0] if ends.span is None else whole.deepest[1]),
            "trimmed_mean": where_known(
                whole.trimmed_sum / np.where(whole.trimmed_count, whole.trimmed_count, np.nan)
            ),
            "central_lower": where_known(whole.central[0]),
            "central_upper": where_known(whole.central[1]),
        },
        "boxplot": {
            "box": where_known(box),
            "whiskers": where_known(whiskers),
            "outliers": listed(curves[:, ends["outlier"]][:, -_OUTLIER_CURVES:].T),
        },
        **portraits(shown, subjects, model),
        "most_surprising": named(surprising),
        "scatter": {name: column.tolist() for name, column in scatter.columns.items()},
        "time_histogram": support.histogram.tolist(),
    }


def most_surprising(block: Block) -> Block:
    """The first few subjects, and the first few that have a reason: by p-value, and then the least
    deep."""
    p_values = block.columns.get("p_value", np.zeros(len(block)))
    limit = np.partition(p_values, NAMED)[NAMED] if len(block) > NAMED else 1
    some = np.flatnonzero((block["reason"] > 0) | (p_values <= limit))
    order = some[np.lexsort((block.keys[some], block["depth"][some], p_values[some]))]
    is_noted = block["reason"][order] > 0
    is_shown = (np.arange(len(order)) < NAMED) | (is_noted & (np.cumsum(is_noted) <= TO_LOOK_AT))
    return block.having(*_SAID, *_ODDITY).take(order[is_shown])


def with_reason(block: Block) -> Block:
    return block.take(np.flatnonzero(block["reason"]))


def named(surprising: Block, measures: Sequence[str] = ()) -> list[dict[str, Any]]:
    """What the printed summary says of the first of `most_surprising`, whether or not they stand
    out."""
    times = surprising["when"] - surprising.columns.get("origin", 0)
    return [
        {
            "id": str(surprising.ids[index].as_py()),
            **{name: float(surprising[name][index]) for name in ("p_value", "q_value")},
            "reason": REASONS[surprising["oddity"][index]],
            "when": None if np.isnan(times[index]) else float(times[index]),
            "measure": measures[surprising["odd_measure"][index]] if measures else None,
        }
        for index in range(min(len(surprising), NAMED))
    ]


def _most_suspect(block: Block) -> Block:
    """The subjects of the few values that are furthest from what was expected of them."""
    sizes = block.columns.get("suspect_z", np.zeros(len(block)))
    some = np.flatnonzero(sizes)
    order = some[np.lexsort((block.keys[some], -sizes[some]))]
    return block.having(*_SAID, "suspect_z").take(order[:TO_LOOK_AT])


def _typical_of_kinds(block: Block) -> Block:
    """The deepest few of each kind; nobody if there are no kinds."""
    block = block.having(*_SAID, *KIND)
    if "kind" not in block.columns:
        return block.take(np.arange(0))
    order = np.lexsort((block.keys, -block["kind_depth"], block["kind"]))
    order = order[~np.isnan(block["kind_depth"][order])]
    kinds = block["kind"][order]
    return block.take(order[np.arange(len(order)) - kinds.searchsorted(kinds) < _TYPICAL])


def with_q(block: Block, q_values: QValues) -> Block:
    return block.plus(q_value=q_values(block["p_value"])) if "p_value" in block.columns else block


def portraits(
    groups: dict[str, Block], subjects: Blocks[Observed], model: CurveModel
) -> dict[str, list[dict[str, Any]]]:
    """What the report says and draws of these few subjects."""
    by_key = drawings(np.concatenate([block.keys for block in groups.values()]), subjects, model)
    return {
        name: [said_of(block, index) | by_key[key] for index, key in enumerate(block.keys.tolist())]
        for name, block in groups.items()
    }


def drawings(
    keys: Array, subjects: Blocks[Observed], model: CurveModel
) -> dict[int, dict[str, Any]]:
    """What the report draws of these few subjects, from one pass over the observations."""

    def drawn(block: Observed) -> list[tuple[int, dict[str, Any]]]:
        places = np.flatnonzero(np.isin(block.keys, keys) & (block.data.counts > 0))
        return [(int(block.keys[i]), _drawn(block.data.take(np.array([i])), model)) for i in places]

    return dict(subjects.flat_map(drawn).collect()) if len(keys) else {}


def said_of(block: Block, index: int) -> dict[str, Any]:
    said = {name: block[name][index].item() for name in (*_SAID, *KIND) if name in block.columns}
    return said | {"id": str(block.ids[index].as_py()), "reason": REASONS[said["reason"]]}


def _drawn(data: Observations, model: CurveModel) -> dict[str, Any]:
    """What the report draws of one subject. A dense one is thinned, but keeps its suspect
    observations."""
    fpca = model.fpca
    centiles = model.centiles.of(data)  # first, so that a long subject is held once at a time
    read = fpca.read(data)
    described = fpca.described(read.data)
    estimate, sd = fpca.whole(*fpca.predict(read.working), described)
    units = fpca.units.sparing(fpca.beyond(data))
    curves = *units.with_spread(estimate, sd), *units.band(estimate, sd)
    expected, _, z, suspect, _ = visits_of(read, model)
    rows = np.union1d(data.rows(slice(None), MOST_FITTED)[0], np.flatnonzero(suspect))
    seen = {"times": data.times, "values": data.values, "suspect": suspect}
    seen |= {"expected": expected, "z": z, "centile": centiles}
    if data.exposure is not None:  # curves are rates
        seen |= {name: seen[name] / data.exposure for name in ("values", "expected")}
        seen["out_of"] = data.exposure
    box = fpca.units.restore(fpca.moved_on_grid(model.fences.box.T, described))
    return (
        {name: column[rows].tolist() for name, column in seen.items()}
        | {"box": listed(box.T)}
        | {
            name: listed(masked(curve, described.get("span"))[:, 0])
            for name, curve in zip(("estimate", "sd", "lower", "upper"), curves, strict=True)
        }
    )
