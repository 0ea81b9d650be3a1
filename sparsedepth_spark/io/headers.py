"""Which of a file's first rows is its header, where a title or notes may stand above it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..settings import Settings
from .columns.layout import plain

HEAD_ROWS = 200  # among which it is looked for


class Merit(NamedTuple):
    """Of a row as the header. The greater is the better."""

    names_all: bool  # the wanted columns, of which there are several
    is_shaped: bool  # like the data
    named: int  # how many of the wanted columns it names


def merits(rows: Sequence[Sequence[str]], settings: Settings) -> list[Merit]:
    wanted = {plain(settings.id_col)}
    if settings.layout != "wide":
        wanted |= {plain(settings.time_col), plain(settings.value_col)}
    widths = Counter(map(len, rows))
    usual = widths.most_common(1)[0][0] if widths else 0

    def merit(cells: Sequence[str]) -> Merit:
        named = len(wanted & set(map(plain, cells)))
        is_shaped = usual > 1 and 2 * sum(map(bool, cells)) > usual and len(cells) <= usual + 1
        return Merit(named == len(wanted) > 1, is_shaped, named)

    return list(map(merit, rows))


def has_content(cells: Sequence[str]) -> bool:
    """Is the row neither blank nor a comment?"""
    return any(cells) and not cells[0].startswith("# ")
