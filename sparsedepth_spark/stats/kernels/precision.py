"""The inverse of each subject's covariance, applied to columns, for `predict/precision.py`.

V⁻¹ = R⁻¹ - QQ', where R is the covariance of the noise, the serial part and the jumps, and `root`
(N, K) holds each subject's Q in its rows. R⁻¹ is a pass of the Kalman filter and one back, whose
`gains` (N, 4) are each visit's decay, its innovation's precision, and the state's two gains.
"""

from typing import Any

import numpy as np

from .. import Array
from ..compiled import LANES
from ..jit import inline, jit, kernel
from .lanes import clear, load, splat, store, zeros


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
def _apply(gains: Array, root: Array, tile: Array, room: Array) -> None:
    """Replace `LANES` of one subject's columns X by V⁻¹X."""
    rank = root.shape[1]
    clear(room)
    serial = level = splat(0.0)
    for at in range(len(gains)):
        column = load(tile, (at,))
        for k in range(rank):
            store(room, (k,), load(room, (k,)) + splat(root[at, k]) * column)
        serial = splat(gains[at, 0]) * serial
        innovation = column - serial - level
        serial += splat(gains[at, 2]) * innovation
        level += splat(gains[at, 3]) * innovation
        store(tile, (at,), splat(gains[at, 1]) * innovation)
    serial = level = splat(0.0)
    for at in range(len(gains) - 1, -1, -1):
        found = load(tile, (at,)) - (splat(gains[at, 2]) * serial + splat(gains[at, 3]) * level)
        serial = splat(gains[at, 0]) * (serial + found)
        level += found
        for k in range(rank):
            found -= splat(root[at, k]) * load(room, (k,))
        store(tile, (at,), found)


@jit
def _room_for(offsets: Array, root: Array) -> tuple[Array, Array]:
    longest = np.max(offsets[1:] - offsets[:-1]) if len(offsets) > 1 else 0
    return zeros((longest, LANES)), zeros((root.shape[1], LANES))


@kernel
def times(offsets: Array, gains: Array, root: Array, columns: Array, found: Array) -> None:
    """Fill in V⁻¹X."""
    tile, room = _room_for(offsets, root)
    for i in range(len(offsets) - 1):
        start, stop = np.uint64(offsets[i]), np.uint64(offsets[i + 1])
        for first in range(0, columns.shape[1], LANES):
            begin, width = np.uint64(first), np.uint64(min(LANES, columns.shape[1] - first))
            for at in range(start, stop):
                for lane in range(LANES):
                    is_used = np.uint64(lane) < width
                    tile[at - start, lane] = columns[at, begin + np.uint64(lane)] if is_used else 0
            _apply(gains[start:stop], root[start:stop], tile, room)
            for at in range(start, stop):
                for lane in range(LANES):
                    if np.uint64(lane) < width:
                        found[at, begin + np.uint64(lane)] = tile[at - start, lane]


@kernel
def whiten_rows(offsets: Array, phi: Array, root: Array) -> None:
    """From R⁻¹Φ in `root`, Q = R⁻¹ΦC'⁻¹, for the Cholesky factor C of each subject's I + Φ'R⁻¹Φ."""
    rank = phi.shape[1]
    factor = np.empty((rank, rank))  # its diagonal is inverted
    for i in range(len(offsets) - 1):
        rows = range(np.uint64(offsets[i]), np.uint64(offsets[i + 1]))
        for k in range(rank):
            for other in range(k + 1):
                entry = 1.0 * (other == k)
                for at in rows:
                    entry += phi[at, k] * root[at, other]
                for p in range(other):
                    entry -= factor[k, p] * factor[other, p]
                if other == k:
                    factor[k, k] = 1 / np.sqrt(max(entry, 1.0))
                else:
                    factor[k, other] = entry * factor[other, other]
        for k in range(rank):
            for at in rows:
                entry = root[at, k]
                for p in range(k):
                    entry -= factor[k, p] * root[at, p]
                root[at, k] = entry * factor[k, k]


@kernel
def between(offsets: Array, gains: Array, root: Array, columns: Any, found: Array) -> None:
    """Add X'V⁻¹X to `found` (columns, tiles, LANES), for the sparse X whose rows are `columns`.
    Only the tiles of columns in which a subject has entries are made dense, one at a time."""
    starts, indices, values = columns
    tile, room = _room_for(offsets, root)
    last_user = np.full(found.shape[1], -1)
    for i in range(len(offsets) - 1):
        start, stop = offsets[i], offsets[i + 1]
        for index in indices[starts[start] : starts[stop]]:
            number = index // LANES
            if last_user[number] == i:
                continue
            last_user[number] = i
            clear(tile[: stop - start])
            for at in range(np.uint64(start), np.uint64(stop)):
                for entry in range(np.uint64(starts[at]), np.uint64(starts[at + np.uint64(1)])):
                    lane = np.uint64(indices[entry] - number * LANES)
                    if lane < np.uint64(LANES):
                        tile[at - np.uint64(start), lane] += values[entry]
            _apply(gains[start:stop], root[start:stop], tile, room)
            for at in range(np.uint64(start), np.uint64(stop)):
                solved = load(tile, (at - np.uint64(start),))
                for entry in range(np.uint64(starts[at]), np.uint64(starts[at + np.uint64(1)])):
                    place = indices[entry], number
                    store(found, place, load(found, place) + splat(values[entry]) * solved)
