"""How kernels are compiled. Only the kernels import this, and with it Numba."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba

_njit: Any = numba.njit
_jit = _njit(nogil=True, error_model="numpy")
inline = _njit(error_model="numpy", forceinline=True, _nrt=False)  # no reference counts


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile on first use, with a disk cache wherever one can be kept."""
    uncached = _jit(function)
    try:
        current = numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except (RuntimeError, OSError, ValueError):  # no folder to cache in
        current = uncached

    @wraps(function)
    def call(*arrays: Any) -> None:
        nonlocal current
        try:
            current(*arrays)
        except OSError:  # the folder turned out to be read-only or full
            current = uncached
            current(*arrays)

    return call
