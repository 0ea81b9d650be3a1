"""CSV as people save it, into a table of text. Both engines parse with this, and only this."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from ..errors import InputError
from ..settings import Settings
from . import foreign
from .columns.layout import plain

HEAD_LINES = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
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


def decode(content: bytes, name: str, settings: Settings) -> tuple[str, tuple[str, ...]]:
    """The text, and a warning if its encoding had to be assumed."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file: {error}") from None
    if kind := foreign.kind_of(content):
        return foreign.as_text(kind, content, name, settings)
    if content.startswith(b"PAR1"):
        raise InputError(f"{name} is Parquet, not CSV: keep files of one kind in a folder")
    known = marked_encoding(content) or settings.encoding
    for encoding in [known] if known else ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError as error:
            if not known and encoding == "utf-8" and _mostly_utf_8(content):
                line = content.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{name} is UTF-8 but for a stray byte in line {line}: "
                    "mend it, or give --encoding"
                ) from None
            continue
        if "\0" not in text:
            _check_lines(text, name)
            note = (
                "the input is not UTF-8 and was read as cp1252; give --encoding if ids look wrong"
            )
            return text, (note,) if not known and encoding == "cp1252" else ()
    raise InputError(f"{name} is not text in {known or 'UTF-8 or cp1252'}: give --encoding")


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


def _mostly_utf_8(content: bytes) -> bool:
    """Text in a code page hardly ever has a valid multi-byte sequence."""
    accented = re.sub(r"[\x00-\x7f]+", "", content.decode("utf-8", "replace"))
    return 2 * accented.count("\ufffd") <= len(accented)


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > min(len(content), 400) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def sniff(text: str, name: str, settings: Settings) -> Dialect:
    """Find the delimiter and the header: the line that has most of the wanted column names, and
    then the one that is shaped like the data."""
    lines = list(islice(_lines(text), HEAD_LINES))
    wanted = {plain(settings.id_col)}
    if settings.layout != "wide":
        wanted |= {plain(settings.time_col), plain(settings.value_col)}
    candidates = []
    for preference, delimiter in enumerate(settings.delimiter or "\t;,| "):
        records = _records(lines, delimiter)
        widths = Counter(len(fields) for fields, _ in records)
        usual = widths.most_common(1)[0][0] if widths else 0
        for index, (fields, end) in enumerate(records):
            named = len(wanted & set(map(plain, fields)))
            shaped = usual > 1 and 2 * sum(map(bool, fields)) > usual and len(fields) <= usual + 1
            score = (shaped, named, -preference, -index)
            candidates.append((score, delimiter, fields, end, records[index + 1 :]))
    if not candidates:
        raise InputError(f"{name} is empty")
    complete = [c for c in candidates if c[0][1] == len(wanted) > 1]
    _, delimiter, fields, end, body = max(complete or candidates, key=lambda found: found[0])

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
    return [(row, end) for row, end in records if any(row) and not row[0].startswith("# ")]


def parse(text: str, dialect: Dialect, name: str) -> pa.Table:
    """Data lines as text columns c0, c1, ..., trimmed, and null where empty or a bare NA."""
    columns = [f"c{index}" for index in range(len(dialect.names))]
    schema = pa.schema([(column, pa.string()) for column in columns])
    if not text.strip():
        return schema.empty_table()
    if dialect.delimiter != " " and f'{dialect.delimiter} "' in text:  # a space hides a quote
        opening = re.escape(dialect.delimiter) + r' +("[^"]*")|("[^"]*")'
        text = re.sub(opening, lambda found: found[2] or dialect.delimiter + found[1], text)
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
    own, wanted = [list(map(plain, header)) for header in (parsed.dialect.names, names)]
    if own == wanted:
        return parsed.table
    if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        raise InputError(
            f"{name} has the columns {parsed.dialect.names}, but another file has {names}"
        )
    return parsed.table.select([own.index(n) for n in wanted]).rename_columns(
        parsed.table.column_names
    )
