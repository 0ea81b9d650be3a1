"""How long the likelihood estimator runs."""

from typing import NamedTuple


class EmTolerances(NamedTuple):
    """Fixed numbers of steps keep a fit a smooth function of the data, and so alike on every
    engine. A round is one solve of the sites, some steps of EM, and an update of the family."""

    tuning_steps: int = 25
    quick_steps: int = 15  # of a candidate
    replicate_steps: int = 12  # from the sample's own fit
    round_steps: int = 4
    quick_rounds: int = 6  # at most, of a candidate
    rounds: int = 12  # at most
    linked_rounds: int = 20  # more at most, for counts, amounts, and yes or no
    settled: float = 0.02  # a round's change to the variances of the noise and of the curves


EM = EmTolerances()
