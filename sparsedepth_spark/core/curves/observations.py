"""Many subjects' observations as flat arrays with offsets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array


def offsets_of(counts: Array | Sequence[int]) -> Array:
    """Where each run starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


@dataclass(frozen=True)
class Observations:
    """Subject i has the hash `keys[i]` and the rows `offsets[i]:offsets[i + 1]`, in time order."""

    keys: Array
    offsets: Array
    times: Array
    values: Array

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def counts(self) -> Array:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Array:
        """The subject of each row."""
        return np.repeat(np.arange(len(self)), self.counts)

    def outside(self, limits: tuple[float, float]) -> Array:
        """Which subjects have a value beyond these limits."""
        rows = np.flatnonzero((self.values < limits[0]) | (self.values > limits[1]))
        return np.bincount(self.offsets.searchsorted(rows, "right") - 1, minlength=len(self)) > 0

    def sum_by_subject(self, rows: csr_matrix) -> Array:
        """(N, F) to (n, F). A sparse matrix adds up entries that share a place."""
        merged = rows.data, rows.indices, rows.indptr[self.offsets]
        return csr_matrix(merged, shape=(len(self), rows.shape[1])).toarray()

    def rows(self, subjects: Array | slice, most: int | None = None) -> tuple[Array, Array]:
        """The rows that `take` takes, and their new offsets."""
        counts = self.counts[subjects]
        kept = counts if most is None else np.minimum(counts, most)
        offsets = offsets_of(kept)
        within = np.arange(offsets[-1]) - np.repeat(offsets[:-1], kept)
        if most is not None:
            within = (2 * within + 1) * np.repeat(counts, kept) // (2 * np.repeat(kept, kept))
        return np.repeat(self.offsets[:-1][subjects], kept) + within, offsets

    def take(self, subjects: Array | slice, most: int | None = None) -> Observations:
        """The chosen subjects, each thinned evenly to `most` observations if that is given."""
        rows, offsets = self.rows(subjects, most)
        return Observations(self.keys[subjects], offsets, self.times[rows], self.values[rows])

    def where(self, rows: Array) -> Observations:
        """The same subjects, with only the rows of this mask."""
        offsets = offsets_of(rows)[self.offsets]
        return Observations(self.keys, offsets, self.times[rows], self.values[rows])

    @staticmethod
    def join(parts: Sequence[Observations]) -> Observations:
        return Observations(
            np.concatenate([part.keys for part in parts]),
            offsets_of(np.concatenate([part.counts for part in parts])),
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.values for part in parts]),
        )

    def quantiles(self, of: Array, levels: Array) -> Array:
        """Of a row quantity, each subject weighing the same."""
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
