"""Which day a row belongs to: zones, local times, and `--day`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from benchmarks.accuracy.daily import START, fleet

from sparsedepth_spark import InputError, SparseDepth
from sparsedepth_spark.ml import SparseDepthEstimator
from sparsedepth_spark.settings import Settings
from sparsedepth_spark.stats import clock

from ...helpers import QUICK, QUICK_FLAGS, ROOT, by_id, cli, job


@pytest.fixture(scope="module")
def rows():
    """Each device reports at an hour of its own, and device 3 fails on 1 February."""
    rows = fleet(48, 33, 0)
    rows["time"] += pd.to_timedelta(rows["id"] % 24, "h")
    return rows.assign(value=rows["value"] * rows.eval("id != 3 | day < 31"))


@pytest.fixture
def tokyo(spark):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    yield spark
    spark.conf.set("spark.sql.session.timeZone", before)


def in_zone(rows, zone):
    return rows.assign(time=rows["time"].dt.tz_localize(zone))


def is_the_first_of_february(alerts):
    paged = alerts.query("status == 'new'")["id"].tolist()
    return len(alerts) == 48 and alerts["value"].notna().all() and paged == [3]


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["local", "local text", "instants", "text with offsets"])
def test_a_time_with_no_zone_is_local_already(rows, spelling):
    zone = "America/Los_Angeles"
    given = rows if "local" in spelling else in_zone(rows, zone)
    given = given.astype({"time": str}) if "text" in spelling else given
    model = SparseDepth(**QUICK, day="2026-02-01", timezone=zone, window=20).fit(given)
    assert is_the_first_of_february(model.alerts)
    assert model.info["rows_dropped"]["after_day"] == 48
    assert np.array_equal(by_id(model.alerts)["value"], rows.query("day == 31")["value"])


def test_sparks_own_parquet_holds_instants_in_memory_too(tokyo, rows, tmp_path):
    tokyo.createDataFrame(in_zone(rows, "Asia/Tokyo")).write.parquet(str(tmp_path / "in"))
    flags = "--day", "2026-02-01", "--timezone", "Asia/Tokyo", *QUICK_FLAGS
    job("run", tmp_path / "in", tmp_path / "out", *flags, engine="memory")
    alerts = by_id(tmp_path / "out" / "alerts")
    assert np.array_equal(alerts["value"], rows.query("day == 31")["value"])


@pytest.mark.parametrize("spelling", ["+05:30", "+0530", "GMT+5:30"])
def test_an_offset_keeps_its_minutes(spelling):
    local = clock.local(np.zeros(1), Settings(timezone=spelling).timezone)
    assert local[0] == pytest.approx(5.5 / 24)


@pytest.mark.parametrize(
    ("day", "zone"),
    [
        ("2026-02-01", None),
        (START + pd.Timedelta(days=31), None),
        ("P1D/2026-02-02", "America/Los_Angeles"),
        ("P1D/2026-02-01T16:00:00.123", "Asia/Tokyo"),
        ("P1D/2026-02-03T01:00:00Z", "America/Los_Angeles"),
    ],
)
def test_a_day_is_its_batch(day, zone):
    assert Settings(day=day, timezone=zone, alerts_table="alerts").batch == "2026-02-01"


@pytest.mark.parametrize(
    ("given", "words"),
    [({"day": "Monday"}, "--day must be a date"), ({"day": "2026-02-01", "since": 3}, "not both")],
)
def test_a_day_that_is_unclear_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        Settings(**given)


def test_the_shipped_job_judges_each_row_once_in_tokyo(tokyo, rows, tmp_path):
    tokyo.createDataFrame(in_zone(rows, "Asia/Tokyo")).createOrReplaceTempView("readings")
    text = (ROOT / "conf" / "databricks-job.json").read_text().replace("UTC", "Asia/Tokyo")
    text = text.replace("main.default.calendar", "tokyo").replace("main.default.", "")
    text = text.replace("/Volumes/main/default/depth", str(tmp_path))
    for date in ("2026-01-31", "2026-02-01", "2026-02-02"):  # at 01:00 of the next day in Tokyo
        filled = text.replace("{{job.start_time.iso_datetime}}", f"{date}T16:00:00Z")
        task = json.loads(filled.replace("{{job.start_time.iso_date}}", date))["tasks"][0]
        script, flags = task["spark_python_task"].values()
        assert cli(Path(script).stem, *flags, *QUICK_FLAGS) == 0
    alerts = tokyo.table("tokyo_alerts").toPandas().sort_values(["id", "batch"])
    wanted = rows.query("day >= 30")
    assert np.array_equal(alerts["value"], wanted["value"])
    assert list(alerts["batch"]) == list(wanted["time"].dt.strftime("%Y-%m-%d"))
    assert alerts.query("id == 3")["status"].fillna("").tolist() == ["", "new", "continuing"]


def test_an_estimator_writes_a_second_day_by_the_sessions_zone(tokyo, rows):
    frame = tokyo.createDataFrame(in_zone(rows.assign(time=rows["time"].dt.floor("D")), "Japan"))
    for date in ("2026-01-31", "2026-02-01"):
        SparseDepthEstimator(**QUICK, day=date, alerts_table="of_estimator").fit(frame)
    alerts = tokyo.table("of_estimator").toPandas()
    assert len(alerts) == 96 and is_the_first_of_february(alerts.query("batch == '2026-02-01'"))
