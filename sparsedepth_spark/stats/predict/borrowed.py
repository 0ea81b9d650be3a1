"""What a subject's other measures add to what is known of this one's curve.

It travels as a row a subject: the change to the scores' mean and to their covariance, both in the
coordinates in which the scores were N(mean, I) before. A row of zeros changes nothing.
"""

import numpy as np

from .. import Array
from .curves import CurveParts


def packed(shift: Array, before: Array, after: Array) -> Array:
    """A row for each subject, in single precision, which also rounds away what would split ties
    between equal subjects."""
    upper = np.linalg.cholesky(np.linalg.inv(before)).swapaxes(1, 2)
    change = upper @ (after - before) @ upper.swapaxes(1, 2)
    whitened = np.einsum("nkl,nl->nk", upper, shift)
    return np.column_stack([whitened, change.reshape(len(shift), -1)]).astype(np.float32)


def added(rows: Array, parts: CurveParts) -> tuple[Array, Array]:
    """What the rows add to the means and the variances (n, G) of these curves of one fit."""
    loadings = parts.loadings[0]
    rank = loadings.shape[2]
    shift = rows[:, :rank]
    change = rows[:, rank:].reshape(-1, rank, rank).astype(np.float64)
    return np.sum(loadings * shift[:, None], axis=2), np.sum(loadings @ change * loadings, axis=2)
