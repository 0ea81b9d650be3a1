"""Modified band depth, plain and under uncertainty, as sums of pointwise ranks."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .. import Array
from . import extremal, others, presence
from .presence import ABSENT
from .ranks import Ranks, rank_with_first

Counts = tuple[Array, Array]  # the numbers of values below and above
Sums = dict[str, Array]  # of each term over grid points, for each subject
Map = Callable[[Any, Any], Iterable[Any]]  # `map`, or a parallel one that keeps the order

PROFILES = {"profiles": extremal.NAME, "pooled_profiles": f"{extremal.NAME}_u"}  # and their columns
_CACHE_VALUES = 20_000  # values worked on at a time, so that temporaries stay in cache


def band_count(below: Array, above: Array, size: Any, ties: str) -> Array:
    """How many of the bands between two of `size` values hold a value with these counts.

    `midrank` is (r - 1)(size - r) + size - 1 at the average rank r. `inclusive` takes away from all
    pairs those wholly below or wholly above. They agree where there are no ties.
    """
    if ties == "midrank":
        count = np.subtract(below, above, dtype=np.float64)
        count *= count
        count -= (size - 1.0) * (size + 3.0)
        count *= -0.25
        return count
    return (size * (size - 1.0) - below * (below - 1) - above * (above - 1)) / 2


def pairs_of(size: Any) -> Any:
    return size * (size - 1.0) / 2


def grid_weights(grid: Array) -> Array:
    """Ones on an equally spaced grid, and otherwise the width that each point stands for."""
    steps = np.diff(grid)
    slack = 4 * np.spacing(np.abs(grid).max())
    if len(grid) < 3 or np.ptp(steps) <= 1e-9 * steps.mean() + slack:
        return np.ones(len(grid))
    return np.gradient(grid)


class DepthTerms(NamedTuple):
    """What some grid points add to each subject's scores, each (g, n)."""

    bands: Array  # bands of the n estimates that hold the estimate
    gap: Array  # estimates below it less estimates above it
    pooled_bands: Array | None  # bands of all 3n curves, summed over the subject's three
    shares: Array | None = None  # for the other depths, (g, 3, 1, n)
    pooled_shares: Array | None = None  # (g, 3, 3, n)
    # Pointwise depths, (g, 1, n) and (g, 3, n). The least of them are kept, and not their sum.
    profiles: Array | None = None
    pooled_profiles: Array | None = None
    squared_gap: Array | None = None
    mass: Array | None = None  # the point's weight for the subject, unless everyone is present


class Scores(NamedTuple):
    mbd: Array
    mbd_u: Array | None
    centile: Array  # the mean share of the other curves that are below
    wiggle: Array  # how far MBD falls below the outliergram's parabola
    others: dict[str, Array]  # by column; for extremal depth, the profiles that it is read from

    @property
    def depth(self) -> Array:
        return self.mbd if self.mbd_u is None else self.mbd_u


@dataclass(frozen=True)
class DepthScorer:
    """Turns pointwise ranks in a sample of `size` subjects into depths."""

    size: int
    weights: Array  # (G)
    ties: str
    others: tuple[str, ...] = ()  # the depths that are wanted beside MBD
    whole_weight: float | None = None  # if given, terms are rounded: see `in_any_order`
    present: Array | None = None  # (G): n(t), where some are absent; see `presence.py`
    stand_ins: Array | None = None  # (G, L, m), who count as present

    def at(self, points: slice) -> "DepthScorer":
        if self.present is None or self.stand_ins is None:
            return replace(self, weights=self.weights[points])
        return replace(
            self,
            weights=self.weights[points],
            present=self.present[points],
            stand_ins=self.stand_ins[points],
        )

    def among(self, present: Array | None, sample: Array) -> "DepthScorer":
        """The scorer where so many are present at each point, with stand-ins from a sample."""
        if present is None:
            return replace(self, present=None, stand_ins=None)
        stand_ins = presence.stand_ins(sample, presence.lacking(present, self.size))
        ranked = present + np.sum(stand_ins[:, 0] != ABSENT, axis=1)
        return replace(self, present=ranked, stand_ins=stand_ins)

    def in_any_order(self) -> "DepthScorer":
        """The scorer with terms rounded to the last bit of the largest possible sum. No addition
        then rounds, so a depth does not depend on how the grid is shared among tasks."""
        return replace(self, whole_weight=float(self.weights.sum()))

    def _weighted(self, name: str, terms: Array, weight: float) -> Array:
        terms = terms if weight == 1 else weight * terms
        if self.whole_weight is None:
            return terms
        size = self.size
        most = {"bands": pairs_of(size), "pooled_bands": 3 * pairs_of(3 * size)}
        most |= {"gap": size, "squared_gap": size**2}
        unit = 2.0 ** (math.frexp(most.get(name, 1) * self.whole_weight)[1] - 53)
        is_exact = weight == 1 and name in most and unit <= 0.25  # these count in quarters
        is_exact &= self.present is None
        return terms if is_exact else np.rint(terms * (1 / unit)) * unit

    @property
    def by_shares(self) -> tuple[str, ...]:
        return tuple(name for name in self.others if name != extremal.NAME)

    @property
    def has_profiles(self) -> bool:
        return extremal.NAME in self.others

    def terms(self, plain: Counts, pooled: Counts | None) -> DepthTerms:
        """The depths' terms, from counts among the estimates (g, n), and among all three layers (g,
        3n)."""
        size = self.size
        mass = None
        if self.present is not None:
            present = self.present[:, None]
            mass = (plain[0] < present) * (present > 1) * present / size
            plain = _stretched(plain, present, size)
            pooled = pooled and _stretched(pooled, 3 * present, 3 * size)
        terms = {"bands": band_count(*plain, size, self.ties), "gap": plain[0] - plain[1]}
        terms["squared_gap"] = terms["gap"] ** 2
        more = {"pooled_bands": None}
        terms["shares"], more["profiles"] = self._of_others(plain, size, 1)  # type: ignore[assignment]
        if pooled is not None:
            terms["pooled_bands"] = sum_layers(band_count(*pooled, 3 * size, self.ties))
            both = self._of_others(pooled, 3 * size, 3)
            terms["pooled_shares"], more["pooled_profiles"] = both  # type: ignore[assignment]
        for term in terms.values():
            if mass is not None and term is not None:
                term *= mass.reshape(len(term), *[1] * (term.ndim - 2), -1)
        return DepthTerms(**(more | terms), mass=mass)  # type: ignore[arg-type]

    def _of_others(
        self, counts: Counts, size: Any, layers: int
    ) -> tuple[Array | None, Array | None]:
        return (
            others.shares(*counts, size, layers) if self.by_shares else None,
            extremal.pointwise(counts[0] - counts[1], size, layers) if self.has_profiles else None,
        )

    def merged(self, parts: Sequence[Sums]) -> Sums:
        """The sums over several runs of grid points together."""
        length = extremal.length_for(self.size)
        return {
            name: extremal.least([part[name] for part in parts], length)
            if name in PROFILES
            else sum((part[name] for part in parts[1:]), parts[0][name])
            for name in parts[0]
        }

    def sums(
        self, terms_at: Callable[[slice], Iterable[DepthTerms]], subjects: int, each: Map = map
    ) -> Sums:
        """Add up the terms over the grid, in one order whatever the size of the block.

        `terms_at` gives some grid points' terms, for one run of the subjects after another.
        """
        sums: Sums = {}
        step = max(1, _CACHE_VALUES // max(subjects, 1))
        runs = [slice(start, start + step) for start in range(0, len(self.weights), step)]
        for points, parts in zip(runs, each(terms_at, runs), strict=True):
            run = slice(0, 0)
            pointwise = defaultdict(list)
            for part in parts:
                run = slice(run.stop, run.stop + part.gap.shape[1])
                for name, terms in part._asdict().items():
                    if terms is None:
                        continue
                    if name in PROFILES:
                        pointwise[name].append(terms)
                        continue
                    if name not in sums:
                        sums[name] = np.zeros((*terms.shape[1:-1], subjects))
                    for weight, row in zip(self.weights[points], terms, strict=True):
                        sums[name][..., run] += self._weighted(name, row, weight)
            for name, pieces in pointwise.items():
                new = np.concatenate(pieces, axis=2)
                sums |= self.merged([{name: sums.get(name, new[:0])}, {name: new}])
        return sums

    def scores(self, sums: Sums) -> Scores:
        """The depths, from the sums over the whole grid.

        The outliergram's parabola is MBD at a curve's mean rank, which its epigraph index gives.
        MBD is quadratic in the rank, so it falls short by the variance of the curve's ranks."""
        mass = sums["mass"].clip(1e-300) if "mass" in sums else self.weights.sum()
        mean = {name: sums[name] / mass for name in sums.keys() - PROFILES}
        other_depths = {column: sums[name] for name, column in PROFILES.items() if name in sums}
        pooled, shares = mean.get("pooled_bands"), mean.get("shares")
        if shares is not None:
            other_depths |= others.depths(self.by_shares, shares, mean.get("pooled_shares"))
        return Scores(
            mean["bands"] / pairs_of(self.size),
            None if pooled is None else pooled / (3 * pairs_of(3 * self.size)),
            np.clip(50 + 50 * mean["gap"] / max(self.size - 1, 1), 0, 100),
            (mean["squared_gap"] - mean["gap"] * mean["gap"]) / (4 * pairs_of(self.size)),
            other_depths,
        )

    def sums_within(self, layers_at: Callable[[slice], Array], each: Map = map) -> Sums:
        """The sums of a whole sample that is at hand: `layers_at` gives (g, L, n) for some grid
        points."""

        def terms_at(points: slice) -> Iterable[DepthTerms]:
            part = layers_at(points)
            plain, pooled = rank_with_first(part.reshape(len(part), -1), self.size)
            bands = pooled if part.shape[1] > 1 else None
            return self.at(points).terms_by_runs(plain, bands, lambda: part)

        return self.sums(terms_at, self.size, each)

    def terms_by_runs(
        self, plain: Ranks, pooled: Ranks | None, layers_of: Callable[[], Array]
    ) -> Iterator[DepthTerms]:
        """The `terms` of one run of these subjects after another. Their layers (g, L, n) are asked
        for only where there are stand-ins."""
        if self.stand_ins is not None and np.any(self.stand_ins != ABSENT):
            values = layers_of()
            points = len(self.stand_ins)
            plain = plain.beside(values[:, 0], self.stand_ins[:, 0])
            pooled = pooled and pooled.beside(
                values.reshape(points, -1), self.stand_ins.reshape(points, -1)
            )
        for start in range(0, plain.below.shape[1], _CACHE_VALUES):
            run = slice(start, start + _CACHE_VALUES)
            layers = pooled and pooled.of_each_layer(3, run).counts(3 * self.size)
            yield self.terms(plain.of_each_layer(1, run).counts(self.size), layers)

    def within(self, layers: Array, each: Map = map) -> Scores:
        """The exact scores of a whole sample (G, L, n) that is in memory."""
        present = np.sum(layers[:, 0] != ABSENT, axis=1)
        scorer = self.among(None if present.min() == self.size else present, layers)
        return scorer.scores(scorer.sums_within(layers.__getitem__, each))


def _stretched(counts: Counts, present: Array, size: int) -> Counts:
    """From counts in which the absent are above everyone, those that a value would have if all
    were present and in the same proportions."""
    below, above = counts
    stretch = (size - 1) / (present - 1).clip(1)
    return below * stretch, (above - (size - present)) * stretch


def sum_layers(values: Array) -> Array:
    """(g, 3n) to (g, n)."""
    layers = values.reshape(len(values), 3, -1)
    return layers[:, 0] + layers[:, 1] + layers[:, 2]
