"""Reading a session's properties where not all of them may be read."""

from pyspark.sql import SparkSession

from .failures import FAILURES


def spark_property(spark: SparkSession, key: str, built_in: bool = False) -> str | None:
    """The property's value; None unless it is set, or has a `built_in` default. Databricks'
    serverless compute raises CONFIG_NOT_AVAILABLE for a key that it does not expose, even when a
    default is given."""
    try:
        return spark.conf.get(key) if built_in else spark.conf.get(key, None)
    except FAILURES:
        return None
