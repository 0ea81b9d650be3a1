"""The stored kinds: the mixture, and the sketch of each kind's curves that gives depths within
it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..depth.depth import DepthScorer
from ..depth.sketch import Sketch, SketchScorer
from .mixture import Mixture


@dataclass(frozen=True)
class Kinds:
    mixture: Mixture
    sketches: tuple[Sketch, ...]

    def depths(self, layers: Array, kinds: Array, ties: str) -> Array:
        """Of curves (G, L, n), each among its own kind. NaN where that has under two members."""
        depths = np.full(len(kinds), np.nan)
        for kind, sketch in enumerate(self.sketches, 1):
            members = np.flatnonzero(kinds == kind)
            if len(members) and sketch.size > 1:
                lookup = SketchScorer(sketch, DepthScorer(sketch.size, np.ones(len(layers)), ties))
                depths[members] = lookup.scores(layers.take(members, axis=2)).depth
        return depths
