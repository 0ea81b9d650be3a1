"""The rows of the terms' regression: subjects' residuals from the mean, and their weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from ... import Array
from ...kernels import constants as c
from ...observations import Observations
from ..objective import Residuals

_FURTHEST_Z = 3.0  # a wrong value weighs as if its noise were wide enough to put it here


def scaled(matrix: csr_matrix, by_row: Array) -> csr_matrix:
    values = matrix.data * by_row.repeat(np.diff(matrix.indptr))
    return csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)


@dataclass(frozen=True)
class ForgivingResiduals(Residuals):
    """Wrong values keep a little weight. What everyone shares on one day looks like those until it
    is learned, and then outvotes the prior."""

    @cached_property
    def working(self) -> Observations:
        working = super().working
        cells = self.seen.cells
        posterior = self.seen.likeliest
        is_wrong = ~posterior.kept & np.isfinite(cells.outlier_log_density)
        errors = (cells.data.values - posterior.mean)[is_wrong].clip(-1e6, 1e6)
        usual = (posterior.usual_noise + cells.observation_variance)[is_wrong]
        noise = np.maximum(usual, (errors / _FURTHEST_Z) ** 2)
        assert working.weights is not None
        working.weights[is_wrong] = self.seen.fit.noise_variances[0] / noise
        working.values[is_wrong] = cells.guesses.values[is_wrong].clip(-1e6, 1e6)
        return working


def raw_residuals(rows: Residuals) -> Array:
    """The residuals without the allowance for uncertain effects; see `predict/levels.py`."""
    data = rows.seen.data
    if data.level is None:
        return rows.values
    return rows.values + data.level[data.owners, 0] / rows.seen.spreads


def robust_weights(rows: Residuals) -> Array:
    """The weight of each subject: 1, unless its curve is far out, so that it hardly pulls its
    category. An odd curve has little weight as it is."""
    data, posterior = rows.seen.data, rows.seen.likeliest
    squares = posterior.score_squares / posterior.subjects[c.ODDNESS]
    if data.level is not None:  # the allowance may widen a distance, which must not cost weight
        solved = rows.precision.times(raw_residuals(rows)[:, None])
        scores = np.add.reduceat(rows.phi * solved, data.offsets[:-1])
        squares = np.minimum(squares, np.sum(scores**2, axis=1))
    freedom = posterior.subjects[c.SCORE_FREEDOM]
    usual = freedom + 3 * np.sqrt(2 * freedom) + 5
    return (usual / np.maximum(squares, usual)) ** 2
