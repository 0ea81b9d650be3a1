"""Band depth for sparse functional data, on Spark."""

from .errors import InputError
from .estimator import SparseDepth, load
from .matrix import band_depth
from .version import VERSION as __version__

__all__ = ["InputError", "SparseDepth", "__version__", "band_depth", "load"]
