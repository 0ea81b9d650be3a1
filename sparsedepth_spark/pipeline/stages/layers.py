"""What is ranked of a block: its curves at the grid points, with their bands if there is an α."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...engines.spool import Spooled
from ...stats import Array
from ...stats.basis import ordered_product
from ...stats.fpca.model import FpcaModel
from .block import Block


class Packing(NamedTuple):
    """How the layers at a run of grid points travel, in as few rows as can be."""

    rows: int
    pack: Callable[[Block], Array]  # (rows, n)
    unpack: Callable[
        [Sequence[Spooled], slice], Array
    ]  # of many blocks, (g, L, n) at some of the run


class Layers(Protocol):
    def __call__(self, block: Block) -> Array:
        """(G, L, n)."""

    def estimate(self, block: Block) -> Array:
        """The first layer, (G, n)."""

    def packing(self, run: slice) -> Packing: ...


class Given:
    """Curves that came on the grid."""

    def __call__(self, block: Block) -> Array:
        return block["values"][:, None]

    def estimate(self, block: Block) -> Array:
        return block["values"]

    def packing(self, run: slice) -> Packing:
        def unpack(parts: Sequence[Spooled], points: slice) -> Array:
            return np.hstack([part[points] for part in parts])[:, None]

        return Packing(run.stop - run.start, lambda block: block["values"][run], unpack)


@dataclass(frozen=True)
class Predicted:
    fpca: FpcaModel
    alpha: float | None

    def __call__(self, block: Block) -> Array:
        return self.fpca.layers(block["coefficients"], block["band"], self.alpha)

    def estimate(self, block: Block) -> Array:
        return self.fpca.estimate(block["coefficients"])

    def packing(self, run: slice) -> Packing:
        (first, second), on_grid = self.fpca.on_grid[run].in_two_steps()
        layers, alpha, edge = 1 if self.alpha is None else 3, self.alpha or 1.0, len(first)
        second = second if layers > 1 else second[:0]

        def pack(block: Block) -> Array:
            coefficients = ordered_product(first, block["coefficients"])
            return np.vstack([coefficients, ordered_product(second, block["band"])])

        def unpack(parts: Sequence[Spooled], points: slice) -> Array:
            (own, band), some = on_grid[points].narrowed(layers > 1)
            rows, split = np.r_[own, edge + band], len(own)
            each = (part.take(rows, axis=0) for part in parts)
            return np.concatenate([some(layers, p[:split], p[split:], alpha) for p in each], axis=2)

        return Packing(edge + len(second), pack, unpack)
