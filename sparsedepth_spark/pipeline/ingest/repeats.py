"""Rows of one subject and time are averaged, unless the fitted model shows that they disagree so
far that one must be wrong. They then stay apart, and the wrong one is found like any other.

A mean of counts, or of yes and no, is no such value. Those rows are each an observation.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow.compute as pc

from ...engines.base import Blocks
from ...stats import Array
from ...stats.observations import Observations, offsets_of
from ...stats.predict.model import ALL, NONE, WILD, FpcaModel
from ..block import Observed
from .tally import Tally


def parted(
    subjects: Blocks[Observed], tally: Tally, fpca: FpcaModel
) -> tuple[Blocks[Observed], Tally]:
    """The subjects with such rows apart again, and the tally that says so."""
    if fpca.repeats == NONE or not (tally.averaged if fpca.repeats == ALL else len(tally.repeats)):
        return subjects, tally
    apart = subjects.map(partial(_parted, fpca=fpca))
    more = apart.map(lambda block: len(block.data.times)).sum() - tally.observations
    return apart, replace(
        tally, observations=tally.observations + more, averaged=tally.averaged - more
    )


def distances(least: Array, greatest: Array, times: Array, fpca: FpcaModel) -> tuple[Array, Array]:
    """How far apart these values are on the standardised scale, and the variance that their being
    rounded or counted gives each."""
    both = Observations(
        np.zeros(1, np.uint64),
        offsets_of([2 * len(times)]),
        np.tile(times, 2),
        np.r_[least, greatest],
    )
    cells = fpca.design.cells(both)
    guesses, observation_variance = (
        of.reshape(2, -1) for of in (cells.data.values, cells.observation_variance)
    )
    impossible = np.isinf(cells.outlier_log_density).reshape(2, -1).any(axis=0)
    return np.where(impossible, np.inf, guesses[1] - guesses[0]), observation_variance.mean(axis=0)


def unaveraged(block: Observed) -> Observed:
    return block if block.rows is None else _with_apart(block, _sizes(block) > 0)


def _sizes(block: Observed) -> Array:
    return pc.list_value_length(block.rows).to_numpy()


def _parted(block: Observed, fpca: FpcaModel) -> Observed:
    if block.rows is None or fpca.repeats == ALL:
        return unaveraged(block)
    design = fpca.design
    sizes = _sizes(block)
    values = block.rows.flatten().to_numpy()
    merged = np.flatnonzero(sizes)
    ends = offsets_of(sizes)
    times = block.data.times[merged]
    gaps, observation_variance = distances(
        values[ends[merged]], values[ends[merged + 1] - 1], times, fpca
    )
    noise = fpca.fits.noise_variances[0] * design.family.noisiness(
        design.positions(design.unit(times))
    )
    noise *= design.family.noise_factor
    wild = np.zeros(len(sizes), dtype=bool)
    wild[merged] = gaps > (fpca.repeats == WILD) * design.thresholds.apart * np.sqrt(
        noise + observation_variance
    )
    return _with_apart(block, wild)


def _with_apart(block: Observed, wild: Array) -> Observed:
    """The block, with these observations as the rows that they were."""
    assert block.rows is not None
    data = block.data
    sizes = _sizes(block)
    values = block.rows.flatten().to_numpy()
    copies = np.where(wild, sizes, 1)
    rows = np.arange(len(sizes)).repeat(copies)
    parted = data.values[rows]
    parted[wild[rows]] = values[wild.repeat(sizes)]
    apart = replace(data.repeated(copies), values=parted)
    stamps = None if block.stamps is None else block.stamps.take(rows)
    return replace(block, data=apart, stamps=stamps, rows=None)
