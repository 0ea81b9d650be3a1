"""Access to the Numba kernels, which an executor may lack."""

import logging
import sys
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np

from . import Array

LANES = 8  # replicates that a kernel works on at once
FEWEST_FOR_NUMBA = 100_000  # values; for fewer, importing Numba takes longer than it saves


def kernels(package: str | None, name: str = "kernels") -> ModuleType | None:
    """A module of kernels, or None where Numba does not import."""
    return import_module(f".{name}", package) if _numba_imports() else None


def is_loaded() -> bool:
    return "numba" in sys.modules


def kernels_for(package: str | None, values: int) -> ModuleType | None:
    """`kernels` whose results are exactly NumPy's, or None if NumPy will be done sooner."""
    least = FEWEST_FOR_NUMBA // 20 if is_loaded() else FEWEST_FOR_NUMBA
    return kernels(package) if values >= least else None


@cache  # so that it is logged once a process
def _numba_imports() -> bool:
    try:
        import_module("numba")
    except ImportError as error:
        logging.getLogger(__name__).warning(
            "Numba is not available (%s): using the NumPy code, which is far slower", error
        )
        return False
    return True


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


def from_lanes(array: Array, count: int) -> Array:
    """The reverse of `in_lanes`, for R = `count`."""
    return np.moveaxis(array, -1, 1).reshape(-1, *array.shape[1:-1])[:count]
