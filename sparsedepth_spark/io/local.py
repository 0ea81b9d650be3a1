"""Files read and written with pyarrow, and pandas DataFrames: the memory engine's input."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError
from ..settings import Settings
from . import delimited, foreign, partitions, table_formats
from .columns.layout import Layout, find_layout
from .files import ArrowFiles

MOST_ROWS = 50_000_000

Input = tuple[pa.Table, Layout, tuple[str, ...], Sequence[tuple[str, int]]]


def read(settings: Settings) -> Input:
    """The layout's columns, the layout, warnings, and each file with its number of rows."""
    _refuse_sql(settings)
    if settings.input is None:
        raise InputError("--input-table needs --engine spark")
    root = ArrowFiles.at(settings.input)
    if not root.exists():
        raise InputError(f"the input {settings.input} does not exist")
    form = settings.input_format
    probe = table_formats.probe_by(ArrowFiles.at)
    form = form or table_formats.format_at(str(root), probe)
    if form not in (None, "parquet", "csv"):
        raise InputError(f"the {form} format needs --engine spark")
    files = _data_files(root) if root.is_folder() else [root]
    if not files:
        raise InputError(f"the input folder {settings.input} holds no data files")
    if form is None:
        form = "parquet" if _start(files[0]).startswith(b"PAR1") else "csv"
    if form == "parquet":
        table_formats.refuse_parts_of_tables(str(root), map(str, files), probe)
    return (_read_parquet if form == "parquet" else _read_csv)(root, files, settings)


def adopt(table: pa.Table, settings: Settings, valued: bool = True) -> Input:
    """The used columns of an Arrow table, and their layout."""
    _refuse_sql(settings)
    check_size(len(table))
    layout = find_layout(table.column_names, settings, valued=valued)
    return select(table, layout), layout, (), ()


def write_parquet(
    tables: Iterable[pa.Table], schema: pa.Schema, folder: ArrowFiles, number: int
) -> int:
    """Write one part of a folder, a row group a table, and count its rows."""
    path = (folder / f"part-{number:05}.parquet").path
    rows = 0
    with pq.ParquetWriter(
        path,
        schema,
        folder.system,
        use_dictionary=False,
        compression="none",
        write_statistics=[column.name for column in schema if not pa.types.is_nested(column.type)],
        coerce_timestamps="us",
        allow_truncated_timestamps=True,
    ) as writer:
        for table in tables:
            writer.write_table(table)
            rows += len(table)
    return rows


def select(table: pa.Table, layout: Layout) -> pa.Table:
    return table.select(list(layout.positions.values())).rename_columns(list(layout.positions))


def check_size(rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"the input has {rows:,} rows or more; the memory engine takes {MOST_ROWS:,}. "
            "Use --engine spark"
        )


def _refuse_sql(settings: Settings) -> None:
    if settings.where is not None:
        raise InputError("--where is Spark SQL, and needs --engine spark")


def _start(file: ArrowFiles) -> bytes:
    with file.system.open_input_stream(file.path, compression=None) as stream:
        return stream.read(foreign.START)


def _data_files(folder: ArrowFiles) -> list[ArrowFiles]:
    """The folder's files, as Spark chooses them: names that begin with . or _ are not data, nor are
    empty files."""
    files = []
    for name in folder.names():
        if not name.startswith((".", "_")) or "=" in name:
            child = folder / name
            if child.is_folder():
                files += _data_files(child)
            elif child.system.get_file_info(child.path).size:
                files.append(child)
    return files


def _read_parquet(root: ArrowFiles, files: list[ArrowFiles], settings: Settings) -> Input:
    import pyarrow.dataset as ds  # slow to import, and Spark's workers never need it

    paths = [file.path for file in files]
    form = ds.ParquetFileFormat(read_options={"coerce_int96_timestamp_unit": "us"})
    opened = partial(
        ds.dataset, paths, filesystem=root.system, format=form, partition_base_dir=root.path
    )
    try:
        dataset = opened(partitioning="hive" if root.is_folder() else None)
        if texts := partitions.only_text(path[len(root.path) :] for path in paths):
            guessed = dataset.partitioning.schema
            kinds = [
                column.with_type(pa.string()) if column.name in texts else column
                for column in guessed
            ]
            dataset = opened(partitioning=ds.partitioning(pa.schema(kinds), flavor="hive"))
        layout = find_layout(dataset.schema.names, settings)
        check_size(dataset.count_rows())
        names = list(layout.labels.values())
        table = dataset.to_table(columns=list(dict.fromkeys(names))).select(names)
        if settings.timezone:
            table = _with_instants(table, next(dataset.get_fragments()).metadata.schema)
        sizes = [(part.path, part.count_rows()) for part in dataset.get_fragments()]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"cannot read {settings.input} as Parquet: {error}") from None
    return table.rename_columns(list(layout.positions)), layout, (), sizes


def _with_instants(table: pa.Table, stored: Any) -> pa.Table:
    """Spark writes its instants as INT96, which Arrow would take for local times."""
    instants = {column.name for column in stored if column.physical_type == "INT96"}
    fields = (
        column.with_type(pa.timestamp("us", "UTC")) if column.name in instants else column
        for column in table.schema
    )
    return table.cast(pa.schema(fields))


def _read_csv(root: ArrowFiles, files: list[ArrowFiles], settings: Settings) -> Input:
    tables = list[pa.Table]()
    warnings = set[str]()
    first = None
    for file in files:
        if kind := foreign.kind_of(_start(file)):
            foreign.check_size(kind, file.system.get_file_info(file.path).size, str(file))
        parsed = delimited.read(file.read(), str(file), settings)
        partition = partitions.of_file(file.path[len(root.path) :])
        if first is None:
            first = parsed.dialect
            keys = [key for key in partition if key not in parsed.dialect.names]
            layout = find_layout([*first.names, *keys], settings, first.delimiter)
        table = delimited.conform(parsed, first.names, str(file))
        for key in keys:
            table = table.append_column(
                key, pa.repeat(pa.scalar(partition.get(key), pa.string()), len(table))
            )
        tables.append(select(table, layout))
        warnings.update(parsed.warnings)
        check_size(sum(map(len, tables)))
    sizes = [(str(file), len(table)) for file, table in zip(files, tables, strict=True)]
    return pa.concat_tables(tables), layout, tuple(warnings), sizes
