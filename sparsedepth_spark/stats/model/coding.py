"""A covariate as weights on a few rows of a table: a number lies between two knots, and a category
is one level. The last row is for a missing value."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array, clock
from ..bisection import Guide
from ..observations import Observations

# What a covariate describes. The time and the day are covariates too, and so is a constant.
SUBJECT, VISIT, TIME, DAY, CONSTANT = "subject", "visit", "time", "day", "constant"
_LEVELS = np.r_[0, 0.002, 0.01, 0.03, np.linspace(0.07, 0.93, 11), 0.97, 0.99, 0.998, 1]
TRUTH = {"true": 1, "yes": 1, "false": 0, "no": 0}
_MARGIN = 0.5  # of the fitted range, over which a straight effect goes on
_STRAY = 3.0  # widths of the bulk, beyond which a number is not in the fitted range


def number_meant(text: str) -> float:
    try:
        return float(TRUTH.get(text.lower(), text))
    except ValueError:
        return np.nan


@dataclass(frozen=True)
class Covariate:
    name: str
    knots: Array  # ascending: numbers, the hashes of the categories, or days
    levels: tuple[str, ...] | None = None  # of a category, in that order
    logged: bool = False  # the number is skewed, so its knots are spaced by its logarithm
    role: str = SUBJECT
    column: int = 0  # among the covariates of its role
    width: float = 0.0  # of a day; 0 where each distinct time is one
    zone: str | None = None  # whose midnight begins a day
    has_missing: bool = True  # a missing value has an effect of its own, and else an unknown one

    @staticmethod
    def of_categories(name: str, texts: Mapping[float, str]) -> Covariate:
        """A covariate from the categories' texts, by their hashes."""
        hashes = sorted(texts)
        return Covariate(name, np.array(hashes), tuple(texts[hashed] for hashed in hashes))

    @staticmethod
    def of_numbers(name: str, sample: Array, ends: tuple[float, float]) -> Covariate:
        """A covariate from a sample's values, and the least and greatest of all."""
        numbers = np.r_[sample, ends]
        numbers = numbers[np.isfinite(numbers)]
        if len(np.unique(numbers)) < 2:
            return Covariate(name, np.array([0.0, 1.0]) + numbers[:1].sum())
        low, middle, high = np.quantile(numbers, [0.05, 0.5, 0.95])
        logged = bool(numbers.min() > 0 and high - middle > 3 * (middle - low) > 0)
        knots = np.unique(np.quantile(np.log(numbers) if logged else numbers, _LEVELS))
        low, high = np.log([low, high]) if logged else (low, high)
        if high > low:
            knots = np.unique(knots.clip(low - _STRAY * (high - low), high + _STRAY * (high - low)))
        margin = _MARGIN * np.ptp(knots)
        knots = np.r_[knots[0] - margin, knots, knots[-1] + margin]
        return Covariate(name, np.exp(knots) if logged else knots, None, logged)

    @property
    def size(self) -> int:
        return len(self.knots) + 1

    @property
    def by_subject(self) -> bool:
        return self.role in (SUBJECT, CONSTANT)

    def day_of(self, times: Array) -> Array:
        return np.floor(clock.local(times, self.zone) / self.width + 1e-9) if self.width else times

    def values(self, data: Observations) -> Array:
        """One for each subject or each row: a number, a hash or a day. NaN is missing."""
        if self.role in (TIME, DAY):
            return self.day_of(data.times)
        given = {SUBJECT: data.covariates, VISIT: data.visit_covariates}.get(self.role)
        if given is None:
            return np.full(len(data if self.by_subject else data.times), np.nan)
        numbers, hashes = given[:, self.column].T
        if self.levels is None:
            return numbers
        # A level that is spelled otherwise, as 1.0 for 1 or for true, is known by its number.
        odd = np.flatnonzero(~np.isnan(numbers))
        if len(odd := odd[self.unknown(hashes[odd])]):
            hashes = hashes.copy()
            meant = self._by_number
            hashes[odd] = [meant.get(*pair) for pair in zip(numbers[odd], hashes[odd], strict=True)]
        return hashes

    @cached_property
    def _by_number(self) -> dict[float, float]:
        """The hash of the level that means each number, where only one does."""
        numbers = list(map(number_meant, self.levels or ()))
        counts = Counter(numbers)
        return {n: knot for n, knot in zip(numbers, self.knots, strict=True) if counts[n] == 1}

    def unknown(self, values: Array) -> Array:
        """A category that the fit never saw, or a number far outside its range."""
        if self.levels is not None:
            return ~self._level(values)[1]
        return (values < self.knots[0]) | (values > self.knots[-1])

    def weights(self, values: Array) -> csr_matrix:
        """(values, size). An unknown effect has no weight on any row."""
        last, count = len(self.knots), len(values)
        is_known = self.has_missing | ~np.isnan(values)
        if self.levels is not None:
            rows, known = self._level(values)
            known &= is_known
            return csr_matrix((1.0 * known, rows, np.arange(count + 1)), (count, self.size))
        if self.role == TIME:  # its knots are equally spaced, and so need no search
            place = ((values - self.knots[0]) * ((last - 1) / np.ptp(self.knots))).clip(0, last - 1)
        else:
            place = np.nan_to_num(np.interp(values, self.knots, np.arange(last)))
        first = np.where(np.isnan(values), last, place.astype(int))
        share = place - np.floor(place)
        rows, shares = np.c_[first, np.minimum(first + 1, last)], np.c_[is_known - share, share]
        starts = 2 * np.arange(count + 1)
        return csr_matrix((shares.ravel(), rows.ravel(), starts), (count, self.size))

    @cached_property
    def _guide(self) -> Guide:
        return Guide.of(self.knots)

    def _level(self, values: Array) -> tuple[Array, Array]:
        """Each value's row, and whether it has one."""
        is_lattice = self.role == DAY and not self.width
        slack = 1e-9 * np.ptp(self.knots) if is_lattice else 0.0  # a grid's times are rounded
        guide = self._guide
        rows = guide.below(values - slack)
        missing = np.isnan(values)
        return rows, missing | (np.abs(guide.knots.take(rows) - values) <= slack)
