"""Exact ranks across blocks, by ranges of values: see `stats/depth/exchange.py`."""

from collections.abc import Callable, Iterator
from typing import Any

from ...engines.base import Blocks, Keyed
from ...stats import Array
from ...stats.depth.exchange import CHANGED, Gathered, Plan, rank_cell
from .block import Block

CARRIED_BYTES = 200  # about, a subject


def exchange(
    layers: Blocks[tuple[int, Array]],
    blocks: Blocks[Keyed],
    plan: Plan,
    finish: Callable[[Block, Gathered], Block],
) -> Blocks[Block]:
    """Two shuffles: the layers go out to their cells, and their ranks come back to the blocks.
    Both go by the blocks' names."""

    def send(named: tuple[int, Array]) -> Iterator[Keyed]:
        for piece in plan.split(*named):
            # What needs no ranking passes through a group of the block's own, so it makes no skew.
            cell = piece.part * plan.points + piece.point
            yield Keyed(~piece.block if piece.values is None else cell, piece)

    def rank(pieces: list[Any]) -> Iterator[Keyed]:
        return (Keyed(reply.piece.block, reply) for reply in rank_cell(pieces, plan.layers))

    def receive(items: list[Any]) -> Iterator[Block]:
        block, replies = block_among(items)
        yield finish(block, plan.gather(replies, len(block)))

    values = plan.size * plan.layers * plan.points
    replies = layers.flat_map(send).regroup(rank, 8 * values)
    return blocks.union(replies).regroup(receive, 6 * values + plan.size * CARRIED_BYTES)


def block_among(items: list[Any]) -> tuple[Block, list[Any]]:
    """The one block of a group, and what was sent to it."""
    blocks = [item for item in items if isinstance(item, Block)]
    if len(blocks) != 1:
        raise RuntimeError(CHANGED)
    return blocks[0], [item for item in items if not isinstance(item, Block)]
