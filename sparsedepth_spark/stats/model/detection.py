"""Which families the values allow: two values, counts, a coarse lattice, a heap at an end."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .. import Array
from ..observations import Observations
from .binomial import Binomial
from .family import Binary, Counts, Family, Hurdle, Measured
from .transforms import HEAVY_TIE

_NEARLY_ALL = 0.98  # the rest may be wrong values, or means of rows of one time
_MOST = 0.9
_STRAYS = 0.005  # the share that may lie beyond a floor or ceiling, as wrong values
_FEWEST_IN_HEAP = 5
_COARSE = 10  # steps across the middle 80% of the values; finer rounding is just noise
_SHORT_SCALE = 11  # levels; the ends of such a scale are its floor and ceiling, however rare
_SMALL_COUNT = 3  # where hardly any count is so small, logarithms do as well
_FIRST_TAIL = 0.1
_OF_REPEATS = 0.6
_RARE = 0.75  # the share of zeros from which counts are of rare events
_FEWEST_ZEROS = 0.1  # a share; a smaller one is a floor, and says nothing of the other values
# The skewness of the logarithms. It is 0 for log-normal amounts, and -1.5 above a floor.
_CUT_OFF = -0.9


def families_for(sample: Observations, name: str, linked: bool) -> list[Family]:
    """The families to try, the likeliest first; unless `linked`, none that has a scale of its own.

    Raises ValueError if a named one does not apply.
    """
    values = _Values(sample)
    if name != "auto":
        return [values.named(name)]
    if values.limited:
        return [values.named("censored")]
    if linked and len(values.scale) == 2:
        return [values.named("binary")]
    measured = values.rounded() if values.is_coarse else values.censored()
    if not (linked and values.are_counts) or values.quantile(0.05) > _SMALL_COUNT:
        return [measured]
    return [Counts(), measured] if np.isinf(values.heap(-1)) else [measured, Counts()]


def with_mostly_zeros(sample: Observations, families: list[Family]) -> list[Family]:
    """Where most values are zero, held-out quantiles hardly tell one family from another, so the
    values themselves must.

    Whole numbers are then counts. A floor at zero may be a hurdle: a floor cuts a curve off, and so
    leaves many amounts that are next to nothing, whose logarithms have a long lower tail.
    """
    if families[0].name == "counts" and sample.quantiles(sample.values, np.array([_RARE]))[0] == 0:
        return families[:1]
    has_zeros = sample.quantiles(sample.values, np.array([_FEWEST_ZEROS]))[0] == 0
    if has_zeros and families[0].name == "censored" and families[0].bounds == (0, None):
        with suppress(ValueError):
            hurdle = _Values(sample).named("hurdle")
            logs = np.log(sample.values[sample.values > 0])
            skew = np.mean((logs - logs.mean()) ** 3) / logs.std() ** 3
            return [hurdle, *families] if skew > _CUT_OFF else [*families, hurdle]
    return families


@dataclass(frozen=True)
class _Values:
    sample: Observations

    @property
    def limited(self) -> bool:
        return self.sample.sides is not None and bool(self.sample.sides.any())

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """The distinct values, their rows, and their shares with each subject weighing the same."""
        sample = self.sample
        plain = slice(None) if sample.sides is None else sample.sides == 0
        distinct, which, rows = np.unique(
            sample.values[plain], return_inverse=True, return_counts=True
        )
        weights = np.repeat(1 / sample.counts, sample.counts)[plain]
        return distinct, rows, np.bincount(which, weights, len(distinct)) / len(sample)

    def quantile(self, level: float) -> float:
        return float(self.sample.quantiles(self.sample.values, np.array([level]))[0])

    def heap(self, side: int) -> float:
        """The floor (1) or ceiling (-1): an end at which many values are tied."""
        distinct, rows, shares = (column[::side] for column in self._table)
        outer = np.cumsum(shares) - shares <= _STRAYS
        heaped = np.flatnonzero(outer & (shares >= HEAVY_TIE) & (rows >= _FEWEST_IN_HEAP))
        if not len(heaped) or shares[heaped[0]] > 1 - 1e-9:
            return -side * np.inf
        # Values that thin out gradually, on a lattice, are a tail and not strays.
        end = heaped[0]
        near = end > 0 and abs(distinct[end] - distinct[end - 1]) <= 1.5 * self._step
        return -side * np.inf if near else float(distinct[end])

    @cached_property
    def _mode(self) -> float:
        return float(self._table[0][np.argmax(self._table[2])])

    @cached_property
    def _step(self) -> float:
        """The step of the coarsest lattice that holds nearly all values but the commonest; 0 if
        none."""
        distinct, rows, shares = self._table
        common = distinct[np.argsort(-shares, kind="stable")[:5]]
        others = shares * (distinct != self._mode)
        if len(common) < 2 or rows.sum() < 3 * len(distinct):
            return 0.0
        for step in np.unique(np.abs(common[1:] - common[0]))[::-1]:
            if others @ self._on_lattice(step) >= _MOST * others.sum():
                return float(f"{step:.12g}")
        return 0.0

    def _on_lattice(self, step: float) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            steps = (self._table[0] - self._mode) / step
            return np.abs(steps - np.rint(steps)) < 1e-4

    @cached_property
    def _levels(self) -> tuple[Array, float]:
        """The lattice's values, up to a wide gap on either side, and their share."""
        if not self._step:
            return np.empty(0), 0.0
        distinct, _, shares = (column[self._on_lattice(self._step)] for column in self._table)
        run = np.cumsum(np.diff(distinct, prepend=distinct[0]) > 3.5 * self._step)
        inside = run == run[distinct == self._mode]
        return distinct[inside], float(shares[inside].sum())

    @property
    def scale(self) -> Array:
        """The levels, if they are few and hardly any value is not one."""
        levels, share = self._levels
        return levels if len(levels) <= _SHORT_SCALE and share >= _NEARLY_ALL else levels[:0]

    @property
    def is_coarse(self) -> bool:
        """Judged by the levels alone, so that a heap of wrong values has no say."""
        levels, share = self._levels
        if len(levels) < 2 or share < _MOST:
            return False
        low, high = (np.clip(self.quantile(level), *levels[[0, -1]]) for level in (0.1, 0.9))
        return bool(high - low < (_COARSE + 0.5) * self._step)

    @property
    def are_counts(self) -> bool:
        distinct, _, shares = self._table
        whole = (distinct >= 0) & (distinct == np.rint(distinct))
        return self._step == 1 and shares @ whole >= _NEARLY_ALL

    @cached_property
    def precision(self) -> float:
        """The greatest power of ten of which most values are whole multiples; 0 if there is none
        within six digits of their spread."""
        distinct, rows, _ = self._table
        if len(distinct) < 2:
            return 0.0
        first = int(np.floor(np.log10(np.subtract(*np.quantile(distinct, [0.75, 0.25])))))
        for digit in 10.0 ** np.arange(first, first - 6, -1):
            with np.errstate(over="ignore", invalid="ignore"):
                is_whole = np.abs(distinct / digit - np.rint(distinct / digit)) < 1e-4
            if is_whole.mean() >= _MOST and len(distinct) < rows.sum():
                return float(digit)
        return 0.0

    def grain(self, floor: float, ceiling: float) -> float:
        """Values that repeat exactly, as prices do, would make the likelihood grow without end as
        the variances fall. So they are read as known only to within a part of the usual relative
        change between visits, which grows with the share of repeats."""
        values = self.sample.values
        before = np.roll(self.sample.values, 1)
        is_inside = (floor < values) & (values < ceiling) & (values != 0)
        is_pair = (self.sample.places > 0) & is_inside & np.roll(is_inside, 1)
        values = values[is_pair] / 2
        before = before[is_pair] / 2
        changes = np.abs(values - before) / np.maximum(np.abs(values), np.abs(before))
        if not changes.any():
            return 0.0
        return float(_OF_REPEATS * np.mean(changes == 0) * np.median(changes[changes > 0]))

    def censored(self) -> Measured:
        floor, ceiling = self.heap(1), self.heap(-1)
        if floor == ceiling:  # nearly all values are one; the side that has the others is open
            above = self._table[2] @ np.sign(self._table[0] - floor) >= 0
            floor, ceiling = (floor, np.inf) if above else (-np.inf, ceiling)
        digits = Measured(precision=self.precision, grain=self.grain(floor, ceiling))
        return replace(digits, pinned=False, limited=self.limited, floor=floor, ceiling=ceiling)

    def rounded(self) -> Measured:
        ends = self.censored()
        floor, ceiling = ends.floor, ends.ceiling
        if len(self.scale) > 1:
            floor, ceiling = self.scale[[0, -1]].tolist()
        return Measured(
            pinned=False, floor=floor, ceiling=ceiling, step=self._step, origin=self._mode
        )

    def named(self, name: str) -> Family:
        distinct, _, shares = self._table
        if self.limited and name in ("binary", "binomial", "counts", "hurdle"):
            raise ValueError("takes no values such as <0.5")
        if name == "binary":
            two = np.argsort(-shares, kind="stable")[:2]
            if len(two) < 2 or shares[two].sum() < _NEARLY_ALL:
                raise ValueError(f"needs two values, and there are {len(distinct):,}")
            no, yes = np.sort(distinct[two]).tolist()
            return Binary(no=no, yes=yes)
        if name in ("counts", "binomial"):
            odd = (distinct < 0) | (distinct != np.rint(distinct))
            if shares @ odd > 1 - _NEARLY_ALL:
                raise ValueError(f"needs whole numbers from 0, not {distinct[odd][0]:g}")
            return Counts() if name == "counts" else Binomial()
        if name == "hurdle":
            amounts = distinct > 0
            none = shares[distinct == 0].sum()
            if amounts.sum() < 2 or not none or shares[distinct < 0].sum() > 1 - _NEARLY_ALL:
                raise ValueError("needs zeros and positive amounts")
            usual = np.average(np.log(distinct[amounts]), weights=shares[amounts])
            return Hurdle(intercept=-float(ndtri(none)), usual=float(usual))
        if name == "rounded":
            if not self._step:
                raise ValueError("needs values that come in equal steps")
            return self.rounded()
        if name == "censored":
            if (family := self.censored()).name != name:
                raise ValueError(
                    "needs a least or greatest value that many share, or --limits censor"
                )
            return family
        tail = _FIRST_TAIL * (name == "heavy")
        return Measured(tail=tail, precision=self.precision, limited=self.limited)
