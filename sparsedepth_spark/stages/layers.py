"""What is ranked of a block: its curves at the grid points, with their bands if there is an α."""

from dataclasses import dataclass
from typing import Protocol

from ..core import Array
from ..core.curves.bands import with_bands
from ..core.curves.reconstruction import Reconstruction
from .block import Block


class Layers(Protocol):
    def __call__(self, block: Block) -> Array:
        """(G, L, n)."""

    def packed(self, block: Block) -> Array:
        """The least (G, ·, n) from which `unpacked` makes the layers, at any of the points."""

    def unpacked(self, packed: Array) -> Array: ...


class Given:
    """Curves that came on the grid."""

    def __call__(self, block: Block) -> Array:
        return block["values"][:, None]

    def packed(self, block: Block) -> Array:
        return self(block)

    def unpacked(self, packed: Array) -> Array:
        return packed


@dataclass(frozen=True)
class Predicted:
    method: Reconstruction
    alpha: float | None

    def __call__(self, block: Block) -> Array:
        """The estimates alone, once the block's band is gone."""
        if "band" not in block.columns:
            return self.method.estimate(block["coefficients"])[:, None]
        return self.method.layers(block["coefficients"], block["band"], self.alpha)

    def packed(self, block: Block) -> Array:
        if self.alpha is None:
            return self(block)
        return self.method.with_sd(block["coefficients"], block["band"]).swapaxes(0, 1)

    def unpacked(self, packed: Array) -> Array:
        if self.alpha is None:
            return packed
        return with_bands(packed[:, 0], packed[:, 1], self.alpha, self.method.units.modelled_bounds)
