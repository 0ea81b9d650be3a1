"""Randomness as a pure function of a subject's 64-bit key.

No generator carries state, so a result depends on neither row order, partitioning nor retries.
"""

import math

import numpy as np

from . import Array

# Each use draws from a stream of its own.
BOOTSTRAP, GROUPS, FOLDS, DRAWS, FENCES = range(1, 6)

_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(18)])
BUCKETS = 2_048  # that clusters are hashed into, so that their sums are bounded


def mix(keys: Array, salt: int | Array = 0) -> Array:
    """Scramble uint64 keys with the SplitMix64 finaliser."""
    offset = np.atleast_1d(np.asarray(salt, dtype=np.uint64)) + np.uint64(1)
    bits = keys + offset * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def uniforms(keys: Array, stream: int, count: int) -> Array:
    """`count` uniform numbers in (0, 1) for each key, (n, count)."""
    bits = mix(mix(keys, stream)[:, None], np.arange(count))
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


def bootstrap_weights(keys: Array, replicates: int) -> Array:
    """Weights (n, 1 + replicates): ones for the sample itself, then Poisson(1) counts."""
    counts = np.searchsorted(_POISSON_CDF, uniforms(keys, BOOTSTRAP, replicates))
    return np.hstack([np.ones((len(keys), 1)), counts])


def in_sample(keys: Array, size: int, total: int) -> Array:
    """Which keys belong to a sample of about `size` of the `total` subjects; all, if they fit."""
    if total <= size:
        return np.ones(len(keys), dtype=bool)
    return keys < np.uint64((size << 64) // total)
