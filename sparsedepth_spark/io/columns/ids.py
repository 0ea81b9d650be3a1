"""Subject ids of any type, and their hashes."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...stats import Array, hashing
from . import cells


def checked(column: pa.Array | pa.ChunkedArray, label: str) -> pa.Array:
    """The id column, with NaN as missing."""
    ids = cells.flat(column)
    if pa.types.is_nested(ids.type):
        raise InputError(f"the column {label!r} holds {ids.type}; it must hold single values")
    if pa.types.is_floating(ids.type):
        return pc.if_else(pc.is_nan(ids), pa.scalar(None, ids.type), ids)
    return ids.storage if isinstance(ids, pa.ExtensionArray) else ids


def integral(text: pa.Array) -> Array:
    """Which ids are written just as an int64 would be: 7, and not 007."""
    written = pc.match_substring_regex(text, r"^(0|-?[1-9][0-9]{0,17})$")
    return written.to_numpy(zero_copy_only=False)


def as_text(ids: pa.Array) -> pa.Array:
    """Text that is equal where the ids are, whichever engine or file they came from."""
    if "binary" in str(ids.type):
        return pa.array([None if v is None else v.hex() for v in ids.to_pylist()], pa.string())
    return _ticks(ids).cast(pa.string())


def like(ids: pa.Array, kind: pa.DataType) -> pa.Array:
    """A few ids in another type, without those that it cannot hold."""
    matched = [pa.array([], kind)]
    for index in range(len(ids)):
        with suppress(pa.ArrowException):
            matched.append(ids.slice(index, 1).cast(kind))
    return pa.concat_arrays(matched)


def _ticks(ids: pa.Array) -> pa.Array:
    if not pa.types.is_timestamp(ids.type):
        return ids
    return ids.cast(pa.timestamp("us", ids.type.tz), safe=False).cast(pa.int64())


def keys(ids: pa.Array, seed: int) -> Array:
    """A 64-bit hash of each id, the same whether 7 is stored as an integer or as text."""
    ids = _ticks(ids)
    if pa.types.is_integer(ids.type):
        return hashing.mix(ids.to_numpy().astype(np.uint64), seed)

    from pandas.util import hash_array

    text = as_text(ids)
    numeric = integral(text)
    hashes = np.empty(len(text), dtype=np.uint64)
    hashes[numeric] = text.filter(pa.array(numeric)).cast(pa.int64()).to_numpy().astype(np.uint64)
    words = text.filter(pa.array(~numeric)).to_numpy(zero_copy_only=False)
    hashes[~numeric] = hash_array(words, categorize=False)
    return hashing.mix(hashes, seed)


def row_keys(ids: pa.Array, seed: int) -> Array:
    """`keys` of a column with repeats and gaps. A missing id gets its place, so as to scatter."""
    encoded = ids.dictionary_encode()
    places = encoded.indices.fill_null(-1).to_numpy()
    hashes = np.append(keys(encoded.dictionary, seed), np.uint64(0))[places]
    return np.where(places < 0, np.arange(len(ids), dtype=np.uint64), hashes)
