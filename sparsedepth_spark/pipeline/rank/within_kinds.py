"""Each subject's kind, and its depth among that kind, from a sketch for each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...stats import Array
from ...stats.depth import presence, sketch
from ...stats.depth.sketch import Sketch
from ...stats.kinds.mixture import Mixture
from ...stats.kinds.ranked import Kinds
from ...stats.predict.pseudo_observations import PseudoObservations
from ..block import Block
from .layers import Layers

_CUTS = 1024


def with_kind(block: Block, mixture: Mixture, seen: PseudoObservations) -> Block:
    probabilities = mixture.probabilities(seen)
    return block.plus(
        kind=probabilities.argmax(axis=0) + 1, kind_probability=probabilities.max(axis=0)
    )


def with_kind_depth(block: Block, kinds: Kinds, layers_of: Layers, ties: str) -> Block:
    return block.plus(kind_depth=kinds.depths(layers_of(block), block["kind"], ties))


@dataclass(frozen=True)
class KindSketcher:
    """Counts each kind's curves between cuts of its own."""

    cuts: Array  # (K, G, C)
    layers_of: Layers

    @staticmethod
    def of(sample: Block, count: int, layers_of: Layers) -> KindSketcher:
        """A kind that the sample lacks takes everyone's cuts."""
        levels = np.linspace(0, 1, _CUTS)
        each = []
        for layers in _by_kind(sample, count, layers_of):
            layers = layers if layers.shape[2] else layers_of(sample)
            no_stand_ins = None if sample.span is None else layers[..., :0]
            each.append(sketch.choose_cuts(layers, levels, no_stand_ins))
        return KindSketcher(np.stack(each), layers_of)

    def count(self, block: Block) -> Array:
        each = _by_kind(block, len(self.cuts), self.layers_of)
        return np.stack([*map(sketch.count, self.cuts, each)])

    def sketches(self, counts: Array, sample: Block) -> tuple[Sketch, ...]:
        """From the sum of all the blocks' counts. Where few of a kind are present, the sample gives
        stand-ins."""
        if sample.span is None:
            return tuple(map(Sketch, self.cuts, counts))
        each = _by_kind(sample, len(self.cuts), self.layers_of)
        return tuple(map(_with_stand_ins, self.cuts, counts, each))


def _by_kind(block: Block, count: int, layers_of: Layers) -> list[Array]:
    layers = layers_of(block)
    return [layers.take(np.flatnonzero(block["kind"] == k + 1), axis=2) for k in range(count)]


def _with_stand_ins(cuts: Array, counts: Array, sample: Array) -> Sketch:
    by_point = counts.swapaxes(0, 1)
    present = sketch.of_present(cuts, by_point)[0][:, 0].sum(axis=1)
    wanted = presence.lacking(present, Sketch(cuts, counts).size) * (sample.shape[2] > 0)
    more = sketch.count(cuts, presence.stand_ins(sample, wanted)).swapaxes(0, 1)
    return Sketch(cuts, sketch.with_stand_ins(cuts, by_point, more).swapaxes(0, 1))
