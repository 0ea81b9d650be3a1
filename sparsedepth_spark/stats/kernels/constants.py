"""The numbers that `ep.py` shares with its NumPy version."""

from typing import NamedTuple

import numpy as np

WIDE = 3.0  # a heavy tail is a share of the noise with this many times the sd of the rest
FAR = 20.0  # sds beyond which a cell is as good as its nearer edge
NEWTON_STEPS = 5
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)
# A heavy tail makes the bend negative between its two parts. No Gaussian stands for that, so this
# share of the parts' own bends is always kept.
LEAST_CURVATURE = 0.2


class EpTolerances(NamedTuple):
    """When expectation propagation stops, and how it is kept stable."""

    settled: float = 0.03  # the sites' changes to the curve, in its own sds, and to its variance
    most_sweeps: int = 40
    polishing_sweeps: int = 2  # that are added for a gradient
    # A step is shortened by this whenever the last one did not help: parallel sites can overshoot.
    brake: float = 0.6
    shortest_step: float = 0.2
    # The first sites are only guesses. They are judged as if the curve had at least this share of
    # their own variance, or a curve that is known too well to move would never replace them.
    first_doubt: float = 0.01
    faintest: float = 1e-6  # the least share of an exact value's precision that a site has


EP = EpTolerances()
