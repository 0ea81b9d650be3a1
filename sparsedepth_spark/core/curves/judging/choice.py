"""Choosing a fit: the first of a fixed list that no other clearly beats on held-out subjects."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .held_out import Verdict, beyond_chance

TRANSFORMS = ("none", "log", "normal")
KNOTS = ("equal", "quantile")
SIZES = (12, 24, 48)
MOST_BY_MOMENTS = 24  # splines; a moment fit's cost grows with their sixth power
MARGIN = 0.01  # of the loss. With many subjects a gain can be beyond chance and still not matter


class Choice(NamedTuple):
    estimator: str
    transform: str
    knots: str
    basis_size: int


def candidates(
    estimator: str,
    transform: str,
    knots: str,
    size: int | str,
    positive: bool,
    times: int,
    uneven: bool,
    large: bool,
) -> list[Choice]:
    """What the settings leave open: the paper's fit, then the others, the nearest to it first.

    `times` is the number of distinct times, beyond which more splines have nothing to fit. Where
    they are `uneven`, equal knots are the departure: curves wander where knots have no data, and
    there no held-out observation can show it. A `large` sample has more subjects than the
    likelihood estimator uses, so the paper's comes first on every scale.
    """
    transforms = [name for name in TRANSFORMS if positive or name != "log"]
    most = MOST_BY_MOMENTS if estimator == "moments" else SIZES[-1]
    sizes = [SIZES[0], *(more for more in SIZES[1:] if more // 2 < times and more <= most)]
    axes: list[Sequence[Any]] = [
        transforms if transform == "auto" else [transform],
        KNOTS[:: -1 if uneven else 1] if knots == "auto" else [knots],
        sizes if size == "auto" else [size],
    ]

    def departure(design: tuple[Any, ...]) -> list[int]:
        places = [axis.index(option) for axis, option in zip(axes, design, strict=True)]
        return [sum(map(bool, places)), *places[::-1]]

    designs = sorted(product(*axes), key=departure)
    if estimator != "auto":
        return [Choice(estimator, *design) for design in designs]
    papers = [
        Choice("moments", scale, "equal" if knots == "auto" else knots, axes[2][0])
        for scale in (axes[0] if large else axes[0][:1])
    ]
    others = [Choice("likelihood", *design) for design in designs]
    return papers + others if papers[0].basis_size <= MOST_BY_MOMENTS else others


def choose(verdicts: Sequence[Verdict]) -> int:
    """The first that is not clearly worse than the best. One that runs wild is a last resort."""
    eligible = [i for i, verdict in enumerate(verdicts) if not verdict.wild] or range(len(verdicts))
    best = min((verdicts[i].losses for i in eligible), key=lambda losses: round(losses.mean(), 12))
    return next(i for i in eligible if not _clearly_worse(verdicts[i].losses, best))


def _clearly_worse(losses: np.ndarray, best: np.ndarray) -> bool:
    return losses.mean() > (1 + MARGIN) * best.mean() + 1e-6 and beyond_chance(losses - best)
