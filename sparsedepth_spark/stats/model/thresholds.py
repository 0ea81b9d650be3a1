"""The numbers by which subjects are judged. A model keeps those that it was fitted with, so that
retuning one here changes no stored model's answers."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    surprising: float = 0.01  # a subject with a smaller p-value is given a reason
    ordinary: float = 0.1  # a sparse one with a larger p-value is not flagged
    one_sided: float = 0.7  # a lean beyond this is high or low
    flat: float = 1e-3  # a p-value of flatness below this is given as the reason
    quietest: float = 1 / 3  # an ordinary subject's noise may be this share of the usual
    longest_tail: float = 16.0  # no noise reaches further, or a t would excuse any value
    apart: float = 7.0  # sds of the noise between rows of one time that are not averaged
    veto: float = 8.0  # no part of the classifier rules a class out by more log likelihood
    wild_score: float = 7.0  # a measure with a score beyond this says nothing of the others
    mismatched: float = math.log(1e3)  # the -log p at which a subject's measures half borrow


CURRENT = Thresholds()
