"""Which subjects a daily job reads: Spark's short way must find those that Python's does."""

from datetime import date, datetime, timezone

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparsedepth_spark.engines.memory import MemoryEngine
from sparsedepth_spark.engines.spark import recency
from sparsedepth_spark.engines.spark.engine import SparkEngine
from sparsedepth_spark.io.recency import new_rows
from sparsedepth_spark.settings import Settings

DAYS = [date(2026, 2, day) for day in (1, 2, 3)]
MOMENTS = [datetime(2026, 2, 1, 23, 59, 59, 999999), datetime(2026, 2, 2), datetime(2026, 2, 2, 5)]
ZONED = [own.replace(tzinfo=timezone.utc) for own in MOMENTS]


@pytest.fixture
def far_east(spark):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Pacific/Auckland")
    yield SparkEngine(spark)
    spark.conf.set("spark.sql.session.timeZone", before)


def table_of(loaded, ids=(0, 1, 2)):
    """Each subject has a row with no time of arrival too."""
    columns = {"id": [*ids, *ids], "time": [1, 1, 1, 2, 2, 2], "value": [0.0] * 6}
    return pa.table(columns | {"loaded": [*loaded, None, None, None]})


def found_by(engine, table, folder, **given):
    pq.write_table(table, folder / "in.parquet")
    settings = Settings.of({"input": str(folder / "in.parquet"), "arrival_col": "loaded", **given})
    blocks = engine.read(settings).recent(settings)
    return blocks and sorted(pa.concat_tables(blocks.collect())["id"].to_pylist()), settings


@pytest.mark.parametrize(
    ("loaded", "since", "wanted"),
    [
        ([1, 2, 3], 1.5, [1, 2]),
        ([float("nan"), 2.0, 1.0], 2, [1]),
        (DAYS, "2026-02-02", [1, 2]),
        (DAYS, "2026-02-02T00:00:01", [2]),
        (MOMENTS, "2026-02-02", [1, 2]),
        (MOMENTS, "2026-02-02T02:00+02:00", [1, 2]),
        (ZONED, "2026-02-02", [1, 2]),
        (ZONED, "2026-02-02T00:00-05:00", [2]),
    ],
)
def test_spark_and_python_agree(far_east, loaded, since, wanted, tmp_path):
    found, settings = found_by(far_east, table_of(loaded), tmp_path, since=since)
    assert found == sorted(2 * wanted)
    source = MemoryEngine().read(settings)
    (table,) = source.grouped().collect()
    assert table["id"].filter(new_rows(table, source.layout, settings)[0]).to_pylist() == wanted


@pytest.mark.parametrize(
    ("table", "given"),
    [
        (table_of(list(map(str, DAYS))), {"since": "2026-02-02"}),
        (table_of(DAYS), {"since": 2}),
        (table_of([20260201, 20260202, 20260203]), {"since": 20260202, "date_order": "ymd"}),
        (table_of([1, 2, 3], ids=(0, 1, None)), {"since": 2}),
        (table_of([1, 2, 3]), {"since": 4}),
        (table_of([1, 2, 3]), {"since": 1}),
    ],
    ids=["text", "another kind", "packed dates", "no id", "none", "too many"],
)
def test_what_is_left_to_python(far_east, table, given, tmp_path, monkeypatch):
    monkeypatch.setattr(recency, "MOST_NEW_ROWS", 2)
    assert found_by(far_east, table, tmp_path, **given)[0] is None
