"""Each subject's curve and its uncertainty, as spline coefficients."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...engines.base import Blocks, Engine, Partial
from ...stats import Array, hashing
from ...stats.anomaly.findings import AnomalyModel
from ...stats.depth import intervals
from ...stats.depth.intervals import DrawSketch
from ...stats.observations import Observations
from ...stats.predict.model import FpcaModel
from ...stats.predict.pseudo_observations import PseudoObservations
from ..block import Block, Observed, sample_size
from ..ingest.tally import Tally

_CHEAP = 130  # replicates times a subject's visits
_DRAW_PILOT = 2_000
DRAWN_SUBJECTS = 50_000  # under `auto`, in the sample that draws are ranked against


def sketch_draws(
    engine: Engine,
    subjects: Blocks[Observed],
    pilot: Observations,
    fpca: FpcaModel,
    total: int,
    sampled: bool,
) -> DrawSketch:
    """The reference against which the ends of depth intervals are looked up."""
    # In a task, where the kernels are loaded already.
    (cuts,) = engine.each(
        lambda own: intervals.choose_cuts(own, fpca), [pilot.take(slice(_DRAW_PILOT))]
    )
    size = DRAWN_SUBJECTS if sampled else total

    def count(block: Observed) -> Array:
        return intervals.count(
            block.data.take(hashing.in_sample(block.keys, size, total)), fpca, cuts
        )

    return DrawSketch(cuts, subjects.map(count).sum(), fpca.fits)


def predict_block(
    block: Observed,
    fpca: FpcaModel,
    screen: AnomalyModel | None = None,
    draws: DrawSketch | None = None,
    ties: str = "midrank",
    seen: PseudoObservations | None = None,
    has_curves: bool = True,
) -> Block:
    data = block.data
    seen = seen or fpca.read(data)
    predicted = (_predicted if has_curves else _carried)(block, fpca, seen).plus(
        n_obs=data.counts.astype(np.int64), gross=fpca.design.gross(data)
    )
    if screen is not None:
        predicted = predicted.plus(**screen.findings(seen)._asdict())
    if draws is not None:
        low, high = draws.limits(data, fpca, ties)
        predicted = predicted.plus(depth_lo=low, depth_hi=high)
    return predicted


def is_cheaper_again(engine: Engine, fpca: FpcaModel, tally: Tally, is_read: bool = False) -> bool:
    """With few replicates and visits, Spark predicts a curve sooner than it stores and loads it.
    Reading the observations takes longer than either, unless they are Gaussian or `is_read`."""
    return (
        engine.name == "spark"
        and (is_read or fpca.design.family.name == "gaussian")
        and len(fpca.replicates) * tally.observations <= _CHEAP * tally.subjects
    )


def with_curves(observed: Observed, fpca: FpcaModel) -> Block:
    """What the subjects carry, and their curves."""
    return _predicted(observed, fpca, fpca.read(observed.data))


def _carried(observed: Observed, fpca: FpcaModel, seen: PseudoObservations) -> Block:
    carried = Block(observed.ids, observed.keys, observed.columns).without("cluster")
    return carried.plus(**fpca.described(seen.data), beyond=fpca.beyond(observed.data))


def _predicted(observed: Observed, fpca: FpcaModel, seen: PseudoObservations) -> Block:
    return _solved(_carried(observed, fpca, seen), seen.working, fpca)


def _solved(block: Block, working: Observations, fpca: FpcaModel) -> Block:
    coefficients, band = fpca.predict(working)
    return block.plus(coefficients=coefficients, band=band)


def for_one_pass(
    subjects: Blocks[Observed], each: Callable[[Observed], Block], fpca: FpcaModel, again: bool
) -> tuple[Blocks[Block], Blocks[Block]]:
    """The predicted blocks for one use, and their curves for any number."""
    if not again:
        blocks = subjects.map(each).keep()[0]
        return blocks, blocks
    return subjects.map(each), subjects.map(partial(with_curves, fpca=fpca))


def kept(
    subjects: Blocks[Observed],
    each: Callable[[Observed, PseudoObservations], tuple[Block, Any]],
    fpca: FpcaModel,
    again: bool,
) -> tuple[Blocks[Block], Any]:
    """The blocks that `each` predicts, and the total of its sums. If the curves are cheaper to
    predict `again`, the working observations are kept in their place."""

    def first(observed: Observed) -> Iterator[Any]:
        block, sums = each(observed, seen := fpca.read(observed.data))
        yield Partial(sums)
        yield (block.without("coefficients", "band"), seen.working) if again else block

    found, total = subjects.flat_map(first).keep()
    return found.map(lambda pair: _solved(pair[0], pair[1], fpca)) if again else found, total


def predict_sample(subjects: Blocks[Observed], fpca: FpcaModel, total: int) -> Block:
    """A hash sample's curves, on the driver."""
    size = sample_size(len(fpca.design.grid))

    def own(block: Observed) -> Block:
        chosen = hashing.in_sample(block.data.keys, size, total)
        return predict_block(block.take(chosen), fpca)

    return Block.join(subjects.map(own).collect())
