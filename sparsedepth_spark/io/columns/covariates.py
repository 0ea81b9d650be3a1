"""The columns that describe a subject or a visit, and a count of what they held.

One part of an input cannot tell whether a column of text is all numbers. So each covariate is read
both as a number and as a category, and the census of the whole input says which it is.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...settings import MOST_CATEGORIES, Settings
from ...stats import Array
from ...stats.model.coding import number_meant
from . import cells, ids
from .dates import is_date
from .layout import Layout
from .rows import reader

SUBJECTS, VISITS = "covariate", "row_covariate"  # how the roles of their columns begin


@dataclass(frozen=True)
class Census:
    """What was counted of one covariate."""

    word: str | None = None  # a value that shows it to be a category
    texts: dict[float, str] = field(default_factory=dict)  # by their hashes; only some, if too many
    # The subjects, or for a visit's covariate the visits, that it is `missing` or `changing` for.
    counts: Counter[str] = field(default_factory=Counter)
    ends: tuple[float, float] = np.inf, -np.inf  # of its numbers

    def __add__(self, other: Census) -> Census:
        words = [census.word for census in (self, other) if census.word is not None]
        texts = self.texts if len(self.texts) > MOST_CATEGORIES else self.texts | other.texts
        ends = min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])
        return Census(min(words, default=None), texts, self.counts + other.counts, ends)


def check_categories(census: dict[str, Census]) -> None:
    sizes = {
        name: len(counted.texts) for name, counted in census.items() if counted.word is not None
    }
    if sum(sizes.values()) > MOST_CATEGORIES:
        name = max(sizes, key=lambda name: sizes[name])
        raise InputError(
            f"the covariates have more than {MOST_CATEGORIES:,} categories in all. The most are in "
            f"{name!r}, which holds {census[name].word!r} and so is not a number: group its "
            "values, or give --missing if that is a code"
        )


def of_rows(table: pa.Table, layout: Layout, settings: Settings, kind: str) -> Array | None:
    """(rows, C, 2), as `Observations.covariates`, of the `SUBJECTS` or the `VISITS`."""
    each = [_read(table, role, layout, settings)[0] for role in _roles(settings, kind)]
    return np.stack(each, axis=1) if each else None


def words(table: pa.Table, layout: Layout, settings: Settings) -> dict[str, str | None]:
    """For each covariate, a value that shows it to be a category."""
    roles = _roles(settings, SUBJECTS) | _roles(settings, VISITS)
    return {name: _read(table, role, layout, settings)[1] for role, name in roles.items()}


def of_visits(
    table: pa.Table, layout: Layout, settings: Settings, rows: Array
) -> tuple[Array | None, dict[str, Census]]:
    """The visit covariates of these rows of the table, and their census."""
    columns = []
    census = {}
    for role, name in _roles(settings, VISITS).items():
        values, word, texts = _read(table, role, layout, settings)
        columns.append(values[rows])
        missing = int(np.isnan(columns[-1]).all(axis=1).sum())
        census[name] = _census(columns[-1], word, texts, Counter(missing=missing))
    return np.stack(columns, axis=1) if columns else None, census


def of_subjects(
    table: pa.Table, layout: Layout, settings: Settings, owners: Array, used: Array, seen: Array
) -> tuple[Array | None, dict[str, Census], Array]:
    """Each subject's first value among the `used` rows, which are in order, or else the least among
    its others. `owners` are of all the table's rows, and `seen` says who has an observation.

    Also returns which rows have any value."""
    columns = []
    census = {}
    describing = np.zeros(len(table), dtype=bool)
    for role, name in _roles(settings, SUBJECTS).items():
        values, word, texts = _read(table, role, layout, settings)
        codes = values[:, int(word is not None)]
        of_covariate = np.full((len(seen), 2), np.nan)
        describing |= (given := ~np.isnan(codes) & (owners >= 0))
        rows = used[given[used]]
        starts = np.diff(owners[rows], prepend=-1) > 0
        of_covariate[owners[rows[starts]]] = values[rows[starts]]
        changes = (codes[rows[1:]] != codes[rows[:-1]]) & ~starts[1:]
        others = np.flatnonzero(given & np.isnan(of_covariate).all(axis=1)[owners])
        others = others[np.argsort(-codes[others])]  # the last to be written stays
        of_covariate[owners[others]] = values[others]
        counts = Counter(changing=len(np.unique(owners[rows[1:][changes]])))
        counts["missing"] = int(np.sum(seen & np.isnan(of_covariate).all(axis=1)))
        census[name] = _census(of_covariate[seen], word, texts, counts)
        columns.append(of_covariate)
    return np.stack(columns, axis=1) if columns else None, census, describing


def _roles(settings: Settings, kind: str) -> dict[str, str]:
    names = settings.covariates if kind == SUBJECTS else settings.visit_covariates
    return {f"{kind}{place}": name for place, name in enumerate(names or ())}


def _census(
    values: Array, word: str | None, texts: dict[float, str], counts: Counter[str]
) -> Census:
    """The census of the values that are used."""
    hashes = np.unique(values[:, 1])[: MOST_CATEGORIES + 1].tolist() if texts else []
    ends = (
        float(f.reduce(values[:, 0], initial=by))
        for f, by in ((np.fmin, np.inf), (np.fmax, -np.inf))
    )
    low, high = ends
    return Census(
        word, {hashed: texts[hashed] for hashed in hashes if hashed in texts}, counts, (low, high)
    )


def _read(
    table: pa.Table, role: str, layout: Layout, settings: Settings
) -> tuple[Array, str | None, dict[float, str]]:
    if role not in layout.positions:
        return np.full((len(table), 2), np.nan), None, {}
    column = ids.checked(table[role], layout.labels[role])
    read = replace(reader(role, layout, settings), levels=(), limits="refuse")
    is_declared = settings.is_category(layout.labels[role]) or pa.types.is_dictionary(
        table[role].type
    )
    if is_declared:
        column = ids.as_text(column)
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
    both = np.full((len(words) + 1, 2), np.nan)
    word = None
    hashes = (ids.keys(pa.array(texts, pa.string()), 0) >> np.uint64(11)).astype(float)
    if cells.is_text(column.type):
        word = min((text for text in texts if not cells.is_number(text)), default=None)
    if is_declared and texts:
        word = word or min(texts)
    if word is None:
        numbers = read.values(encoded.dictionary).numbers
        both[:-1, 0] = np.where(np.isfinite(numbers), numbers, np.nan)
    elif not is_declared and all(map(is_date, texts)):
        both[:-1, 0] = read.times(encoded.dictionary)[0]
        word = None
    else:
        both[:-1][given, 0] = list(map(number_meant, texts))
    both[:-1][given, 1] = hashes
    # Numbers that a typed table keeps as text, such as postal codes, are names.
    if word is None and texts and cells.is_text(column.type) and not layout.from_text:
        word = None if is_date(texts[0]) else min(texts)
    named = dict(zip(hashes.tolist(), texts, strict=True)) if cells.is_text(column.type) else {}
    return both[encoded.indices.fill_null(-1).to_numpy()], word, named
