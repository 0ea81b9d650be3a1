"""The depth of curves that are already a matrix."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..engines.threads import cores, parallel_map
from ..errors import InputError
from ..settings import Settings
from ..stats import Array
from ..stats.depth.depth import DepthScorer, grid_weights
from ..stats.depth.presence import ABSENT


def band_depth(curves: ArrayLike, *, grid: ArrayLike | None = None, ties: str = "midrank") -> Array:
    """The modified band depth of dense curves, one a row (López-Pintado and Romo 2009).

    It is the share of the time that a curve spends inside the band between two curves of the
    sample, averaged over all pairs. On an unequal `grid`, a point weighs as much as its spacing.
    A curve is absent where it is NaN or masked. It is then ranked at each of its own points among
    those that are present, and each point weighs as much as their number.

    Parameters
    ----------
    curves : array_like
        A row for each curve, and a column for each time.
    grid : array_like, optional
        The increasing times of the columns. By default they are equally spaced.
    ties : {"midrank", "inclusive"}
        Whether tied values get their average rank, or count as inside every band that they touch.

    Returns
    -------
    ndarray
        The depth of each curve, which is greatest in the middle.

    Examples
    --------
    >>> from sparsedepth_spark import band_depth
    >>> band_depth([[0, 0], [1, 1], [2, 2], [3, 3]]).round(3)
    array([0.5  , 0.833, 0.833, 0.5  ])
    """
    try:
        matrix = np.asarray(np.ma.asarray(curves, dtype=np.float64).filled(np.nan))
        times = (
            np.arange(matrix.shape[-1])
            if grid is None
            else np.ma.asarray(grid, dtype=np.float64).filled(np.nan)
        )
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"curves must be a matrix of numbers: {error}") from None
    if matrix.ndim != 2 or len(matrix) < 2 or not matrix.size:
        raise InputError(
            f"curves must be a matrix with 2 rows or more, not of shape {matrix.shape}"
        )
    if not np.isfinite([matrix.min(), matrix.max()]).all():
        if np.isinf(matrix).any() or np.isnan(matrix).all(axis=1).any():
            raise InputError("curves hold infinite values, or a curve has only missing ones")
        matrix = np.nan_to_num(matrix, nan=ABSENT)
    if times.shape != matrix.shape[1:] or not (
        np.all(np.diff(times) > 0) and np.isfinite(times).all()
    ):
        raise InputError(f"grid must be {matrix.shape[1]} increasing times, one for each column")
    scorer = DepthScorer(len(matrix), grid_weights(times), Settings(ties=ties).ties)
    workers = cores() if matrix.size > 100_000 else 1
    return scorer.within(matrix.T[:, None], partial(parallel_map, workers=workers)).mbd
