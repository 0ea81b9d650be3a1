"""A week of daily jobs into a Delta table. A day's rows are loaded, and then it is scored."""

from pyspark.sql import SparkSession

from sparsedepth_spark.cli import main

spark = SparkSession.builder.getOrCreate()
rows = spark.read.parquet("rows")
days = [f"2026-01-{day}" for day in range(21, 28)]


def score(day):
    places = ["--model", "model", "--input-table", "readings", "--output", day, "--overwrite"]
    recent = ["--since", day, "--arrival-col", "loaded", "--where", f"loaded <= '{day}'"]
    assert (
        main(["score", *places, *recent, "--no-curves", "--alerts-table", "alerts", "--batch", day])
        == 0
    )


rows.where(f"loaded < '{days[0]}'").write.format("delta").saveAsTable("readings")
for day in days:
    rows.where(f"loaded = '{day}'").write.format("delta").mode("append").saveAsTable("readings")
    score(day)
score(days[2])
spark.table("alerts").write.parquet("found")
