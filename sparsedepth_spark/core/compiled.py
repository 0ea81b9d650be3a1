"""Access to the Numba kernels, which an executor may lack."""

import logging
from functools import cache
from importlib import import_module
from types import ModuleType

LANES = 4  # replicates that a kernel works on at once


def kernels(package: str | None) -> ModuleType | None:
    """The `kernels` module of a package, or None where Numba does not import."""
    return import_module(".kernels", package) if _numba_imports() else None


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
