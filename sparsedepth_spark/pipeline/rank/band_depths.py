"""Depths from ranks across all blocks, exact or sketched."""

from __future__ import annotations

import math
from collections import ChainMap, defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...engines.base import Blocks, Engine, Keyed
from ...engines.spool import Spool
from ...settings import Settings
from ...stats import Array
from ...stats.anomaly.fences import Fences
from ...stats.depth import sketch
from ...stats.depth.depth import DepthScorer, Map, Scores
from ...stats.depth.presence import with_nan
from ...stats.depth.sketch import Sketch, SketchScorer
from ..block import ASIDE, CARRIED_BYTES, CHANGED, Block, block_among, subjects_per_block
from . import flags, points
from .layers import Layers

MOST_BLOCKS = 4_000  # full ones, that `auto` ranks exactly
_FEWEST_IN_TASK = 20_000  # subjects
_RUN_VALUES = 250_000_000  # subjects times grid points, that a task is sent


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

    def sketch_of(self, counts: Array) -> Sketch:
        """From the sum of all the blocks' parts."""
        if (stand_ins := self.scorer.stand_ins) is not None:
            more = sketch.count(self.cuts, stand_ins).swapaxes(0, 1)
            counts = sketch.with_stand_ins(self.cuts, counts.swapaxes(0, 1), more).swapaxes(0, 1)
        return Sketch(self.cuts, counts)

    def sketched(self, blocks: Blocks[Block], counted: Sketch) -> Blocks[Block]:
        lookup = SketchScorer(counted, self.scorer)
        layers_of = self.layers_of
        fences = self.fences
        return blocks.map(lambda block: look_up(block, layers_of, lookup, fences))

    def exact(self, blocks: Blocks[Block], engine: Engine, counting: bool) -> Blocks[Any]:
        """Two shuffles. A task takes a run of grid points whole, so it can be sent less than the
        layers, and send back sums over its points in place of ranks. If it is `counting` too, the
        sketch comes as one more item."""
        layers_of, scorer, fences, cuts = self.layers_of, self.scorer, self.fences, self.cuts
        size = scorer.size
        layers = self.layers
        memory = engine.task_bytes
        scorer = scorer.in_any_order() if size >= _FEWEST_IN_TASK else scorer
        runs = self._runs(min(engine.parallelism, 1 + size // _FEWEST_IN_TASK))

        def send(block: Block) -> Iterator[Keyed]:
            name = block.name
            # What needs no ranking passes through, which saves computing the block again.
            fenced = flags.fenced(block, layers_of.estimate(block), fences)
            yield Keyed(name % len(runs), fenced.without("curve"))
            for task, run in enumerate(runs):
                yield Keyed(task, (task, name, layers_of.packed(block, run)))

        def rank(items: Iterator[Any]) -> Iterator[Keyed]:
            held = defaultdict(list)
            # What is written again at each point has the first claim on memory.
            with closing(Spool(memory - size * points.working_bytes(layers))) as spool:
                for item in items:
                    if isinstance(item, Block):
                        yield Keyed(item.name, item)
                    else:
                        held[item[0]].append((item[1], spool.kept(item[2])))
                for task, pieces in held.items():
                    yield from rank_run(task, *zip(*pieces, strict=True))

        def rank_run(task: int, names: Any, parts: Any) -> Iterator[Keyed]:
            run = runs[task]
            lengths = [part.shape[1] for part in parts]
            if sum(lengths) != size:
                raise RuntimeError(CHANGED)
            shape = 2, len(cuts[run]), 2 * cuts.shape[1] + 1
            counts = np.zeros(shape, np.int64) if counting else None

            def layers_at(blocks: slice, at: slice) -> Array:
                return layers_of.unpacked(parts[blocks], run, at)

            with closing(Spool(memory)) as spool:
                sums = points.sums_by_block(
                    scorer.at(run), layers, lengths, layers_at, cuts[run], counts, spool
                )
                yield from (
                    Keyed(name, (task, (of_block, layers_of.curve(part, run))))
                    for name, part, of_block in zip(names, parts, sums, strict=True)
                )
            if counting:
                yield Keyed(ASIDE, {task: counts})

        def receive(items: list[Any]) -> Iterator[Block | Sketch]:
            if isinstance(items[0], dict):
                by_run = ChainMap(*items)
                yield self.sketch_of(np.hstack([by_run[run] for run in range(len(runs))]))
                return
            block, replies = block_among(items)
            parts = dict(replies)
            if not len(parts) == len(replies) == len(runs):
                raise RuntimeError(CHANGED)
            sums, curves = zip(*(parts[run] for run in range(len(runs))), strict=True)
            block = block.plus(curve=None if curves[0] is None else np.vstack(curves))
            yield scored(block, scorer.scores(scorer.merged(sums)), fences, layers_of)

        ranked = blocks.flat_map(send).deal(rank, len(runs))
        return ranked.regroup(receive, size * (32 * len(runs) + CARRIED_BYTES))

    def _runs(self, wave: int) -> list[slice]:
        """The grid points of each task, in the fewest waves of tasks that can hold them."""
        grid = len(self.scorer.weights)
        tasks = min(wave * math.ceil(self.scorer.size * grid / (wave * _RUN_VALUES)), grid)
        return [slice(*pair) for pair in pairwise((np.arange(tasks + 1) * grid // tasks).tolist())]


def fences_of(layers: Array, scorer: DepthScorer, settings: Settings, each: Map = map) -> Fences:
    """The fences of the two flags, from a sample's layers."""
    within = replace(scorer, size=layers.shape[2], others=()).within(layers, each)
    return Fences.of(with_nan(layers[:, 0]), within, settings.outlier_factor, settings.shape_factor)


def _is_practical(subjects: int, settings: Settings) -> bool:
    return subjects <= MOST_BLOCKS * subjects_per_block(settings.grid_size)


def is_exact(subjects: int, settings: Settings) -> bool:
    if settings.ranks == "auto":
        return _is_practical(subjects, settings)
    return settings.ranks == "exact"


def size_warnings(subjects: int, settings: Settings) -> Iterator[str]:
    if settings.ranks == "exact" and not _is_practical(subjects, settings):
        yield (
            f"for exact ranks one task sorts all {subjects:,} subjects at a grid point, on its "
            "local disk, which is slow: --ranks sketch sorts none, and bounds its own error"
        )


def scored(block: Block, scores: Scores, fences: Fences, layers_of: Layers) -> Block:
    judged = flags.judged(block, scores, fences, layers_of.estimate)
    return judged.plus(
        mbd=scores.mbd,
        mbd_u=scores.mbd_u,
        depth=scores.depth,
        centile=scores.centile,
        **scores.others,
    )


def look_up(block: Block, layers_of: Layers, lookup: SketchScorer, fences: Fences) -> Block:
    """A block's depths and flags from a sketch, with no shuffle."""
    layers = layers_of(block)
    return scored(
        flags.fenced(block, with_nan(layers[:, 0]), fences),
        lookup.scores(layers),
        fences,
        layers_of,
    )
