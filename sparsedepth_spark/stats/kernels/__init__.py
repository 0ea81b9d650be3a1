"""The compiled hot loops. The tests hold each against its dense definition.

smoother.py solves a subject, with the filter of kalman.py, the search of search.py and the
likelihoods of tilted.py. curves.py predicts from the weights that it finds, precision.py applies
the inverse covariance, widths.py gives the slopes in the variances, and moments.py sums the paper's
moments.

Numba's disk cache notices changes to a kernel's own file alone. After changing what one imports,
run `scripts/compile_kernels.py`.
"""

from types import ModuleType

from .. import compiled


def load(name: str) -> ModuleType:
    """A module of this folder."""
    return compiled.kernels(__package__, name)
