"""What is ranked of a block: its curves at the grid points, with their bands if there is an α."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...engines.spool import Spooled
from ...stats import Array
from ...stats.depth.presence import ABSENT, masked, with_nan
from ...stats.predict.model import FpcaModel
from ..block import Block

_BASE = 4096.0  # more than the grid's points, so that one number holds a first and a last


class Layers(Protocol):
    def __call__(self, block: Block) -> Array:
        """(G, L, n)."""

    def estimate(self, block: Block) -> Array:
        """The first layer, (G, n), with NaN where a subject is absent."""

    def packed(self, block: Block, run: slice) -> Array:
        """The rows (rows, n) in which a run of grid points travels."""

    def unpacked(self, parts: Sequence[Spooled], run: slice, points: slice) -> Array:
        """From those of many blocks, the layers (g, L, n) at some points of the run."""

    def curve(self, part: Spooled, run: slice) -> Array | None:
        """From those of one block, its rows of `curve`, which so need not travel twice."""


class Given:
    """Curves that came on the grid."""

    def __call__(self, block: Block) -> Array:
        return block["values"][:, None]

    def estimate(self, block: Block) -> Array:
        return with_nan(block["values"])

    def packed(self, block: Block, run: slice) -> Array:
        return block["values"][run]

    def unpacked(self, parts: Sequence[Spooled], run: slice, points: slice) -> Array:
        return np.hstack([part[points] for part in parts])[:, None]

    def curve(self, part: Spooled, run: slice) -> None:
        return None


@dataclass(frozen=True)
class Predicted:
    fpca: FpcaModel
    alpha: float | None
    has_spans: bool = False  # which then travel with the curves

    def __call__(self, block: Block) -> Array:
        layers = self.fpca.layers(block["curve"], block["curve_sd"], self.alpha)
        return masked(layers, block.span, ABSENT)

    def estimate(self, block: Block) -> Array:
        return masked(self.fpca.estimate(block["curve"]), block.span)

    def packed(self, block: Block, run: slice) -> Array:
        rows = [block["curve"][run], *[block["curve_sd"][run]] * (self.alpha is not None)]
        if self.has_spans:
            rows.append((block["span"][0] * _BASE + block["span"][1]).astype(rows[0].dtype))
        return np.vstack(rows)

    def unpacked(self, parts: Sequence[Spooled], run: slice, points: slice) -> Array:
        length = run.stop - run.start
        start, stop, _ = points.indices(length)

        def rows(first: int, last: int) -> Array:
            return np.hstack([part[first:last] for part in parts])

        curve = rows(start, stop)
        sd = curve if self.alpha is None else rows(length + start, length + stop)
        layers = self.fpca.layers(curve, sd, self.alpha)
        if not self.has_spans:
            return layers
        last = parts[0].shape[0]
        spans = np.divmod(rows(last - 1, last)[0].astype(np.int32), int(_BASE))
        return masked(layers, np.array(spans), ABSENT, run.start + start)

    def curve(self, part: Spooled, run: slice) -> Array:
        return part[: run.stop - run.start]
