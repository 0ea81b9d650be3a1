# Databricks notebook source
# MAGIC %md
# MAGIC # Typical and unusual subjects
# MAGIC Ranks the subjects of a table that has one row for each observation.
# MAGIC The next cell installs the wheel that `scripts/package` puts in `dist/without-pyspark`.
# MAGIC The runtime's libraries meet all that it needs but Numba, and the pin keeps pip from
# MAGIC replacing NumPy for it: leave it out from Runtime 17 on, which has NumPy 2.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/default/lib/sparsedepth_spark-0.1.0-py3-none-any.whl "numpy<2"

# COMMAND ----------

dbutils.library.restartPython()

# COMMAND ----------

dbutils.widgets.text("table", "main.default.observations")
dbutils.widgets.text("id_col", "id")
dbutils.widgets.text("time_col", "time")
dbutils.widgets.text("value_col", "value")
dbutils.widgets.text("by", "")  # columns such as "test,sex": a model and a ranking for each group
dbutils.widgets.text("origin_col", "")  # such as a birth date, to measure each subject's own age
dbutils.widgets.text("window", "")  # or, on the calendar, the number of days to fit
dbutils.widgets.text("since", "")  # rows from this time on are new; by default the latest time
dbutils.widgets.text("folder", "/Volumes/main/default/depth")

# COMMAND ----------

from sparsedepth_spark import SparseDepth, load

folder = dbutils.widgets.get("folder")
observations = spark.table(dbutils.widgets.get("table"))
model = SparseDepth(
    id_col=dbutils.widgets.get("id_col"),
    time_col=dbutils.widgets.get("time_col"),
    value_col=dbutils.widgets.get("value_col"),
    by=[name.strip() for name in dbutils.widgets.get("by").split(",") if name.strip()] or None,
    origin_col=dbutils.widgets.get("origin_col") or None,
    window=dbutils.widgets.get("window") or None,
    scratch=f"{folder}/scratch",  # serverless compute has no cache
).fit(observations)
displayHTML(model.report())

# COMMAND ----------

# MAGIC %md Save the result, free the scratch space, and look at the least typical subjects.

# COMMAND ----------

model.save(f"{folder}/result", overwrite=True)
model.close()
saved = load(f"{folder}/result", scratch=f"{folder}/scratch")
display(saved.depth.orderBy("depth").limit(20))

# COMMAND ----------

# MAGIC %md New observations are scored with no refit. These are only the old ones again.

# COMMAND ----------

display(saved.transform(observations).select("id", "depth", "percentile", "outlier"))

# COMMAND ----------

# MAGIC %md Who has changed: each subject's new visits against its own past.

# COMMAND ----------

newest = observations.agg({dbutils.widgets.get("time_col"): "max"})
latest = newest.first()[0]
if (
    newest.dtypes[0][1] == "timestamp"
):  # PySpark gives it in this machine's zone, and does not say so
    latest = latest.astimezone()
alerts = saved.monitor(observations, since=dbutils.widgets.get("since") or latest)
display(alerts.where("status = 'new'").orderBy("p_value"))
saved.close()
