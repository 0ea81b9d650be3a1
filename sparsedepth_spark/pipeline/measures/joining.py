"""From each measure's ranked blocks to one row a subject. Blocks meet again by their `home`."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ...engines.base import Blocks, Keyed, union_of
from ...stats import Array
from ...stats.anomaly.calibration import to_six_digits
from ...stats.anomaly.fences import MISMATCH
from ...stats.multivariate import combination
from ..block import CARRIED_BYTES, CHANGED, Block, block_among

_JUDGED = ("depth", "p_value", "reason", "outlier", "shape_outlier", "when", "oddity", "origin")


def joined(
    everyone: Blocks[Block],
    measures: Mapping[int, Blocks[Block]],
    averaged: Sequence[str],
    pooling: combination.DepthPooling,
    total: int,
    surprising: float,
) -> Blocks[Block]:
    """`averaged` are the depth columns that a measure may have. Only ranked subjects are given."""
    width = len(pooling.covariance)

    def send(block: Block, place: int) -> Iterator[Keyed]:
        if "depth" in block.columns:
            columns = block.having(*_JUDGED, *averaged).columns
            yield Keyed(int(block["home"][0]), (place, block.keys, columns))

    def receive(items: list[Any]) -> Iterator[Block]:
        block, parts = block_among(items)
        columns = {
            n: np.full((width, len(block)), np.nan) for _, _, columns in parts for n in columns
        }
        for place, keys, of_measure in parts:
            for name, column in of_measure.items():
                columns[name][place, block.keys.searchsorted(keys)] = column
        has = ~np.isnan(columns["depth"]) if parts else np.zeros((1, len(block)), dtype=bool)
        if not np.array_equal(has.sum(axis=0), block["fitted"]):
            raise RuntimeError(CHANGED)
        order = pc.sort_indices(block.ids).to_numpy()
        if len(ranked := order[block["fitted"][order] > 0]):
            of_measure = {name: column[:, ranked] for name, column in columns.items()}
            yield _judged(
                _with_depths(block.take(ranked), of_measure, averaged, pooling),
                of_measure,
                surprising,
            )

    sent = [blocks.flat_map(partial(send, place=place)) for place, blocks in measures.items()]
    whole = union_of([everyone.map(lambda block: Keyed(block.name, block)), *sent])
    return whole.regroup(receive, total * len(measures) * CARRIED_BYTES)


def _with_depths(
    block: Block, each: dict[str, Array], averaged: Sequence[str], pooling: combination.DepthPooling
) -> Block:
    """A measure that has no α counts under uncertainty with its plain depth."""
    depths = {}
    for name in averaged:
        plain = each[name.removesuffix("_u")]
        of_measure = each.get(name, plain)
        depths[name] = combination.mean_of(np.where(np.isnan(of_measure), plain, of_measure))
    return block.plus(depth=pooling(each["depth"]), **depths)


def _judged(block: Block, each: dict[str, Array], surprising: float) -> Block:
    in_any = combination.in_any_measure(each["p_value"])
    p_value = to_six_digits(combination.either(in_any, block["mismatch"]))
    flags = {name: np.any(each[name] == 1, axis=0) for name in ("outlier", "shape_outlier")}
    alone = flags["outlier"] | flags["shape_outlier"] | (np.maximum(in_any, p_value) < surprising)
    is_eligible = np.where(alone, each["reason"], each["oddity"]) > 0
    worst = np.argmin(np.where(is_eligible, each["p_value"], np.inf), axis=0)
    of_worst = {name: column[worst, np.arange(len(block))] for name, column in each.items()}
    is_mismatch = ~alone & ((p_value < surprising) | (block["mismatch"] < in_any))
    oddity = np.where(is_mismatch, MISMATCH, of_worst["oddity"]).astype(np.uint8)
    noted = alone | (p_value < surprising)
    measure = np.where(is_mismatch, block["measure"], worst)
    return block.without("mismatch", "fitted").plus(
        p_value=p_value,
        oddity=oddity,
        reason=oddity * noted,
        odd_measure=measure,
        measure=np.where(noted, measure, -1),
        when=np.where(is_mismatch, np.nan, of_worst["when"]),
        origin=of_worst.get("origin"),
        **flags,
    )
