"""From the profiles that ranking leaves in the blocks to extremal depths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...engines.base import Blocks, Sums
from ...stats import Array, hashing
from ...stats.depth.depth import PROFILES
from ...stats.depth.extremal import Order, words
from ..block import Block

COLUMNS = tuple(PROFILES.values())
SAMPLED = 5_000  # subjects whose profiles are cuts
_OUTERMOST = 2_000  # and so many of the most extreme, whose order matters most


@dataclass(frozen=True)
class _Cuts:
    sampled: Array
    outermost: Array

    @staticmethod
    def of(profiles: Array, keys: Array, total: int) -> _Cuts:
        sampled = profiles[..., hashing.in_sample(keys, SAMPLED, total)]
        return _Cuts(words(sampled), np.unique(words(profiles))[:_OUTERMOST])

    def __add__(self, other: _Cuts) -> _Cuts:
        outermost = np.union1d(self.outermost, other.outermost)[:_OUTERMOST]
        return _Cuts(np.concatenate([self.sampled, other.sampled]), outermost)


def ordered(blocks: Blocks[Block], total: int) -> tuple[Blocks[Block], dict[str, Order]]:
    """The blocks with depths in place of profiles, and the order for each such column."""

    def profiles(block: Block) -> list[Array]:
        return [block[name] for name in COLUMNS if name in block.columns]

    kept, all_cuts = blocks.keep_with(
        lambda block: Sums(_Cuts.of(profile, block.keys, total) for profile in profiles(block))
    )
    cuts = [np.union1d(part.sampled, part.outermost) for part in all_cuts]
    counts = kept.map(
        lambda block: Sums(Order.of(*p).counts for p in zip(cuts, profiles(block), strict=True))
    ).sum()
    orders = dict(zip(COLUMNS, map(Order, cuts, counts), strict=False))
    return kept.map(lambda block: looked_up(block, orders)), orders


def looked_up(block: Block, orders: Mapping[str, Order]) -> Block:
    return block.plus(
        **{n: order.depths(block[n]) for n, order in orders.items() if n in block.columns}
    )
