"""The statistics: arrays in, arrays out. Nothing here imports pyspark or touches storage.

Array axes have the same letters throughout:

    n  subjects            N  observations          J  observations of one subject
    G  grid points         M  spline coefficients   F  moments of a subject
    R  replicates          K  components            D  posterior draws
    L  layers: the estimate alone (1), or the estimate and its lower and upper band (3)
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
