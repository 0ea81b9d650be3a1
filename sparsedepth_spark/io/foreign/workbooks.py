"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from typing import Any

from ...settings import Settings
from ..columns.layout import plain
from .sheets import Refused, Sheet, choose, library

MOST_UNPACKED = 1_000_000_000  # bytes


def read(content: bytes, settings: Settings) -> Sheet:
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.infolist()
        if not any(re.match(r"xl/|content\.xml", part.filename) for part in parts):
            raise Refused("is a zip archive, and no workbook: unpack it")
        if (size := sum(part.file_size for part in parts)) > MOST_UNPACKED:
            raise Refused(
                f"unpacks to {size / 1e6:,.0f} MB, and the limit is {MOST_UNPACKED / 1e6:,.0f} MB: "
                "save it as CSV"
            )
    calamine = library("python_calamine", "python-calamine")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = {}
    for about in book.sheets_metadata:
        if about.typ == calamine.SheetTypeEnum.WorkSheet:
            wanted = settings.sheet is None or plain(settings.sheet) == plain(about.name)
            sheets[about.name] = Sheet(
                _unmerged(book.get_sheet_by_name(about.name)) if wanted else []
            )
    return choose(sheets, "sheet", settings)


def _unmerged(sheet: Any) -> list[list[Any]]:
    """A merged cell stands in each of its rows. A row that holds nothing of its own stays empty."""
    rows = sheet.to_python()
    used = [any(cell != "" for cell in row) for row in rows]
    top, left = sheet.start or (0, 0)
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        if top <= first < top + len(rows) and left <= column < left + len(rows[0]):
            for row in range(first - top + 1, min(last - top + 1, len(rows))):
                if used[row]:
                    rows[row][column - left] = rows[first - top][column - left]
    return rows
