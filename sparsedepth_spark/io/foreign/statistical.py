"""Stata, SAS and SPSS files."""

import io
import re
import tempfile
import warnings
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from ...settings import Settings
from ..columns.layout import plain
from . import dates, value_labels
from .sheets import Refused, Sheet, choose, library, named_columns

_RECORD = 80  # bytes, in a SAS transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_FIRST_UNICODE_STATA = 118


def stata(content: bytes, settings: Settings) -> Sheet:
    import pandas as pd

    if content.startswith(b"<") and b"</stata_dta>" not in content[-64:]:
        raise ValueError("its end is missing")
    plainly = {"convert_categoricals": False, "convert_dates": False}
    with (
        warnings.catch_warnings(),
        pd.read_stata(io.BytesIO(content), iterator=True, **plainly) as r,
    ):
        warnings.simplefilter("ignore", UnicodeWarning)
        frame = r.read()
        sets = r.value_labels()
        # pandas has no public way to tell a column's set of labels, or its format.
        names, formats, version = (
            getattr(r, f"_{name}", None) or getattr(r, name)
            for name in ("lbllist", "fmtlist", "format_version")
        )
    labels = {column: sets.get(name, {}) for column, name in zip(frame, names, strict=True)}
    if settings.encoding and version < _FIRST_UNICODE_STATA:  # which pandas reads as Latin-1

        def recoded(cell: Any) -> Any:
            is_text = isinstance(cell, str)
            return cell.encode("latin-1").decode(settings.encoding, "replace") if is_text else cell

        frame = frame.apply(
            lambda column: column.map(recoded) if column.dtype.kind == "O" else column
        )
        labels = {
            name: {c: recoded(w) for c, w in of_codes.items()} for name, of_codes in labels.items()
        }
    return _sheet(frame, labels, "stata", dict(zip(frame, formats, strict=True)), settings)


def sas(content: bytes, settings: Settings) -> Sheet:
    return _by_readstat("read_sas7bdat", "sas", content, settings)[1]


def spss(content: bytes, settings: Settings) -> Sheet:
    return _by_readstat("read_sav", "spss", content, settings)[1]


def sas_transport(content: bytes, settings: Settings) -> Sheet:
    """Reads a SAS transport file. It may hold several data sets, which ReadStat would run
    together."""
    if len(content) % _RECORD:
        raise ValueError("its last record is cut short")
    starts = [
        member.start() for member in _MEMBER.finditer(content) if member.start() % _RECORD == 0
    ]
    if not starts:
        raise ValueError("it has no data set")
    members = (content[: starts[0]] + content[a:b] for a, b in pairwise([*starts, len(content)]))
    each = [_by_readstat("read_xport", "sas", member, settings) for member in members]
    if len(each) == 1:
        return each[0][1]
    if len(dict(each)) < len(each):
        raise Refused("has several data sets of one name: save each in a file of its own")
    return choose(dict(each), "data set", settings)


def _by_readstat(
    function: str, program: str, content: bytes, settings: Settings
) -> tuple[str, Sheet]:
    """The data set's name, and its rows. Many files do not say what their encoding is."""
    readstat = library("pyreadstat", "pyreadstat")
    encodings = [settings.encoding] if settings.encoding else [None, "cp1252", "latin1"]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "input")).write_bytes(content)
        for encoding in encodings:
            try:
                frame, about = getattr(readstat, function)(
                    str(path), encoding=encoding, disable_datetime_conversion=True
                )
                break
            except (UnicodeDecodeError, readstat.ReadstatError) as error:
                if not re.search(r"encoding|character set|codec|byte sequence", str(error)):
                    raise
        else:
            raise Refused(f"has text that is not {settings.encoding or 'UTF-8'}: give --encoding")
    formats = about.original_variable_types
    sheet = _sheet(frame, about.variable_value_labels, program, formats, settings)
    used = (frame[name] for name in frame if _is_used(name, settings))
    if encoding != settings.encoding and not all(
        str(c).isascii() for column in used for c in column
    ):
        note = (
            f"the input is not UTF-8 and was read as {encoding}; give --encoding if ids look wrong"
        )
        sheet = sheet._replace(warnings=(*sheet.warnings, note))
    return about.table_name or "", sheet


def _is_used(name: str, settings: Settings) -> bool:
    return settings.layout == "wide" or plain(name) in named_columns(settings)


def _sheet(
    frame: Any,
    labels: Mapping[str, Mapping[Any, str]],
    program: str,
    formats: Mapping[str, str | None],
    settings: Settings,
) -> Sheet:
    columns = []
    notes = list[str]()
    for name, column in frame.items():
        if column.dtype == "float32":
            # By its shortest digits, or 37.1 would become 37.099998. A whole number is exact.
            column = column.astype(float).where(column % 1 == 0, column.astype(str).astype(float))
        cells = column.tolist()
        if labels.get(name) and _is_used(name, settings):
            cells, label_warnings = value_labels.applied(name, cells, labels[name], settings)
            notes += label_warnings
        columns.append(dates.converted(cells, program, formats.get(name)))
    return Sheet([list(frame.columns), *zip(*columns, strict=True)], tuple(notes))
