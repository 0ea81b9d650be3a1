"""Step 5: depths from ranks across all blocks, exact or sketched, and then the order by depth."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...engines.base import Blocks, Keyed, Partial, Sums
from ...settings import Settings
from ...stats import Array
from ...stats.anomaly.fences import Fences
from ...stats.depth import sketch
from ...stats.depth.depth import DepthScorer, Map, Scores
from ...stats.depth.exchange import CHANGED, Gathered, Plan
from ...stats.depth.sketch import Sketch, SketchScorer
from . import flags
from .block import Block, sample_size, subjects_per_block
from .exchange import CARRIED_BYTES, block_among, exchange
from .layers import Layers, Packing

CELL_VALUES = 4_000_000  # values that one task ranks at a time
_SMALLEST_CELL = 50_000
_POINTS_BYTES = 280_000_000  # of whole grid points, in one task
_SORTING_ROWS = 11  # doubles a value, as measured, while one grid point is ranked
_SMALL_PIECE = 1_000  # values
_ASIDE = -1  # a key that is no block's name


@dataclass(frozen=True)
class Ranker:
    """What a sample of the curves settles, and the ranking of all of them."""

    layers_of: Layers
    layers: int
    scorer: DepthScorer
    cuts: Array
    fences: Fences

    def count(self, block: Block) -> Array:
        """The block's part of the sketch."""
        return sketch.count(self.cuts, self.layers_of(block))

    def sketched(self, blocks: Blocks[Block], counted: Sketch) -> Blocks[Block]:
        lookup, layers_of, fences = SketchScorer(counted, self.scorer), self.layers_of, self.fences
        return blocks.map(lambda block: look_up(block, layers_of, lookup, fences))

    def needs_sketch(self, settings: Settings) -> bool:
        """Not for exact ranks where all of a grid point's values fit one task."""
        size = self.scorer.size
        return not is_exact(size, self.layers, settings) or size * self.layers > CELL_VALUES

    def by_ranges(self, blocks: Blocks[Block], counted: Sketch) -> Blocks[Block]:
        """Exact ranks of any number of subjects."""
        layers_of, scorer, fences = self.layers_of, self.scorer, self.fences

        def finish(block: Block, ranks: Gathered) -> Block:
            sums = scorer.sums(lambda points: [scorer.terms(*ranks.counts(points))], len(block))
            return scored(block, scorer.scores(sums), fences, layers_of)

        return exchange(
            blocks.map(lambda block: (block.name, layers_of(block))),
            blocks.map(lambda b: Keyed(b.name, flags.fenced(b, layers_of.estimate(b), fences))),
            Plan.from_sketch(counted, CELL_VALUES),
            finish,
        )

    def by_points(self, blocks: Blocks[Block], parallelism: int, counting: bool) -> Blocks[Any]:
        """Exact ranks, where a task takes a few grid points whole. It can then be sent less than
        the layers, and send back sums over its points in place of ranks: far fewer bytes than an
        exchange by ranges. If it is `counting` too, the sketch comes as one more item."""
        layers_of, scorer, fences = self.layers_of, self.scorer, self.fences
        size, cuts = scorer.size, self.cuts if counting else None
        # Other weights than 1 round, and their sums must not depend on the number of cores.
        wanted = min(parallelism, 1 + size // 20_000) if np.all(scorer.weights == 1) else 1
        runs, packings = self._runs(wanted)
        # What needs no ranking passes through tasks of its own, which keeps the others small.
        carriers = wanted * math.ceil(size * CARRIED_BYTES / (wanted * _POINTS_BYTES))

        def send(block: Block) -> Iterator[Keyed]:
            name, carried = block.name, flags.fenced(block, layers_of.estimate(block), fences)
            yield Keyed(len(runs) + name % carriers, carried)
            for task, packing in enumerate(packings):
                yield Keyed(task, (task, name, packing.pack(block)))

        def rank(items: list[Any]) -> Iterator[Keyed]:
            if isinstance(items[0], Block):
                yield from (Keyed(block.name, block) for block in items)
                return
            tasks, names, parts = zip(*items, strict=True)
            ends = np.cumsum([part.shape[1] for part in parts])
            if ends[-1] != size:
                raise RuntimeError(CHANGED)
            run, counts = runs[tasks[0]], []

            def layers_at(points: slice) -> Array:
                layers = packings[tasks[0]].unpack(parts, points)
                if cuts is not None:
                    counts.append(sketch.count(cuts[run][points], layers))
                return layers

            sums = replace(scorer, weights=scorer.weights[run]).sums_within(layers_at)
            if cuts is not None:
                yield Keyed(_ASIDE, {tasks[0]: np.hstack(counts)})
            for name, start, stop in zip(names, [0, *ends], ends, strict=False):
                yield Keyed(
                    name, (tasks[0], {term: s[..., start:stop] for term, s in sums.items()})
                )

        def receive(items: list[Any]) -> Iterator[Block | Sketch]:
            if cuts is not None and isinstance(items[0], dict):
                by_run = ChainMap(*items)
                yield Sketch(cuts, np.hstack([by_run[run] for run in range(len(runs))]))
                return
            block, replies = block_among(items)
            parts = dict(replies)
            if not len(parts) == len(replies) == len(runs):
                raise RuntimeError(CHANGED)
            sums = scorer.merged([parts[run] for run in range(len(runs))])
            yield scored(block, scorer.scores(sums), fences, layers_of)

        ranked = blocks.flat_map(send).deal(rank, len(runs) + carriers)
        return ranked.regroup(receive, size * (32 * len(runs) + CARRIED_BYTES))

    def _runs(self, wave: int) -> tuple[list[slice], list[Packing]]:
        """The grid points of each task, in the fewest waves of tasks that fit their memory."""
        points = len(self.scorer.weights)
        for tasks in (*range(wave, points, wave), points):
            runs = [slice(*pair) for pair in pairwise(np.arange(tasks + 1) * points // tasks)]
            packings = list(map(self.layers_of.packing, runs))
            rows = max(own.rows for own in packings)
            # Sorting may take as much again. What it needs beyond that comes off the points.
            rows += max(_SORTING_ROWS * self.layers - rows, 0) // 2
            if 8 * self.scorer.size * rows <= _POINTS_BYTES:
                break
        return runs, packings


def fences_of(layers: Array, scorer: DepthScorer, settings: Settings, each: Map = map) -> Fences:
    """From a sample's layers."""
    within = replace(scorer, size=layers.shape[2], others=()).within(layers, each)
    return Fences.of(layers[:, 0], within, settings.outlier_factor, settings.shape_factor)


def _piece_values(subjects: int, layers: int, points: int | None) -> int | None:
    """Of exact ranks' pieces, if they are too small to be practical. Each block sends a piece to
    each range, and both grow in number with the sample."""
    values = subjects_per_block(points) * CELL_VALUES // max(subjects, 1)
    return values if subjects * layers > CELL_VALUES and values < _SMALL_PIECE else None


def is_exact(subjects: int, layers: int, settings: Settings) -> bool:
    if settings.ranks == "auto":
        return _piece_values(subjects, layers, settings.grid_size) is None
    return settings.ranks == "exact"


def size_warnings(subjects: int, layers: int, settings: Settings) -> Iterator[str]:
    values = _piece_values(subjects, layers, settings.grid_size)
    if settings.ranks == "exact" and values is not None:
        yield (
            f"exact ranks of {subjects:,} subjects are shuffled in pieces of only {values:,} "
            "values, which is slow: --ranks sketch shuffles none, and bounds its own error"
        )


def scored(block: Block, scores: Scores, fences: Fences, layers_of: Layers) -> Block:
    judged = flags.judged(block, scores, fences, layers_of.estimate)
    return judged.plus(mbd=scores.mbd, mbd_u=scores.mbd_u, depth=scores.depth, **scores.others)


def look_up(block: Block, layers_of: Layers, lookup: SketchScorer, fences: Fences) -> Block:
    """A block's depths and flags from a sketch, with no shuffle."""
    layers = layers_of(block)
    return scored(
        flags.fenced(block, layers[:, 0], fences), lookup.scores(layers), fences, layers_of
    )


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
        yield from (Keyed(name, block), Keyed(_ASIDE, (name, block["depth"][None, None])))
        yield Partial(Sums(([block.having("depth").sample(sample_size(1), total)], [])))

    def finish(block: Block, ranks: Gathered) -> Block:
        (_, deeper), _ = ranks.counts(slice(1))
        return block.plus(rank=deeper[0].astype(np.int64) + 1)

    unordered, (sampled, sketches) = blocks.flat_map(apart).keep()
    depths = unordered.under(_ASIDE)
    cuts = sketch.choose_cuts(Block.join(sampled)["depth"][None, None])
    counted = Sketch(cuts, depths.map(lambda named: sketch.count(cuts, named[1])).sum())
    capacity = min(CELL_VALUES, max(total // (2 * parallelism), _SMALLEST_CELL))
    plan = Plan.from_sketch(counted, capacity)
    ranked = exchange(depths, unordered.besides(_ASIDE), plan, finish)
    ordered, summary = ranked.flat_map(
        lambda block: [block.without("coefficients"), Partial(summarise(block))]
    ).keep()
    unordered.release()
    return Ordered(ordered, counted, summary, next(iter(sketches), None))
