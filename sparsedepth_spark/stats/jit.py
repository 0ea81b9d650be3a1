"""How kernels are compiled. Only the kernels import this, and with it Numba."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba

from . import precompiled

_njit: Any = numba.njit
jit = _njit(nogil=True, error_model="numpy")
inline = _njit(error_model="numpy", forceinline=True, _nrt=False)  # no reference counts


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """On first use, load it compiled or else compile it, with a disk cache wherever one can be."""
    uncached = jit(function)
    try:
        current = numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except (RuntimeError, OSError, ValueError):  # no folder to cache in
        current = uncached

    is_first = True

    @wraps(function)
    def call(*arrays: Any) -> None:
        nonlocal current, is_first
        if is_first:
            precompiled.load(current, function)
            is_first = False
        try:
            current(*arrays)
        except OSError:  # the folder turned out to be read-only or full
            current = uncached
            current(*arrays)

    return call
