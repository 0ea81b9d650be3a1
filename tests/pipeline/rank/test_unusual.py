"""Whom to look at, where the unusual could mask themselves or the ordinary alarm."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.accuracy.unusual import bands_hold, listed
from benchmarks.samples import unusual as samples

from sparsedepth_spark import SparseDepth, load

from ...helpers import QUICK_AUTO, by_id, shared


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_the_unusual_do_not_mask_each_other(share):
    found, others = listed(samples.shifted(400, share, 0), **QUICK_AUTO)
    assert found == 1 and others <= 3


def test_unusual_counts_do_not_mask_each_other():
    rows = samples.shifted(400, 0.08, 1)
    counts = np.random.default_rng(0).poisson(np.exp(0.35 * (rows["value"] - 18)))
    found, others = listed(rows.assign(value=counts), **QUICK_AUTO)
    assert found >= 0.8 and others <= 3


def test_a_rare_event_makes_nobody_unusual():
    rows = samples.panel(2_000, 5, 0)
    assert listed(rows.assign(value=1 * (rows["noise"] > 2.58)), **QUICK_AUTO)[1] <= 2


def test_a_stored_reference_scores_as_it_ranked(tmp_path):
    rows = samples.shifted(300, 0.1, 2)
    model = SparseDepth(**QUICK_AUTO).fit(rows)
    model.save(tmp_path / "out")
    scored = by_id(load(tmp_path / "out").transform(rows))
    np.testing.assert_array_equal(scored["p_value"], by_id(model.depth)["p_value"])
    assert (scored["reason"][:30] == "high").all()


def test_a_fifth_is_a_kind_and_ordinary():
    model = SparseDepth(**QUICK_AUTO).fit(samples.shifted(500, 0.2, 0))
    assert model.info["discoveries"] <= 2
    assert any("two kinds of subject, and 20%" in own for own in model.info["warnings"])


def test_it_is_ordinary_to_be_noisy_or_quiet():
    assert listed(samples.unequal_noise(1_000, 0), **QUICK_AUTO)[1] <= 2
    held = bands_hold(samples.noisy_fifth(500, 0), **QUICK_AUTO)
    assert held[True] >= 0.88 and 0.92 <= held[False] <= 0.99


@pytest.fixture(scope="module")
def stepping():
    """Subject 0 steps up for its last four visits, 1 at its last alone, and 2 at one before."""
    rows = samples.panel(300, 14, 0)
    rows["time"] = np.tile(np.arange(14) * 7.0, 300) + rows["id"] % 7
    rows["value"] = 20 + (rows["id"] % 9 - 4) / 2 + 0.25 * rows["noise"]
    moved = rows.eval("id == 0 & time >= 70 | id == 1 & time > 90 | id == 2 & time == 51")
    rows["value"] += 4 * moved
    return rows, SparseDepth(**QUICK_AUTO).fit(rows)


def test_a_run_is_a_change_and_stays_in_the_curve(stepping):
    rows, model = stepping
    depth = by_id(model.depth)[:3]
    assert list(depth["reason"]) == ["change", "visit", "visit"]
    assert (depth["q_value"] < 0.05).all()
    assert not model.observations.query("id == 0")["suspect"].any()
    ends = model.predict(rows, pd.DataFrame({"id": 0, "time": [10.0, 95.0]})).sort_values("time")
    np.testing.assert_allclose(ends["estimate"], [18, 22], atol=0.5)


def test_limits_after_a_suspect_last_visit_allow_for_both(stepping):
    rows, model = stepping
    limits = by_id(model.predict(rows, pd.DataFrame({"id": [1, 2], "time": 96.0}), noise=True))
    assert limits["lower"][0] < 18.5 and limits["upper"][0] > 22.5
    assert limits["upper"][1] - limits["lower"][1] < 1.5


@pytest.mark.slow
def test_real_events_are_listed():
    depth = SparseDepth().fit(pd.read_csv(shared("real/events/life_expectancy.csv.gz"))).depth
    assert {"Rwanda", "Cambodia", "China"} <= set(depth.query("q_value < 0.05")["id"])
    rows = pd.read_csv(shared("real/events/bilirubin.csv.gz"))
    model, last = SparseDepth().fit(rows), rows.query("id in (114, 200)").groupby("id").tail(1)
    assert model.depth.query("id in (114, 200)")["reason"].notna().all()
    limits = by_id(model.predict(rows, last.assign(time=last["time"] + 35), noise=True))
    assert by_id(last)["value"].between(limits["lower"], limits["upper"]).all()
