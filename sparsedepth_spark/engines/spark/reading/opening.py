"""Opening files and tables as DataFrames."""

from __future__ import annotations

import re
from functools import partial
from urllib.parse import unquote

from ....errors import InputError
from ....io import table_formats
from ....settings import Settings
from ..cluster import Cluster
from ..failures import FAILURES, first_line
from ..files import for_hadoop
from ..inputs import Input, literal, unreadable
from . import python_files

_TEXT = re.compile(r"(?i)\.((csv|tsv|txt|tab)(\.gz)?|xlsx?|dta|sav|xpt|sas7bdat)$")  # read as text
_PARQUET = re.compile(r"(?i)\.(parquet|parq|pq)$")
_FILES = ("parquet", "orc", "avro")


def read(cluster: Cluster, settings: Settings) -> Input:
    with unreadable(settings):
        if settings.input is None:
            frame = cluster.spark.table(str(settings.input_table))
            return Input(frame, frame.columns)
        return _read_path(cluster, settings.input, settings)


def _read_path(cluster: Cluster, path: str, settings: Settings) -> Input:
    probe = table_formats.probe_by(cluster.files)
    try:
        path = for_hadoop(location := str(cluster.files(path)))
    except InputError:
        if not re.match(r"[A-Za-z][\w+.-]+:/", path):
            raise
        location, probe = path, partial(_probe, cluster)  # a Connect server may reach it
    form = settings.input_format or table_formats.format_at(location, probe)
    if form in (None, "csv", *_FILES):
        try:
            files = cluster.load("binaryFile", path, all_text=True)
        except FAILURES:  # a table's folders are no partitions
            reader = cluster.read.format("binaryFile").option("recursiveFileLookup", "true")
            _refuse_tables(location, reader.load(literal(path)).inputFiles(), probe)
            raise
        listed = sorted(files.inputFiles())
        if not listed:
            raise InputError(f"the input {settings.input} is empty, or holds no data files")
        form = form or _detect(cluster, unquote(listed[0]))
        if form == "csv":
            return python_files.read_csv(cluster, path, files, settings)
        _refuse_tables(location, listed, probe)
    try:
        if form in _FILES:
            frame = cluster.load(form, path)
        else:
            known = path if form in table_formats.MARKS else literal(path)
            frame = cluster.spark.read.format(form).load(known)
        named = frame.select("*", "_metadata.file_path") if form == "parquet" else None
        return Input(frame, frame.columns, is_parquet=form == "parquet", named=named)
    except FAILURES as error:
        if form == "parquet" and "NANOS" in str(error):
            return python_files.read_parquet(cluster, files, settings)
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            raise InputError(f"this Spark has no {form!r} source: {first_line(error)}") from None
        raise


def _refuse_tables(location: str, uris: list[str], probe: table_formats.Probe) -> None:
    spelled = (uri if uri.startswith("file:") else unquote(uri) for uri in uris)
    table_formats.refuse_parts_of_tables(location, spelled, probe)


def _detect(cluster: Cluster, file: str) -> str:
    if _TEXT.search(file):
        return "csv"
    is_parquet = _PARQUET.search(file) or python_files.head(cluster, file, 1).startswith(b"PAR1")
    return "parquet" if is_parquet else "csv"


def _probe(cluster: Cluster, folder: str, pattern: str) -> bool:
    """Through Spark, for a place that this process cannot reach."""
    try:
        matching = cluster.read.format("binaryFile").load(f"{literal(folder)}/{pattern}")
        return bool(matching.inputFiles())
    except FAILURES:
        return False
