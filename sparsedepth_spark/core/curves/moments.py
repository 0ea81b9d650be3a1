"""Pooled moments of a block of subjects, for all bootstrap replicates in one pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array, hashing
from .basis import NON_ZERO, Basis
from .observations import Observations

# Up to this many subjects each is resampled on its own. Beyond it, hashing deals them into random
# groups and the groups are resampled. Sums of independent subjects are independent too, so this is
# still a bootstrap of the same sums, and a subject's cost no longer grows with the replicates.
SINGLY_RESAMPLED = 5_000
GROUPS = 256

# σ² is read off the middle 60% of the domain. The slack keeps a lattice point that lies on the
# edge inside it under any change of units.
MIDDLE_HALF_WIDTH = 0.3 + 1e-5


@dataclass(frozen=True)
class Moments:
    """Weighted sums of the statistics z of `Basis`. Replicate 0 is the sample itself.

    The sums are uncentred, which lets each replicate centre on its own mean afterwards.
    """

    singles: Array  # (R, F): Σ z over observations
    middle: Array  # (R, F): the same in the middle of the domain
    pairs: Array  # (R, F, F): Σ z z' over ordered pairs of a subject's distinct observations

    def __add__(self, other: Moments) -> Moments:
        return Moments(
            self.singles + other.singles, self.middle + other.middle, self.pairs + other.pairs
        )


def pooled_moments(data: Observations, basis: Basis, replicates: int, total: int) -> Moments:
    """The moments of standardised `data`, one block of a sample of `total` subjects.

    The sum over a subject's pairs is (Σz)(Σz)' - Σzz', so J observations cost J and not J².
    """
    units = data.keys
    if total > SINGLY_RESAMPLED:
        units = hashing.mix(units, hashing.GROUPS) % np.uint64(GROUPS)
    order = np.argsort(units, kind="stable")
    data = data.take(order)
    units, starts = np.unique(units[order], return_index=True)
    edges = np.append(starts, len(data))
    central = np.abs(data.times - 0.5) <= MIDDLE_HALF_WIDTH
    statistics = basis.statistics(data.times, data.values)
    by_subject = data.sum_by_subject(statistics)
    size = len(basis.counter)
    entries, places = (
        statistics.data.reshape(-1, NON_ZERO),
        statistics.indices.reshape(-1, NON_ZERO),
    )

    weights = hashing.bootstrap_weights(units, replicates)
    totals = np.zeros((replicates + 1, size + 2, size))
    for batch in range(0, len(units), GROUPS):
        sums = np.empty((len(units[batch : batch + GROUPS]), size + 2, size))
        for unit, unit_sums in enumerate(sums, batch):
            subjects = by_subject[edges[unit] : edges[unit + 1]]
            rows = slice(data.offsets[edges[unit]], data.offsets[edges[unit + 1]])
            # statistics[rows].toarray(), without the checks that would cost more than the sums.
            each = np.zeros((rows.stop - rows.start, size))
            each.ravel()[places[rows] + size * np.arange(len(each))[:, None]] = entries[rows]
            unit_sums[0] = subjects.sum(axis=0)
            unit_sums[1] = central[rows] @ each
            unit_sums[2:] = subjects.T @ subjects - each.T @ each
        totals += np.tensordot(weights[batch : batch + GROUPS].T, sums, axes=1)
    return Moments(totals[:, 0], totals[:, 1], totals[:, 2:])
