"""Opening files and tables as DataFrames."""

from __future__ import annotations

import re
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from ..errors import InputError
from ..settings import Settings
from . import python_files
from .cluster import Cluster
from .files import first_line
from .inputs import Input, literal, unreadable

_TEXT = re.compile(r"(?i)\.(csv|tsv|txt|tab)(\.gz)?$")
_PARQUET = re.compile(r"(?i)\.(parquet|parq|pq)$")


def read(cluster: Cluster, settings: Settings) -> Input:
    with unreadable(settings):
        if settings.input is None:
            frame = cluster.spark.table(str(settings.input_table))
            return Input(frame, frame.columns)
        return _read_path(cluster, settings.input, settings)


def _read_path(cluster: Cluster, path: str, settings: Settings) -> Input:
    form = settings.input_format
    try:
        root = cluster.files(path)
        path = str(root)
        if form is None and root.is_folder() and (root / "_delta_log").exists():
            form = "delta"  # its Parquet files hold rows of every version
    except InputError:
        if "://" not in path:  # a Connect server may reach a URI that its client cannot
            raise
    if form in (None, "csv", "parquet"):
        files = cluster.spark.read.format("binaryFile").load(literal(path))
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
            form = "parquet" if python_files.head(cluster, listed[0]).startswith(b"PAR1") else "csv"
        if form == "csv":
            return python_files.read_csv(cluster, path, files, settings)
    try:
        frame = cluster.spark.read.format(form).load(path if form == "delta" else literal(path))
        return Input(frame, frame.columns, is_parquet=form == "parquet")
    except (PySparkException, Py4JJavaError) as error:
        if form == "parquet" and "NANOS" in str(error):
            return python_files.read_parquet(cluster, files, settings)
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            raise InputError(f"this Spark has no {form!r} source: {first_line(error)}") from None
        raise
