"""What is said of subjects and of their visits."""

from typing import NamedTuple

from .. import Array


class Visits(NamedTuple):
    """For each observation, what its subject's other unsuspected ones say of it."""

    expected: Array  # on the modelled scale
    variance: Array  # of that, standardised
    z: Array
    suspect: Array
    step: Array  # the z of a lasting change since the visit before; NaN at a first visit


class Findings(NamedTuple):
    """What the anomaly model finds for each subject."""

    p_value: Array
    lean: Array  # from -1, if all observations are equally far below the mean, to 1
    by_visit: Array  # it has suspect observations, and without them is ordinary
    flat: Array  # it varies far less than the noise allows
    changed: Array  # it left its own course
    suspect_z: Array  # the greatest size among its suspect observations
    when: Array  # the time of that change, or else of its most suspect visit; or NaN
