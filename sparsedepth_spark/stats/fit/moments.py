"""Pooled moments of a block of subjects, for all bootstrap replicates in one pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array, hashing, kernels
from ..model.basis import Basis
from ..observations import Observations

# Up to this many subjects each is resampled on its own. Beyond it, hashing deals them into random
# groups and the groups are resampled. Sums of independent subjects are independent too, so this is
# still a bootstrap of the same sums, and a subject's cost no longer grows with the replicates.
SINGLY_RESAMPLED = 5_000
GROUPS = 256
FOLDS = 5  # of the held-out check, each of which is some of those groups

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
    """The moments of standardised `data`, one block of a sample of `total` subjects."""
    units = data.keys
    if total > SINGLY_RESAMPLED:
        units = (hashing.mix(units, hashing.GROUPS) % np.uint64(GROUPS)).astype(np.uint16)
    order = np.argsort(units, kind="stable")
    units, starts = np.unique(units[order], return_index=True)
    edges = np.append(starts, len(data))
    weights = hashing.bootstrap_weights(units.astype(np.uint64), replicates)
    totals = np.zeros((replicates + 1, len(basis.counter) + 2, len(basis.counter)))
    for batch in range(0, len(units), GROUPS):
        batch_edges = edges[batch : batch + GROUPS + 1]
        sums = _unit_sums(
            data.take(order[batch_edges[0] : batch_edges[-1]]), batch_edges - batch_edges[0], basis
        )
        totals += np.tensordot(weights[batch : batch + GROUPS].T, sums, axes=1)
    return Moments(totals[:, 0], totals[:, 1], totals[:, 2:] + totals[:, 2:].swapaxes(1, 2))


def _unit_sums(data: Observations, edges: Array, basis: Basis) -> Array:
    """For the subjects between each two edges (F + 2, F): `singles`, `middle`, and a matrix that
    gives `pairs` when added to its transpose."""
    central = np.abs(data.times - 0.5) <= MIDDLE_HALF_WIDTH
    sums = np.zeros((len(edges) - 1, len(basis.counter) + 2, len(basis.counter)))
    # Copies are writable, which spares Numba a second compilation.
    rows = data.offsets.copy(), *basis.local(data.times), data.values.copy()
    kernels.load("moments").moments(rows, central, basis.places, edges, sums)
    return sums
