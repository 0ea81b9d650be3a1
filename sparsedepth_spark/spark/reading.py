"""Opening files and tables as DataFrames."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from ..errors import InputError
from ..settings import Settings
from .files import first_line

if TYPE_CHECKING:
    from .engine import SparkEngine

_TEXT = re.compile(r"(?i)\.(csv|tsv|txt|tab)(\.gz)?$")
_PARQUET = re.compile(r"(?i)\.(parquet|parq|pq)$")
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


def literal(path: str) -> str:
    """Spark reads a path as a glob pattern; this one matches only itself."""
    return re.sub(r"([\\\[\]{}*?])", r"\\\1", path)


@contextmanager
def unreadable(settings: Settings) -> Iterator[None]:
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        name = settings.input or settings.input_table or "the DataFrame"
        if "PATH_NOT_FOUND" in str(error):
            raise InputError(f"the input {name} does not exist") from None
        for line in str(error).splitlines():
            if found := _BAD_INPUT.search(line):
                reason = line[max(line.rfind("[", 0, found.start()), 0) :][:400].strip()
                raise InputError(f"cannot read {name}: {reason}") from None
        raise


def read(engine: SparkEngine, settings: Settings) -> Input:
    with unreadable(settings):
        if settings.input is None:
            frame = engine.spark.table(str(settings.input_table))
            return Input(frame, frame.columns)
        return _read_path(engine, settings.input, settings)


def _read_path(engine: SparkEngine, path: str, settings: Settings) -> Input:
    from . import python_files

    form = settings.input_format
    try:
        root = engine.files(path)
        path = str(root)
        if form is None and root.is_folder() and (root / "_delta_log").exists():
            form = "delta"  # its Parquet files hold rows of every version
    except InputError:
        if "://" not in path:  # a Connect server may reach a URI that its client cannot
            raise
    if form in (None, "csv", "parquet"):
        files = engine.spark.read.format("binaryFile").load(literal(path))
        listed = sorted(map(unquote, files.inputFiles()))
        if not listed:
            raise InputError(f"the input {settings.input} is empty, or holds no data files")
        if form is None:
            form = (
                "csv"
                if _TEXT.search(listed[0])
                else "parquet"
                if _PARQUET.search(listed[0])
                else None
            )
        if form is None:
            form = "parquet" if python_files.head(engine, listed[0]).startswith(b"PAR1") else "csv"
        if form == "csv":
            return python_files.read_csv(engine, path, files, settings)
    try:
        frame = engine.spark.read.format(form).load(path if form == "delta" else literal(path))
        return Input(frame, frame.columns, is_parquet=form == "parquet")
    except (PySparkException, Py4JJavaError) as error:
        if form == "parquet" and "NANOS" in str(error):
            return python_files.read_parquet(engine, files, settings)
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            raise InputError(f"this Spark has no {form!r} source: {first_line(error)}") from None
        raise
