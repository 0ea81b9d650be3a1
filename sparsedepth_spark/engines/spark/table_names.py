"""One spelling for the name of a catalog table, and what the catalog says of it."""

import re

from pyspark.sql import SparkSession

_PART = re.compile(r"`((?:[^`]|``)*)`|([^.\s`]+)")


def qualified(spark: SparkSession, name: str) -> tuple[str, ...]:
    """Its catalog, database and table, as Spark would fill them in."""
    parts = [quoted.replace("``", "`") or bare for quoted, bare in _PART.findall(name)]
    if len(parts) == 1:
        parts = [spark.catalog.currentCatalog(), spark.catalog.currentDatabase(), *parts]
    elif len(parts) == 2 and not spark.conf.get(f"spark.sql.catalog.{parts[0]}", None):
        parts = [spark.catalog.currentCatalog(), *parts]
    return tuple(part.casefold() for part in parts)


def described(spark: SparkSession, name: str, fact: str) -> str | None:
    """Such as its `Provider` or `Location`. The name must have passed Spark's parser."""
    rows = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
    return next((row[1] for row in reversed(rows) if row[0] == fact), None)


def format_for(spark: SparkSession, name: str) -> str:
    """The table's own; for a new one the session's default if that is set, else its catalog's."""
    if spark.catalog.tableExists(name) and (own := described(spark, name, "Provider")):
        return own
    if chosen := spark.conf.get("spark.sql.sources.default", None):
        return chosen
    catalog = (spark.conf.get(f"spark.sql.catalog.{qualified(spark, name)[0]}", None) or "").lower()
    known = (form for form in ("delta", "iceberg") if form in catalog)
    return next(known, None) or str(spark.conf.get("spark.sql.sources.default"))
