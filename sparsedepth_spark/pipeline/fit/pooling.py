"""Draw the pilot sample, pool the moments, and fit every replicate."""

import operator
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...engines.base import Blocks, Engine
from ...errors import Unfittable
from ...settings import Settings
from ...stats import Array, hashing
from ...stats.depth import presence
from ...stats.diagnostics.support import Support
from ...stats.fit import moment_fit
from ...stats.fit.moments import Moments, pooled_moments
from ...stats.model.basis import Basis
from ...stats.model.design import MOST_FITTED, Design, most_fitted
from ...stats.model.fits import Fits
from ...stats.observations import Observations
from ..block import Observed
from ..ingest.tally import Tally
from .learn import WholeTable

FEWEST_SUBJECTS = 5
PILOT = 10_000  # subjects whose observations come to the driver, to settle the design
_PILOT_ROWS, _LEAST_PILOT = 120_000, 2_000


def pilot_sample(subjects: Blocks[Observed], tally: Tally, settings: Settings) -> Observations:
    """A hash sample of the subjects. Where passes over everyone will follow, fewer subjects serve
    if each has many rows."""
    total = tally.subjects
    size = PILOT
    if settings.estimator != "moments":
        rows = min(tally.observations / total, MOST_FITTED)
        size = int(np.clip(_PILOT_ROWS / rows, _LEAST_PILOT, PILOT))

    def sampled(block: Observed) -> Observations:
        return block.data.take(hashing.in_sample(block.data.keys, size, total), MOST_FITTED)

    sample = Observations.join(subjects.map(sampled).collect())
    return sample.take(np.argsort(sample.keys, kind="stable"))


def is_whole(pilot: Observations, tally: Tally) -> bool:
    """Has it every subject and every row?"""
    return len(pilot) == tally.subjects and len(pilot.times) >= tally.observations


def check_fittable(tally: Tally) -> None:
    tally.require(FEWEST_SUBJECTS)
    if not tally.seen_twice:
        raise Unfittable(
            "no subject is seen twice, at different times, so no covariance can be estimated"
        )


@dataclass(frozen=True)
class Pooled:
    support: Support
    gross: int  # subjects kept out
    seen_twice: int  # of the others
    present: Array  # at each grid point

    def __add__(self, other: "Pooled") -> "Pooled":
        return Pooled(*map(operator.add, vars(self).values(), vars(other).values()))


def pool(subjects: Blocks[Observed], design: Design) -> Pooled:
    """One pass that sums where the data lie in time."""

    def pooled_of(block: Observed) -> Pooled:
        is_gross = design.gross(block.data)
        support = Support.of(replace(block.data, times=design.unit(block.data.times)))
        present = np.full(len(design.grid), len(block.data))
        if block.data.span is not None:
            points = presence.points_of(block.data.span, design.grid)
            present = presence.counted(points, len(present))
        seen_twice = np.count_nonzero(block.data.counts[~is_gross] > 1)
        return Pooled(support, int(is_gross.sum()), int(seen_twice), present)

    pooled = subjects.map(pooled_of).sum()
    if not pooled.seen_twice:
        raise Unfittable("every subject that is seen twice has a gross value: see --keep-gross")
    return pooled


def moments_of(everyone: WholeTable, design: Design, replicates: int) -> Moments:
    """One pass that sums the moments of the sample and of its replicates."""
    most = most_fitted(everyone.pilot)
    total = everyone.total

    def block_moments(block: Observed) -> Moments:
        data = design.standardise(design.for_fit(block.data, most))
        return pooled_moments(data, design.basis, replicates, total)

    return everyone.subjects.map(block_moments).sum()


def fit_by_moments(
    engine: Engine, moments: Moments, basis: Basis, pve: float
) -> tuple[Fits, Counter[str]]:
    replicates = np.arange(len(moments.singles))
    shares = np.array_split(replicates, min(engine.parallelism, -(-len(replicates) // 10)))

    fit = partial(moment_fit.fit_replicates, moments, basis=basis, pve=pve)
    fits, repairs = zip(*engine.each(fit, shares), strict=True)
    return Fits.join(fits), sum(repairs, Counter())
