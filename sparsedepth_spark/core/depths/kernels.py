"""The hot loops of ranking. `sketch.py` holds the NumPy versions that define them."""

import numpy as np

from .. import Array
from ..jit import inline, kernel


@inline
def _bucket(value: float, low: float, scale: float, buckets: int) -> int:
    position = (value - low) * scale
    return int(min(position, buckets - 1)) if position > 0 else 0


@kernel
def locate(cuts: Array, values: Array, slots: Array) -> None:
    """Fill in the sketch slot of each value (G, n) among its grid point's cuts (G, C).

    Equal-width buckets narrow the search to a cut or two; bisection finishes it.
    """
    size = cuts.shape[1]
    buckets = 8 * size
    guide = np.empty(buckets + 1, np.uint16)
    for g in range(len(cuts)):
        own = cuts[g]
        low, high = own[size // 500], own[size - 1 - size // 500]
        scale = buckets / (high - low) if high > low else 0.0
        guide[:] = 0
        for cut in own:
            guide[_bucket(cut, low, scale, buckets) + 1] += 1
        for bucket in range(buckets):
            guide[bucket + 1] += guide[bucket]
        for i in range(values.shape[1]):
            value = values[g, i]
            bucket = _bucket(value, low, scale, buckets)
            start, stop = np.int64(guide[bucket]), np.int64(guide[bucket + 1])
            while stop - start > 1:
                middle = (start + stop) >> 1
                if own[middle - 1] < value:
                    start = middle
                else:
                    stop = middle
            start += own[min(start, size - 1)] < value and start < size
            slots[g, i] = 2 * start + (own[min(start, size - 1)] == value)
