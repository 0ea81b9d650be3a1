"""How many sds a band must reach to hold a whole curve.

A Gaussian curve's standardised error is a point that moves on a sphere. With ℓ the length of its
path, it leaves ±c somewhere with a probability of at most 2Φ(-c) + (ℓ/π) exp(-c²/2), which is
nearly exact for small probabilities (Hotelling's tube formula; Sun and Loader 1994). The length
needs only the correlations of neighbouring times, and so only the band of the covariance.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr

from .. import Array
from ..model.basis import ORDER, Basis
from .bands import reach_of

_STEPS = 4  # a knot interval


def simultaneous_reach(band: Array, basis: Basis, alpha: float = 0.05) -> Array:
    """The half-width, in sds, of 100(1 - α)% bands, (n)."""
    squares, products = _weights(basis)
    sd = np.sqrt(np.maximum(squares @ band, 1e-300))
    length = np.arccos(np.clip(products @ band / sd[:-1] / sd[1:], -1, 1)).sum(axis=0)
    reach = np.full(len(length), reach_of(alpha))
    for _ in range(5):  # Newton's method on the log probability, which is nearly a parabola
        density = np.exp(-(reach**2) / 2)
        missed = 2 * ndtr(-reach) + length / np.pi * density
        slope = density * (np.sqrt(2 / np.pi) + length / np.pi * reach)
        reach += np.log(missed / alpha) * missed / slope
    return reach


@cache
def _weights(basis: Basis) -> tuple[Array, Array]:
    """The weights that lead from the band to the variance at each step, and to the covariance of
    each with the next."""
    splines = basis.matrix(np.linspace(0, 1, _STEPS * (basis.size - ORDER + 1) + 1))
    squares = basis.band_weights(splines)
    return squares, (
        basis.band_weights(splines[:-1] + splines[1:]) - squares[:-1] - squares[1:]
    ) / 2
