"""Steps 2 and 3: settle the design, pool the moments, and fit every replicate."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from ..core import hashing
from ..core.curves import moment_fit
from ..core.curves.basis import Basis
from ..core.curves.design import MOST_FITTED, Design, bulk, lattice_size, most_fitted
from ..core.curves.fits import Fits
from ..core.curves.moments import Moments, pooled_moments
from ..core.curves.observations import Observations
from ..core.curves.support import Support
from ..engine import Blocks, Engine
from ..errors import InputError
from ..settings import Settings
from .block import Observed
from .group import Tally

FEWEST_SUBJECTS = 5
PILOT = 10_000  # subjects whose observations come to the driver, to settle the design
GROSS_REACH = 5  # a value is gross this many widths of the bulk beyond it
STRAY_REACH = 20  # the observed times may span this many widths of their bulk


def pilot_sample(subjects: Blocks[Observed], total: int) -> Observations:
    def own(block: Observed) -> Observations:
        return block.data.take(hashing.in_sample(block.data.keys, PILOT, total), MOST_FITTED)

    sample = subjects.map(own).sum()
    return sample.take(np.argsort(sample.keys, kind="stable"))


def check_fittable(tally: Tally) -> None:
    tally.require(FEWEST_SUBJECTS)
    if not tally.seen_twice:
        raise InputError(
            "no subject is seen twice, at different times, so no covariance can be estimated"
        )


def settle_design(pilot: Observations, tally: Tally, settings: Settings) -> Design:
    start, stop = settings.domain or tally.time_range
    if settings.domain is None:
        early, late = bulk(pilot, pilot.times)
        if stop - start > STRAY_REACH * (late - early) > 0:
            raise InputError(
                f"times run from {_when(start, tally)} to {_when(stop, tally)}, but most lie "
                f"between {_when(early, tally)} and {_when(late, tally)}. There may be a stray "
                "time: give --domain A B with the range that you mean"
            )
    grid = np.linspace(start, stop, settings.grid_size or lattice_size(tally.times, start, stop))

    low, high = bulk(pilot, pilot.values)
    reach = np.inf if settings.keep_gross or low == high else GROSS_REACH * (high - low)
    if low == high:
        low, high = tally.value_range
    centre = float(np.median(pilot.values))
    return Design(grid, Basis(settings.basis_size), centre, high - low, (low - reach, high + reach))


def _when(time: float, tally: Tally) -> str:
    if tally.time_kind == "date" and -719_162 <= time < 2_932_897:  # the years 1 to 9999
        return (datetime(1970, 1, 1) + timedelta(days=time)).date().isoformat()
    return f"{time:.10g}"


@dataclass(frozen=True)
class Pooled:
    moments: Moments
    support: Support
    gross: int  # subjects kept out

    def __add__(self, other: "Pooled") -> "Pooled":
        return Pooled(
            self.moments + other.moments, self.support + other.support, self.gross + other.gross
        )


def pool(
    subjects: Blocks[Observed], design: Design, pilot: Observations, replicates: int, total: int
) -> Pooled:
    most = most_fitted(pilot)

    def own(block: Observed) -> Pooled:
        data = design.for_fit(block.data, most)
        moments = pooled_moments(data, design.basis, replicates, total)
        return Pooled(
            moments, Support.of(design.standardise(block.data)), len(block.data) - len(data)
        )

    pooled = subjects.map(own).sum()
    if design.basis.counter @ pooled.moments.pairs[0] @ design.basis.counter < 1:
        raise InputError("every subject that is seen twice has a gross value: see --keep-gross")
    return pooled


def fit_by_moments(
    engine: Engine, moments: Moments, basis: Basis, pve: float
) -> tuple[Fits, Counter[str]]:
    replicates = np.arange(len(moments.singles))
    shares = np.array_split(replicates, min(engine.parallelism, -(-len(replicates) // 10)))

    def own(share: np.ndarray) -> list[tuple[int, Fits, Counter[str]]]:
        return [(int(share[0]), *moment_fit.fit_replicates(moments, share, basis, pve))]

    parts = sorted(engine.spread(shares).map(own).sum(), key=lambda part: part[0])
    return Fits.join([part[1] for part in parts]), sum((part[2] for part in parts), Counter())


def warnings(pooled: Pooled, design: Design, tally: Tally) -> list[str]:
    def when(share: float) -> str:
        time = design.grid[0] + share * (design.grid[-1] - design.grid[0])
        return _when(time, tally)

    found = []
    if empty := pooled.support.empty_stretches(design.unit_grid):
        stretches = ", nor ".join(
            f"between {when(start)} and {when(stop)}" for start, stop in empty
        )
        found.append(
            f"no observation falls {stretches}: curves there are extrapolated (--domain sets the "
            "range)"
        )
    if unpaired := pooled.support.unpaired():
        found.append(
            f"no subject is seen both near {when(unpaired[0][0])} and near {when(unpaired[0][1])}: "
            f"the covariance is extrapolated for {len(unpaired)} of the 45 pairs of tenths of the "
            "domain"
        )
    if pooled.gross:
        low, high = design.plausible
        found.append(
            f"subjects with a gross value, outside {low:.6g} to {high:.6g}: {pooled.gross:,}. They "
            "are kept out of the fit, and are ranked and flagged (--keep-gross lets them in)"
        )
    return found
