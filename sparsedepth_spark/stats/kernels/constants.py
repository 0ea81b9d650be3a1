"""The numbers that `ep.py` shares with its NumPy version."""

import numpy as np

WIDE = 3.0  # a heavy tail is a share of the noise with this many times the sd of the rest
FAR = 20.0  # sds beyond which a cell is as good as its nearer edge
NEWTON_STEPS = 5
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)
# A heavy tail makes the bend negative between its two parts. No Gaussian stands for that, so this
# share of the parts' own bends is always kept.
LEAST_CURVATURE = 0.2
TOLERANCE = 0.03  # of the sites' changes to the curve, in its own sds, and to its variance
# A step is shortened by this whenever the last one did not help, as parallel sites can overshoot.
BRAKE, SHORTEST_STEP = 0.6, 0.2
# The first sites are only guesses. They are judged as if the curve had at least this share of their
# own variance, or a curve that is known too well to move would never replace them.
FIRST_DOUBT = 0.01
FAINTEST = 1e-6  # a site has at least this share of the precision that an exact value would have
