"""The hot loop that takes curves to the grid. `on_grid.py` defines it in NumPy."""

from typing import Any

import numpy as np

from .. import Array
from ..jit import inline, kernel

_TILE = 4096  # subjects at a time, so that their coefficients stay in cache for the whole grid


@inline
def _product(sums: Array, matrix: Any, g: int, array: Array, start: int) -> None:
    """Row g of a sparse matrix times some columns of `array`, added up as `basis.py` does."""
    starts, indices, weights = matrix
    for i in range(len(sums)):
        sums[i] = 0.0
    rest = starts[g + 1] - (starts[g + 1] - starts[g]) % 4
    for at in range(starts[g], rest, 4):  # a point's four splines in one pass
        a, b = array[indices[at], start:], array[indices[at + 1], start:]
        c, d = array[indices[at + 2], start:], array[indices[at + 3], start:]
        w = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
        for i in range(len(sums)):
            sums[i] = sums[i] + w[0] * a[i] + w[1] * b[i] + w[2] * c[i] + w[3] * d[i]
    for at in range(rest, starts[g + 1]):
        row, weight = array[indices[at], start:], weights[at]
        for i in range(len(sums)):
            sums[i] += weight * row[i]


@inline
def _clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@kernel
def curves(
    splines: Any,
    coefficients: Array,
    squares: Any,
    band: Array,
    numbers: Any,
    held: bool,
    out: Array,
) -> None:
    """Fill in (G, L, n): the estimates; with their sd if L is 2, and their limits if it is 3."""
    centre, scale, low, high, reach = numbers
    least, most = (low, high) if held else (-np.inf, np.inf)
    points, layers, subjects = out.shape
    for start in range(0, subjects, _TILE):
        stop = min(start + _TILE, subjects)
        for g in range(points):
            estimate = out[g, 0, start:stop]
            _product(estimate, splines, g, coefficients, start)
            for i in range(len(estimate)):
                estimate[i] = _clip(estimate[i] * scale + centre, least, most)
            if layers > 1:
                sd = out[g, 1, start:stop]
                _product(sd, squares, g, band, start)
                for i in range(len(sd)):
                    sd[i] = np.sqrt(_clip(sd[i], 0.0, np.inf)) * scale
            if layers > 2:
                lower, upper = out[g, 1, start:stop], out[g, 2, start:stop]
                for i in range(len(lower)):
                    upper[i] = _clip(estimate[i] + lower[i] * reach, low, high)
                    lower[i] = _clip(estimate[i] - lower[i] * reach, low, high)
                    estimate[i] = _clip(estimate[i], low, high)
