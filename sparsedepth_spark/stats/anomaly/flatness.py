"""Subjects that vary far less than the noise allows: a stuck sensor, or values copied forward.

Only exact values count. Those at a floor or ceiling, scores and counts repeat by their nature.
"""

import numpy as np
from scipy.special import chdtr

from .. import Array
from ..observations import Observations
from ..predict.pseudo_observations import PseudoObservations

_FEWEST = 3  # visits


def tie_share(sample: PseudoObservations) -> float:
    """How often a value equals the one before it, as values do when recorded to few digits. A stuck
    subject with very many visits counts as one subject."""
    data, tied = _exact(sample)
    pairs = np.maximum(data.counts - 1, 0)
    weights = np.minimum(pairs, 10)
    return float((weights @ (data.totals(tied) / pairs.clip(1)) + 1) / (weights.sum() + 2))


def p_values(seen: PseudoObservations, ties: float) -> Array:
    """The p-values of being so flat throughout, or of so long a run of one value, whichever is the
    less."""
    data, tied = _exact(seen)
    counts = data.counts
    owners = data.owners
    p = np.ones(len(data))
    family = seen.design.family
    quietest = seen.design.thresholds.quietest
    noisiness = seen.cells.noisiness[seen.cells.is_exact]
    noise = quietest**2 * data.totals(seen.fit.noise_variances[0] * noisiness)
    noise *= np.exp(-np.sqrt(2 * family.scale_tail))  # that of a quiet subject
    centred = data.values - (data.totals(data.values) / counts.clip(1))[owners]
    # Whatever the curve, squares about a subject's mean are no less than its noise's (Anderson).
    # Equal values may differ by what rounding hides, which the share of ties tells.
    squares = data.totals(centred**2) * counts / np.maximum(noise, 1e-300)
    squares += (counts - 1) * (ties / quietest) ** 2 * np.pi / 3
    judged = (counts >= _FEWEST) & (squares < (counts - 1) / 4)
    p[judged] = chdtr(counts[judged] - 1, squares[judged])
    if tied.any():
        rows = np.arange(len(tied))
        repeats = data.greatest(rows - np.maximum.accumulate(np.where(tied, 0, rows)))
        runs = counts * min(ties / quietest, 1) ** repeats
        p = np.where(repeats >= _FEWEST, np.minimum(p, runs), p)
    return np.maximum(p, 1e-300)


def _exact(seen: PseudoObservations) -> tuple[Observations, Array]:
    """The standardised exact observations, and which were given as the subject's one before."""
    data = seen.cells.data
    given = seen.data.values
    is_exact = seen.cells.is_exact
    if not is_exact.all():
        data = data.where(is_exact)
        given = given[is_exact]
    same = (np.diff(given, prepend=np.nan) == 0) & (np.diff(data.owners, prepend=-1) == 0)
    return data, same
