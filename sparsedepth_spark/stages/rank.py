"""Step 5: depths from ranks across all blocks, exact or sketched, and then the order by depth."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Array
from ..core.depths import sketch
from ..core.depths.depth import Map, Scorer, Scores
from ..core.depths.exchange import Gathered, Plan, rank_cell
from ..core.depths.outliers import Fences
from ..core.depths.sketch import Sketch, SketchScorer
from ..engine import Blocks, Keyed
from ..settings import Settings
from . import flags
from .block import Block, sample_size

CELL_VALUES = 4_000_000  # values that one task ranks at a time
_SMALLEST_CELL = 50_000

Layers = Callable[
    [Block], Array
]  # a block's values to rank, (G, L, n); L is 1 once its band is gone


@dataclass(frozen=True)
class Ranker:
    """What a sample of the curves settles, and the ranking of all of them."""

    layers_of: Layers
    layers: int
    scorer: Scorer
    cuts: Array
    fences: Fences

    @staticmethod
    def of(
        sample: Block, layers_of: Layers, scorer: Scorer, settings: Settings, each: Map
    ) -> Ranker:
        layers = layers_of(sample)
        within = replace(scorer, size=len(sample), others=()).within(layers, each)
        fences = Fences.of(layers[:, 0], within, settings.outlier_factor, settings.shape_factor)
        return Ranker(layers_of, layers.shape[1], scorer, sketch.choose_cuts(layers), fences)

    def count(self, block: Block) -> Array:
        """The block's part of the sketch."""
        return sketch.count(self.cuts, self.layers_of(block))

    def sketched(self, blocks: Blocks[Block], counted: Sketch) -> Blocks[Block]:
        lookup, layers_of, fences = SketchScorer(counted, self.scorer), self.layers_of, self.fences
        return blocks.map(lambda block: look_up(block, layers_of, lookup, fences))

    def exact(self, blocks: Blocks[Block], counted: Sketch | None) -> Blocks[Block]:
        """`counted` may be None where all of a grid point's values fit one task."""
        layers_of, scorer, fences = self.layers_of, self.scorer, self.fences

        def prepare(block: Block) -> tuple[Block, Array]:
            layers = layers_of(block)
            return flags.fenced(block, layers[:, 0], fences), layers

        def finish(block: Block, ranks: Gathered) -> Block:
            scores = scorer.scores(lambda points: scorer.terms(*ranks.counts(points)), len(block))
            return scored(block, scores, fences, layers_of)

        plan = _plan(counted, scorer.size, self.layers, len(self.cuts), CELL_VALUES)
        return _exchange(blocks, prepare, plan, finish)


def scored(block: Block, scores: Scores, fences: Fences, layers_of: Layers) -> Block:
    judged = flags.judged(block, scores, fences, lambda some: layers_of(some)[:, 0])
    return judged.plus(mbd=scores.mbd, mbd_u=scores.mbd_u, depth=scores.depth, **scores.others)


def look_up(block: Block, layers_of: Layers, lookup: SketchScorer, fences: Fences) -> Block:
    """A block's depths and flags from a sketch, with no shuffle."""
    layers = layers_of(block)
    return scored(
        flags.fenced(block, layers[:, 0], fences), lookup.scores(layers), fences, layers_of
    )


def _plan(counted: Sketch | None, size: int, layers: int, points: int, capacity: int) -> Plan:
    """One range a grid point if that fits a task; only otherwise are the counts needed."""
    if counted is None or size * layers <= capacity:
        return Plan(size, layers, points)
    return Plan.from_sketch(counted, capacity)


def order_by_depth(
    blocks: Blocks[Block], total: int, parallelism: int, summarise: Callable[[Block], Any]
) -> tuple[Blocks[Block], Sketch, Any]:
    """Add `rank`: one more than the number of deeper subjects.

    Returns the kept blocks, a sketch of their depths, and the sum of `summarise` over them.
    """

    def depths(block: Block) -> Array:
        return block["depth"][None, None]

    def finish(block: Block, ranks: Gathered) -> Block:
        (_, deeper), _ = ranks.counts(slice(1))
        return block.plus(rank=deeper[0].astype(np.int64) + 1)

    unordered, sampled = blocks.keep_with(
        lambda own: [own.having("depth").sample(sample_size(1), total)]
    )
    cuts = sketch.choose_cuts(depths(Block.join(sampled)))
    counted = Sketch(cuts, unordered.map(lambda block: sketch.count(cuts, depths(block))).sum())
    capacity = min(CELL_VALUES, max(total // (2 * parallelism), _SMALLEST_CELL))
    plan = _plan(counted, total, 1, 1, capacity)
    ordered, summary = _exchange(unordered, lambda own: (own, depths(own)), plan, finish).keep_with(
        summarise
    )
    unordered.release()
    return ordered, counted, summary


@dataclass(frozen=True)
class _Carried:
    """What a block keeps of itself while its values are away being ranked."""

    block: Block


_CARRIED_BYTES = 200  # about, a subject


def _exchange(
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

    values, carried = plan.size * plan.layers * plan.points, plan.size * _CARRIED_BYTES
    return (
        blocks.flat_map(send)
        .regroup(rank, 8 * values + carried)
        .regroup(receive, 6 * values + carried)
    )
