"""A week in the life of some tables. It leaves what they held in Parquet folders, to be judged."""

import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from pyspark.sql import SparkSession

from sparsedepth_spark.cli import main
from sparsedepth_spark.engines.spark import catalog
from sparsedepth_spark.engines.spark.table_names import described

form, prefix, example, *fit = sys.argv[1:]
spark = SparkSession.builder.getOrCreate()
visits, depths, days = (prefix + name for name in ("visits", "depths", "days"))


def keep(table, name):
    assert described(spark, table, "Provider") == form
    spark.table(table).write.parquet(name)


def score(batch, where):
    places = ["--model", "fit", "--input-table", visits, "--output", batch, "--overwrite"]
    flags = ["--no-curves", "--depth-table", days, "--batch", batch, "--where", where]
    assert main(["score", *places, *flags]) == 0


rows = spark.read.csv(example, "id long, time double, value double", header=True)
rows.union(rows.selectExpr("id + 1000", "time", "value + 9")).write.format(form).saveAsTable(visits)
spark.sql(f"DELETE FROM {visits} WHERE id >= 1000")

run = ["run", *fit, "--output", "fit", "--overwrite", "--no-curves", "--depth-table", depths]
assert main([*run, "--input", described(spark, visits, "Location")]) == 0
keep(depths, "first")
again = ["score", "--model", "fit", "--output", "again", "--overwrite", "--no-curves"]
assert main([*again, "--input-table", visits, "--where", "id <= 50", "--depth-table", depths]) == 0
keep(depths, "replaced")
spark.sql(f"CREATE TABLE {prefix}copy USING {form} AS SELECT * FROM {depths}")
assert main([*again, "--input-table", visits, "--depth-table", f"{prefix}copy"]) == 2

# Two jobs come to write at the same moment: first to no table, and then to one that has batches.
together, write = Barrier(2), catalog.write
catalog.write = lambda *arguments: (together.wait(300), write(*arguments))
with ThreadPoolExecutor(2) as pool:
    list(pool.map(score, ["mon", "tue"], ["id <= 10", "id <= 20"]))
    list(pool.map(score, ["mon", "wed"], ["id <= 5", "id <= 30"]))
keep(days, "batches")
