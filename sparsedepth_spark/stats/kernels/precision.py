"""The hot loops of `mixed/residuals.py`, which defines them with sparse matrices.

V⁻¹ = W - RR', where `root` (N, K) holds each subject's R in its rows.
"""

from typing import Any

import numpy as np

from .. import Array
from ..jit import kernel


@kernel
def times(offsets: Array, diagonal: Array, root: Array, columns: Array, found: Array) -> None:
    """Fill in V⁻¹X."""
    rank, width = root.shape[1], columns.shape[1]
    explained = np.empty((rank, width))
    for i in range(len(offsets) - 1):
        start, stop = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        explained[:] = 0
        for at in range(start, stop):
            for k in range(rank):
                entry = root[at, k]
                for c in range(width):
                    explained[k, c] += entry * columns[at, c]
        for at in range(start, stop):
            weight = diagonal[at]
            for c in range(width):
                found[at, c] = weight * columns[at, c]
            for k in range(rank):
                entry = root[at, k]
                for c in range(width):
                    found[at, c] -= entry * explained[k, c]


@kernel
def between(offsets: Array, diagonal: Array, root: Array, columns: Any, found: Array) -> None:
    """Add half of X'V⁻¹X to `found`, so that it and its transpose make the whole, for the sparse X
    whose rows are `columns`. If `found` has one column, it gets half the diagonal."""
    (starts, indices, values), rank, is_whole = columns, root.shape[1], found.shape[1] > 1
    is_used, used = np.zeros(len(found), np.bool_), np.empty(len(found), np.uint64)
    explained = np.zeros((rank, len(found)))
    for i in range(len(offsets) - 1):
        count, least = 0, np.uint64(len(found))  # of the columns in which this subject has entries
        for at in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            start, stop = np.uint64(starts[at]), np.uint64(starts[at + np.uint64(1)])
            for entry in range(start, stop):
                column, value = np.uint64(indices[entry]), values[entry]
                if not is_used[column]:
                    is_used[column], used[count] = True, column
                    count, least = count + 1, min(least, column)
                for k in range(rank):
                    explained[k, column] += root[at, k] * value
                for other in range(start, stop):
                    if is_whole or indices[other] == indices[entry]:
                        to = np.uint64(indices[other] * is_whole)
                        found[column, to] += diagonal[at] * value * values[other] / 2
        for column in used[:count]:
            row = found[column]
            for k in range(rank):
                own, others = explained[k, column], explained[k]
                row[column * np.uint64(is_whole)] -= own * own / 2
                for other in range(least if is_whole else column, column):
                    row[other] -= own * others[other]
        for column in used[:count]:
            is_used[column] = False
            for k in range(rank):
                explained[k, column] = 0
