"""Access to the Numba kernels, which an executor may lack."""

import logging
from functools import cache
from types import ModuleType

LANES = 4  # replicates that a kernel works on at once


@cache
def kernels() -> ModuleType | None:
    """The compiled kernels, or None, logged once a process, where Numba does not import."""
    try:
        from . import numba_kernels
    except ImportError as error:
        logging.getLogger(__name__).warning(
            "Numba is not available (%s): using the NumPy code, which is far slower", error
        )
        return None
    return numba_kernels
