"""Keys that Spark sends to different partitions.

Hashed as they come, n keys leave a third of n tasks idle and give others two or three. Only speed
rests on this: were Spark's hash another, keys would share a task and still be kept apart.
"""

import numpy as np

from ...stats import Array


def keys_by_partition(partitions: int) -> Array:
    """For each partition, a key that `repartition(partitions, key)` puts there."""
    tried = 4 * partitions
    while True:
        homes, keys = np.unique(murmur3(np.arange(tried)) % partitions, return_index=True)
        if len(homes) == partitions:
            return keys
        tried *= 2


def murmur3(keys: Array) -> Array:
    """Spark's `hash` of non-negative longs below 2³²."""

    def rotate(bits: Array, by: int) -> Array:
        return (bits << np.uint32(by)) | (bits >> np.uint32(32 - by))

    state = np.full(len(keys), 42, dtype=np.uint32)
    for word in (keys.astype(np.uint32), np.zeros_like(state)):
        state ^= rotate(word * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
        state = rotate(state, 13) * np.uint32(5) + np.uint32(0xE6546B64)
    state ^= np.uint32(8)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ (state >> np.uint32(shift))) * np.uint32(factor)
    return state.view(np.int32).astype(np.int64)
