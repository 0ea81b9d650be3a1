"""Choosing a fit: the first of a fixed list that no other clearly beats on held-out subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from .. import Array
from ..model.family import Family
from .candidates import CandidateScore
from .validation import is_significant

TRANSFORMS = ("none", "log", "normal")
KNOTS = ("equal", "quantile")
SIZES = (12, 24, 48)
MOST_BY_MOMENTS = 24  # splines; a moment fit's cost grows with their sixth power
MARGIN = 0.01  # of the loss. With many subjects a gain can be beyond chance and still not matter
_FAR_WORSE = 0.1  # of the loss


class Choice(NamedTuple):
    estimator: str
    family: Family
    transform: str
    knots: str
    basis_size: int

    @property
    def scale(self) -> tuple[Family, str]:
        return self.family, self.transform

    @property
    def splines(self) -> tuple[str, int]:
        return self.knots, self.basis_size

    @property
    def facts(self) -> dict[str, Any]:
        said = {name: value for name, value in self._asdict().items() if name != "family"}
        return said | {"family": self.family.name}


@dataclass(frozen=True)
class Options:
    """What the settings and the sample leave open, each in order of preference."""

    estimator: str
    scales: Sequence[tuple[Family, str]]
    knots: Sequence[str]
    sizes: Sequence[int]
    papers: Sequence[Choice]  # the moment fits that `auto` tries

    @cached_property
    def ordered(self) -> list[Choice]:
        """The paper's fit, then the others, the nearest to it first."""
        axes: list[Sequence[Any]] = [self.scales, self.knots, self.sizes]

        def departure(design: tuple[Any, ...]) -> list[int]:
            places = [axis.index(option) for axis, option in zip(axes, design, strict=True)]
            return [sum(map(bool, places)), *places[::-1]]

        estimator = "likelihood" if self.estimator == "auto" else self.estimator
        designs = sorted(product(*axes), key=departure)
        return [*self.papers, *(Choice(estimator, *scale, *rest) for scale, *rest in designs)]

    def next_to_try(self, tried: Mapping[Choice, CandidateScore]) -> list[Choice]:
        """A named estimator tries every option. `auto` changes one thing of the best fit so far:
        first the scale, and then the knots or the number of splines, until nothing is left.

        A scale that has lost by far on some splines is not tried again on others."""
        untried = [option for option in self.ordered if option not in tried]
        if self.estimator != "auto":
            return untried
        others = self.ordered[len(self.papers) :]
        scores = {option: tried[option] for option in others if option in tried}
        best = _best_of(scores) if scores else others[0]
        beaten = {
            one.scale
            for one, other in product(scores, scores)
            if one.splines == other.splines
            and other.scale == best.scale
            and not scores[other].wild
            and is_clearly_better(scores[other].losses, scores[one].losses, _FAR_WORSE)
        }
        rescaled = [
            option
            for option in untried
            if option in self.papers
            or (option.splines == best.splines and option.scale not in beaten)
        ]
        return rescaled or [
            option
            for option in untried
            if option.scale == best.scale
            and (option.knots == best.knots or option.basis_size == best.basis_size)
        ]

    def best(self, tried: Mapping[Choice, CandidateScore]) -> Choice:
        """The paper's fit is out if what it leaves is not one Gaussian noise."""
        unsuited = {o for o in self.papers if any(tried[o].design.family.shape)}
        return _best_of({o: candidate for o, candidate in tried.items() if o not in unsuited})


def _best_of(tried: Mapping[Choice, CandidateScore]) -> Choice:
    return list(tried)[choose(list(tried.values()))]


def sizes_for(times: int, most: int) -> list[int]:
    """Beyond the number of distinct times, more splines have nothing to fit."""
    return [SIZES[0], *(more for more in SIZES[1:] if more // 2 < times and more <= most)]


def choose(candidates: Sequence[CandidateScore]) -> int:
    """The first that is not clearly worse than the best. One that runs wild is a last resort."""
    eligible = [i for i, candidate in enumerate(candidates) if not candidate.wild] or range(
        len(candidates)
    )
    best = min((candidates[i] for i in eligible), key=lambda own: round(own.losses.mean(), 12))
    return next(i for i in eligible if not _clearly_worse(candidates[i], best))


def _clearly_worse(one: CandidateScore, best: CandidateScore) -> bool:
    """A fit on the wrong scale can predict well by calling values wrong, or by a noise that grows
    with time. So it is worse if it needs those and the best does not."""
    if one.wrong > best.wrong + MARGIN or one.varies > best.varies:
        return True
    # With covariates the scale also says whether their effects add or multiply, which moves the
    # ranking more than the loss. Any gain beyond chance then counts.
    is_rescaled = one.design.transform.name != best.design.transform.name
    margin = 0 if is_rescaled and best.design.has_covariates else MARGIN
    return is_clearly_better(best.losses, one.losses, margin)


def is_clearly_better(losses: Array, others: Array, margin: float) -> bool:
    """Are these held-out losses less than the others, by the share `margin` and by two standard
    errors?"""
    is_less = others.mean() > (1 + margin) * losses.mean() + 1e-6
    return bool(is_less) and is_significant(others - losses)
