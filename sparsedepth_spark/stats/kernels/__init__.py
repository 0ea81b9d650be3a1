"""The compiled hot loops. Each has a NumPy version beside its caller, which defines it."""

from types import ModuleType

from .. import compiled


def load(name: str) -> ModuleType | None:
    """A module of this folder, or None where Numba does not import."""
    return compiled.kernels(__package__, name)
