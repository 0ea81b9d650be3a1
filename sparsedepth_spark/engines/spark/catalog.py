"""Copying results into catalog tables, whole or a batch at a time."""

import hashlib
import random
import re
import time
import uuid
from collections.abc import Callable

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructField, StructType

from ...errors import InputError
from .cluster import Cluster
from .failures import FAILURES, first_line
from .table_names import described, format_for, qualified

# The comment on `id`, in the releases whose comment did not say which table it was written to.
_FIRST_MARK = "subject (written by sparsedepth)"
_FIRST_COLUMNS = re.compile(
    r"id (n_obs mbd mbd_u depth rank outlier shape_outlier( percentile)?( depth_lo depth_hi)?"
    r"( p_value reason)?( (fraiman_muniz|half_region)(_u)?)*|estimate sd( lower upper)?)"
    r"( batch batch_key)?"
)
# A partition's value becomes a folder's name, which not every label could be; its hash can.
_BATCH, _PARTITION = "batch", "batch_key"
_TRIES = 5
_LOST_A_RACE = re.compile(
    r"already.?exists|concurrent|conflict|CommitFailed|NON_EMPTY_LOCATION|_CHANGED", re.IGNORECASE
)


def check(cluster: Cluster, name: str, overwrite: bool, batched: bool) -> None:
    """Refuse, before any work, a table that may not or cannot be written."""
    try:
        if not cluster.spark.catalog.tableExists(name):
            _check_room(cluster, name)
            return
        columns = cluster.spark.table(name).schema
    except AnalysisException as error:
        raise InputError(f"cannot use the table {name!r}: {first_line(error)}") from None
    if not _is_ours(cluster, name, columns):
        raise InputError(f"the table {name!r} was not written by sparsedepth and is not replaced")
    if batched != (_PARTITION in columns.names):
        how = "was written without --batch" if batched else "holds batches, so give --batch"
        raise InputError(f"the table {name!r} {how}; or name another table")
    if not (overwrite or batched):
        raise InputError(f"the table {name!r} already exists: give --overwrite to replace it")


def _mark(cluster: Cluster, name: str) -> str:
    """A copy inherits the comment, so it names the table. Catalogs are named by each session."""
    table_name = ".".join(qualified(cluster.spark, name)[1:])
    return f"subject (written by sparsedepth to table {_digest(table_name)})"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]


def _is_ours(cluster: Cluster, name: str, columns: StructType) -> bool:
    comment = columns["id"].metadata.get("comment") if "id" in columns.names else None
    if comment != _FIRST_MARK:
        return comment == _mark(cluster, name)
    if described(cluster.spark, name, "Type") in (None, "VIEW"):
        return False
    if _PARTITION in columns.names and not described(cluster.spark, name, "# col_name"):
        return False  # a copy is not partitioned
    return bool(_FIRST_COLUMNS.fullmatch(" ".join(columns.names[columns.names.index("id") :])))


def _check_room(cluster: Cluster, name: str) -> None:
    """A catalog that died with its job leaves the table's folder behind."""
    *database, table = name.split(".")
    if "`" in name or len(database) > 1:
        return
    catalog = cluster.spark.catalog
    location = catalog.getDatabase(
        database[0] if database else catalog.currentDatabase()
    ).locationUri
    try:
        place = cluster.files(location) / table.lower() if location else None
        taken = place is not None and place.names()
    except (InputError, OSError):  # a managed location is closed to clients
        return
    if taken:
        raise InputError(
            f"the catalog has no table {name!r}, but its folder {place} holds files: delete them, "
            "or name another table"
        )


def check_rows(cluster: Cluster, frame: DataFrame, name: str) -> None:
    """Refuse a batch that its table cannot take as it is."""
    if not cluster.spark.catalog.tableExists(name):
        return
    fields = cluster.spark.table(name).schema.fields[:-2]
    frame = _without_later(frame, fields)
    columns = [field.name for field in fields]
    if columns != frame.columns:
        raise InputError(
            f"the table {name!r} has the columns {columns} and this batch {frame.columns}: give "
            "the flags of the earlier batches, or another table"
        )
    numbered = frame.toDF(*(f"c{index}" for index in range(len(fields))))
    for column, field in zip(numbered.schema, fields, strict=True):
        given, kept = column.dataType.simpleString(), field.dataType.simpleString()
        if given == kept:
            continue
        there_and_back = f"try_cast(try_cast({column.name} AS {kept}) AS {given})"
        try:
            lost = (
                numbered.where(f"NOT {column.name} <=> {there_and_back}")
                .select(column.name)
                .take(1)
            )
        except AnalysisException:  # no value of the one type is one of the other
            lost = numbered.select(column.name).take(1)
        if lost:
            raise InputError(
                f"the column {field.name!r} of the table {name!r} is {kept}, which cannot hold "
                f"this batch's {lost[0][0]!r}: name another table, and begin it with a batch in "
                f"which that column is {given}"
            )


def other_batches(cluster: Cluster, name: str, batch: str) -> DataFrame | None:
    if not cluster.spark.catalog.tableExists(name):
        return None
    return cluster.spark.table(name).where(sql.col(_PARTITION) != f"b{_digest(batch)}")


def _without_later(frame: DataFrame, fields: list[StructField]) -> DataFrame:
    """A table from an earlier release keeps its columns, on which its readers may rely."""
    absent = set(frame.columns) - {field.name for field in fields}
    return frame.drop(
        *(
            missing
            for missing in absent
            if missing.rstrip("_") in ("q_value", "reason", "centile", "probabilities", "when")
        )
    )


def write(cluster: Cluster, frame: DataFrame, name: str, batch: str | None) -> None:
    marked = frame.withMetadata("id", {"comment": _mark(cluster, name)})
    try:
        if batch is None:
            _replace(cluster.spark, marked, name)
        else:
            rows = marked.withColumn(_BATCH, sql.lit(batch))
            _despite_rivals(lambda: _write_batch(cluster.spark, rows, name, batch))
    except AnalysisException as error:
        raise InputError(first_line(error)) from None


def _replace(spark: SparkSession, frame: DataFrame, name: str) -> None:
    form = format_for(spark, name)
    writer = frame.write.format(form).mode("overwrite").option("overwriteSchema", "true")
    try:
        writer.saveAsTable(name)
    except AnalysisException as error:
        # Delta 3.3.1 on Spark 3.5.6 (delta-io/delta 4671). Writing to its folder is one commit too.
        if form != "delta" or "does not support truncate" not in str(error):
            raise
        if not spark.catalog.tableExists(name):
            writer.mode("errorifexists").saveAsTable(name)
            return
        writer.save(described(spark, name, "Location"))
        spark.catalog.refreshTable(name)


def _despite_rivals(attempt: Callable[[], None]) -> None:
    """Another job may create the table, or commit its own batch, at the same moment."""
    for tries_left in reversed(range(_TRIES)):
        try:
            return attempt()
        except FAILURES as error:
            if not (tries_left and _LOST_A_RACE.search(str(error))):
                raise
            time.sleep(random.uniform(1, 3))


def _write_batch(spark: SparkSession, frame: DataFrame, name: str, batch: str) -> None:
    key = f"b{_digest(batch)}"
    if not spark.catalog.tableExists(name):
        # With no rows, so that a job that loses the race to create it has written none.
        empty = frame.withColumn(_PARTITION, sql.lit(key)).limit(0)
        empty.write.format(format_for(spark, name)).partitionBy(_PARTITION).saveAsTable(name)
    fields = spark.table(name).schema.fields[:-1]
    numbered = _without_later(frame, fields).toDF(*(f"c{index}" for index in range(len(fields))))
    cast = (sql.col(f"c{index}").cast(field.dataType) for index, field in enumerate(fields))
    view = f"sparsedepth_{uuid.uuid4().hex}"
    numbered.select(*cast).createTempView(view)
    # The name has passed Spark's parser as an identifier, and the rest is hexadecimal.
    insert = (
        f"INSERT OVERWRITE TABLE {name} PARTITION ({_PARTITION} = '{key}') SELECT * FROM {view}"
    )
    try:
        spark.sql(insert)
    except AnalysisException as error:
        # Alerts are worked out from the table's other batches, which a Parquet table forbids.
        if "UNSUPPORTED_OVERWRITE" not in str(error):
            raise
        spark.table(view).localCheckpoint().createOrReplaceTempView(view)
        spark.sql(insert)
    finally:
        spark.catalog.dropTempView(view)
