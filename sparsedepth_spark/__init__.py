"""Band depth for sparse functional data, on Spark."""

from .api.estimator import SparseDepth, load
from .api.matrix import band_depth
from .errors import InputError
from .version import VERSION as __version__

__all__ = ["InputError", "SparseDepth", "__version__", "band_depth", "load"]
