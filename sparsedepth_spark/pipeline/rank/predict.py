"""Each subject's curve and its uncertainty, on the grid."""

import numpy as np

from ...engines.base import Blocks, Engine
from ...stats import Array, hashing
from ...stats.anomaly.scorer import AnomalyScorer
from ...stats.depth import intervals, presence
from ...stats.depth.intervals import DrawSketch
from ...stats.kinds.mixture import Mixture
from ...stats.observations import Observations
from ...stats.predict.model import FpcaModel
from ...stats.predict.pseudo_observations import PseudoObservations
from ..block import Block, Observed, sample_size
from .within_kinds import with_kind

_DRAW_PILOT = 2_000
DRAWN_SUBJECTS = 50_000  # in the sample that draws are ranked against


def sketch_draws(
    engine: Engine,
    subjects: Blocks[Observed],
    pilot: Observations,
    fpca: FpcaModel,
    total: int,
) -> DrawSketch:
    """The reference against which the ends of depth intervals are looked up."""
    # In a task, where the kernels are loaded already.
    ((cuts, drawn),) = engine.each(
        lambda sample: intervals.choose_cuts(sample, fpca), [pilot.take(slice(_DRAW_PILOT))]
    )

    def count(block: Observed) -> Array:
        return intervals.count(
            block.data.take(hashing.in_sample(block.keys, DRAWN_SUBJECTS, total)), fpca, cuts
        )

    counts = intervals.with_stand_ins(cuts, subjects.map(count).sum(), drawn)
    return DrawSketch(cuts, counts, fpca.fits)


def predict_block(
    block: Observed,
    fpca: FpcaModel,
    screen: AnomalyScorer | None = None,
    draws: DrawSketch | None = None,
    ties: str = "midrank",
    seen: PseudoObservations | None = None,
    band_kind: str = "pointwise",
    mixture: Mixture | None = None,
) -> Block:
    data = block.data
    seen = seen or fpca.read(data)
    predicted = _predicted(block, fpca, seen, band_kind).plus(
        n_obs=data.counts.astype(np.int64), gross=fpca.design.gross(data)
    )
    if screen is not None:
        predicted = predicted.plus(**screen.findings(seen)._asdict())
    if draws is not None:
        low, high = draws.limits(data, fpca, ties)
        predicted = predicted.plus(depth_lo=low, depth_hi=high)
    return predicted if mixture is None else with_kind(predicted, mixture, seen)


def with_curves(observed: Observed, fpca: FpcaModel, band_kind: str) -> Block:
    """What the subjects carry, and their curves."""
    return _predicted(observed, fpca, fpca.read(observed.data), band_kind)


def _predicted(
    observed: Observed, fpca: FpcaModel, seen: PseudoObservations, band_kind: str
) -> Block:
    curve, sd = fpca.predict(seen.working)
    lengths = fpca.path_lengths(seen.working) if band_kind == "simultaneous" else None
    block = Block(observed.ids, observed.keys, observed.columns).without("cluster")
    block = block.plus(**fpca.described(seen.data), beyond=fpca.beyond(observed.data))
    return block.plus(curve=curve, curve_sd=sd, path_length=lengths)


def predict_sample(
    subjects: Blocks[Observed],
    fpca: FpcaModel,
    total: int,
    present: Array | None,
    mixture: Mixture | None = None,
) -> Block:
    """A hash sample's curves, on the driver, with those of anyone who has few beside it."""
    size = sample_size(len(fpca.design.grid))
    grid = fpca.design.grid

    def sampled(block: Observed) -> Block:
        chosen = hashing.in_sample(block.data.keys, size, total)
        if present is not None and block.data.span is not None:
            thin = np.r_[0, np.cumsum(presence.lacking(present, total))]
            first, last = presence.points_of(block.data.span, grid)
            chosen |= thin[last + 1] > thin[first]
        return predict_block(block.take(chosen), fpca, mixture=mixture)

    return Block.join(subjects.map(sampled).collect())
