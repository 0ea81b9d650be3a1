"""How many sds a band must reach to hold a whole curve.

A Gaussian curve's standardised error is a point that moves on a sphere. With ℓ the length of its
path, it leaves ±c somewhere with a probability of at most 2Φ(-c) + (ℓ/π) exp(-c²/2), which is
nearly exact for small probabilities (Hotelling's tube formula; Sun and Loader 1994). The length
needs only the correlations of neighbouring times.
"""

import numpy as np
from scipy.special import ndtr

from .. import Array
from .bands import reach_of


def path_length(correlations: Array) -> Array:
    """From those of each time with the next, on the last axis."""
    return np.arccos(correlations).sum(axis=-1)


def simultaneous_reach(length: Array, alpha: float = 0.05) -> Array:
    """The half-width, in sds, of 100(1 - α)% bands about curves whose paths are so long."""
    reach = np.full(len(length), reach_of(alpha))
    for _ in range(5):  # Newton's method on the log probability, which is nearly a parabola
        density = np.exp(-(reach**2) / 2)
        missed = 2 * ndtr(-reach) + length / np.pi * density
        slope = density * (np.sqrt(2 / np.pi) + length / np.pi * reach)
        reach += np.log(missed / alpha) * missed / slope
    return reach
