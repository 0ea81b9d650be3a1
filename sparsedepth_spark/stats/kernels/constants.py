"""The numbers and the array layouts that the kernels share with their callers."""

from typing import NamedTuple

import numpy as np

FAR = 20.0  # sds beyond which a cell is as good as its nearer edge
NEWTON_STEPS = 5
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)

NUDGE = 1e-4  # of a finite difference

NOT_COUNTED, POISSON, BINOMIAL = range(3)  # what a family counts

JUMP_FREEDOM = 6.0  # of the Student t that a jump's size has, in widths of the bulk
ODD_FREEDOM = 3.0  # of the Student t that an odd curve's scores have
MOST_ODD = 1e6  # the greatest factor of their variance

# The rows of `visits` in `smoother.py`. First what is given: the mean curve, the observation's
# cell, the variances of the noise and of the serial part's step at a weight of 1, the serial
# part's decay since the visit before, and the log likelihoods of a wrong value and of a jump.
CENTRE, LOWER, UPPER, NOISE, STEP, DECAY, IF_WRONG, IF_JUMP = range(8)
# Then what is given as a start, and changed: the site's value and the variance that it has beside
# the noise, the factors of those two variances, a jump's variance, and 0 for a wrong value.
VALUE, EXTRA, NOISE_FACTOR, STEP_FACTOR, JUMP, KEPT = range(8, 14)
# Then what is found: the curve given the subject's other visits, and the log odds of being wrong.
MEAN, VARIANCE, ODDS = range(14, 17)
# For the noise, the step and the jump: the log likelihood's slope in that shock, and its curvature.
SLOPE, CURVATURE, STEP_SLOPE, STEP_CURVATURE, JUMP_SLOPE, JUMP_CURVATURE, CROSS = range(17, 24)
VISIT_ROWS = 24

# The rows of `subjects`. Given: the most visits that may be wrong, and the starts of the subject's
# scale and of the factor of its scores' variance.
ROOM, SCALE, ODDNESS = range(3)
# Found: the log likelihood given the weights, the scores' squared length and their degrees of
# freedom; what the weights' prior and their uncertainty take from that likelihood, and its slopes
# in the two tails; and at the start the greatest z², the scores' length, and the greatest priority
# of a wrong value or a jump.
EVIDENCE, SCORE_SQUARES, SCORE_FREEDOM, COSTS, WIDTHS = range(3, 8)
TAIL_SLOPE, STEP_TAIL_SLOPE, FIRST_WORST, FIRST_SCORES, FIRST_PRIORITY = range(8, 13)
SUBJECT_ROWS = 13

# What the sweeps may change beside the sites: nothing; the weights, and once those have settled
# the wrong values and jumps; or those first.
HELD, WEIGHTS_FIRST, SEARCH_FIRST = range(3)


class SweepTolerances(NamedTuple):
    """When a subject's sweeps stop, and how they are kept stable."""

    settled: float = 0.015  # the root mean square change of a weight, or of the curve in its sds
    most: int = 60
    last_search: int = 45  # no value is called wrong, or right again, after this sweep
    patience: int = 8  # sweeps that the weights get before the search, where they go first
    least_tried: float = 9.0  # the z² from which a shock may be a wrong value or a jump
    neighbours: int = 10  # visits on either side, among which one changes its state in a sweep
    # A site's step is shortened by this whenever the last did not help: parallel sites overshoot.
    brake: float = 0.6
    shortest_step: float = 0.2
    faintest: float = 1e-6  # the least share of an exact value's precision that a site has


SWEEPS = SweepTolerances()

# The rows that `courses.py` is given of each visit: its value less what others share; the part of
# that which it need not share; its time; the least sd that its record can have; how widely others
# scattered then; and how many times in a row it has repeated the value before it.
READING, OPTIONAL, CLOCK, FLOOR, SPREAD, REPEATS = range(6)
# What it finds: the forecast, its sd, and the errors behind that; the visit's own z; and the z and
# the first visit of the likeliest step.
EXPECTED, SD, ERRORS, LATEST_Z, STEP_Z, ONSET = range(6)
STEPS = 8  # the most visits over which departures add up, outside an incident
OPENS = 4.0  # the z that opens an incident
