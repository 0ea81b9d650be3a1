"""Each subject's gradient in the spline coefficients of μ and L, for `fit/objective.py`."""

from typing import Any

import numpy as np

from .. import Array
from ..jit import kernel

_ORDER = 4  # splines that are not zero at a time


@kernel
def of_splines(offsets: Array, splines: Any, parts: Any, scores: Array, found: Array) -> None:
    """Fill in the scores ξ = Φ'α (n, K), and add B'[α, s·(αξ' - X)] to each row of `found`, a
    column after another. `parts` has α = V⁻¹r (N), Φ and X (N, K), and each subject's s. `splines`
    has their number, and each row's non-zero ones with their values."""
    size, places, values = splines
    pulls, phi, rest, sds = parts
    rank = phi.shape[1]
    for i in range(len(offsets) - 1):
        for k in range(rank):
            score = 0.0
            for at in range(offsets[i], offsets[i + 1]):
                score += phi[at, k] * pulls[at]
            scores[i, k] = score
        for at in range(offsets[i], offsets[i + 1]):
            for k in range(-1, rank):
                slope = pulls[at] if k < 0 else sds[i] * (pulls[at] * scores[i, k] - rest[at, k])
                first = (k + 1) * size + places[_ORDER * at]
                for a in range(_ORDER):
                    found[i, np.uint64(first + a)] += slope * values[np.uint64(_ORDER * at + a)]
