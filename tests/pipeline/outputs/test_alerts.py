"""The daily job: who changed, since when, and what everyone shares."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from benchmarks.accuracy.daily import START, fleet

from sparsedepth_spark import InputError, SparseDepth, load
from sparsedepth_spark.engines.memory import MemoryEngine
from sparsedepth_spark.pipeline.outputs.alert_table import Discoveries
from sparsedepth_spark.stats.anomaly.fdr import PValueCounts

from ...helpers import QUICK, QUICK_AUTO, ROOT, by_id, cli, job

COLUMNS = ["id", "time", "value", "expected", "p_value", "q_value", "onset", "status", "reason"]


def day(number):
    return START + pd.Timedelta(days=number)


@pytest.fixture(scope="module")
def rows():
    """Device 0 steps up on day 32, 1 did on day 30, 2 was always far, 3 had one wild value, and
    4 creeps down from day 27."""
    rows = fleet(150, 33, 0)
    rows["value"] += 10 * rows.eval("id == 0 & day >= 32 | id == 1 & day >= 30")
    rows["value"] += 30 * rows.eval("id == 2 | id == 3 & day == 31")
    rows["value"] -= 3.5 * rows.eval("id == 4 & day >= 27")
    return rows


@pytest.fixture(scope="module")
def model(rows):
    return SparseDepth(**QUICK_AUTO).fit(rows[rows["day"] < 27])


def statuses(alerts):
    return alerts.dropna(subset="status").set_index("id")["status"].to_dict()


def test_days_after_the_fitted_range_are_monitored(rows, model):
    alerts = by_id(model.monitor(rows, since="2026-02-02"))
    assert list(alerts.columns) == COLUMNS and len(alerts) == 150
    assert statuses(alerts) == {0: "new", 1: "continuing", 4: "continuing"}
    assert list(alerts["onset"].dropna()) == [day(32), day(30), day(27)]
    assert (alerts["time"] == day(32)).all()
    errors = alerts["value"] - alerts["expected"]
    assert errors[:2].between(7, 13).all() and errors[5:].std() < 1.3
    assert 0.3 < alerts["p_value"][5:].median() < 0.8


@pytest.mark.slow
def test_a_window_and_a_mean_for_each_day(rows):
    model = SparseDepth(**QUICK_AUTO, window=20, since=day(32)).fit(rows)
    assert model.info["fit"]["daily_means"] == 21
    assert model.info["rows_dropped"] == {"outside_domain": 150 * 12}
    assert model.info["noise_variance"] == pytest.approx(1, abs=0.25)
    assert statuses(model.alerts)[0] == "new" and 2 not in statuses(model.alerts)
    usual = rows.query("day >= 12 & id > 4").groupby("day")["value"].mean()
    curves = np.stack(by_id(model.curves)["estimate"])[5:]
    np.testing.assert_allclose(curves.mean(axis=0), usual, atol=0.3)
    page = model.report()
    assert page.index("Who has changed") < page.index("Subjects to look at")
    assert "alerts" in model.figures()


@pytest.mark.slow
def test_smooth_data_get_no_daily_means(rows):
    smooth = rows.assign(value=rows["value"] - rows.groupby("day")["value"].transform("median"))
    assert SparseDepth(**QUICK_AUTO).fit(smooth).info["fit"]["daily_means"] is None


@pytest.mark.parametrize("engine", ["memory", "spark"], indirect=True)
@pytest.mark.parametrize("stored", ["datetime64[us]", str])  # Spark itself reads only the first
def test_a_shared_shift_is_one_warning(rows, model, engine, stored, tmp_path):
    model.save(tmp_path / "model")
    known = rows.query("day < 32 | id < 147").astype({"time": stored})
    known.assign(value=known["value"] + 20 * (known["day"] == 32)).to_parquet(tmp_path / "in")
    flags = "--model", tmp_path / "model", "--since", "2026-02-02"
    record = job("score", tmp_path / "in", tmp_path / "out", *flags, engine=engine)
    (warning,) = record["warnings"]
    assert "share a shift" in warning and record["alerts"]["shared_shift"] == pytest.approx(
        20, abs=4
    )
    assert record["drift"] > 0.9 and record["alerts"]["refit"]
    assert record["n_subjects"] == 147 and record["rows_dropped"] == {"no_new_visit": 3 * 32}
    assert record["rows_read"] == len(known)
    assert statuses(by_id(tmp_path / "out" / "alerts")) == {
        0: "new",
        1: "continuing",
        4: "continuing",
        **dict.fromkeys((147, 148, 149), "new"),  # silent
    }


def test_a_late_row_is_new_by_its_arrival(rows, model):
    late = rows.eval("id == 9 & day == 20")
    known = rows.assign(loaded=rows["time"].mask(late, day(40)), value=rows["value"] + 12 * late)
    alerts = model.monitor(known, day(40), arrival_col="loaded")
    assert statuses(alerts) == {9: "new"} and list(alerts["onset"]) == [day(20)]


def test_no_new_row_is_no_alert_and_a_warning(rows, model):
    with pytest.warns(UserWarning, match="the batch seems to be missing"):
        alerts = model.monitor(rows, day(50))
    assert list(alerts.columns) == COLUMNS and alerts.empty
    with pytest.raises(InputError, match="--since is a number, but the column 'time' holds dates"):
        model.monitor(rows, 5)


@pytest.mark.extended
@pytest.mark.parametrize("more", [{"by": "kind"}, {"covariates": "kind"}, {"measure_col": "kind"}])
def test_with_groups_covariates_and_measures(rows, more, tmp_path):
    known = rows.assign(kind=np.where(rows["id"] % 2, "odd", "even"))
    fitted = SparseDepth(**QUICK, **more, since=day(26)).fit(known.query("day < 27"))
    fitted.save(tmp_path / "out")
    assert (
        len(load(tmp_path / "out", engine="memory").alerts) == 150
        and "Who has changed" in fitted.report()
    )
    alerts = load(tmp_path / "out", engine="memory").monitor(known.query("id < 149"), day(30))
    assert len(alerts) == 149 and statuses(alerts)[1] == "new"


@pytest.mark.parametrize("family", ["counts", "binary"])
def test_events_on_a_subjects_own_age(rows, family):
    random, changed = np.random.default_rng(0), rows.eval("id == 0 & day >= 26")
    rate = np.exp(rows["id"] % 3 / 2 - 3)
    values = random.poisson(rate + 6 * changed)
    known = rows.assign(value=values.clip(0, 1) if family == "binary" else values)
    known["born"] = START - pd.to_timedelta(known["id"], "D")
    model = SparseDepth(**QUICK_AUTO, origin_col="born").fit(known.query("day < 26"))
    assert model.info["fit"]["family"] == family
    assert list(statuses(model.monitor(known, day(32)))) == [0]


def test_the_scheduled_jobs_run_as_printed(spark, rows, tmp_path):
    known = rows.assign(time=rows["time"].dt.date, born=START.date())
    SparseDepth(**QUICK_AUTO, origin_col="born").fit(known.query("day < 27")).save(
        tmp_path / "result"
    )
    known.to_parquet(tmp_path / "rows")
    spark.read.parquet(str(tmp_path / "rows")).createOrReplaceTempView("readings")
    text = (ROOT / "conf" / "databricks-job.json").read_text().replace("main.default.", "")
    text = text.replace("/Volumes/main/default/depth", str(tmp_path))
    text = text.replace("{{job.start_time.iso_datetime}}", "2026-02-01T01:00:00.123")
    for task in json.loads(text.replace("{{job.start_time.iso_date}}", "2026-02-01"))["tasks"]:
        script, flags = task["spark_python_task"].values()
        assert cli(Path(script).stem, *flags) == 0
        alerts = spark.table(flags[flags.index("--alerts-table") + 1]).toPandas()
        assert statuses(alerts)[1] == "new" and set(alerts["batch"]) == {"2026-01-31"}


@pytest.mark.parametrize("others", [900, 0])
def test_continuing_alerts_do_not_lower_the_bar_for_new_ones(others):
    p_values = np.r_[np.full(100, 1e-12), np.linspace(1e-3, 1, others)]
    rows = pa.table(
        {
            "p_value": p_values,
            "reason": np.zeros(len(p_values), int),
            "p_before": np.where(p_values < 1e-9, 1e-12, 1),
            "day_before": np.zeros(len(p_values), int),
        }
    )
    counts = PValueCounts.of(p_values, len(rows))
    assert (counts.q_values().discoveries > 100) == bool(others)
    blocks, cuts = MemoryEngine().spread([rows]), np.array([1e-4])
    _, is_alert, is_new = Discoveries.of(blocks, cuts, len(rows))(rows)
    assert (is_alert.sum(), is_new.sum()) == (100, 0)
