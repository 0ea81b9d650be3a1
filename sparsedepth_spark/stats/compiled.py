"""Access to the Numba kernels, which are imported only when they are first used."""

from importlib import import_module
from types import ModuleType

import numpy as np

from . import Array

LANES = 8  # subjects, or replicates, that a kernel works on at once


def kernels(package: str | None, name: str = "kernels") -> ModuleType:
    return import_module(f".{name}", package)


def aligned(shape: tuple[int, ...]) -> Array:
    """Zeros that start a cache line. Lanes that straddle two are slower to load."""
    size = 1
    for extent in shape:
        size *= extent
    room = np.zeros(size + LANES)
    start = (LANES - np.int64(room.ctypes.data) // 8 % LANES) % LANES
    return room[start : start + size].reshape(shape)


def in_lanes(array: Array, padding: float = 0) -> Array:
    """(R, ...) as (chunks, ..., LANES)."""
    extra = np.full((-len(array) % LANES, *array.shape[1:]), padding, dtype=np.float64)
    chunked = np.concatenate([array, extra]).reshape(-1, LANES, *array.shape[1:])
    lanes = aligned((len(chunked), *array.shape[1:], LANES))
    lanes[:] = np.moveaxis(chunked, 1, -1)
    return lanes
