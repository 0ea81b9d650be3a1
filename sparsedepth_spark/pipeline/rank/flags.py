"""What is said of each subject: its two flags, its p-value, and the reason."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...settings import Settings
from ...stats import Array, hashing
from ...stats.anomaly.fdr import PValueCounts
from ...stats.anomaly.fences import CHANGE, FLAT, GROSS, HIGH, LOW, SHAPE, VISIT, Fences
from ...stats.depth.depth import Scores
from ...stats.depth.intervals import drawn_curves
from ...stats.depth.presence import masked, points_of
from ...stats.observations import Observations
from ...stats.predict.model import FpcaModel
from ..block import CURVES, Block

_DRAWN = 4_000  # subjects
_DENSE_VISITS = 10, 20  # that nine subjects in ten have: the fewer on a grid as short


def allow_for_visits(
    fences: Fences, pilot: Observations, fpca: FpcaModel, settings: Settings
) -> Fences:
    """The fences of the estimates, widened unless the curves are dense."""
    design = fpca.design
    if np.quantile(pilot.counts, 0.1) >= np.clip(len(design.grid), *_DENSE_VISITS):
        return fences
    plain = np.flatnonzero(~design.gross(pilot))
    data = fpca.read(pilot.take(plain[: min(_DRAWN, 10**6 // len(design.grid))])).working
    drawn = drawn_curves(data, fpca, fpca.fits[:1], 1, hashing.FENCES)[:, 0]
    drawn = masked(drawn, None if data.span is None else points_of(data.span, design.grid))
    return fences.allowing(drawn, settings.outlier_factor, settings.shape_factor)


def _borne_out(block: Block, fences: Fences) -> Array | bool:
    """A sparse subject whose observations are ordinary owes an odd curve to its estimate alone."""
    return fences.crossing is None or block["p_value"] < fences.thresholds.ordinary


def fenced(block: Block, estimate: Array, fences: Fences) -> Block:
    """The block with its `outlier` flag, and without the bulky columns that are done with."""
    side = fences.outside(estimate)
    outlier = ((side > 0) & _borne_out(block, fences)) | block.columns.get("gross", False)
    return block.without("values", *CURVES[1:]).plus(outlier=outlier, side=side)


def judged(
    block: Block, scores: Scores, fences: Fences, estimate_of: Callable[[Block], Array]
) -> Block:
    """A fenced block with `shape_outlier` and `reason`. Its `oddity` is what is oddest about any
    subject, which is the reason of those who stand out."""
    misshapen = fences.misshapen(scores, lambda subjects: estimate_of(block.take(subjects)))

    def column(name: str, absent: float) -> Array:
        return block.columns.get(name, np.full(len(block), absent))

    misshapen &= _borne_out(block, fences)
    lean = column("lean", 0)
    one_sided = fences.thresholds.one_sided
    noted = block["outlier"] | misshapen | (column("p_value", 1) < fences.thresholds.surprising)
    reasons: list[tuple[Array, Any]] = [
        (column("changed", False), CHANGE),
        (column("by_visit", False), VISIT),
        (column("gross", False), GROSS),
        # One that lies far outside the others is high or low, however steady.
        (column("flat", False) & ~(block["outlier"] & (np.abs(lean) > one_sided)), FLAT),
        (misshapen & ~block["outlier"], SHAPE),
        (lean > one_sided, HIGH),
        (lean < -one_sided, LOW),
        (misshapen, SHAPE),
        (block["side"] > 0, block["side"].astype(int)),
    ]
    oddity = np.select([when for when, _ in reasons], [why for _, why in reasons], SHAPE)
    done = block.without("side", "lean", "by_visit", "gross", "flat", "changed")
    when = np.where(np.isin(oddity, (VISIT, CHANGE)), column("when", np.nan), np.nan)
    when += block.columns.get("origin", 0)
    oddity = oddity.astype(np.uint8)
    return done.plus(shape_outlier=misshapen, oddity=oddity, reason=oddity * noted, when=when)


def p_counts(block: Block, total: int) -> PValueCounts:
    """The counts of p-values, for the q-values."""
    return PValueCounts.of(block.columns.get("p_value", np.empty(0)), total)


def count(block: Block) -> Array:
    """The numbers of outliers, of shape outliers, and of subjects with a reason."""
    return np.array([np.count_nonzero(block[n]) for n in ("outlier", "shape_outlier", "reason")])
