"""The columns that describe a subject, and a count of what they held.

One part of an input cannot tell whether a column of text is all numbers. So each covariate is read
both as a number and as a category, and the census of the whole input says which it is.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..settings import MOST_CATEGORIES, Settings
from ..stats import Array
from . import cells, ids
from .layout import Layout
from .rows import reader


@dataclass(frozen=True)
class Census:
    """Of one covariate."""

    word: str | None = None  # a value that shows it to be a category
    texts: dict[float, str] = field(default_factory=dict)  # by their hashes; only some, if many
    subjects: Counter[str] = field(
        default_factory=Counter
    )  # that it is `missing` or `changing` for

    def __add__(self, other: Census) -> Census:
        words = [own.word for own in (self, other) if own.word is not None]
        texts = dict(sorted((self.texts | other.texts).items())[: MOST_CATEGORIES + 1])
        return Census(min(words, default=None), texts, self.subjects + other.subjects)


def categories(census: dict[str, Census]) -> dict[str, dict[float, str] | None]:
    """For each covariate its texts, or None if it is a number."""
    found = {name: None if own.word is None else own.texts for name, own in census.items()}
    if sum(len(own or ()) for own in found.values()) > MOST_CATEGORIES:
        name = max(found, key=lambda own: len(found[own] or ()))
        raise InputError(
            f"--covariates have more than {MOST_CATEGORIES:,} categories in all. The most are in "
            f"{name!r}, which holds {census[name].word!r} and so is not a number: group its "
            "values, or give --missing if that is a code"
        )
    return found


def of_rows(table: pa.Table, layout: Layout, settings: Settings) -> Array:
    """(rows, C, 2), as `Observations.covariates`."""
    places = range(len(settings.covariates or ()))
    return np.stack([_read(table, f"covariate{n}", layout, settings)[0] for n in places], axis=1)


def of_subjects(
    table: pa.Table, layout: Layout, settings: Settings, rows: Array, owners: Array, subjects: int
) -> tuple[Array, dict[str, Census]]:
    """Each subject's first value among these rows of the table, which are in order."""
    found, census = np.full((subjects, len(settings.covariates or ()), 2), np.nan), {}
    seen = int(np.count_nonzero(np.diff(owners, prepend=-1)))
    for place, name in enumerate(settings.covariates or ()):
        values, word, texts = _read(table, f"covariate{place}", layout, settings)
        codes = values[:, int(word is not None)][rows]
        given = np.flatnonzero(~np.isnan(codes))
        whose, codes = owners[given], codes[given]
        starts = np.diff(whose, prepend=-1) > 0
        found[whose[starts], place] = values[rows[given[starts]]]
        changing = len(np.unique(whose[1:][(codes[1:] != codes[:-1]) & ~starts[1:]]))
        counts = Counter(missing=seen - int(starts.sum()), changing=changing)
        census[name] = Census() + Census(word, texts, counts)
    return found, census


def _read(
    table: pa.Table, role: str, layout: Layout, settings: Settings
) -> tuple[Array, str | None, dict[float, str]]:
    if role not in layout.positions:
        return np.full((len(table), 2), np.nan), None, {}
    column = ids.checked(table[role], layout.labels[role])
    read = replace(reader(role, layout, settings), levels=(), limits="refuse")
    if pa.types.is_temporal(column.type):
        return np.c_[(days := read.times(column)[0]), days], None, {}
    if column.type == pa.bool_():
        column = column.cast(pa.string())
    if pa.types.is_floating(column.type) and np.any(column.drop_null()[:100].to_numpy() % 1):
        numbers = read.values(column).numbers
        return np.where(np.isfinite(numbers), numbers, np.nan)[:, None].repeat(2, 1), None, {}

    encoded = (
        column.cast(pa.string()) if pa.types.is_null(column.type) else column
    ).dictionary_encode()
    absent = {*cells.MISSING, *(code.lower() for code in settings.missing or ())}
    words = [text.strip() for text in ids.as_text(encoded.dictionary).to_pylist()]
    given = np.array([word.lower() not in absent for word in words], dtype=bool)
    texts = [word for word, is_given in zip(words, given, strict=True) if is_given]
    both, word = np.full((len(words) + 1, 2), np.nan), None
    hashes = (ids.keys(pa.array(texts, pa.string()), 0) >> np.uint64(11)).astype(float)
    if cells.is_text(column.type):
        word = min((own for own in texts if not cells.is_number(own)), default=None)
    if word is None:
        numbers = read.values(encoded.dictionary).numbers
        both[:-1, 0] = np.where(np.isfinite(numbers), numbers, np.nan)
    elif all(map(cells.is_date, texts)):
        both[:-1, 0], word = read.times(encoded.dictionary)[0], None
    both[:-1][given, 1] = hashes
    # Numbers that a typed table keeps as text, such as postal codes, are names.
    if word is None and texts and cells.is_text(column.type) and not layout.from_text:
        word = None if cells.is_date(texts[0]) else min(texts)
    named = dict(zip(hashes.tolist(), texts, strict=True))
    return both[encoded.indices.fill_null(-1).to_numpy()], word, named
