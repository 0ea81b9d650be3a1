"""The order by depth: a sample sort across blocks, with a task for some ranges of depths."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...engines.base import Blocks, Keyed, Partial, Sums
from ...stats import Array
from ...stats.depth import sketch
from ...stats.depth.ranges import Ranges, bases, deal, paired, take_back
from ...stats.depth.ranks import rank_rows
from ...stats.depth.sketch import Sketch
from ...stats.observations import offsets_of
from ..block import ASIDE, CARRIED_BYTES, CHANGED, Block, block_among, sample_size

_RANGE = 50_000, 4_000_000  # the fewest and the most depths


class Ordered(NamedTuple):
    blocks: Blocks[Block]  # kept, less their curves
    depths: Sketch
    summary: Any
    curves: Sketch | None  # if it came among the blocks


def order_by_depth(
    blocks: Blocks[Any], total: int, parallelism: int, summarise: Callable[[Block], Any]
) -> Ordered:
    """Add `rank`, one more than the number of deeper subjects, and add up `summarise`."""

    def apart(block: Block | Sketch) -> Iterator[Keyed | Partial]:
        """Most passes need only the depths, and are spared reading the rest."""
        if isinstance(block, Sketch):
            yield Partial(Sums(([], [block])))
            return
        name = block.name
        yield from (Keyed(name, block), Keyed(ASIDE, (name, block["depth"])))
        yield Partial(Sums(([block.having("depth").sample(sample_size(1), total)], [])))

    unordered, (sampled, sketches) = blocks.flat_map(apart).keep()
    depths = unordered.under(ASIDE)
    cuts = sketch.choose_cuts(Block.join(sampled)["depth"][None, None])
    counted = Sketch(cuts, depths.map(lambda named: sketch.count(cuts, named[1][None, None])).sum())
    number = 1 + total // int(np.clip(total // (2 * parallelism), *_RANGE))
    ranked = _ranked(depths, unordered.besides(ASIDE), counted, Ranges.of(cuts[0], number))
    ordered, summary = ranked.flat_map(
        lambda block: [block.without("curve"), Partial(summarise(block))]
    ).keep()
    unordered.release()
    return Ordered(ordered, counted, summary, next(iter(sketches), None))


def _ranked(
    depths: Blocks[tuple[int, Array]], blocks: Blocks[Keyed], counted: Sketch, ranges: Ranges
) -> Blocks[Block]:
    """Two shuffles: the depths go out to their ranges, and their ranks come back to the blocks."""
    cuts = counted.cuts
    total = counted.size
    base = bases(ranges.sizes(counted.counts[0, 0]))

    def placed(values: Array) -> tuple[Array, Array, list[int]]:
        """Each value's range, the ranges' edges, and those that have something to sort."""
        parts = ranges.of_slot.take(sketch.locate(cuts, values[None])[0])
        sizes = np.bincount(parts)
        return parts, offsets_of(sizes), (2 * np.flatnonzero(sizes[::2])).tolist()

    def send(named: tuple[int, Array]) -> Iterator[Keyed]:
        name, values = named
        parts, edges, sent = placed(values)
        dealt = deal(values, parts, edges)
        return (Keyed(part, (name, part, dealt[edges[part] : edges[part + 1]])) for part in sent)

    def rank(pieces: list[tuple[int, int, Array]]) -> Iterator[Keyed]:
        names, parts, values = zip(*pieces, strict=True)
        pairs = paired(rank_rows(np.concatenate(values)[None]))
        for name, of_block in zip(
            names, np.split(pairs, np.cumsum([*map(len, values)])), strict=False
        ):
            yield Keyed(name, (parts[0], of_block))

    def receive(items: list[Any]) -> Iterator[Block]:
        block, replies = block_among(items)
        parts, edges, sent = placed(block["depth"])
        if sorted(part for part, _ in replies) != sent:
            raise RuntimeError(CHANGED)
        within = np.zeros((len(block), 2), np.uint32)
        ranks = np.empty((2, len(block)), np.int64)
        for part, reply in replies:
            within[edges[part] : edges[part + 1]] = reply
        take_back(within, parts, edges, base, ranks)
        yield block.plus(rank=total - ranks.sum(axis=0))

    replies = depths.flat_map(send).regroup(rank, 8 * total)
    return blocks.union(replies).regroup(receive, total * (8 + CARRIED_BYTES))
