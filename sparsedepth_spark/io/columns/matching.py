"""Which fitted group is meant, where the two came in different types.

A CSV file has only text, so its `1.0`, `TRUE` and `2024-01-31 10:30` must find a table's numbers,
booleans and timestamps, and the reverse. Text is compared with text as it is spelled, since codes
such as 250.1 and 250.10 differ.
"""

from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pyarrow as pa

from ...errors import InputError
from . import cells, ids

_TRUTH = {"true": 1, "false": 0, "t": 1, "f": 0, "yes": 1, "no": 0}


def places(given: pa.Table, fitted: pa.Table) -> list[int | None]:
    """For each given row, the fitted one that is spelled the same, or else the only one that means
    the same."""
    spelled = {row: place for place, row in enumerate(spellings(fitted))}
    positions = [spelled.get(row) for row in spellings(given)]
    if None not in positions:
        return positions
    pairs = zip(given.schema.types, fitted.schema.types, strict=True)
    kinds = [other if cells.is_text(one) else one for one, other in pairs]
    meant: dict[Hashable, int | None] = {}
    meanings = _meanings(fitted, kinds)
    for place in spelled.values():
        meant[meanings[place]] = None if meanings[place] in meant else place
    rows = zip(positions, _meanings(given, kinds), strict=True)
    return [meant.get(row) if place is None else place for place, row in rows]


def spellings(values: pa.Table) -> list[tuple[str | None, ...]]:
    texts = (ids.as_text(cells.flat(column)).to_pylist() for column in values.columns)
    return list(zip(*texts, strict=True))


def _meanings(values: pa.Table, kinds: list[pa.DataType]) -> list[tuple[Hashable, ...]]:
    columns = []
    for column, kind in zip(map(cells.flat, values.columns), kinds, strict=True):
        if pa.types.is_temporal(column.type) and not pa.types.is_time(column.type):
            columns.append(_moments(column))
        else:
            texts = ids.as_text(column).to_pylist()
            meant = {text: _meaning(text, kind) for text in set(texts)}
            columns.append([meant[text] for text in texts])
    return list(zip(*columns, strict=True))


def _meaning(text: str | None, kind: pa.DataType) -> Hashable:
    """The meaning of text, where a value of this type is expected."""
    if text is None or cells.is_text(kind):
        return text or None
    word = text.strip().lower()
    if word in cells.MISSING:
        return None
    with suppress(InputError, ArithmeticError):
        if pa.types.is_temporal(kind):
            return _moments(pa.array([text]))[0]
        return Decimal(_TRUTH.get(word, word))
    return text


def _moments(column: pa.Array) -> list[Any]:
    days = cells.Reader("a group").times(column)[0]
    return [None if day != day else round(day * 86_400e6) for day in days.tolist()]
