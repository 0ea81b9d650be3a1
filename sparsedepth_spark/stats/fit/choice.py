"""Choosing a fit: the first of a fixed list that no other clearly beats on held-out subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..model.family import Family
from .candidates import Candidate
from .validation import is_significant

TRANSFORMS = ("none", "log", "normal")
KNOTS = ("equal", "quantile")
SIZES = (12, 24, 48)
MOST_BY_MOMENTS = 24  # splines; a moment fit's cost grows with their sixth power
# In log likelihood, for each row. With many subjects a gain can be beyond chance and not matter.
# Normal scores are bent to the very sample, with its favourite digits, so they must gain more.
MARGIN, _OF_NORMAL_SCORES, _FAR_WORSE = 0.004, 0.06, 0.1
_OF_HEAVIER = 0.5  # and more still if the noise then needs a heavier tail, for each 1/ν of it
_OUTER = 0.02  # of the subjects on either side, whose gains count for no more than the next one's


class Choice(NamedTuple):
    family: Family
    transform: str
    knots: str
    basis_size: int
    serial: bool

    @property
    def scale(self) -> tuple[Family, str]:
        return self.family, self.transform

    @property
    def curves(self) -> tuple[str, int, bool]:
        return self.knots, self.basis_size, self.serial

    @property
    def facts(self) -> dict[str, Any]:
        return self._asdict() | {"family": self.family.name}


@dataclass(frozen=True)
class Options:
    """What the settings and the sample leave open, each in order of preference."""

    scales: Sequence[tuple[Family, str]]
    knots: Sequence[str]
    sizes: Sequence[int]
    serial: Sequence[bool]

    @cached_property
    def ordered(self) -> list[Choice]:
        """The nearest to the paper's model first."""
        axes: list[Sequence[Any]] = [self.scales, self.knots, self.sizes, self.serial]

        def departure(design: tuple[Any, ...]) -> list[int]:
            places = [axis.index(option) for axis, option in zip(axes, design, strict=True)]
            return [sum(map(bool, places)), *places[::-1]]

        return [Choice(*scale, *rest) for scale, *rest in sorted(product(*axes), key=departure)]

    def next_to_try(self, tried: Mapping[Choice, Candidate]) -> list[Choice]:
        """Changes one thing of the best fit so far: first the scale, then the serial part, and then
        the knots or the number of splines, until nothing is left.

        A scale that has lost by far is not tried again."""
        best = self.best(tried) if tried else self.ordered[0]
        beaten = {
            one.scale
            for one, other in product(tried, tried)
            if one.curves == other.curves
            and other.scale == best.scale
            and not tried[other].wild
            and is_clearly_better(tried[other], tried[one], _FAR_WORSE)
        }
        untried = [option for option in self.ordered if option not in tried]
        rescaled = [one for one in untried if one.curves == best.curves and one.scale not in beaten]
        largest = max(option.basis_size for option in tried or [best])
        next_size = min((size for size in self.sizes if size > best.basis_size), default=largest)
        near = [
            option
            for option in untried
            if option.scale == best.scale
            and option.basis_size <= next_size
            and sum(a != b for a, b in zip(option.curves, best.curves, strict=True)) == 1
        ]
        return rescaled or [option for option in near if option.serial != best.serial] or near

    def best(self, tried: Mapping[Choice, Candidate]) -> Choice:
        ordered = [option for option in self.ordered if option in tried]
        return ordered[choose([tried[option] for option in ordered])]


def sizes_for(times: int, most: int) -> list[int]:
    """Beyond the number of distinct times, more splines have nothing to fit."""
    return [SIZES[0], *(more for more in SIZES[1:] if more // 2 < times and more <= most)]


def choose(candidates: Sequence[Candidate]) -> int:
    """The first that no other clearly beats. One that runs wild is a last resort, and normal
    scores must beat all other scales."""
    tame = [candidate for candidate in candidates if not candidate.wild] or candidates
    plain = [candidate for candidate in tame if _scale_of(candidate) != "normal"]

    def beats(one: Candidate, other: Candidate) -> bool:
        return is_clearly_better(one, other, _margin(one, other))

    eligible = [
        one
        for one in tame
        if _scale_of(one) != "normal" or all(beats(one, other) for other in plain)
    ]
    unbeaten = (one for one in eligible if not any(beats(other, one) for other in eligible))
    best = next(unbeaten, min(eligible, key=lambda one: one.loss))
    return next(place for place, candidate in enumerate(candidates) if candidate is best)


def _scale_of(candidate: Candidate) -> str:
    return candidate.optimum.model.design.transform.name


def _margin(better: Candidate, worse: Candidate) -> float:
    if _scale_of(better) == _scale_of(worse):
        return MARGIN
    design, other = better.optimum.model.design, worse.optimum.model.design
    if _scale_of(better) == "normal":
        return _OF_NORMAL_SCORES + _OF_HEAVIER * max(design.family.tail - other.family.tail, 0)
    # With covariates the scale also says whether their effects add or multiply, which moves the
    # ranking more than the likelihood. Any gain beyond chance then counts.
    return 0.0 if design.has_covariates else MARGIN


def is_clearly_better(one: Candidate, other: Candidate, margin: float) -> bool:
    """Is its held-out likelihood greater by this margin, and by a standard error? No few
    subjects decide that."""
    gains = other.losses - one.losses
    gains = gains.clip(*np.quantile(gains, [_OUTER, 1 - _OUTER]))
    return bool(gains.sum() > margin * one.rows + 1e-6) and is_significant(gains, 1)
