"""What sparsedepth is measured against, each a whole process: `baselines NAME INPUT OUTPUT`.

The Spark ones use sparsedepth's own local session and Parquet options.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

POINTS = 75


def _session() -> Any:
    from sparsedepth_spark.engines.spark.session import current, start_local

    return current() or start_local()


def _write(frame: Any, output: str) -> None:
    from sparsedepth_spark.engines.spark.cluster import PARQUET_OPTIONS

    frame.write.options(**PARQUET_OPTIONS).parquet(output)
    frame.sparkSession.stop()


def _grouped(source: str) -> Any:
    from pyspark.sql import functions as sql

    subjects = _session().read.parquet(source).groupBy("id")
    return subjects.agg(sql.size(sql.collect_list(sql.struct("time", "value"))).alias("n_obs"))


def floor_sql(source: str, output: str) -> None:
    """Read, group by subject, and write two arrays of random doubles, all in the JVM."""
    from pyspark.sql import functions as sql

    grouped = _grouped(source)
    arrays = [sql.array(*(sql.rand() for _ in range(POINTS))).alias(n) for n in ("estimate", "sd")]
    _write(grouped.select("id", "n_obs", *arrays), output)


def floor_arrow(source: str, output: str) -> None:
    """The same with the doubles made by NumPy."""

    def fill(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        random = np.random.default_rng()
        for batch in batches:
            offsets = np.arange(len(batch) + 1, dtype=np.int32) * POINTS
            lists = [pa.ListArray.from_arrays(offsets, random.random(offsets[-1])) for _ in "ab"]
            yield pa.record_batch([*batch.columns, *lists], ["id", "n_obs", "estimate", "sd"])

    schema = "id long, n_obs int, estimate array<double>, sd array<double>"
    _write(_grouped(source).mapInArrow(fill, schema), output)


def start(source: str, output: str) -> None:
    """What any job pays: start Spark, pass a few rows through Python to Parquet, and stop."""
    rows = _session().read.parquet(source).limit(10)
    _write(rows.mapInArrow(lambda batches: batches, rows.schema), output)


def window(source: str, output: str) -> None:
    """MBD as a Spark user would write it. The data has no ties, so one window is enough."""
    from pyspark.sql import Window
    from pyspark.sql import functions as sql

    curves = _session().read.parquet(source)
    size = float(curves.count())
    values = curves.select("id", sql.posexplode("value"))
    rank = sql.rank().over(Window.partitionBy("pos").orderBy("col")).cast("double")
    share = ((rank - 1) * (size - rank) + size - 1) / (size * (size - 1) / 2)
    _write(
        values.select("id", share.alias("share")).groupBy("id").agg(sql.avg("share").alias("mbd")),
        output,
    )


def read_matrix(source: str) -> tuple[pa.ChunkedArray, np.ndarray]:
    table = pq.read_table(source)
    return table["id"], table["value"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)


def skfda_depth(matrix: np.ndarray) -> np.ndarray:
    from skfda import FDataGrid
    from skfda.exploratory.depth import ModifiedBandDepth

    return ModifiedBandDepth()(FDataGrid(matrix, np.linspace(0, 1, matrix.shape[1])))


def skfda(source: str, output: str) -> None:
    ids, matrix = read_matrix(source)
    pq.write_table(pa.table({"id": ids, "mbd": skfda_depth(matrix)}), output)


def best_of(function: Any, repeats: int = 3) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
