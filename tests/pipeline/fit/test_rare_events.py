"""Rare events, amounts with many zeros, and discrete values that share a time."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, spearmanr

from sparsedepth_spark import SparseDepth, load

from ...helpers import QUICK_AUTO, by_id, matrices, mbd_by_ranks

PLAIN = {**QUICK_AUTO, "knots": "equal", "basis_size": 6, "grid_size": 5}


def events(family, mean, subjects=1500, seed=0):
    random = np.random.default_rng(seed)
    ids = np.arange(subjects).repeat(6)
    level = random.normal(size=subjects)[ids]
    if family == "binary":
        values = random.binomial(1, norm.cdf(norm.ppf(mean) * 2**0.5 + level))
    else:
        values = random.poisson(mean * np.exp(level - 0.5))
    return pd.DataFrame({"id": ids, "time": random.random(len(ids)), "value": values})


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.01, 0.06])
@pytest.mark.parametrize("family", ["binary", "counts"])
def test_the_estimates_of_rare_events_are_right_on_average(family, mean, tmp_path):
    rows = events(family, mean)
    model = SparseDepth(**PLAIN, bands=True).fit(rows)
    estimate, any_event = matrices(model.curves)[0], rows.groupby("id")["value"].max() > 0
    assert estimate.mean() == pytest.approx(rows["value"].mean(), rel=0.15)
    assert model.observations["expected"].mean() == pytest.approx(rows["value"].mean(), rel=0.15)
    assert estimate[any_event].mean(axis=1).min() > np.median(estimate[~any_event])
    assert by_id(model.depth)["mbd"].to_numpy() == pytest.approx(mbd_by_ranks(estimate))
    model.save(tmp_path / "out")
    again = load(tmp_path / "out", engine="memory").transform(rows)
    assert matrices(again)[0] == pytest.approx(estimate)


def test_amounts_with_many_zeros_follow_their_mean(tmp_path):
    random = np.random.default_rng(0)
    ids = np.arange(500).repeat(6)
    level = random.normal(size=500)
    chance, amount = norm.cdf(0.25 + 0.25 * level), np.exp(4 + 0.7 * level)
    values = random.binomial(1, chance[ids]) * amount[ids] * random.lognormal(-0.125, 0.5, len(ids))
    rows = pd.DataFrame({"id": ids, "time": random.random(len(ids)), "value": values})
    model = SparseDepth(**PLAIN).fit(rows)
    estimate, truth = matrices(model.curves)[0].mean(axis=1), chance * amount
    assert model.info["fit"]["family"] == "hurdle" and not model.info["warnings"]
    assert spearmanr(estimate, truth)[0] > spearmanr(rows.groupby("id")["value"].mean(), truth)[0]
    assert estimate.mean() == pytest.approx(truth.mean(), rel=0.1)
    model.save(tmp_path / "out")
    seen, new = rows[rows.index % 6 > 0], rows[::6]
    found = new.merge(load(tmp_path / "out", engine="memory").predict(seen, new, noise=True))
    assert found["lower"].median() == 0
    assert np.mean(found["value"] <= found["upper"]) == pytest.approx(0.975, abs=0.02)


@pytest.mark.parametrize("family", ["binary", "counts"])
def test_rows_of_one_time_are_each_an_observation(engine, family):
    rows = events(family, 0.2, subjects=300)
    rows["time"] = (rows["time"] * 9).round()
    model = SparseDepth(**PLAIN, engine=engine).fit(rows)
    assert model.info["fit"]["family"] == family and model.info["n_observations"] == len(rows)
    assert matrices(model.curves)[0].mean() == pytest.approx(rows["value"].mean(), rel=0.1)
    assert model.transform(rows)["n_obs"].eq(6).all()
    pinned = SparseDepth(**PLAIN, estimator="likelihood", family=family).fit(rows)
    assert pinned.info["rows_averaged"] == 0


def test_a_table_that_was_loaded_twice_counts_once():
    rows = events("counts", 0.2, subjects=300)
    once, twice = (SparseDepth(**PLAIN).fit(pd.concat([rows] * copies)) for copies in (1, 2))
    pd.testing.assert_frame_equal(once.depth, twice.depth)
    assert twice.transform(pd.concat([rows, rows]))["n_obs"].eq(6).all()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("subjects", "events"), [(3_000, 360), (500, 25), (10_000, 26), (10_001, 26), (40_000, 26)]
)
def test_a_falling_rate_is_the_observed_one_however_few_the_events(subjects, events):
    random = np.random.default_rng(subjects)
    ids = np.arange(subjects).repeat(6)
    times = random.random(len(ids))
    rates = np.exp(random.normal(size=subjects)[ids] - 1.5 * times)
    values = random.poisson(events * rates / rates.sum())
    model = SparseDepth(alpha=0.3).fit(pd.DataFrame({"id": ids, "time": times, "value": values}))
    assert 0.75 < matrices(model.curves)[0].mean() / values.mean() < 1.3
    assert model.info["fit"]["converged"]


@pytest.mark.parametrize("zeros", [0.02, 0.08, 0.12, 0.3])
def test_zeros_do_not_spoil_the_upper_centiles(zeros):
    random = np.random.default_rng(0)
    ids = np.arange(500).repeat(4)
    level = random.gamma(2, 4, 500).clip(0, 20)[ids]
    values = level * random.normal(1, 0.15, len(ids)) * (random.random(len(ids)) > zeros)
    rows = pd.DataFrame({"id": ids, "time": random.random(len(ids)), "value": values})
    found = SparseDepth(**PLAIN).fit(rows).centiles(pd.DataFrame({"time": [0.5]}))
    assert found["p97"][0] == pytest.approx(np.quantile(values, 0.97), rel=0.15)


def test_the_limits_of_overdispersed_counts_hold_in_a_small_trial():
    held = []
    for seed in range(6):
        random = np.random.default_rng(seed)
        ids = np.arange(60).repeat(4)
        rates = 5 * np.exp(random.normal(size=60))[ids] * random.gamma(6, 1 / 6, len(ids))
        rows = pd.DataFrame({"id": ids, "time": np.arange(240) % 4, "value": random.poisson(rates)})
        hidden = rows.groupby("id").sample(random_state=seed)
        seen = rows.drop(hidden.index)
        found = hidden.merge(SparseDepth(alpha=0.3).fit(seen).predict(seen, hidden, noise=True))
        held.append(found["value"].between(found["lower"], found["upper"]).mean())
    assert np.mean(held) >= 0.93
