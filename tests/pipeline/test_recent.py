"""Which subjects a daily job reads: those with a new row, on either engine."""

from collections import Counter
from datetime import date, datetime, timezone

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparsedepth_spark.engines.memory import MemoryEngine
from sparsedepth_spark.engines.spark.engine import SparkEngine
from sparsedepth_spark.engines.spark.reading import source
from sparsedepth_spark.pipeline import recent, verbs
from sparsedepth_spark.pipeline.task import Task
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
    task, _ = recent.of_new_subjects(Task(verbs.SCORE, engine, [engine.read(settings)], settings))
    return Counter(pa.concat_tables(task.source.grouped().collect())["id"].to_pylist())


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
        (list(map(str, DAYS)), "2026-02-02", [1, 2]),
        ([1, 2, 3], 4, [0, 1, 2]),  # nobody is new, and everyone may be silent
        (ZONED, "2026-02-02T00:00-05:00", [2]),
    ],
)
def test_subjects_with_a_new_row_are_read_whole(far_east, loaded, since, wanted, tmp_path):
    for engine in (far_east, MemoryEngine()):
        assert found_by(engine, table_of(loaded), tmp_path, since=since) == Counter(2 * wanted)


def test_ids_that_are_too_many_to_broadcast_or_null_are_joined_too(far_east, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_MOST_BROADCAST", 1)
    for engine in (far_east, MemoryEngine()):
        found = found_by(engine, table_of([1, 2, 3], ids=("a", "b", None)), tmp_path, since=2)
        assert found == {"b": 2, None: 2}
