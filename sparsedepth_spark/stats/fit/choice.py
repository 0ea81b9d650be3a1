"""Choosing a fit: the first of a fixed list that no other clearly beats."""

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
_ALIKE = 0.03  # fits this close gain alike from a change
_OF_HEAVIER = 0.5  # and more still if the noise then needs a heavier tail, for each 1/ν of it
_MOST_TURNS = 4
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

        A change is not tried again if it has lost by far, or did nothing for a fit that was nearly
        as good. Once the serial part has been tried, fits that are still moving, and may yet win or
        lose, are first given more steps."""
        best = self.best(tried) if tried else self.ordered[0]
        beaten = {
            _changes(one, other)
            for one, other in product(tried, tried)
            if not tried[other].wild
            and tried[one].loss > tried[other].loss + _FAR_WORSE
            and is_clearly_better(tried[other], tried[one], _FAR_WORSE)
        }
        in_vain = {
            _changes(one, other)
            for one, other in product(tried, tried)
            if not tried[other].wild
            and tried[other].loss < tried[best].loss + _ALIKE
            and not _beats(tried[one], tried[other])
            # The serial part runs on the knots' clock.
            and (one.serial == other.serial or other.knots == best.knots)
        }
        untried = [
            option
            for option in self.ordered
            if option not in tried
            and _changes(option, best) not in in_vain
            and not any(lost <= _changes(option, best) for lost in beaten)
        ]
        rescaled = [option for option in untried if option.curves == best.curves]
        wandering = [
            option for option in untried if option == best._replace(serial=not best.serial)
        ]
        if not any(option.serial for option in tried) and (rescaled or wandering):
            return rescaled or wandering
        larger = [size for size in self.sizes if size > best.basis_size]
        near = [best._replace(knots=knots) for knots in self.knots]
        # A serial part can stand in for cycles that more splines would follow.
        near += [best._replace(basis_size=size) for size in larger[:1]]
        near += [best._replace(basis_size=size, serial=False) for size in larger[:1]]
        near = [option for option in untried if option in near]
        return _unsettled(tried, best) or rescaled or wandering or near

    def best(self, tried: Mapping[Choice, Candidate]) -> Choice:
        ordered = [option for option in self.ordered if option in tried]
        return ordered[choose([tried[option] for option in ordered])]


def _changes(one: Choice, other: Choice) -> frozenset[tuple[Any, Any]]:
    """What the one has in place of the other's."""
    return frozenset(pair for pair in zip(one, other, strict=True) if pair[0] != pair[1])


def _unsettled(tried: Mapping[Choice, Candidate], best: Choice) -> list[Choice]:
    return [
        option
        for option, candidate in tried.items()
        if not candidate.optimum.converged
        and candidate.turns < _MOST_TURNS
        and candidate.optimum.drift > max(MARGIN, (candidate.loss - tried[best].loss) / 2)
    ]


def sizes_for(times: int, most: int) -> list[int]:
    """Beyond the number of distinct times, more splines have nothing to fit."""
    return [SIZES[0], *(more for more in SIZES[1:] if more // 2 < times and more <= most)]


def choose(candidates: Sequence[Candidate]) -> int:
    """The first that no other clearly beats. One that runs wild is a last resort, and normal
    scores must beat all other scales."""
    tame = [candidate for candidate in candidates if not candidate.wild] or candidates
    plain = [candidate for candidate in tame if _scale_of(candidate) != "normal"]
    eligible = [
        one
        for one in tame
        if _scale_of(one) != "normal" or all(_beats(one, other) for other in plain)
    ]
    unbeaten = (one for one in eligible if not any(_beats(other, one) for other in eligible))
    best = next(unbeaten, min(eligible, key=lambda one: one.loss))
    return next(place for place, candidate in enumerate(candidates) if candidate is best)


def _beats(one: Candidate, other: Candidate) -> bool:
    return one is not other and is_clearly_better(one, other, _margin(one, other))


def _scale_of(candidate: Candidate) -> str:
    return candidate.optimum.model.design.transform.name


def _margin(better: Candidate, worse: Candidate) -> float:
    if _scale_of(better) == _scale_of(worse):
        return MARGIN
    design = better.optimum.model.design
    other = worse.optimum.model.design
    if _scale_of(better) == "normal":
        return _OF_NORMAL_SCORES + _OF_HEAVIER * max(design.family.tail - other.family.tail, 0)
    # With covariates the scale also says whether their effects add or multiply, which moves the
    # ranking more than the likelihood. Any gain beyond chance then counts.
    return 0.0 if design.has_covariates else MARGIN


def is_clearly_better(one: Candidate, other: Candidate, margin: float) -> bool:
    """Is its loss less by this margin, and by a standard error? No few
    subjects decide that."""
    gains = other.losses - one.losses
    ends = (len(gains) - 1) * np.array([_OUTER, 1 - _OUTER])
    gains = gains.clip(*np.interp(ends, np.arange(len(gains)), np.sort(gains)))
    return bool(gains.sum() > margin * one.rows + 1e-6) and is_significant(gains, 1)
