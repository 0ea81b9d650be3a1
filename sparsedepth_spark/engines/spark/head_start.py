"""A new session and its first query keep one core busy for seconds, and so do Python's imports.
Here the imports are done meanwhile. No result depends on it."""

import gc
from collections.abc import Iterable
from importlib import import_module
from threading import Event

from pyspark import SparkContext
from pyspark.sql import SparkSession


def get_ready(started: Event) -> None:
    """For a thread beside the one that starts the session, and then sets `started`."""
    import_module("scipy.interpolate")  # the driver needs it to choose the fit
    while active_context() is None and not started.wait(0.05):
        pass
    if (context := active_context()) is not None:  # Spark Connect has none
        start_workers(context)


def active_context() -> SparkContext | None:
    with SparkContext._lock:  # which is held while one is made
        return SparkContext._active_spark_context


def start_workers(context: SparkContext) -> None:
    """By an RDD, which need not wait for Spark SQL to load."""

    def load(_: Iterable[int]) -> list[int]:
        """Nested, so that it travels whole and runs before the worker imports this package."""
        gc.disable()  # imports leave little garbage, and it would be looked for again and again
        try:
            import_module("sparsedepth_spark.engines.spark.blocks")
            import_module("sparsedepth_spark.core.depths.sketch").warm_up()
        finally:
            gc.freeze()
            gc.enable()
        return []

    # Tasks share workers only if their environments are equal, and Spark SQL adds this to its own.
    context.environment.setdefault("SPARK_SIMPLIFIED_TRACEBACK", "1")
    tasks = context.defaultParallelism
    context.range(tasks, numSlices=tasks).mapPartitions(load).collect()


def load_arrow(spark: SparkSession) -> None:
    """Have the executors load what a Python UDF needs, while the input is being opened."""
    tasks = spark.sparkContext.defaultParallelism
    spark.range(tasks, numPartitions=tasks).mapInArrow(lambda batches: batches, "id long").collect()
