"""What a subject's other measures add to what is known of this one's curve.

It travels as a row a subject: the change to the scores' mean, their new covariance, and the total
variance that the coefficients had before. A row of zeros changes nothing.
"""

import numpy as np

from .. import Array
from ..model.basis import Basis, ordered_product


def packed(shift: Array, before: Array, after: Array, loadings: Array) -> Array:
    """A row for each subject, in single precision, which also rounds away what would split ties
    between equal subjects."""
    left, right = np.triu_indices(shift.shape[1])
    total = np.tensordot(before, loadings.T @ loadings)
    return np.column_stack([shift, after[:, left, right], total]).astype(np.float32)


def applied(
    rows: Array, coefficients: Array, band: Array, loadings: Array, basis: Basis
) -> tuple[Array, Array]:
    """The replicates' mean and band, with what was borrowed under the sample's own fit. What the
    bootstrap added to that fit's variance stays."""
    rank, (one, other) = loadings.shape[1], basis.band
    shift, after, (before,) = np.split(rows.T.astype(np.float64, order="C"), [rank, -1])
    left, right = np.triu_indices(rank)
    weights = loadings[one][:, left] * loadings[other][:, right]
    weights += (left < right) * loadings[one][:, right] * loadings[other][:, left]
    added = np.maximum(1 - before / np.maximum(band[one == other].sum(axis=0), 1e-300), 0)
    return (
        coefficients + ordered_product(loadings, shift),
        added * band + ordered_product(weights, after),
    )
