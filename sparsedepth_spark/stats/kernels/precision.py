"""The inverse of each subject's covariance, applied to columns, for `predict/precision.py`.

V⁻¹ = R⁻¹ - QQ', where R is the covariance of the noise, the serial part and the jumps, and `root`
(N, K) holds each subject's Q in its rows. R⁻¹ is a pass of the Kalman filter and one back, whose
`gains` (N, 4) are each visit's decay, its innovation's precision, and the state's two gains.
"""

from typing import Any

import numpy as np

from .. import Array
from ..jit import inline, kernel

_TILE = 16  # sparse columns at a time


@kernel
def filter_gains(offsets: Array, variances: Array, gains: Array, diagonal: Array) -> None:
    """Fill in the gains and the diagonal of R⁻¹. `variances` (4, N) has each visit's decay, the
    variances of its step and of its jump, and its own precision."""
    for i in range(len(offsets) - 1):
        serial = both = level = 0.0
        for at in range(offsets[i], offsets[i + 1]):
            decay, precision = variances[0, at], variances[3, at]
            serial, both = decay * decay * serial + variances[1, at], decay * both
            level += variances[2, at]
            with_serial, with_level = serial + both, both + level
            weight = precision / (1 + precision * (with_serial + with_level))
            gains[at, 0], gains[at, 1] = decay, weight
            gains[at, 2], gains[at, 3] = with_serial * weight, with_level * weight
            serial -= with_serial * gains[at, 2]
            both -= with_serial * gains[at, 3]
            level -= with_level * gains[at, 3]
        serial = both = level = 0.0  # now the later visits' information
        for at in range(offsets[i + 1] - 1, offsets[i] - 1, -1):
            decay, to_serial, to_level = gains[at, 0], gains[at, 2], gains[at, 3]
            on_serial = serial * to_serial + both * to_level
            on_level = both * to_serial + level * to_level
            diagonal[at] = gains[at, 1] + on_serial * to_serial + on_level * to_level
            serial = decay * decay * (serial + diagonal[at] - 2 * on_serial)
            both = decay * (both + diagonal[at] - on_serial - on_level)
            level += diagonal[at] - 2 * on_level


@inline
def _apply(gains: Array, root: Array, columns: Array, found: Array, room: Array) -> None:
    """V⁻¹X for one subject. `found` may be `columns`."""
    rank, width = root.shape[1], columns.shape[1]
    serial, level = room[rank], room[rank + 1]
    for k in range(rank + 2):
        for c in range(width):
            room[k, c] = 0
    for at in range(len(columns)):
        for k in range(rank):
            entry = root[at, k]
            for c in range(width):
                room[k, c] += entry * columns[at, c]
        decay, weight, to_serial, to_level = gains[at, 0], gains[at, 1], gains[at, 2], gains[at, 3]
        for c in range(width):
            innovation = columns[at, c] - decay * serial[c] - level[c]
            serial[c] = decay * serial[c] + to_serial * innovation
            level[c] += to_level * innovation
            found[at, c] = weight * innovation
    for c in range(width):
        serial[c] = level[c] = 0
    for at in range(len(columns) - 1, -1, -1):
        decay, to_serial, to_level = gains[at, 0], gains[at, 2], gains[at, 3]
        for c in range(width):
            found[at, c] -= to_serial * serial[c] + to_level * level[c]
            serial[c] = decay * (serial[c] + found[at, c])
            level[c] += found[at, c]
        for k in range(rank):
            entry = root[at, k]
            for c in range(width):
                found[at, c] -= entry * room[k, c]


@kernel
def times(offsets: Array, gains: Array, root: Array, columns: Array, found: Array) -> None:
    """Fill in V⁻¹X."""
    room = np.empty((root.shape[1] + 2, columns.shape[1]))
    for i in range(len(offsets) - 1):
        rows = slice(offsets[i], offsets[i + 1])
        _apply(gains[rows], root[rows], columns[rows], found[rows], room)


@kernel
def between(offsets: Array, gains: Array, root: Array, columns: Any, found: Array) -> None:
    """Add X'V⁻¹X to `found`, for the sparse X whose rows are `columns`. Only the columns in which
    a subject has entries are made dense, a few at a time."""
    starts, indices, values = columns
    place, used = np.full(len(found), -1), np.empty(len(found), np.int64)
    room = np.empty((root.shape[1] + 2, _TILE))
    dense = np.empty(np.max(offsets[1:] - offsets[:-1]) * _TILE)
    for i in range(len(offsets) - 1):
        start, stop, count = offsets[i], offsets[i + 1], 0
        for entry in range(starts[start], starts[stop]):
            if place[indices[entry]] < 0:
                place[indices[entry]], used[count] = count, indices[entry]
                count += 1
        for begin in range(0, count, _TILE):
            width = min(_TILE, count - begin)
            tile = dense[: (stop - start) * width].reshape(stop - start, width)
            tile[:] = 0
            for at in range(start, stop):
                for entry in range(starts[at], starts[at + 1]):
                    column = place[indices[entry]] - begin
                    if column >= 0 and column < width:
                        tile[at - start, column] += values[entry]
            _apply(gains[start:stop], root[start:stop], tile, tile, room)
            for at in range(start, stop):
                for entry in range(starts[at], starts[at + 1]):
                    row, value = found[indices[entry]], values[entry]
                    for c in range(width):
                        row[used[begin + c]] += value * tile[at - start, c]
        for c in range(count):
            place[used[c]] = -1
