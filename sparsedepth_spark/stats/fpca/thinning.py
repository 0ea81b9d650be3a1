"""A few replicates that stand for all of them, where a large sample leaves them nearly alike.

They are chosen so that their average curve and variance match those of all on some subjects, and
are used only if that holds on others.
"""

from typing import NamedTuple

import numpy as np

from .. import Array
from ..basis import Basis
from ..compiled import LANES
from ..fits import Fits
from ..observations import Observations
from .blup import conditional_laws

TOLERANCE = 0.005  # of a curve's sd, in root mean square: about the Monte Carlo error of all 100
SUBJECTS = 800
_SIZES = 2 * LANES, 3 * LANES, 4 * LANES
_SWEEPS = 4


class Thinned(NamedTuple):
    replicates: Array
    error: float  # of the estimates or of their sds, whichever is larger


def thin(sample: Observations, replicates: Fits, basis: Basis) -> Thinned | None:
    sizes = [size for size in _SIZES if 2 * size <= len(replicates)]
    if not sizes:
        return None
    choosing, checking = np.array_split(_departures(sample, replicates, basis), 2, axis=2)
    flat = choosing.reshape(len(replicates), -1)
    for size in sizes:
        chosen = _balanced(flat @ flat.T, size)
        error = float(np.sqrt(np.mean(checking[chosen].mean(axis=0) ** 2, axis=(1, 2)).max()))
        if error <= TOLERANCE:
            return Thinned(chosen, error)
    return None


def _departures(sample: Observations, replicates: Fits, basis: Basis) -> Array:
    """What each replicate alone would do to estimates and to their sds, in sds: (R, 2, n, G)."""
    splines, found = basis.matrix(np.linspace(0, 1, basis.size)), []
    for _, means, roots in conditional_laws(sample, replicates, basis):
        shifts = (splines @ (means - means.mean(axis=1, keepdims=True)))[..., 0]
        squares = np.sum((splines @ roots) ** 2, axis=3) + shifts**2
        variance = np.maximum(squares.mean(axis=1, keepdims=True), 1e-300)
        found.append(np.stack([shifts / np.sqrt(variance), (squares - variance) / (2 * variance)]))
    return np.concatenate(found, axis=1).transpose(2, 0, 1, 3)


def _balanced(products: Array, size: int) -> Array:
    """Vectors whose sum is short, from their inner products, by exchanging one at a time."""
    chosen = np.arange(size)
    for place in np.tile(np.arange(size), _SWEEPS):
        others = np.delete(chosen, place)
        cost = np.diag(products) + 2 * products[others].sum(axis=0)
        cost[others] = np.inf
        chosen[place] = cost.argmin()
    return np.sort(chosen)
