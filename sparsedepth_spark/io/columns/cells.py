"""Columns of any type, text included, as numbers and times. What is ambiguous is refused."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import BadCell, InputError
from ...stats import Array
from . import words
from .dates import DateParser, is_date, packed_dates

MISSING = ["", "na", "n/a", "#n/a", "#na", "<na>", "n.a.", "nan", "-nan", "nat", "null", "none"]
MISSING += [".", "-", "--", "–", "—", "?", r"\n", "#null!", "missing"]


def _number_pattern(mark: str, grouping: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+)"
    return rf"(?i)^[+-]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$"


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_WITH_ZONE = r"\d:\d\d[\d:.,]*\s*([AP]M\s*)?(Z\s*$|UTC|GMT|[+-]\d)"
_WITHOUT_DAY = r"(?i)^(\d{4}[./-]\d{1,2}|[a-z]+[ .,/-]*\d{4}|\d{4}[ /-][a-z]+\.?)$"
_LIMIT = r"^(?:[<>]=?|≤|≥) *([-+−.,0-9])"
_PLAIN_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_SAS_ZERO = 16.0**-65  # 5.4e-79: what several readers make of a zero in a SAS transport file
_PER_DAY = {"s": 86_400, "ms": 86_400_000, "us": 86_400_000_000}


def is_number(text: str) -> bool:
    text = text.strip().replace("−", "-")
    return any(re.match(pattern, text) for pattern in _NUMBER.values())


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string()) or str(kind) == "string_view"


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, with categories spelled out."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


class Values(NamedTuple):
    numbers: Array  # NaN where missing
    coded: Array  # missing by one of the user's codes
    sides: Array  # -1 where it was given as below a limit, 1 as above one, else 0


@dataclass(frozen=True)
class Reader:
    """Reads one column. Missing cells become NaN."""

    label: str
    decimal: str | None = None
    date_order: str | None = None
    point_is_decimal: bool = True
    missing: tuple[str, ...] = ()  # the user's codes
    limits: str = "refuse"
    levels: tuple[str, ...] = ()

    def values(self, column: pa.Array) -> Values:
        """A number among the codes is missing here, and not in `times`: -99 may well be a time."""
        limited = coded = below = np.zeros(len(column), dtype=bool)
        if is_text(column.type) and (worded := self._worded(column)) is not None:
            return worded
        if is_text(column.type) and (self.missing or self.limits != "refuse"):
            column = _cleaned(column)
            coded = _mask(pc.is_in(pc.utf8_lower(column), _lower(self.missing)))
            if self.limits != "refuse":
                limited = _mask(pc.match_substring_regex(column, _LIMIT)) & ~coded
                below = _mask(pc.match_substring_regex(column, "^[<≤]"))
                bare = pc.replace_substring_regex(column, _LIMIT, r"\1")
                column = pc.if_else(pa.array(limited), bare, column)
        numbers = self.numbers(column)
        if codes := self._numeric_codes:
            stored = np.float32 if column.type == pa.float32() else np.float64
            coded = coded | (np.isin(numbers, np.array(codes, dtype=stored)) & ~limited)
        gone = coded | (limited & (self.limits == "drop"))
        sides = limited.view(np.int8) - 2 * (limited & below).view(np.int8)
        return Values(np.where(gone, np.nan, numbers) if gone.any() else numbers, coded, sides)

    def _worded(self, column: pa.Array) -> Values | None:
        """The numbers of a column of the user's levels, of yes and no, or of clock times."""
        first = _cleaned(column[:1_000], self.missing).drop_null()[:1].to_pylist()
        if first and is_number(first[0]) and not self.levels:
            return None
        encoded = pc.utf8_trim_whitespace(column.cast(pa.string())).dictionary_encode()
        cells, codes = encoded.dictionary.to_pylist(), _lower(self.missing).to_pylist()
        levels = {level.lower(): place for place, level in enumerate(self.levels)}
        given = [cell for cell in cells if cell.lower() not in (*MISSING, *codes)]
        if levels and (not given or any(cell.lower() in levels for cell in given)):
            if strays := [cell for cell in given if cell.lower() not in levels]:
                self._refuse(strays[0], "which is not among --levels: add it, or give --missing")
            numbers: list[Any] = [levels.get(cell.lower()) for cell in cells]
        elif given and all(cell.lower() in words.YES_NO for cell in given):
            numbers = [words.YES_NO.get(cell.lower()) for cell in cells]
        elif given and all(words.hours(cell) is not None for cell in given):
            numbers = list(map(words.hours, cells))
        else:
            return None
        places = encoded.indices.fill_null(-1).to_numpy()
        coded = np.array([*(cell.lower() in codes for cell in cells), False])[places]
        values = np.where(coded, np.nan, np.array([*numbers, None], dtype=float)[places])
        return Values(values, coded, np.zeros(len(column), np.int8))

    def numbers(self, column: pa.Array) -> Array:
        kind = column.type
        if is_text(kind):
            column = self._parse_numbers(_cleaned(column, self._words))
        elif pa.types.is_time(kind):  # in hours, as a clock time that is written out
            return self.numbers(column.cast(pa.time64("ns")).cast(pa.int64())) / 3.6e12
        elif pa.types.is_decimal(kind):
            column = column.cast(pa.string())  # rounds to the nearest float; a direct cast may not
        elif not (
            pa.types.is_integer(kind)
            or pa.types.is_floating(kind)
            or kind in (pa.bool_(), pa.null())
        ):
            hint = ". For a list a subject, give --layout array" if pa.types.is_nested(kind) else ""
            raise InputError(f"{self.label} holds {kind}, not numbers{hint}")
        numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        sizes = np.abs(numbers)
        exported = (sizes > 0.999 * _SAS_ZERO) & (sizes < 1.001 * _SAS_ZERO)
        return np.where(exported, 0.0, numbers) if exported.any() else numbers

    def times(self, column: pa.Array) -> tuple[Array, str | None]:
        """The times and their kind: "date" for days since 1970 UTC, "number", or None if empty."""
        if is_text(column.type):
            column = _cleaned(column, self._words)
            first = column.drop_null()[:1].to_pylist()
            if first and not is_number(first[0]) and is_date(first[0]):
                column = DateParser(self.date_order, self._refuse).timestamps(column)
            elif visits := self._visits(column):
                return visits[0], "number"
        if column.null_count == len(column):
            return np.full(len(column), np.nan), None
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"))
        if not (pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type)):
            numbers = self.numbers(column)
            return (
                (self._packed(numbers), "date") if self.date_order == "ymd" else (numbers, "number")
            )
        ticks = column.cast(pa.int64())
        unit = column.type.unit
        if unit == "ns":  # Spark keeps microseconds, and both engines must see the same
            ticks = pc.divide(ticks, 1000)
            unit = "us"
        kind = "date" if pa.types.is_timestamp(column.type) else "number"
        return self.numbers(ticks) / _PER_DAY[unit], kind

    def optional_times(self, column: pa.Array) -> tuple[Array, str | None]:
        """`times` that a row may well lack, as an end is. A number among the codes is missing."""
        if is_text(column.type):
            column = _cleaned(column, self.missing)
        elif self.missing and (
            pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        ):
            column = pa.array(self.values(column).numbers, from_pandas=True)
        times, kind = self.times(column)
        is_coded = np.isin(times, self._numeric_codes) & (kind == "number")
        return np.where(is_coded, np.nan, times), kind

    def habits(self, column: pa.Array, kind: str | None) -> Counter[str]:
        """How many of these times are `instants`, a date with a `day`, only a `month`, or `days`
        in words."""
        instants = len(column) * are_instants(column)
        if not is_text(column.type):
            return Counter(instants=instants)
        column = _cleaned(column, self._words).drop_null()
        if kind == "date":
            months = int(_mask(pc.match_substring_regex(column, _WITHOUT_DAY)).sum())
            return Counter(day=len(column) - months, month=months, instants=instants)
        visits = self._visits(column)
        days = len(column) if visits and visits[1] == "days" else 0
        return Counter(days=days, instants=instants)

    def _visits(self, text: pa.Array) -> tuple[Array, str | None] | None:
        """The times of names such as Week 2 or 08:30, and what they count; None for numbers."""
        if not pc.any(pc.match_substring_regex(text, "[A-DF-Za-df-z:]")).as_py():
            return None
        encoded = text.dictionary_encode()
        cells = encoded.dictionary.to_pylist()
        if all(map(is_number, cells)):  # such as inf
            return None
        visits = []
        units = dict[str, str]()
        for cell in cells:
            plain = (float(cell), "numbers") if re.fullmatch(_PLAIN_NUMBER, cell) else None
            if (visit := plain or words.visit(cell)) is None:
                self._refuse(
                    cell,
                    "which is not a number, a date or a name such as Week 2: write its time in "
                    "the table, or give --missing to leave its rows out",
                )
            visits.append(visit[0])
            units |= {visit[1]: cell} if visit[0] and visit[1] else {}
        if len(units) > 1:
            one, other, *_ = units.values()
            self._refuse(one, f"and also {other!r}, which are not in one unit: write them alike")
        times = np.array([*visits, np.nan])[encoded.indices.fill_null(-1).to_numpy()]
        return times, next(iter(units), None)

    @property
    def _numeric_codes(self) -> list[float]:
        return [float(code) for code in self.missing if re.fullmatch(_PLAIN_NUMBER, code)]

    @property
    def _words(self) -> tuple[str, ...]:
        return tuple(code for code in self.missing if not re.fullmatch(_PLAIN_NUMBER, code))

    def _packed(self, numbers: Array) -> Array:
        days = packed_dates(numbers)
        if len(wrong := numbers[np.isnan(days) & ~np.isnan(numbers)]):
            self._refuse(f"{wrong[0]:.15g}", "which is not a date such as 20240131 or 202401")
        return days

    def _parse_numbers(self, text: pa.Array) -> pa.Array:
        if self.decimal == "point" or (self.decimal is None and self.point_is_decimal):
            try:
                return text.cast(pa.float64())
            except pa.ArrowInvalid:
                pass
        text = pc.replace_substring(text, "−", "-")
        text = pc.replace_substring_regex(text, "[\u00a0\u202f\u2009’]", " ")
        marks = [self.decimal] if self.decimal else list(_NUMBER)
        fits = {mark: pc.match_substring_regex(text, _NUMBER[mark]) for mark in marks}
        possible = [mark for mark in marks if pc.all(fits[mark], min_count=0).as_py()]
        if not possible:
            strays = text.filter(pc.invert(pc.or_(fits[marks[0]], fits[marks[-1]])))
            if len(strays):
                under = f" with --decimal {self.decimal}" if self.decimal else ""
                stray = strays[0].as_py()
                advice = (
                    "--limits bound or drop, or censor to model it"
                    if re.match(_LIMIT, stray)
                    else "--levels with all the words, from least to greatest, if it is one of a "
                    "scale, or --missing if it means none"
                )
                self._refuse(stray, f"which is not a number{under}: give {advice}")
            self._refuse(
                text.filter(pc.invert(fits["point"]))[0].as_py(),
                f"and also {text.filter(pc.invert(fits['comma']))[0].as_py()!r}: "
                "decimal commas and decimal points are mixed",
            )
        if len(possible) == 2:
            doubt = "," if self.point_is_decimal else "[.,]"
            doubtful = text.filter(pc.match_substring_regex(text, doubt))
            if len(doubtful):
                self._refuse(
                    doubtful[0].as_py(),
                    "whose mark may be a decimal one or may group thousands: "
                    "give --decimal point or --decimal comma",
                )
        text = pc.replace_substring_regex(text, "[, ']" if possible[0] == "point" else "[. ']", "")
        return pc.replace_substring(text, ",", ".")

    def _refuse(self, cell: str, reason: str) -> NoReturn:
        raise BadCell(f"{self.label} holds {cell[:60]!r}, {reason}", cell)


def are_instants(column: pa.Array) -> bool:
    """Do the times have a zone, in their type or in their text? Any others are local times."""
    if is_text(column.type):
        return bool(pc.any(pc.match_substring_regex(column, _WITH_ZONE)).as_py())
    return bool(getattr(column.type, "tz", None))


def _mask(flags: pa.Array) -> Array:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def _lower(codes: Sequence[str]) -> pa.Array:
    return pa.array([code.lower() for code in codes], pa.string())


def _cleaned(text: pa.Array, codes: tuple[str, ...] = ()) -> pa.Array:
    text = pc.utf8_trim_whitespace(text.cast(pa.string()))
    missing = pc.is_in(pc.utf8_lower(text), _lower([*MISSING, *codes]))
    return pc.if_else(missing, pa.scalar(None, pa.string()), text)
