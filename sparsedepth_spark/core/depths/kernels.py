"""The hot loops of ranking. `sketch.py` holds the NumPy versions that define them."""

from typing import Any

import numpy as np

from .. import Array
from ..jit import inline, kernel


@inline
def _bucket(value: float, low: float, scale: float, buckets: int) -> Any:
    return np.uint32(min(max(0.0, (value - low) * scale), buckets - 1.0))


@kernel
def locate(cuts: Array, values: Array, slots: Array) -> None:
    """Fill in the sketch slot of each value (G, n) among its grid point's cuts (G, C).

    Equal-width buckets narrow the search to a cut or two; bisection finishes it.
    """
    size = cuts.shape[1]
    buckets = 4 * size
    guide = np.empty(buckets + 1, np.uint16)
    own = np.full(size + 1, np.nan)  # the last is neither below nor equal to any value
    for g in range(len(cuts)):
        own[:size] = cuts[g]
        low, high = own[size // 500], own[size - 1 - size // 500]
        scale = buckets / (high - low) if high > low else 0.0
        guide[:] = 0
        for cut in cuts[g]:
            guide[_bucket(cut, low, scale, buckets) + 1] += 1
        for bucket in range(buckets):
            guide[bucket + 1] += guide[bucket]
        for i in range(values.shape[1]):
            value = values[g, i]
            bucket = _bucket(value, low, scale, buckets)
            start, stop = np.uint64(guide[bucket]), np.uint64(guide[bucket + 1])
            while stop > start + np.uint64(2):  # seldom, and so well predicted
                middle = (start + stop) >> np.uint64(1)
                if own[middle - np.uint64(1)] < value:
                    start = middle
                else:
                    stop = middle
            start += np.uint64(own[start] < value)
            start += np.uint64(own[start] < value)
            slots[g, i] = np.uint64(2) * start + np.uint64(own[start] == value)
