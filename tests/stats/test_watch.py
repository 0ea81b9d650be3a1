"""One test for every kind of fleet: the kind of value decides nothing."""

import warnings

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.stats.anomaly.null import steady_student
from sparsedepth_spark.stats.kernels import courses

from ..helpers import QUICK, shared

DAYS = pd.date_range("2026-01-01", periods=40)


def rows_of(values, times=DAYS):
    ids = np.arange(len(values)).repeat(len(times))
    return pd.DataFrame({"id": ids, "time": np.tile(times, len(values)), "value": values.ravel()})


def judged(rows, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SparseDepth(**QUICK, day=rows["time"].max().date(), **more).fit(rows)
    return set(model.alerts.query("status == 'new'")["id"]), model


@pytest.mark.parametrize("decimals", [0, 2])
def test_rounding_hides_no_fall(decimals):
    volts = np.random.default_rng(0).normal(230, 1.5, (100, 40))
    volts[:5, -1] -= 25
    assert judged(rows_of(volts.round(decimals)))[0] == set(range(5))


@pytest.mark.slow
@pytest.mark.parametrize("mean", [7, 9])
def test_spikes_of_counts_are_found_at_any_mean(mean):
    counts = np.random.default_rng(1).poisson(mean, (400, 40))
    counts[:5, -1] = 4 * mean
    paged, model = judged(rows_of(counts))
    assert set(range(5)) == paged & set(model.alerts.nsmallest(5, "p_value")["id"])
    assert np.mean(model.alerts.query("id >= 5")["p_value"] < 0.05) < 0.1


def test_one_freezer_thaws_among_warm_sensors():
    degrees = np.random.default_rng(2).normal(20, 0.5, (200, 40))
    degrees[0] -= 40
    degrees[0, -1] = -1
    paged, model = judged(rows_of(degrees))
    assert paged == {0} and model.alerts.set_index("id")["expected"][0] == pytest.approx(-20, abs=1)


def test_those_who_stay_are_not_paged_when_most_of_their_site_falls():
    values = np.random.default_rng(3).normal(100, 2, (100, 40))
    values[:12, -1] = 0
    rows = rows_of(values).assign(site=lambda own: "s" + (own["id"] // 20).astype(str))
    paged, model = judged(rows, covariates="site")
    assert not paged & set(range(12, 100))
    assert any("site 's0'" in warning for warning in model.info["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("role", ["by", "measure_col", "covariates"])
def test_what_goes_dark_is_named(role):
    rows = rows_of(np.random.default_rng(4).normal(100, 2, (90, 40)))
    rows["site"] = np.array(["east", "north", "west"])[rows["id"] % 3]
    rows["id"] //= 3 if role == "measure_col" else 1
    paged, model = judged(
        rows[(rows["site"] != "north") | (rows["time"] < DAYS[-1])], **{role: "site"}
    )
    said = [own for own in model.info["warnings"] if "seems to be missing" in own]
    assert len(said) == 1 and "north" in said[0] and not paged


def test_a_monthly_fleets_own_summers_are_no_alert():
    months = pd.date_range("2022-01-01", "2026-07-01", freq="MS")
    values = np.random.default_rng(5).normal(100, 3, (100, len(months)))
    values[:20, months.month.isin([7, 8])] += 60
    values[50, -1] += 60
    assert judged(rows_of(values, months))[0] == {50}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lumpy_sales", "year_of_days"])
def test_the_planted_three_are_paged(name):
    rows = pd.read_csv(shared(f"faults/{name}.csv.gz"), parse_dates=["time"])
    assert judged(rows)[0] == {0, 1, 2}


@pytest.mark.parametrize("share", [0.2, 0.7])
def test_failures_in_both_directions_are_paged_or_else_told(share):
    values = np.random.default_rng(6).normal(100, 1, (100, 40))
    failed = np.arange(int(100 * share))
    values[failed, -1] += 15 * (-1) ** failed
    paged, model = judged(rows_of(values))
    is_told = any("some up and some down" in warning for warning in model.info["warnings"])
    assert (paged, is_told) == ((set(failed), False) if share < 0.5 else (set(), True))


def test_a_holiday_in_the_first_week_does_not_hide_a_subjects_own_weekend():
    random, days = np.random.default_rng(7), pd.date_range("2013-08-31", "2013-10-05")
    is_off = (days.weekday > 4) | (days == "2013-09-02")
    logs = random.normal(8, 0.03, (120, len(days))) - np.outer(random.uniform(0, 1, 120), is_off)
    alerts = judged(rows_of(np.exp(logs), days))[1].alerts
    assert np.abs(np.log(alerts["expected"] / alerts["value"])).max() < 0.2


def test_a_wandering_subject_is_paged_for_its_jump_and_not_for_drifting_after_it():
    steps = np.random.default_rng(8).normal(0, 0.01, (200, 40))
    steps[0, -8], steps[0, -7:] = 0.045, 0.02  # a small jump, and then an ordinary run
    steps[1, -1] = -0.2
    assert judged(rows_of(100 * np.exp(steps.cumsum(axis=1))))[0] == {1}


@pytest.mark.parametrize("freedom", [6, 12])
def test_the_tail_of_a_fleets_errors_is_unbiased_and_steady_from_day_to_day(freedom):
    random = np.random.default_rng(0)
    days = [steady_student(random.standard_t(freedom, 2_000), 5)[0] for _ in range(40)]
    heaviness = 1 / np.array(days)
    assert heaviness.mean() == pytest.approx(1 / freedom, abs=0.015)
    assert heaviness.std() < 0.03


@pytest.mark.slow
def test_the_p_values_of_a_fleet_that_only_wanders_keep_their_level():
    walks = np.random.default_rng(0).normal(0, 0.01, (40, 200, 40)).cumsum(axis=2)
    fleets = [rows_of(100 * np.exp(walk)) for walk in walks]
    model = SparseDepth(**QUICK).fit(fleets[0])
    p_values = pd.concat(model.monitor(fleet, DAYS[-1]) for fleet in fleets)["p_value"]
    assert (p_values < 0.001).mean() < 0.0015


def test_the_sliding_medians_are_those_of_the_last_visits_in_the_course():
    random = np.random.default_rng(0)
    trail, base = np.ones((5, 120)), random.normal(size=120).round(1)
    trail[courses._OWN] = random.normal(size=120).round(1)
    trail[courses._IN_COURSE, [30, 31, 40, 90]] = 0
    windows, found, run = np.zeros((3, 22)), np.zeros((3, 120)), 0
    for j in range(120):
        courses._correct.py_func(trail, base, j, run, windows, found)
        before = (trail[courses._OWN] - base)[:j][trail[courses._IN_COURSE, :j] > 0]
        expected = [np.median(before[-size:]) if j else 0 for size in (1, 7, 21)]
        assert found[:, j] == pytest.approx(expected)
        run = (run + 1) * int(trail[courses._IN_COURSE, j])
