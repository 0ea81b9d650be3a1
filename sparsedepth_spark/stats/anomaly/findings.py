"""What is said of subjects and of their visits, by whichever model judges them."""

from typing import NamedTuple, Protocol

from .. import Array
from ..model.fits import Fits
from ..predict.pseudo_observations import PseudoObservations


class Visits(NamedTuple):
    """For each observation, what its subject's other unsuspected ones say of it."""

    expected: Array  # standardised
    z: Array
    suspect: Array


class Findings(NamedTuple):
    """What the anomaly model finds for each subject."""

    p_value: Array | None
    lean: Array  # from -1, if all observations are equally far below the mean, to 1
    by_visit: Array  # it has suspect observations, and without them is ordinary
    flat: Array | None = None  # it varies far less than the noise allows
    changed: Array | None = None  # it left its own course
    suspect_z: Array | None = None  # the greatest size among its suspect observations


class AnomalyModel(Protocol):
    @property
    def fit(self) -> Fits | None:
        """The model's own fit; None if it uses the fit of the curves."""

    def findings(self, seen: PseudoObservations) -> Findings: ...

    def visits(self, seen: PseudoObservations) -> Visits: ...
