"""Excel, Stata, SAS and SPSS files as tables of text, whose cells are then read as a CSV file's
are."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import date, timedelta
from typing import Any, NamedTuple

import pyarrow as pa

from ...errors import InputError
from ...settings import Settings
from .. import headers
from . import statistical, workbooks
from .sheets import Refused, Sheet

LARGEST = 100_000_000  # bytes; such a file is read whole, by one task
START = 64  # bytes that tell a file's kind


class Kind(NamedTuple):
    name: str
    magic: bytes
    read: Callable[[bytes, Settings], Sheet]


_KINDS = (
    Kind("a workbook", rb"PK\x03\x04|\xd0\xcf\x11\xe0", workbooks.read),
    Kind("a Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", statistical.stata),
    Kind("a SAS file", rb"\x00{12}\xc2\xea\x81\x60", statistical.sas),
    Kind("a SAS transport file", rb"HEADER RECORD\*{7}", statistical.sas_transport),
    Kind("an SPSS file", rb"\$FL[23]", statistical.spss),
)


def kind_of(start: bytes) -> Kind | None:
    return next((kind for kind in _KINDS if re.match(kind.magic, start)), None)


def check_size(kind: Kind, size: int, name: str) -> None:
    if size > LARGEST:
        raise InputError(
            f"{name} is {kind.name} of {size / 1e6:,.0f} MB, and the limit is "
            f"{LARGEST // 10**6} MB: save it as Parquet or CSV, or split it"
        )


def as_table(
    kind: Kind, content: bytes, name: str, settings: Settings
) -> tuple[tuple[str, ...], pa.Table, tuple[str, ...]]:
    """The header; the rows below it as text columns c0, c1, ..., null where empty or NA; and any
    warnings."""
    check_size(kind, len(content), name)
    try:
        sheet = kind.read(content, settings)
    except Refused as why:
        raise InputError(f"{name} {why}") from None
    except Exception as error:  # each library has errors of its own, and lets others through
        raise InputError(
            f"{name} begins like {kind.name}, but is damaged or protected: {str(error)[:200]}"
        ) from None
    top = {
        place: tuple(map(_cell, row)) for place, row in enumerate(sheet.rows[: headers.HEAD_ROWS])
    }
    top = {place: cells for place, cells in top.items() if headers.has_content(cells)}
    if not top:
        raise InputError(f"{name} is empty")
    merits = dict(zip(top, headers.merits(list(top.values()), settings), strict=True))
    header = max(merits, key=merits.__getitem__)
    body = sheet.rows[header + 1 :]
    columns = {}
    for column in range(len(top[header])):
        cells = (_cell(row[column]) for row in body)
        columns[f"c{column}"] = pa.array(
            [None if c in ("", "NA") else c for c in cells], pa.string()
        )
    return top[header], pa.table(columns), sheet.warnings


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, timedelta):
        value = value.total_seconds() / 86_400
    if isinstance(value, float | bool):
        return str(int(value)) if abs(value) < 2**53 and value == int(value) else repr(float(value))
    return value.isoformat() if isinstance(value, date) else str(value).replace("\n", " ").strip()
