"""Dates that are written out. Arrow and dateutil parse them, once the order of the day and the
month is settled for the whole column: both would guess it in silence, cell by cell."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import NoReturn

import numpy as np
import pyarrow as pa

from ...stats import Array

_YEAR_LAST = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d),?(.*)")
_YEAR_FIRST = re.compile(r"\d{4}([./-]|---)\d{1,2}")
_MONTH_NAME = re.compile(r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_INTERVAL = re.compile(
    r"\d{4}-\d\d.*(/|\d--\d)|.*\d{4}[./-]\d.*\d{4}[./-]\d|.*[./]\d{4}.*[./]\d{4}"
)


def is_date(text: str) -> bool:
    text = text.strip()
    named = _MONTH_NAME.search(text) and re.search(r"\d\d", text)
    return bool(_YEAR_LAST.match(text) or _YEAR_FIRST.match(text) or named)


@dataclass(frozen=True)
class DateParser:
    order: str | None  # of `--date-order`
    refuse: Callable[[str, str], NoReturn]  # a cell, with the reason

    def timestamps(self, text: pa.Array) -> pa.Array:
        for zone in (None, "UTC"):
            try:
                return text.cast(pa.timestamp("us", zone))
            except pa.ArrowInvalid:
                pass
        encoded = text.dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        day_first = self._day_first([m for m in map(_YEAR_LAST.match, distinct) if m])
        moments = [self._moment(cell, day_first) for cell in distinct]
        return pa.array(moments, pa.timestamp("us", "UTC")).take(encoded.indices)

    def _day_first(self, matches: list[re.Match[str]]) -> bool:
        if self.order in ("dmy", "mdy"):
            return self.order == "dmy"
        if any(int(match[1]) > 12 for match in matches):
            return True
        doubtful = [match[0] for match in matches if int(match[1]) != int(match[2])]
        if doubtful and not any(int(match[2]) > 12 for match in matches):
            self.refuse(
                doubtful[0],
                "where the day or the month may come first: "
                "give --date-order dmy or --date-order mdy",
            )
        return False

    def _moment(self, cell: str, day_first: bool) -> datetime:
        from dateutil import parser

        if _INTERVAL.match(cell):
            self.refuse(cell, "which is a stretch of time: write its start, or its middle")
        text = cell
        if match := _YEAR_LAST.match(cell):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            year = datetime.strptime(match[3], "%Y" if len(match[3]) == 4 else "%y").year
            text = f"{year:04}-{month:0>2}-{day:0>2} {match[4]}"
        try:
            if not is_date(cell) or (match and int(month) > 12):
                raise ValueError(cell)
            moment = parser.parse(text, default=datetime(1, 1, 1), tzinfos=_fixed_offset)
            if moment.year == 1 or "---" in cell:  # which stands for an unknown month
                raise ValueError(cell)
        except (ValueError, OverflowError):
            order = f" with the {'day' if day_first else 'month'} first" if match else ""
            self.refuse(cell, f"which is not a date{order}")
        return moment.replace(tzinfo=moment.tzinfo or timezone.utc)


def _fixed_offset(name: str | None, offset: int | None) -> int:
    """Zone names such as CST mean different things on different machines, so none is accepted."""
    if name is not None and offset is None:
        raise ValueError(name)
    return offset or 0


def packed_dates(numbers: Array) -> Array:
    """Numbers such as 20240131 or 202401 as days since 1970; NaN for any other."""
    full = np.where(numbers < 1e6, numbers * 100 + 1, numbers)
    plausible = (full >= 1800_01_01) & (full <= 2200_12_31) & (numbers == np.floor(numbers))
    year, rest = np.divmod(np.where(plausible, full, 0).astype(np.int64), 10_000)
    month, day = np.divmod(rest, 100)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    valid = plausible & (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(valid, dates.astype(np.int64), np.nan)
