"""The hot loop of `fit/moments.py`."""

from typing import Any

import numpy as np

from .. import Array
from ..jit import kernel


@kernel
def moments(data: Any, central: Array, places: Array, edges: Array, sums: Array) -> None:
    """Add to the sums (units, F + 2, F). An observation pairs with the sum of those before it."""
    offsets, first, splines, values = data
    factors, z, before = np.empty(5), np.empty(15), np.empty(sums.shape[2])
    for unit in range(len(sums)):
        for i in range(edges[unit], edges[unit + 1]):
            before[:] = 0
            for at in range(offsets[i], offsets[i + 1]):
                for a in range(4):
                    factors[a] = splines[at, a]
                factors[4], entry = values[at], 0
                for a in range(5):
                    for b in range(a, 5):
                        z[entry], entry = factors[a] * factors[b], entry + 1
                for e in range(15 if at > offsets[i] else 0):
                    row, factor = np.uint32(2 + places[first[at], e]), z[e]
                    for f in range(len(before)):
                        sums[unit, row, f] += factor * before[f]
                for e in range(15):
                    place = np.uint32(places[first[at], e])
                    before[place] += z[e]
                    sums[unit, 1, place] += z[e] if central[at] else 0.0
            for f in range(len(before)):
                sums[unit, 0, f] += before[f]
