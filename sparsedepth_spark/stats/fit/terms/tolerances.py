"""How far the passes over a table step, and when they stop."""

from typing import NamedTuple


class NewtonTolerances(NamedTuple):
    """The size of a step is in squared standard errors."""

    most_passes: int = 8  # and two more for each wide covariate
    # A fit has converged if its next step would be under the sum of these two: the first for each
    # dense parameter, and the second for each score that the data show.
    per_parameter: float = 0.1
    per_score: float = 1e-4
    fastest: float = 0.05  # the least that the next step is expected to be, as a share of the last
    slack: float = 0.1  # of a step of the terms, for each degree of freedom, is not counted
    least_linked: float = 10.0  # under a link, a smaller step of the covariance is not taken
    trust: float = 0.5  # the most that a step changes a component, as a share of it, or log σ²
    nudge: float = 1e-4  # of log σ², for its gradient


NEWTON = NewtonTolerances()
