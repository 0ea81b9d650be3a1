"""The daily job as someone on call needs it: real fleets, memory, silence, and local days."""

import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from benchmarks.accuracy.daily import START, fleet
from benchmarks.shapes import TODAY, fleet_readings

from sparsedepth_spark import InputError, SparseDepth

from ...helpers import QUICK, QUICK_AUTO, QUICK_FLAGS, by_id, job, shared


def day(number):
    return START + pd.Timedelta(days=number)


def last_day(rows, **more):
    """The alerts of a table's last day, and the job's warnings of a shift."""
    model = SparseDepth(**QUICK, since=str(rows["time"].max().date()), **more).fit(rows)
    said = [own for own in model.info["warnings"] if "shift" in own]
    return by_id(model.alerts).dropna(subset="status"), said


def read(name):
    return pd.read_csv(shared(f"{name}.csv.gz"), parse_dates=["time"])


@pytest.mark.slow
def test_the_nine_closed_stations_are_new_and_then_continuing():
    rows = read("real/fleets/stations")
    table = rows.pivot(index="time", columns="id", values="value")
    closed = table.columns[table.loc["2013-05-19"] < 0.1 * table.loc["2013-05-12"]]
    assert len(closed) == 9
    for last, status in (("2013-05-19", "new"), ("2013-05-22", "continuing")):
        alerts = last_day(rows[rows["time"] <= last], window=35)[0].set_index("id").loc[closed]
        assert set(alerts["status"]) == {status} and set(alerts["reason"]) == {"down"}
        assert (alerts["onset"] == "2013-05-19").all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_an_ordinary_friday_is_quiet_without_any_three_stations(seed):
    rows = read("faults/ordinary_friday")
    gone = np.random.default_rng(seed).choice(rows["id"].unique(), 0 if seed is None else 3, False)
    alerts, said = last_day(rows[~rows["id"].isin(gone)], window=30)
    assert len(alerts) <= 3 and not said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "more", "fallen", "words"),
    [
        ("own_week", {}, [1, 2, 3], None),
        ("regional_holiday", {"covariates": "region"}, [1, 2, 3], "region 'N' is about"),
        ("half_loaded", {}, [0, 1, 2], "or 40%, lower"),
    ],
)
def test_what_many_share_is_one_warning_and_no_storm(name, more, fallen, words):
    alerts, said = last_day(read(f"faults/{name}"), **more)
    assert alerts["id"].tolist() == fallen and set(alerts["status"]) == {"new"}
    assert [words in own for own in said] == [True] * bool(words)


@pytest.mark.parametrize("engine", ["memory", "spark"], indirect=True)
def test_days_begin_at_the_columns_own_midnight(engine, tmp_path):
    flags = "--since", "2026-03-31", *QUICK_FLAGS
    job("run", shared("faults/local_days.parquet"), tmp_path / "out", *flags, engine=engine)
    assert by_id(tmp_path / "out" / "alerts").dropna(subset="status")["id"].tolist() == [0, 1, 2]


def test_a_change_of_the_clocks_loses_no_days_mean():
    rows = fleet(60, 30, 0)
    rows["time"] = (rows["time"] + pd.Timedelta(days=70)).dt.tz_localize("Europe/London")
    assert SparseDepth(**QUICK_AUTO).fit(rows).info["fit"]["daily_means"] == 30
    with pytest.raises(InputError, match="--timezone must be a time zone"):
        SparseDepth(timezone="Mars/Olympus")


def test_hourly_feeds_that_halve_at_night_are_found():
    random, hours = np.random.default_rng(0), pd.date_range(START, periods=24 * 10, freq="60min")
    cycles = np.sin(np.pi * hours.hour.to_numpy() / 12 + random.normal(0, 0.3, (40, 1)))
    values = np.exp(random.normal(4, 0.5, (40, 1)) + cycles + random.normal(0, 0.05, (40, 240)))
    values[:3, -23:-19] /= 2
    rows = pd.DataFrame({"id": np.arange(40).repeat(240), "time": np.tile(hours, 40)})
    alerts, said = last_day(rows.assign(value=values.ravel()))
    assert alerts["id"].tolist() == [0, 1, 2] and (alerts["onset"] == hours[-23]).all() and not said


def test_nearly_half_can_read_zero_without_blaming_the_rest():
    rows = fleet(200, 30, 1)
    alerts, said = last_day(rows.assign(value=rows["value"] * rows.eval("id >= 90 | day < 29")))
    assert set(range(90)) <= set(alerts["id"]) and len(alerts) <= 94 and not said


@pytest.mark.extended
def test_many_that_fail_alike_are_found_and_so_is_one_that_does_not():
    rows = fleet_readings(20_000, seed=7)
    model = SparseDepth(**QUICK).fit(rows[rows["id"] < 100])
    is_today = rows["time"] == TODAY
    fallen = is_today & (rows["id"] % 100 == 50)
    rows.loc[fallen, "value"] *= 0.55
    rows.loc[other := rows.index[is_today & (rows["id"] % 50 == 1)][0], "value"] *= 8
    alerts = model.monitor(rows, TODAY)
    paged = alerts.query("status == 'new'")["id"]
    changed = rows.loc[is_today & ((rows["id"] % 500 == 0) | fallen), "id"]
    assert changed.isin(paged).mean() > 0.9
    assert paged.isin(changed).mean() > 0.93 and rows["id"][other] in set(paged)


def test_the_dead_the_wild_and_the_stuck():
    rows = fleet(100, 30, 2)
    rows.loc[rows["id"] == 0, "value"] = 0
    rows.loc[rows.eval("id == 1 & day == 29"), "value"] = 9_999
    rows.loc[rows.eval("id == 2 & day >= 26"), "value"] = rows.query("id == 2")["value"].median()
    alerts = last_day(rows)[0].set_index("id")
    assert alerts["reason"][:2].to_dict() == {1: "up", 2: "flat"} and len(alerts) <= 3
    assert alerts["onset"][1] == day(29)


def test_a_wild_value_of_a_sparse_subject_is_its_own_onset():
    rows = fleet(300, 60, 3, often=0.3)
    wild = rows.query("day == 59").index[0]
    rows.loc[wild, "value"] = 9_999
    model = SparseDepth(**QUICK_AUTO, since=day(59)).fit(rows)
    alerts = model.alerts.dropna(subset="status").set_index("id")
    assert alerts["onset"][rows["id"][wild]] == day(59) and "silent" not in set(alerts["reason"])


@pytest.fixture(scope="module")
def model():
    return SparseDepth(**QUICK).fit(fleet(100, 40, 4))


def days_of(model, rows, remembers):
    found = []
    for number in range(28, 40):
        previous = pd.concat(found) if found and remembers else None
        found.append(model.monitor(rows[rows["day"] <= number], day(number), previous=previous))
    return pd.concat(found).dropna(subset="status")


@pytest.mark.slow
@pytest.mark.parametrize("remembers", [True, False])
def test_each_incident_is_new_once(model, remembers):
    rows = fleet(100, 40, 4).query("id != 2 | day < 33")
    rows = rows.assign(
        value=rows["value"] * ~rows.eval("id == 0 & day >= 30 | id == 1 & day % 6 == 0 & day >= 30")
    )
    alerts = days_of(model, rows, remembers).query("id < 3")
    new = alerts.query("status == 'new'")
    assert new["reason"].tolist() == ["down", "down", "silent", "down"]
    assert new["id"].tolist() == [0, 1, 2, 1]
    silent = alerts.query("id == 2")
    assert silent["value"].isna().all() and (silent["onset"] == day(33)).all() and len(silent) >= 6


def test_an_incident_that_memory_lacks_is_new(model):
    rows = fleet(100, 40, 4)
    rows = rows.assign(value=rows["value"] * rows.eval("id != 0 | day < 37"))
    alone = model.monitor(rows, day(39))
    for previous in (alone[:0], alone):  # the second is a rerun
        found = model.monitor(rows, day(39), previous=previous)
        assert [by_id(own)["status"][0] for own in (alone, found)] == ["continuing", "new"]
    with pytest.raises(InputError, match="need the column 'status'"):
        model.monitor(rows, day(39), previous=alone.drop(columns="status"))


def test_a_batch_that_is_mostly_missing_is_one_warning(model):
    with pytest.warns(UserWarning, match="80 of 100 subjects that are due have no new row"):
        alerts = model.monitor(fleet(100, 40, 4).query("day < 39 | id < 20"), day(39))
    assert len(alerts) == 20 and "silent" not in set(alerts["reason"])


def test_weekends_off_and_rare_visits_are_not_silence():
    rows = fleet(100, 730, 5).query(
        "id >= 20 & day > 680 | 10 <= id < 20 & day > 680 & (day + 1) % 7 > 2"
        " | id < 10 & day % 80 == 0 & day < 600"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alerts = SparseDepth(**QUICK).fit(rows).monitor(rows, day(729))
    assert len(alerts) == 80


def test_subjects_that_seem_regular_by_luck_are_not_silent():
    rows = fleet(3_000, 60, 9, often=0.2)
    model = SparseDepth(**QUICK).fit(rows)
    days = [model.monitor(rows[rows["day"] <= number], day(number)) for number in (51, 55, 59)]
    assert not any(own["value"].isna().any() for own in days)


@pytest.mark.parametrize("engine", ["memory", "spark"], indirect=True)
@pytest.mark.parametrize(
    "kind", [pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")], ids=str
)
def test_a_stray_date_does_not_move_the_window(engine, kind, tmp_path):
    rows = fleet(50, 40, 6)
    stray = pd.concat([rows, rows[:1].assign(time=day(70)), rows[:1].assign(time=pd.NaT)])
    table = pa.table(stray[["id", "value"]].reset_index(drop=True))
    pq.write_table(
        table.append_column("time", pa.array(stray["time"]).cast(kind)), tmp_path / "in.parquet"
    )
    flags = "--window", 30, "--since", day(39).date(), *QUICK_FLAGS
    job("run", tmp_path / "in.parquet", tmp_path / "out", *flags, engine=engine)
    info, alerts = (
        json.loads((tmp_path / "out" / "run.json").read_text()),
        by_id(tmp_path / "out" / "alerts"),
    )
    assert info["rows_dropped"] == {"outside_domain": 50 * 9 + 1, "missing_time": 1}
    assert [str(own)[:10] for own in alerts["time"]] == [str(day(39).date())] * 50
    assert any("1 rows are dated well after" in own for own in info["warnings"])


@pytest.mark.extended
@pytest.mark.parametrize("more", [(), ("--by", "kind"), ("--measure-col", "kind")])
def test_earlier_runs_are_remembered(more, tmp_path):
    rows, previous = fleet(100, 32, 7), []
    rows = rows.assign(kind=rows["id"] % 2, value=rows["value"] * rows.eval("id != 0 | day < 28"))
    for number, status in ((30, "continuing"), (31, "continuing"), (29, "continuing")):
        rows[rows["day"] <= number].to_csv(tmp_path / "in.csv")
        flags = "--since", day(number).date(), *QUICK_FLAGS, *more, *previous
        job("run", tmp_path / "in.csv", tmp_path / str(number), *flags)
        # The last day is run with a memory of later days only.
        assert by_id(tmp_path / str(number) / "alerts")["status"][0] == (
            status if number > 29 else "new"
        )
        previous = ["--previous", tmp_path / "30"]


def test_three_days_into_a_table_with_a_rerun_a_late_row_and_a_silent_subject(spark, tmp_path):
    rows = fleet(100, 33, 8).query("id != 1 | day < 31")
    rows = rows.assign(value=rows["value"] * rows.eval("id != 0 | day < 30"), loaded=rows["day"])
    rows.loc[rows.eval("id == 2 & day == 29"), ["value", "loaded"]] = 500, 32
    for name in ("time", "loaded"):  # midnight in Auckland is the day before in UTC
        local = START + pd.to_timedelta(rows["day" if name == "time" else name], "D")
        rows[name] = local.dt.tz_localize("Pacific/Auckland").dt.tz_convert("UTC")
    flags = "--timezone", "Pacific/Auckland", "--arrival-col", "loaded", "--alerts-table", "on_call"
    tables = []
    for number in (30, 31, 32, 31):
        until = day(number).tz_localize("Pacific/Auckland")
        rows[rows["loaded"] <= until].to_parquet(tmp_path / "in", coerce_timestamps="us")
        when = "--since", until.date(), "--batch", number, "--overwrite", "--no-curves"
        job("run", tmp_path / "in", tmp_path / "out", *flags, *when, *QUICK_FLAGS, engine="spark")
        found = spark.table("on_call").where("status IS NOT NULL AND id < 3")
        tables.append(sorted(map(tuple, found.select("id", "batch", "status", "reason").collect())))
    assert tables[-1] == tables[-2]
    assert [own for own in tables[-1] if own[2] == "new"] == [
        (0, "30", "new", "down"),
        (1, "31", "new", "silent"),
        (2, "32", "new", "up"),
    ]
    assert len(tables[-1]) == 6
