"""A file as people save it, into a table of text. Both engines parse with this, and only this."""

from __future__ import annotations

import csv
import gzip
import io
import json
import re
import zlib
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from ..errors import InputError
from ..settings import Settings
from . import foreign, headers
from .columns.layout import plain

_NOT_UTF_8 = "the input is not UTF-8 and was read as cp1252; give --encoding if ids look wrong"
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|average|mean):?")
LONGEST_LINE = 8_000_000  # characters


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: tuple[str, ...]
    preamble: tuple[str, ...]  # the lines before the data, the header last


class Parsed(NamedTuple):
    table: pa.Table
    dialect: Dialect
    warnings: tuple[str, ...]


def read(content: bytes, name: str, settings: Settings) -> Parsed:
    """Parse one whole file."""
    content = _unpacked(content, name)
    if kind := foreign.kind_of(content):
        names, table, warnings = foreign.as_table(kind, content, name, settings)
        dialect = Dialect("\t", names, ())
    else:
        text, warnings = decode(content, name, settings)
        dialect = sniff(text, name, settings)
        start = sum(map(len, islice(_lines(text), len(dialect.preamble))))
        table = parse(text[start:], dialect, name)
    if total := _total_label(table):
        # Blanked and not removed, so that it is counted among the dropped rows.
        table = table.take(pa.array([*range(len(table) - 1), None], pa.int64()))
        warnings += (
            f"the last row begins with {total!r}, and was dropped as a spreadsheet's total",
        )
    return Parsed(table, dialect, warnings)


def _total_label(table: pa.Table) -> str | None:
    label = table[0][-1].as_py() if len(table) else None
    if label and _TOTAL.fullmatch(label) and pc.sum(pc.equal(table[0], label)).as_py() == 1:
        return label
    return None


def dialect_of(start: bytes, name: str, settings: Settings) -> Dialect:
    """From the start of a text file, or from the whole of any other."""
    start = _unpacked(start, name)
    if foreign.kind_of(start):
        return read(start, name, settings).dialect
    return sniff(decode(start, name, settings)[0], name, settings)


def _unpacked(content: bytes, name: str) -> bytes:
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file: {error}") from None


def decode(content: bytes, name: str, settings: Settings) -> tuple[str, tuple[str, ...]]:
    """The text, and a warning if its encoding had to be assumed."""
    if content.startswith(b"PAR1"):
        raise InputError(f"{name} is Parquet, not CSV: keep files of one kind in a folder")
    encoding: str = json.detect_encoding(content)  # by a byte-order mark, or by zero bytes
    warnings: tuple[str, ...] = ()
    if encoding == "utf-8":
        encoding = settings.encoding or encoding
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if settings.encoding or encoding != "utf-8":
            raise InputError(f"{name} is not text in {encoding}: give --encoding") from None
        text = _as_windows_text(content, name, error.start)
        warnings = (_NOT_UTF_8,)
    if "\0" in text:
        raise InputError(f"{name} is not text in {encoding}: give --encoding")
    _check_lines(text, name)
    return text.rstrip("\x1a"), warnings


def _as_windows_text(content: bytes, name: str, first_fault: int) -> str:
    """Excel's CSV is in the Windows code page, which has no mark. Libraries that guess an encoding
    take some valid UTF-8 for it too, and would garble ids. Text in a code page hardly ever has a
    valid multi-byte sequence, so a file with many is damaged UTF-8."""
    accented = re.sub(r"[\x00-\x7f]+", "", content.decode("utf-8", "replace"))
    if 2 * accented.count("\ufffd") <= len(accented):
        line = content.count(b"\n", 0, first_fault) + 1
        raise InputError(
            f"{name} is UTF-8 but for a stray byte in line {line}: mend it, or give --encoding"
        )
    try:
        return content.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError(f"{name} is not text in UTF-8 or cp1252: give --encoding") from None


def _check_lines(text: str, name: str) -> None:
    start = 0
    while len(text) - start > LONGEST_LINE:
        end = max(text.rfind(mark, start, start + LONGEST_LINE + 1) for mark in "\n\r")
        if end < 0:
            line = text.count("\n", 0, start) + 1
            raise InputError(
                f"{name}: line {line} is longer than the limit of {LONGEST_LINE:,} characters"
            )
        start = end + 1


def sniff(text: str, name: str, settings: Settings) -> Dialect:
    """Find the delimiter and the header. Of equals, the earlier delimiter and line are taken."""
    lines = list(islice(_lines(text), headers.HEAD_ROWS))
    candidates = []
    for delimiter in settings.delimiter or "\t;,| ":
        records = _records(lines, delimiter)
        for index, merit in enumerate(headers.merits([cells for cells, _ in records], settings)):
            candidates.append((merit, delimiter, records[index:]))
    if not candidates:
        raise InputError(f"{name} is empty")
    _, delimiter, ((fields, end), *body) = max(candidates, key=itemgetter(0))

    if body and all(len(row) == len(fields) + 1 for row, _ in body):
        # Data lines end in a delimiter, or begin with R's row names.
        fields = [*fields, ""] if not any(row[-1] for row, _ in body) else ["", *fields]
    preamble = tuple(line.rstrip("\r\n") for line in lines[:end])
    return Dialect(delimiter, tuple(fields), preamble)


def _lines(text: str) -> io.StringIO:
    return io.StringIO(text[: 1 << 24], newline="")


def _records(lines: list[str], delimiter: str) -> list[tuple[list[str], int]]:
    """The records that are not blank or comments, each with the line on which it ends."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        records = [([field.strip() for field in row], reader.line_num) for row in reader]
    except csv.Error:
        return []
    return [(row, end) for row, end in records if headers.has_content(row)]


def parse(text: str, dialect: Dialect, name: str) -> pa.Table:
    """Data lines as text columns c0, c1, ..., trimmed, and null where empty or a bare NA."""
    columns = [f"c{index}" for index in range(len(dialect.names))]
    schema = pa.schema([(column, pa.string()) for column in columns])
    if not text.strip():
        return schema.empty_table()
    if dialect.delimiter != " " and f'{dialect.delimiter} "' in text:  # a space hides a quote
        opening = re.escape(dialect.delimiter) + r' +("[^"]*")|("[^"]*")'
        text = re.sub(opening, lambda match: match[2] or dialect.delimiter + match[1], text)
    malformed = []

    def on_malformed(row: arrow_csv.InvalidRow) -> str:
        if not row.text.strip(f" \t{dialect.delimiter}") or row.text.startswith("# "):
            return "skip"
        malformed.append(row)
        return "error"

    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode() + b"\n"),
            arrow_csv.ReadOptions(column_names=columns, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                invalid_row_handler=on_malformed,
            ),
            arrow_csv.ConvertOptions(
                column_types=schema,
                null_values=["", "NA"],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
    except pa.ArrowInvalid as error:
        if not malformed:
            raise InputError(f"{name} is not valid CSV: {error}") from None
        raise InputError(
            f"{name}: the line {malformed[0].text[:80]!r} has {malformed[0].actual_columns} "
            f"fields, but the header has {len(columns)} (delimiter {dialect.delimiter!r})"
        ) from None
    if '"' in text and text.count('"') % 2 and _swallowed_lines(table):
        raise InputError(f"{name} has a quotation mark that is never closed")
    trimmed = [pc.utf8_trim_whitespace(column) for column in table.columns]
    nothing = pa.scalar(None, pa.string())
    return pa.table([pc.if_else(pc.equal(c, ""), nothing, c) for c in trimmed], schema=schema)


def _swallowed_lines(table: pa.Table) -> bool:
    return any(pc.any(pc.match_substring(column, "\n")).as_py() for column in table.columns)


def conform(parsed: Parsed, names: tuple[str, ...], name: str) -> pa.Table:
    """A file's columns in the order of the first file's."""
    headings, wanted = [list(map(plain, header)) for header in (parsed.dialect.names, names)]
    if headings == wanted:
        return parsed.table
    if sorted(headings) != sorted(wanted) or len(set(headings)) < len(headings):
        raise InputError(
            f"{name} has the columns {parsed.dialect.names}, but another file has {names}"
        )
    return parsed.table.select([headings.index(n) for n in wanted]).rename_columns(
        parsed.table.column_names
    )
