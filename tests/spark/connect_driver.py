"""Run by test_deployments.py in a process of its own, since a process has one kind of session."""

import sys
from types import SimpleNamespace

from pyspark.sql import SparkSession
from pyspark.sql.connect.dataframe import DataFrame

from sparsedepth_spark import InputError, SparseDepth
from sparsedepth_spark.cli import main


def refuse(*_):
    raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported")


if __name__ == "__main__":
    source, notebook, folder = sys.argv[1:]
    spark = (
        SparkSession.builder.remote("local[2]")
        .config("spark.connect.grpc.binding.address", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .getOrCreate()
    )
    DataFrame.persist = DataFrame.cache = DataFrame.localCheckpoint = refuse
    spark.read.csv(source, "id long, month int, cd4 int", header=True).createTempView("cd4")

    try:
        SparseDepth(time_col="month", value_col="cd4").fit(spark.table("cd4"))
    except InputError as error:
        print(error)

    flags = ["--time-col", "month", "--value-col", "cd4", "--output", f"{folder}/job"]
    assert main(["run", "--input", source, *flags]) == 0

    given = {"table": "cd4", "time_col": "month", "value_col": "cd4", "folder": folder}
    widgets = SimpleNamespace(text=given.setdefault, get=given.get)
    names = {
        "spark": spark,
        "dbutils": SimpleNamespace(widgets=widgets),
        "display": lambda frame: print("shown", len(frame.collect())),
        "displayHTML": lambda html: print("page", "366 subjects" in html),
    }
    with open(notebook) as cells:
        for cell in cells.read().split("# COMMAND ----------"):
            exec(cell, names)
    spark.stop()
