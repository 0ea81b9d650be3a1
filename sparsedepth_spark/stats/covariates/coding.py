"""A covariate as weights on a few rows of a table: a number lies between two knots, and a category
is one level. The last row is for a missing value."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array

_LEVELS = np.r_[0, 0.01, 0.03, np.linspace(0.07, 0.93, 11), 0.97, 0.99, 1]
_MARGIN = 0.5  # of the fitted range, over which a straight effect goes on
_STRAY = 3.0  # widths of the bulk, beyond which a number is not in the fitted range
_WAVES = 6


@dataclass(frozen=True)
class Covariate:
    name: str
    knots: Array  # ascending: numbers, or the hashes of the categories
    levels: tuple[str, ...] | None = None  # of a category, in that order
    logged: bool = False  # a straight effect is straight in the logarithm

    @staticmethod
    def of(name: str, values: Array, texts: Mapping[float, str] | None) -> Covariate:
        """From a sample's values (n, 2). A category has `texts`, by their hashes."""
        column = values[:, int(texts is not None)]
        column = column[~np.isnan(column)]
        if texts is not None:
            knots = np.unique(column)
            return Covariate(name, knots, tuple(texts[own] for own in knots.tolist()))
        if len(np.unique(column)) < 2:
            return Covariate(name, np.array([0.0, 1.0]) + column[:1].sum())
        low, middle, high = np.quantile(column, [0.05, 0.5, 0.95])
        logged = bool(column.min() > 0 and high - middle > 3 * (middle - low) > 0)
        knots = np.unique(np.quantile(np.log(column) if logged else column, _LEVELS))
        low, high = np.log([low, high]) if logged else (low, high)
        if high > low:
            knots = np.unique(knots.clip(low - _STRAY * (high - low), high + _STRAY * (high - low)))
        margin = _MARGIN * np.ptp(knots)
        knots = np.r_[knots[0] - margin, knots, knots[-1] + margin]
        return Covariate(name, np.exp(knots) if logged else knots, None, logged)

    @property
    def size(self) -> int:
        return len(self.knots) + 1

    def unknown(self, values: Array) -> Array:
        """A category that the fit never saw, or a number far outside its range."""
        if self.levels is not None:
            return ~np.isin(values[:, 1], self.knots) & ~np.isnan(values[:, 1])
        return (values[:, 0] < self.knots[0]) | (values[:, 0] > self.knots[-1])

    def weights(self, values: Array) -> tuple[Array, Array]:
        """Two rows for each subject (n, 2), and their weights. An unknown category has none."""
        column, last = values[:, int(self.levels is not None)], len(self.knots)
        if self.levels is not None:
            first, share = self.knots.searchsorted(column), np.zeros(len(column))
            total = 1.0 * ~self.unknown(values)
        else:
            place = np.nan_to_num(np.interp(column, self.knots, np.arange(last)))
            first, total = np.where(np.isnan(column), last, place.astype(int)), np.ones(1)
            share = place % 1
        return np.c_[first, np.minimum(first + 1, last)], np.c_[total * (1 - share), share]

    def terms(self, shares: Array) -> list[Array]:
        """Sets of effects (size, k) that each have one prior variance, given the share of subjects
        on each row: the levels; or a straight line, bends, and being missing."""
        if self.levels is not None:
            return [np.eye(self.size)[:, shares > 0]]
        if not (seen := shares[:-1].sum()):
            return []
        weights, line = shares[:-1] / seen, np.log(self.knots) if self.logged else self.knots
        ranks, orders = np.cumsum(weights) - weights / 2, np.arange(1, _WAVES + 1)
        line = (line - weights @ line) / np.ptp(line)
        line /= np.sqrt(weights @ line**2) + 1e-9
        # A parabola and a cubic reach into the tails, and waves in the ranks follow the bulk.
        inner = line.clip(line[1], line[-2]) if len(line) > 2 else line
        waves = np.cos(np.pi * np.outer(ranks, orders)) / orders**1.5
        bends = np.column_stack([inner**2, inner**3 / 6, waves])
        terms = [np.pad(own - weights @ own, ((0, 1), (0, 0))) for own in (line[:, None], bends)]
        return terms + [np.eye(self.size)[:, -1:]] * bool(shares[-1])


def features(covariates: Sequence[Covariate], values: Array) -> csr_matrix:
    """(n, 1 + the sum of the sizes), from values (n, C, 2). The first column is of ones."""
    rows, weights, start = [np.zeros((len(values), 1), int)], [np.ones((len(values), 1))], 1
    for place, own in enumerate(covariates):
        places, shares = own.weights(values[:, place])
        rows, weights, start = [*rows, start + places], [*weights, shares], start + own.size
    starts = np.arange(len(values) + 1) * (1 + 2 * len(covariates))
    return csr_matrix(
        (np.hstack(weights).ravel(), np.hstack(rows).ravel(), starts), (len(values), start)
    )
