"""Fraiman-Muniz depth and modified half-region depth, from the counts that MBD is made of.

With F the share of the curves at or below a value, and F' the share at or above it, the first is
the mean over the grid of 1 - |1/2 - F|, and the second the smaller of the means of F and of F'.
"""

import numpy as np

from .. import Array


def shares(below: Array, above: Array, size: int | Array, layers: int = 1) -> Array:
    """The three terms whose means the depths need, (g, 3, L, n), from counts (g, Ln)."""
    at_or_below = 1 - above / size
    terms = np.stack([1 - np.abs(0.5 - at_or_below), at_or_below, 1 - below / size], axis=1)
    return terms.reshape(len(terms), 3, layers, -1)


def depths(names: tuple[str, ...], plain: Array, pooled: Array | None) -> dict[str, Array]:
    """The named depths, from those means among the estimates (3, 1, n), and among all layers (3, 3,
    n).

    Under uncertainty a subject has the mean depth of its three curves, as in MBD_U."""
    by_name = {name: _depth(name, plain)[0] for name in names}
    if pooled is not None:
        by_name |= {f"{name}_u": _depth(name, pooled).mean(axis=0) for name in names}
    return by_name


def _depth(name: str, means: Array) -> Array:
    return means[0] if name == "fraiman_muniz" else np.minimum(means[1], means[2])
