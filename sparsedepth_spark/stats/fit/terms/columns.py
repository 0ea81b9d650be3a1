"""The columns of the regression: which effects each covariate may have, and which share a prior.

Most covariates have a few dense columns. One with many categories, the days and the detail of the
mean are *wide*: each row of their table is a sparse column.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ... import Array, clock
from ...model.basis import Basis, waves
from ...model.coding import DAY, SUBJECT, TIME, Covariate
from ...model.design import Design
from ...observations import Observations
from .priors import bands_of

SHAPES = 24  # the most in time
_WAVES = 6  # in the ranks of a number
_MOST_LEVELS = 13  # of a category that is always dense
_MOST_DENSE = 300  # levels of larger ones, beyond which they are wide
# Every effect has a level and a line in time. It has more shapes as far as these allow: so many
# dense columns that change with time, one for so many rows, and so many for a wide covariate.
_MOST_CHANGING, _ROWS_A_COLUMN, _MOST_WIDE = 400, 10, 8_000
_OF_BENDS = 3  # shapes of the bends in a number's effect
_FEWEST_MISSING = 25  # subjects. Fewer would be compared only with themselves
_FEWEST_DAYS, _MOST_DAYS = 14, 100_000  # the splines follow fewer
_INTERVALS = 12, 24, 64  # of the splines that add detail to the mean
_ROWS_BEYOND = 100
_TIME_KNOTS, _STRETCHES = 193, 6  # each stretch of time has prior variances of its own


@dataclass(frozen=True)
class Dense:
    """Column j is the effect `basis[:, j]` times the shape `shapes[j]`."""

    covariate: Covariate
    basis: Array  # (size, columns)
    shapes: Array
    priors: Array  # which prior variance each has, from 0
    is_bend: Array  # which are a number's departures from a straight line
    shares: Array | None = None  # of the sample, on each row of the table

    @staticmethod
    def of(covariate: Covariate, sets: Sequence[tuple[Array, int]], shares: Array) -> Dense:
        """The columns made from sets of effects, each with its number of shapes. Each band of a
        set's shapes has a variance."""
        each = [
            (effects, shape, SHAPES * number + bands_of(np.array(shape)))
            for number, (effects, count) in enumerate(sets)
            for shape in range(count)
        ]
        sizes = [effects.shape[1] for effects, _, _ in each]
        shapes, priors = (np.repeat([column[k] for column in each], sizes) for k in (1, 2))
        basis = np.hstack([effects for effects, _, _ in each])
        is_bend = np.repeat([size > 1 and covariate.levels is None for size in sizes], sizes)
        priors = np.unique(priors, return_inverse=True)[1]
        return Dense(covariate, basis, shapes, priors, is_bend, shares)

    def with_shapes(self, count: int) -> Dense:
        return self._only(self.shapes < count)

    @property
    def is_plain(self) -> Array:
        """The columns that a plain regression would have: levels and straight lines."""
        return (self.shapes == 0) & ~self.is_bend

    @property
    def is_large(self) -> bool:
        return _is_large(self.covariate)

    def with_steady_bends(self) -> Dense:
        return self._only(~self.is_bend | (self.shapes == 0))

    def _only(self, kept: Array) -> Dense:
        priors = np.unique(self.priors[kept], return_inverse=True)[1]
        return replace(
            self,
            basis=self.basis[:, kept],
            shapes=self.shapes[kept],
            priors=priors,
            is_bend=self.is_bend[kept],
        )

    def held(self) -> Dense:
        """The columns with a number's effects held level beyond its outer knots, where there are
        few data."""
        rows = np.arange(self.covariate.size)
        last = len(self.covariate.knots) - 1
        if self.covariate.levels is None and last > 2:
            outer = 2 if last > 12 else 1
            rows[:-1] = rows[:-1].clip(outer, last - outer)
        return replace(self, basis=self.basis[rows])

    def table(self, coefficients: Array) -> Array:
        return (self.basis * coefficients) @ np.eye(self.shapes.max() + 1)[self.shapes]

    def coefficients(self, table: Array) -> Array:
        """Any that give this table."""
        coefficients = np.zeros(len(self.shapes))
        for q in range(min(table.shape[1], self.shapes.max() + 1)):
            effects = self.basis[:, self.shapes == q]
            sizes = np.abs(effects).max(axis=1, keepdims=True).clip(1)  # far knots must not swamp
            coefficients[self.shapes == q] = np.linalg.lstsq(
                effects / sizes, table[:, q] / sizes[:, 0], 1e-11
            )[0]
        return coefficients


@dataclass(frozen=True)
class Columns:
    dense: tuple[Dense, ...] = ()
    wide: tuple[Covariate, ...] = ()

    @staticmethod
    def of(covariates: Sequence[Covariate], sample: Observations) -> Columns:
        """Dense effects are centred on the sample."""
        covariates = [_with_missing(covariate, sample) for covariate in covariates]
        large = [c for c in covariates if _is_large(c)]
        large.sort(key=lambda covariate: covariate.size)
        room = np.cumsum([covariate.size for covariate in large]) <= _MOST_DENSE
        wide = [
            covariate for covariate, fits in zip(large, room, strict=True) if not fits
        ] or large[-1:]
        dense = [_dense(c, sample) for c in covariates if not any(c is other for other in wide)]
        columns = Columns(tuple(dense), tuple(wide))
        most = min(_MOST_CHANGING, len(sample.times) // _ROWS_A_COLUMN)
        if columns.with_shapes(_OF_BENDS + 1)._changing > _MOST_CHANGING:
            columns = replace(
                columns, dense=tuple(columns_of.with_steady_bends() for columns_of in dense)
            )
        fitting = (n for n in range(SHAPES, 2, -1) if columns.with_shapes(n)._changing <= most)
        return columns.with_shapes(next(fitting, 2))

    @property
    def _changing(self) -> int:
        return sum(int(np.count_nonzero(dense.shapes)) for dense in self.dense)

    def with_shapes(self, count: int) -> Columns:
        """With at most so many for a dense covariate."""
        return replace(self, dense=tuple(dense.with_shapes(count) for dense in self.dense))

    def shapes_of(self, wide: Covariate) -> int:
        return 1 if wide.role in (TIME, DAY) else int(np.clip(_MOST_WIDE // wide.size, 2, SHAPES))

    @property
    def named(self) -> list[Covariate]:
        """The user's covariates: those of subjects, and then those of visits."""
        every = [*(dense.covariate for dense in self.dense), *self.wide]
        chosen = (covariate for covariate in every if covariate.role not in (TIME, DAY))
        return sorted(chosen, key=lambda covariate: (covariate.role, covariate.column))

    def having(self, *roles: str) -> Columns:
        dense = (columns for columns in self.dense if columns.covariate.role in roles)
        return Columns(
            tuple(dense), tuple(covariate for covariate in self.wide if covariate.role in roles)
        )

    def with_days(self, times: Array | None, grid: Array, zone: str | None = None) -> Columns:
        """The columns with one for each day, taken from the distinct times, or from the calendar if
        those are None."""
        first, last = np.floor(clock.local(grid[[0, -1]], zone) + 1e-9)
        if not _FEWEST_DAYS <= (last - first + 1 if times is None else len(times)) <= _MOST_DAYS:
            return self
        days = np.arange(first, last + 1) if times is None else times
        daily = Covariate(DAY, days, (), role=DAY, width=float(times is None), zone=zone)
        return replace(self, wide=(*self.wide, daily))

    def with_detail(self, sample: Observations, total: int) -> Columns:
        """The columns with detail in the mean, for a table of so many subjects. It stays level
        beyond the table's first and last few rows."""
        beyond = int(_ROWS_BEYOND * len(sample) / total)
        ordered = np.sort(sample.times)
        first, last = ordered[[beyond, -1 - beyond]] if len(ordered) > 2 * beyond else (0, 0)
        if first == last:
            return self
        detailed = Covariate(TIME, np.linspace(first, last, _TIME_KNOTS), role=TIME)
        return replace(self, wide=(*self.wide, detailed))

    @property
    def of_spread(self) -> Columns:
        """Only a subject's covariates move the spread, and along a straight line in time."""
        of_subjects = self.having(SUBJECT)
        return replace(
            of_subjects, dense=tuple(dense.with_shapes(2).held() for dense in of_subjects.dense)
        )


def detail(covariate: Covariate) -> Dense:
    """Splines of several widths, with a variance for each width and stretch of time. So the mean
    can be rough in the late years, which few rows see, and smooth elsewhere."""
    bases = [Basis(intervals + 3) for intervals in _INTERVALS]
    basis = np.hstack([width.matrix(np.linspace(0, 1, _TIME_KNOTS)) for width in bases])
    stretches = [
        np.minimum(width.peaks * _STRETCHES, _STRETCHES - 1).astype(int) for width in bases
    ]
    priors = np.concatenate([numbers + k * _STRETCHES for k, numbers in enumerate(stretches)])
    return Dense(covariate, np.pad(basis, ((0, 1), (0, 0))), 0 * priors, priors, priors >= 0)


def shapes_in_time(design: Design, sample: Observations) -> Array:
    """A constant, a straight line in real time, and ever quicker waves, in the design's splines."""
    basis = design.basis
    times = np.linspace(0, 1, 201)
    count = min(SHAPES, basis.size)
    shapes = waves(basis.size, count) / np.maximum(np.arange(count), 1)
    splines = basis.matrix(design.positions(times))
    ridge = 1e-6 * basis.roughness()
    shapes[:, 1] = np.linalg.solve(splines.T @ splines + ridge, splines.T @ (2.5 * times))
    shapes[:, 1:] -= (design.splines(sample.times) @ shapes[:, 1:]).mean(axis=0)
    return shapes


def _is_large(covariate: Covariate) -> bool:
    return len(covariate.levels or ()) > _MOST_LEVELS


def _with_missing(covariate: Covariate, sample: Observations) -> Covariate:
    is_missing = np.isnan(covariate.values(sample))
    subjects = is_missing if covariate.by_subject else sample.totals(is_missing)
    return replace(covariate, has_missing=bool(np.count_nonzero(subjects) >= _FEWEST_MISSING))


def _dense(covariate: Covariate, sample: Observations) -> Dense:
    shares = np.asarray(covariate.weights(covariate.values(sample)).mean(axis=0)).ravel()
    rows = np.eye(covariate.size)
    if covariate.levels is not None:
        return Dense.of(covariate, [(rows - shares, SHAPES)], shares)
    weights = (shares[:-1] + 1e-9) / (shares[:-1] + 1e-9).sum()
    knots = covariate.knots
    lines = [
        _standard(line, weights) for line in ([np.log(knots)] if covariate.logged else []) + [knots]
    ]
    # A parabola and a cubic reach into the tails, and waves in the ranks follow the bulk.
    inner = lines[0].clip(lines[0][1], lines[0][-2]) if len(knots) > 2 else lines[0]
    ranks = np.cumsum(weights) - weights / 2
    orders = np.arange(1, _WAVES + 1)
    bends = np.c_[inner**2, inner**3 / 6, np.cos(np.pi * np.outer(ranks, orders)) / orders**1.5]
    sets = [*((line[:, None], SHAPES) for line in lines), (bends, _OF_BENDS)]
    sets = [
        (np.pad(effects - weights @ effects, ((0, 1), (0, 0))), count) for effects, count in sets
    ]
    if covariate.has_missing:
        sets.append((rows[:, -1:] - shares[-1], _OF_BENDS))
    return Dense.of(covariate, sets, shares)


def _standard(line: Array, weights: Array) -> Array:
    line = (line - weights @ line) / np.ptp(line[1:-1] if len(line) > 3 else line)
    return line / (np.sqrt(weights @ line**2) + 1e-3)
