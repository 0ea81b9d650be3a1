"""The compiled hot loops. Each has a NumPy version beside its caller, which defines it.

All of them solve (I + Φ'WΦ) ξ = Φ'W r for one subject after another, or evaluate the result.
Φ holds the loadings at the subject's times, W its observations' precisions, and r their residuals.

subjects.py predicts under each replicate (`fpca/blup.py`), em.py is the E and M step with the sweep
operator of Goodnight (1979) (`estimation/likelihood.py`), ep.py is expectation propagation
(`families/ep.py`), precision.py applies the inverse covariance (`mixed/residuals.py`), and grid.py
takes curves to the grid (`fpca/on_grid.py`).
"""

from types import ModuleType

from .. import compiled


def load(name: str) -> ModuleType | None:
    """A module of this folder, or None where Numba does not import."""
    return compiled.kernels(__package__, name)
