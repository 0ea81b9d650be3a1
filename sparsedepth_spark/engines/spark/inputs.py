"""What every reader returns, and how it tells bad input from other failures."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from pyspark.sql import DataFrame

from ...errors import InputError
from ...settings import Settings
from .failures import FAILURES

# What Spark says when the fault is the input's. Any other failure is not passed off as that.
_BAD_INPUT = re.compile(
    r"PATH_NOT_FOUND|TABLE_OR_VIEW_NOT_FOUND|PARSE_SYNTAX_ERROR|DATA_SOURCE_NOT_FOUND|"
    r"UNABLE_TO_INFER_SCHEMA|CANNOT_READ_FILE_FOOTER|is not a Parquet file|CAST_INVALID_INPUT|"
    r"Failed to find data source|COLUMN_ALREADY_EXISTS|INVALID_IDENTIFIER|CONFLICTING_"
)


class Input(NamedTuple):
    frame: DataFrame
    names: Sequence[str]  # of the frame's columns, as the user knows them
    delimiter: str | None = None  # of a CSV file
    rows: int | None = None  # where already counted
    warnings: tuple[str, ...] = ()
    is_parquet: bool = False  # the frame is a plain read of Parquet files
    named: DataFrame | None = None  # the frame with one more column: the file of each row
    zones: Sequence[str | None] = ()  # of its columns, where Python has read the file's own


def literal(path: str) -> str:
    """Spark reads a path as a glob pattern; this one matches only itself."""
    return re.sub(r"([\\\[\]{}*?])", r"\\\1", path)


@contextmanager
def unreadable(settings: Settings) -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        name = settings.input or settings.input_table or "the DataFrame"
        if "PATH_NOT_FOUND" in str(error):
            raise InputError(f"the input {name} does not exist") from None
        for line in str(error).splitlines():
            if match := _BAD_INPUT.search(line):
                reason = line[max(line.rfind("[", 0, match.start()), 0) :][:400].strip()
                raise InputError(f"cannot read {name}: {reason}") from None
        raise
