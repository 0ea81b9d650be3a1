"""Many subjects' observations as flat arrays with offsets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from . import Array

# The optional columns, each with what stands in for it where it is absent.
_BY_SUBJECT = {
    "borrowed": 0,
    "scale": 1,
    "covariates": np.nan,
    "level": 0,
    "label": -1,
    "span": np.nan,
}
_BY_ROW = {
    "sides": 0,
    "weights": 1,
    "exposure": 1,
    "new": False,
    "visit_covariates": np.nan,
    "clock": np.nan,
    "shocks": 0,
    "sizes": 1,
}


def offsets_of(counts: Array | Sequence[int]) -> Array:
    """Where each run starts, and where the last ends."""
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, dtype=np.int64, out=offsets[1:])
    return offsets


@dataclass(frozen=True)
class Observations:
    """Subject i has the hash `keys[i]` and the rows `offsets[i]:offsets[i + 1]`, in time order."""

    keys: Array
    offsets: Array
    times: Array
    values: Array
    sides: Array | None = None  # -1 where the value is only known to be below this one, 1 above
    weights: Array | None = None  # σ² over each one's variance, where they are not all 1
    borrowed: Array | None = None  # a row a subject: see `predict/borrowed.py`
    # (N, 2): the factor of the variance of the serial part's step since the visit before, and the
    # variance of a jump there. After a subject's last visit that factor is its `scale`.
    shocks: Array | None = None
    scale: Array | None = None
    # (n, C, 2): each covariate as a number and as the hash of its text; NaN where it is missing.
    covariates: Array | None = None
    exposure: Array | None = None  # what each count is out of, or its trials
    sizes: Array | None = None  # the user's weights, such as how many values each is the mean of
    new: Array | None = None  # which rows a monitoring job has not seen before
    visit_covariates: Array | None = None  # (N, V, 2): as `covariates`, of each row
    clock: Array | None = None  # for monitoring: the times with no origin taken off
    level: Array | None = None  # (n, 2): see `predict/levels.py`
    span: Array | None = None  # (n, 2): when each subject starts and ends
    label: Array | None = None  # each subject's class, or -1

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def counts(self) -> Array:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def owners(self) -> Array:
        """The subject of each row."""
        return np.arange(len(self)).repeat(self.counts)

    @property
    def places(self) -> Array:
        """The place of each row among its subject's."""
        return np.arange(len(self.times)) - self.offsets[:-1].repeat(self.counts)

    def outside(self, limits: tuple[float, float]) -> Array:
        """Which subjects have a value beyond these limits."""
        rows = np.flatnonzero((self.values < limits[0]) | (self.values > limits[1]))
        return np.bincount(self.offsets.searchsorted(rows, "right") - 1, minlength=len(self)) > 0

    def totals(self, of: Array) -> Array:
        """Each subject's sum of a row quantity."""
        return self._reduced(np.add, of)

    def greatest(self, of: Array) -> Array:
        """Each subject's greatest value of a row quantity; 0 for a subject with no rows."""
        return self._reduced(np.maximum, of)

    def _reduced(self, how: np.ufunc, of: Array) -> Array:
        if (seen := self.counts > 0).all():
            return how.reduceat(of, self.offsets[:-1], dtype=np.float64)
        reduced = np.zeros(len(self))
        reduced[seen] = how.reduceat(of, self.offsets[:-1][seen], dtype=np.float64)
        return reduced

    def first_of(self, rows: Array) -> Array:
        """The first row in this mask of each subject that has one."""
        places = rows.nonzero()[0]
        owners = self.offsets.searchsorted(places, "right")
        is_first = np.ones(len(places), dtype=bool)
        is_first[1:] = owners[1:] > owners[:-1]
        return places[is_first]

    def rows(self, subjects: Array | slice, most: int | None = None) -> tuple[Array, Array]:
        """The rows that `take` takes, and their new offsets."""
        starts = self.offsets[:-1][subjects]
        counts = self.offsets[1:][subjects] - starts
        kept = counts if most is None else np.minimum(counts, most)
        offsets = offsets_of(kept)
        if most is None:
            return np.arange(offsets[-1]) + (starts - offsets[:-1]).repeat(kept), offsets
        within = np.arange(offsets[-1]) - offsets[:-1].repeat(kept)
        within = (2 * within + 1) * counts.repeat(kept) // (2 * kept.repeat(kept))
        return starts.repeat(kept) + within, offsets

    def take(self, subjects: Array | slice, most: int | None = None) -> Observations:
        """The chosen subjects, each thinned evenly to `most` observations if that is given."""
        rows, offsets = self.rows(subjects, most)
        return self.subset(subjects, offsets, rows)

    def runs(self, rows: int) -> list[slice]:
        """All the subjects, in the fewest runs of about equal size that average at most so many
        rows."""
        total = int(self.offsets[-1])
        starts = self.offsets.searchsorted(np.linspace(0, total, -(-total // rows), endpoint=False))
        return [slice(*pair) for pair in pairwise(np.unique([*starts, len(self)]).tolist())]

    def each_row(self, rows: Array) -> Observations:
        """These rows, each as a subject of its own."""
        return self.subset(self.owners[rows], np.arange(len(rows) + 1), rows)

    def repeated(self, copies: Array) -> Observations:
        """The same subjects, with so many copies of each row."""
        rows = np.arange(len(copies)).repeat(copies)
        return self.subset(slice(None), offsets_of(copies)[self.offsets], rows)

    def latest(self, times: Array) -> Array:
        """(times, n): each subject's last row at or before each of these ascending times, or its
        first if it has none so early."""
        passed = np.zeros((len(times) + 1, len(self)), dtype=int)
        slack = 1e-9 * np.ptp(times)  # a grid's times are rounded
        np.add.at(passed, (times.searchsorted(self.times - slack), self.owners), 1)
        return self.offsets[:-1] + (passed[:-1].cumsum(axis=0) - 1).clip(0)

    def where(self, rows: Array) -> Observations:
        """The same subjects, with only the rows of this mask."""
        return self.subset(slice(None), offsets_of(rows)[self.offsets], rows)

    def subset(self, subjects: Array | slice, offsets: Array, rows: Array) -> Observations:
        """These subjects with these rows, as `rows` gives them."""
        optional = {
            name: of[subjects if name in _BY_SUBJECT else rows]
            for name in (*_BY_SUBJECT, *_BY_ROW)
            if (of := getattr(self, name)) is not None
        }
        return Observations(
            self.keys[subjects], offsets, self.times[rows], self.values[rows], **optional
        )

    @staticmethod
    def join(parts: Sequence[Observations]) -> Observations:
        more = {}
        for name, absent in (_BY_SUBJECT | _BY_ROW).items():
            columns = [getattr(part, name) for part in parts]
            if (
                like := next((column for column in columns if column is not None), None)
            ) is not None:
                sizes = (len(part if name in _BY_SUBJECT else part.times) for part in parts)
                more[name] = np.concatenate(
                    [
                        np.full((size, *like.shape[1:]), absent, like.dtype)
                        if column is None
                        else column
                        for column, size in zip(columns, sizes, strict=True)
                    ]
                )
        return Observations(
            np.concatenate([part.keys for part in parts]),
            offsets_of(np.concatenate([part.counts for part in parts])),
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.values for part in parts]),
            **more,
        )

    @staticmethod
    def single(times: Array, **more: Array | None) -> Observations:
        """A subject for each of these times, with no value."""
        size = len(times)
        return Observations(
            np.zeros(size, np.uint64), np.arange(size + 1), times, 0 * times, **more
        )

    def quantiles(self, of: Array, levels: Array) -> Array:
        """The quantiles of a row quantity, each subject weighing the same."""
        ordered, mass = self._distribution(of)
        return ordered[np.searchsorted(mass, levels * mass[-1] - 1e-7)]

    def shares(self, of: Array, points: Array) -> tuple[Array, Array]:
        """The shares of a row quantity below each point, and at or below it, weighed likewise."""
        ordered, mass = self._distribution(of)
        share = np.r_[0, mass / mass[-1]]
        return share[ordered.searchsorted(points)], share[ordered.searchsorted(points, "right")]

    def _distribution(self, of: Array) -> tuple[Array, Array]:
        order = np.argsort(of, kind="stable")
        return of[order], np.cumsum(np.repeat(1 / self.counts, self.counts)[order])
