"""Run by test_deployments.py in a process of its own, since a process has one kind of session."""

import sys
from pathlib import Path
from types import SimpleNamespace

from pyspark.sql import SparkSession
from pyspark.sql.connect.dataframe import DataFrame

from sparsedepth_spark import InputError, SparseDepth
from sparsedepth_spark.cli import main
from sparsedepth_spark.engines.spark import shipping
from sparsedepth_spark.engines.spark.blocks import SparkBlocks
from sparsedepth_spark.ml import SparseDepthEstimator
from sparsedepth_spark.pipeline import scoring


def refuse(*_):
    raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported")


if __name__ == "__main__":
    source, notebook, folder, delta = sys.argv[1:]
    spark = (
        SparkSession.builder.remote("local[2]")
        .config("spark.connect.grpc.binding.address", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.hadoop.fs.viewfs.mounttable.lake.link./delta", Path(delta).as_uri())
        .getOrCreate()
    )
    rows = spark.read.csv(source, "id long, time double, value double", header=True)
    rows.selectExpr("*", "'a' AS site").createTempView("visits")
    DataFrame.persist, persist = refuse, DataFrame.persist
    try:
        SparseDepth().fit(spark.table("visits"))
    except InputError as error:
        print(error)

    given = {"table": "visits", "folder": folder, "by": "site"}
    names = {
        "spark": spark,
        "dbutils": SimpleNamespace(
            widgets=SimpleNamespace(text=given.setdefault, get=given.get),
            library=SimpleNamespace(restartPython=lambda: None),
        ),
        "display": lambda frame: print("shown", len(frame.collect())),
        "displayHTML": lambda html: print("page", "300 subjects" in html),
    }
    for cell in Path(notebook).read_text().split("# COMMAND ----------"):
        exec(cell, names)
    assert main(["run", "--input", source, "--output", f"{folder}/job"]) == 0

    # With a cache, and with every sizeable function sent as a file. Each scoring leaves a mark.
    DataFrame.persist, shipping.MOST_IN_PLAN = persist, 100_000
    flat_map = SparkBlocks.flat_map

    def marking(blocks, function):
        def marked(block):
            with open(f"{folder}/marks", "a") as marks:
                marks.write("x")
            return function(block)

        return flat_map(blocks, marked if isinstance(function, scoring.BlockScorer) else function)

    SparkBlocks.flat_map = marking
    score = ["score", "--model", f"{folder}/job", "--output", f"{folder}/scores"]
    assert main([*score, "--input-table", "visits"]) == 0

    stage = SparseDepthEstimator(estimator="moments", bootstrap=2).fit(rows)
    for _ in range(2):
        stage.write().overwrite().save(f"{folder}/stage")

    # Only the server reaches this place.
    assert main([*score, "--overwrite", "--input", "viewfs://lake/delta/day=a"]) == 2
    spark.stop()
