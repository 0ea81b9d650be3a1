"""Exact ranks across blocks, by ranges of values: see `core/depths/exchange.py`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..core import Array
from ..core.depths.exchange import Gathered, Plan, rank_cell
from ..engine import Blocks, Keyed
from .block import Block


@dataclass(frozen=True)
class _Carried:
    """What a block keeps of itself while its values are away being ranked."""

    block: Block


CARRIED_BYTES = 200  # about, a subject


def exchange(
    blocks: Blocks[Block],
    prepare: Callable[[Block], tuple[Block, Array]],
    plan: Plan,
    finish: Callable[[Block, Gathered], Block],
) -> Blocks[Block]:
    """Two shuffles: values go out to their cells, and ranks come back to their blocks."""

    def send(block: Block) -> Iterator[Keyed]:
        kept, layers = prepare(block)
        name = block.name
        # What needs no ranking passes through a group of the block's own, so it makes no skew.
        yield Keyed(~name, _Carried(kept))
        for piece in plan.split(name, layers):
            cell = piece.part * plan.points + piece.point
            yield Keyed(~name if piece.values is None else cell, piece)

    def rank(items: list[Any]) -> Iterator[Keyed]:
        yield from (Keyed(item.block.name, item) for item in items if isinstance(item, _Carried))
        pieces = [item for item in items if not isinstance(item, _Carried)]
        yield from (Keyed(reply.piece.block, reply) for reply in rank_cell(pieces, plan.layers))

    def receive(items: list[Any]) -> Iterator[Block]:
        (block,) = (item.block for item in items if isinstance(item, _Carried))
        replies = [item for item in items if not isinstance(item, _Carried)]
        yield finish(block, plan.gather(replies, len(block)))

    values, carried = plan.size * plan.layers * plan.points, plan.size * CARRIED_BYTES
    return (
        blocks.flat_map(send)
        .regroup(rank, 8 * values + carried)
        .regroup(receive, 6 * values + carried)
    )
