"""Copying results into catalog tables, whole or a batch at a time."""

import hashlib
import re
import uuid

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.types import StructType

from ...errors import InputError
from ...settings import LATER_COLUMNS
from .cluster import Cluster
from .failures import first_line
from .table_names import described, qualified

# The comment on `id`, in the releases whose comment did not say which table it was written to.
_FIRST_MARK = "subject (written by sparsedepth)"
_FIRST_COLUMNS = re.compile(
    r"id (n_obs mbd mbd_u depth rank outlier shape_outlier( percentile)?( depth_lo depth_hi)?"
    r"( p_value reason)?( (fraiman_muniz|half_region)(_u)?)*|estimate sd( lower upper)?)"
    r"( batch batch_key)?"
)
# A partition's value becomes a folder's name, which not every label could be; its hash can.
_BATCH, _PARTITION = "batch", "batch_key"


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
    own = ".".join(qualified(cluster.spark, name)[1:])
    return f"subject (written by sparsedepth to table {_digest(own)})"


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


def write(cluster: Cluster, frame: DataFrame, name: str, batch: str | None) -> None:
    marked = frame.withMetadata("id", {"comment": _mark(cluster, name)})
    try:
        if batch is None:
            marked.write.mode("overwrite").option("overwriteSchema", "true").saveAsTable(name)
        else:
            _write_batch(cluster, marked.withColumn(_BATCH, sql.lit(batch)), name, batch)
    except AnalysisException as error:
        raise InputError(
            f"the output folder is complete, but the table {name!r} could not be written: "
            f"{first_line(error)}"
        ) from None


def _write_batch(cluster: Cluster, frame: DataFrame, name: str, batch: str) -> None:
    spark, key = cluster.spark, f"b{_digest(batch)}"
    if not spark.catalog.tableExists(name):
        frame.withColumn(_PARTITION, sql.lit(key)).write.partitionBy(_PARTITION).saveAsTable(name)
        return
    columns = spark.table(name).columns[:-1]
    # A table from an earlier release keeps its columns, on which its readers may rely.
    frame = frame.drop(
        *(own for own in frame.columns if own.rstrip("_") in LATER_COLUMNS and own not in columns)
    )
    if columns != frame.columns:
        raise InputError(
            f"the output folder is complete, but the table {name!r} has the columns {columns} and "
            f"this batch {frame.columns}: give the flags of the earlier batches, or another table"
        )
    view = f"sparsedepth_{uuid.uuid4().hex}"
    frame.createTempView(view)
    try:
        # The name has passed Spark's parser as an identifier, and the rest is hexadecimal.
        spark.sql(
            f"INSERT OVERWRITE TABLE {name} PARTITION ({_PARTITION} = '{key}') SELECT * FROM {view}"
        )
    finally:
        spark.catalog.dropTempView(view)
