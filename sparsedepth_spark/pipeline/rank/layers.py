"""What is ranked of a block: its curves at the grid points, with their bands if there is an α."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...engines.spool import Spooled
from ...stats import Array
from ...stats.depth.presence import ABSENT, masked, with_nan
from ...stats.model.basis import ordered_product
from ...stats.predict.model import FpcaModel
from ..block import Block

_BASE = 4096.0  # more than the grid's points, so that one number holds a first and a last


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
        """The first layer, (G, n), with NaN where a subject is absent."""

    def packing(self, run: slice) -> Packing: ...


class Given:
    """Curves that came on the grid."""

    def __call__(self, block: Block) -> Array:
        return block["values"][:, None]

    def estimate(self, block: Block) -> Array:
        return with_nan(block["values"])

    def packing(self, run: slice) -> Packing:
        def unpack(parts: Sequence[Spooled], points: slice) -> Array:
            return np.hstack([part[points] for part in parts])[:, None]

        return Packing(run.stop - run.start, lambda block: block["values"][run], unpack)


@dataclass(frozen=True)
class Predicted:
    fpca: FpcaModel
    alpha: float | None
    has_spans: bool = False  # which then travel with the coefficients

    def __call__(self, block: Block) -> Array:
        layers = self.fpca.layers(block["coefficients"], block["band"], self.alpha)
        return masked(layers, block.span, ABSENT)

    def estimate(self, block: Block) -> Array:
        return masked(self.fpca.estimate(block["coefficients"]), block.span)

    def packing(self, run: slice) -> Packing:
        (first, second), on_grid = self.fpca.on_grid[run].in_two_steps()
        layers, alpha, edge = 1 if self.alpha is None else 3, self.alpha or 1.0, len(first)
        second = second if layers > 1 else second[:0]

        last = edge + len(second)

        def pack(block: Block) -> Array:
            coefficients = ordered_product(first, block["coefficients"])
            spans = [block["span"][0] * _BASE + block["span"][1]] if self.has_spans else []
            return np.vstack([coefficients, ordered_product(second, block["band"]), *spans])

        def unpack(parts: Sequence[Spooled], points: slice) -> Array:
            (own, band), some = on_grid[points].narrowed(layers > 1)
            rows, split = np.r_[own, edge + band], len(own)

            def of_block(part: Spooled) -> Array:
                packed = part.take(rows, axis=0)
                found = some(layers, packed[:split], packed[split:], alpha)
                if not self.has_spans:
                    return found
                spans = np.divmod(part[last : last + 1][0].astype(np.int32), int(_BASE))
                return masked(found, np.array(spans), ABSENT, run.start + (points.start or 0))

            return np.concatenate(list(map(of_block, parts)), axis=2)

        return Packing(last + self.has_spans, pack, unpack)
