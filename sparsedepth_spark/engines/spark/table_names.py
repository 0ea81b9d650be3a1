"""One spelling for the name of a catalog table, and what the catalog says of it."""

import re

from pyspark.sql import SparkSession

from .properties import spark_property

_DEFAULT_FORMAT = "spark.sql.sources.default"
_PART = re.compile(r"`((?:[^`]|``)*)`|([^.\s`]+)")


def qualified(spark: SparkSession, name: str) -> tuple[str, ...]:
    """The table's catalog, database and name, as Spark would fill them in."""
    parts = [quoted.replace("``", "`") or bare for quoted, bare in _PART.findall(name)]
    if len(parts) == 1:
        parts = [spark.catalog.currentCatalog(), spark.catalog.currentDatabase(), *parts]
    elif len(parts) == 2 and not spark_property(spark, f"spark.sql.catalog.{parts[0]}"):
        parts = [spark.catalog.currentCatalog(), *parts]
    return tuple(part.casefold() for part in parts)


def described(spark: SparkSession, name: str, fact: str) -> str | None:
    """Such as its `Provider` or `Location`. The name must have passed Spark's parser."""
    rows = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
    return next((row[1] for row in reversed(rows) if row[0] == fact), None)


def format_for(spark: SparkSession, name: str) -> str:
    """The table's own; for a new one the session's default if that is set, else its catalog's."""
    if spark.catalog.tableExists(name) and (provider := described(spark, name, "Provider")):
        return provider
    if chosen := spark_property(spark, _DEFAULT_FORMAT):
        return chosen
    catalog = spark_property(spark, f"spark.sql.catalog.{qualified(spark, name)[0]}") or ""
    known = next((form for form in ("delta", "iceberg") if form in catalog.lower()), None)
    # Only Databricks hides Spark's own default, and its tables are Delta.
    return known or spark_property(spark, _DEFAULT_FORMAT, built_in=True) or "delta"
