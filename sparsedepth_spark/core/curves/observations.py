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

    def sum_by_subject(self, rows: csr_matrix) -> Array:
        """(N, F) to (n, F). A sparse matrix adds up entries that share a place."""
        merged = rows.data, rows.indices, rows.indptr[self.offsets]
        return csr_matrix(merged, shape=(len(self), rows.shape[1])).toarray()

    def take(self, subjects: Array | slice, most: int | None = None) -> Observations:
        """The chosen subjects, each thinned evenly to `most` observations if that is given."""
        counts = self.counts[subjects]
        kept = counts if most is None else np.minimum(counts, most)
        offsets = offsets_of(kept)
        within = np.arange(offsets[-1]) - np.repeat(offsets[:-1], kept)
        if most is not None:
            within = (2 * within + 1) * np.repeat(counts, kept) // (2 * np.repeat(kept, kept))
        rows = np.repeat(self.offsets[:-1][subjects], kept) + within
        return Observations(self.keys[subjects], offsets, self.times[rows], self.values[rows])

    def __add__(self, other: Observations) -> Observations:
        return Observations(
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.offsets, self.offsets[-1] + other.offsets[1:]]),
            np.concatenate([self.times, other.times]),
            np.concatenate([self.values, other.values]),
        )
