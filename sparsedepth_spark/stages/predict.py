"""Step 4: each subject's curve and its uncertainty, as spline coefficients."""

import numpy as np

from ..core import Array, hashing
from ..core.curves.judging.findings import Screening
from ..core.curves.observations import Observations
from ..core.curves.predicting.reconstruction import Reconstruction
from ..core.depths import intervals
from ..core.depths.intervals import DrawSketch
from ..engines.base import Blocks, Engine
from .block import Block, Observed, sample_size

_DRAW_PILOT = 2_000
DRAWN_SUBJECTS = 50_000  # under `auto`, in the sample that draws are ranked against


def sketch_draws(
    engine: Engine,
    subjects: Blocks[Observed],
    pilot: Observations,
    method: Reconstruction,
    total: int,
    sampled: bool,
) -> DrawSketch:
    """The reference against which the ends of depth intervals are looked up."""
    # In a task, where the kernels are loaded already.
    (cuts,) = engine.each(
        lambda own: intervals.choose_cuts(own, method), [pilot.take(slice(_DRAW_PILOT))]
    )
    size = DRAWN_SUBJECTS if sampled else total

    def count(block: Observed) -> Array:
        return intervals.count(
            block.data.take(hashing.in_sample(block.keys, size, total)), method, cuts
        )

    return DrawSketch(cuts, subjects.map(count).sum(), method.fits)


def predict_block(
    block: Observed,
    method: Reconstruction,
    screen: Screening | None = None,
    draws: DrawSketch | None = None,
    ties: str = "midrank",
) -> Block:
    data = block.data
    seen = method.read(data)
    coefficients, band = method.predict(seen)
    predicted = Block(block.ids, data.keys, {"n_obs": data.counts.astype(np.int64)}).plus(
        coefficients=coefficients,
        band=band,
        gross=method.design.gross(data),
        beyond=method.beyond(data),
        **block.carried,
    )
    if screen is not None:
        predicted = predicted.plus(**screen.findings(seen)._asdict())
    if draws is not None:
        low, high = draws.limits(data, method, ties)
        predicted = predicted.plus(depth_lo=low, depth_hi=high)
    return predicted


def predict_sample(subjects: Blocks[Observed], method: Reconstruction, total: int) -> Block:
    """A hash sample's curves, on the driver."""
    size = sample_size(len(method.design.grid))

    def own(block: Observed) -> Block:
        chosen = hashing.in_sample(block.data.keys, size, total)
        return predict_block(block.take(chosen), method)

    return Block.join(subjects.map(own).collect())
