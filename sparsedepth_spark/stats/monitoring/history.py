"""What the job would have said on the days before, where it has no memory of them.

Those days' p-values are counted over all subjects, so that each day's cut is Benjamini and
Hochberg's, as it was then.
"""

import numpy as np

from .. import Array
from ..anomaly.fdr import RATE

DAYS = 16  # that are told apart. The last stands for all before it
_EDGES = RATE * np.geomspace(1e-9, 1, 208)
_SURELY = 0.7  # of a day's cut, so that a doubtful alert is new again, and is never lost


def counts_of(days: Array, p_values: Array) -> Array:
    """A histogram (DAYS, bins) of the tests that could have been new alerts."""
    size = len(_EDGES) + 1
    bins = days * size + _EDGES.searchsorted(p_values)
    return np.bincount(bins, minlength=DAYS * size).reshape(DAYS, size)


def cuts_of(counts: Array, subjects: int) -> Array:
    """The p-value below which a test was an alert on each day, and then for a test that stands
    alone. `subjects` have a new row, as about so many had then; only they were counted."""
    tests = counts.sum(axis=1, keepdims=True).clip(1)
    below = np.cumsum(counts, axis=1)[:, :-1]
    sizes = np.maximum(tests, subjects)
    ranks = 1 + (below - 1).clip(0) * sizes / tests
    passed = np.max(ranks * (RATE * ranks / sizes > _EDGES), axis=1)
    return RATE * np.r_[_SURELY * passed.clip(1) / sizes[:, 0], 1 / subjects]
