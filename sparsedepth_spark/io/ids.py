"""Subject ids of any type, and their hashes."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core import Array, hashing
from ..errors import InputError
from . import cells


def checked(column: pa.Array | pa.ChunkedArray, label: str) -> pa.Array:
    """The id column, with NaN as missing."""
    ids = cells.flat(column)
    if pa.types.is_nested(ids.type):
        raise InputError(f"the id column {label!r} holds {ids.type}; ids must be single values")
    if pa.types.is_floating(ids.type):
        return pc.if_else(pc.is_nan(ids), pa.scalar(None, ids.type), ids)
    return ids.storage if isinstance(ids, pa.ExtensionArray) else ids


def integral(text: pa.Array) -> Array:
    """Which ids are written just as an int64 would be: 7, and not 007."""
    written = pc.match_substring_regex(text, r"^(0|-?[1-9][0-9]{0,17})$")
    return written.to_numpy(zero_copy_only=False)


def keys(ids: pa.Array, seed: int) -> Array:
    """A 64-bit hash of each id, the same whether 7 is stored as an integer or as text."""
    kind = ids.type
    if pa.types.is_timestamp(kind):
        ids = ids.cast(pa.timestamp("us", kind.tz), safe=False).cast(pa.int64())
    if pa.types.is_integer(ids.type):
        return hashing.mix(ids.to_numpy().astype(np.uint64), seed)

    from pandas.util import hash_array

    if "binary" in str(kind):
        ids = pa.array([value.hex() for value in ids.to_pylist()], pa.string())
    text = ids.cast(pa.string())
    numeric = integral(text)
    hashes = np.empty(len(text), dtype=np.uint64)
    hashes[numeric] = text.filter(numeric).cast(pa.int64()).to_numpy().astype(np.uint64)
    words = text.filter(~numeric).to_numpy(zero_copy_only=False)
    hashes[~numeric] = hash_array(words, categorize=False)
    return hashing.mix(hashes, seed)
