"""Excel, Stata, SAS and SPSS files as delimited text, so that one reader finds headers, numbers and
dates in them all, on both engines."""

from __future__ import annotations

import csv
import io
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, timedelta
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..settings import Settings
from .layout import plain

LARGEST = 100_000_000  # bytes; such a file is read whole, by one task
MOST_UNPACKED = 1_000_000_000  # bytes of a workbook
START = 64  # bytes that tell a file's kind
_SAS_RECORD = 80
# A label that says that its code is no measurement.
_NO_VALUE = re.compile(
    r"(?i)\b(missing|refus\w+|declined|unknown|n/?a|do(n['’]?t| not) know|inapplicable|skipped"
    r"|no (answer|response|data)|not (applicable|available|asked|answered|measured|done|known))\b"
)

Rows = Iterable[Sequence[Any]]


class Kind(NamedTuple):
    name: str
    magic: bytes
    read: Callable[[bytes, Settings], Rows]


class _Refused(Exception):
    """With words that follow the file's name."""


def kind_of(start: bytes) -> Kind | None:
    return next((kind for kind in _KINDS if re.match(kind.magic, start)), None)


def check_size(kind: Kind, size: int, name: str) -> None:
    if size > LARGEST:
        raise InputError(
            f"{name} is {kind.name} of {size / 1e6:,.0f} MB, and the limit is "
            f"{LARGEST // 10**6} MB: save it as Parquet or CSV, or split it"
        )


def as_text(kind: Kind, content: bytes, name: str, settings: Settings) -> str:
    check_size(kind, len(content), name)
    text = io.StringIO()
    try:
        writer = csv.writer(text, delimiter=settings.delimiter or "\t", lineterminator="\n")
        writer.writerows(map(_cell, row) for row in kind.read(content, settings))
    except _Refused as why:
        raise InputError(f"{name} {why}") from None
    except Exception as error:  # each library has errors of its own, and lets others through
        raise InputError(
            f"{name} begins like {kind.name}, but is damaged or protected: {str(error)[:200]}"
        ) from None
    return text.getvalue()


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, timedelta):
        value = value.total_seconds() / 86_400
    if isinstance(value, float | bool):
        return str(int(value)) if abs(value) < 2**53 and value == int(value) else repr(float(value))
    return value.isoformat() if isinstance(value, date) else str(value).replace("\n", " ")


def _library(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise _Refused(
            f"needs a reader that is not installed: pip install {package}, on the executors too"
        ) from None


def _workbook(content: bytes, settings: Settings) -> Rows:
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.infolist()
        if not any(re.match(r"xl/|content\.xml", part.filename) for part in parts):
            raise _Refused("is a zip archive, and no workbook: unpack it")
        if (size := sum(part.file_size for part in parts)) > MOST_UNPACKED:
            raise _Refused(
                f"unpacks to {size / 1e6:,.0f} MB, and the limit is {MOST_UNPACKED / 1e6:,.0f} MB: "
                "save it as CSV"
            )
    calamine = _library("python_calamine", "python-calamine")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    worksheet = calamine.SheetTypeEnum.WorkSheet
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == worksheet]
    if settings.sheet is None:
        found = [name for name in names if book.get_sheet_by_name(name).height > 1]
        if len(found) != 1:
            listed = f"data in the sheets {', '.join(map(repr, found))}: give --sheet"
            raise _Refused(f"has {listed if found else 'no sheet with data'}")
    elif not (found := [name for name in names if plain(name) == plain(settings.sheet)]):
        raise _Refused(f"has no sheet {settings.sheet!r}; it has {', '.join(map(repr, names))}")
    return book.get_sheet_by_name(found[0]).to_python()


def _stata(content: bytes, settings: Settings) -> Rows:
    import pandas as pd

    if content.startswith(b"<") and b"</stata_dta>" not in content[-START:]:
        raise ValueError("its end is missing")
    with pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels a column has.
        names = getattr(reader, "_lbllist", None) or getattr(reader, "lbllist", frame.columns)
    labels = {column: sets.get(name, {}) for column, name in zip(frame, names, strict=False)}
    return _labelled(frame, labels, settings)


def _by_readstat(function: str) -> Callable[[bytes, Settings], Rows]:
    def read(content: bytes, settings: Settings) -> Rows:
        reader = getattr(_library("pyreadstat", "pyreadstat"), function)
        if function == "read_xport" and len(content) % _SAS_RECORD:
            raise ValueError("its last record is cut short")
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "input")).write_bytes(content)
            frame, about = reader(str(path))
        return _labelled(frame, about.variable_value_labels, settings)

    return read


def _labelled(frame: Any, labels: Mapping[str, Mapping[Any, str]], settings: Settings) -> Rows:
    """Groups get their labels. Elsewhere a code stays, unless its label says that it is none."""
    groups, columns = set(map(plain, settings.by or ())), []
    for name, column in frame.items():
        # By its shortest digits, or 37.1 in four bytes would become 37.099998.
        cells = column.astype(str).astype(float) if column.dtype == "float32" else column
        own = labels.get(name, {})
        if plain(name) not in groups:
            own = {code: "" for code, label in own.items() if _NO_VALUE.search(label)}
        columns.append([own.get(cell, cell) for cell in cells.tolist()] if own else cells.tolist())
    return [list(frame.columns), *zip(*columns, strict=True)]


_KINDS = (
    Kind("a workbook", rb"PK\x03\x04|\xd0\xcf\x11\xe0", _workbook),
    Kind("a Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", _stata),
    Kind("a SAS file", rb"\x00{12}\xc2\xea\x81\x60", _by_readstat("read_sas7bdat")),
    Kind("a SAS transport file", rb"HEADER RECORD\*{7}", _by_readstat("read_xport")),
    Kind("an SPSS file", rb"\$FL[23]", _by_readstat("read_sav")),
)
