"""Tables that are larger than the pilot, in subjects or in visits."""

import numpy as np
import pandas as pd
import pytest
from benchmarks import large

from sparsedepth_spark import InputError, SparseDepth, load
from sparsedepth_spark.stats.fit.terms import learning

from ...helpers import QUICK_AUTO, by_id, shared

PINNED = {"family": "gaussian", "transform": "none", "knots": "equal", "basis_size": 12}
PINNED |= {"alpha": 0.3, "grid_size": 11, "domain": (0, 1)}


def listed(model):
    return sorted(model.depth.query("q_value < 0.05")["id"])


@pytest.fixture(scope="module")
def sited():
    return large.with_sites(30_000, 2_000)


@pytest.fixture(scope="module")
def model(sited):
    return SparseDepth(**PINNED, covariates="site").fit(sited)


@pytest.mark.slow
def test_every_site_is_learned_and_clean_data_list_nobody(sited, model):
    assert model.info["covariates"]["site"]["unseen"] == 0 and len(listed(model)) <= 2
    assert model.info["fit"]["converged"] and model.info["likelihood"]["n_subjects"] == 30_000
    assert model.info["eigenvalues"] == pytest.approx([1, 1 / 12, 0.08], rel=0.05)
    truth = sited.groupby("site", observed=True)["level"].first()
    effects = model.effects.set_index("category").loc[truth.index]
    truth -= (truth - effects["effect"]).mean()
    assert truth.between(effects["lower"], effects["upper"]).mean() == pytest.approx(0.95, abs=0.02)


def test_a_new_category_carries_its_uncertainty(model):
    rows, truth = large.known(2_000, 7)
    levels = np.random.default_rng(0).normal(0, 1.5, 2_000)
    rows = rows.assign(site="new", value=rows["value"] + levels[rows["id"]])
    scored = model.transform(rows)
    assert (scored["p_value"] < 0.05).mean() == pytest.approx(0.05, abs=0.02)
    # A fitted subject of a small site has drawn it nearer, so the fitted are a little deeper.
    assert 0.08 < (scored["percentile"] < 10).mean() < 0.15
    at = pd.DataFrame({"id": np.arange(2_000), "time": 0.5, "site": "new"})
    for seen in (rows, rows.assign(id=-1)[:1]):
        found = by_id(model.predict(seen, at))
        held = (truth[:, 10] + levels > found["lower"]) & (truth[:, 10] + levels < found["upper"])
        assert held.mean() == pytest.approx(0.95, abs=0.02)


def test_spark_learns_as_memory_does(spark, sited, model):
    on_spark = SparseDepth(**PINNED, covariates="site", engine="spark", partitions=3).fit(sited)
    columns = ["mbd", "depth", "p_value"]
    one, other = (by_id(own.depth)[columns] for own in (on_spark, model))
    pd.testing.assert_frame_equal(one, other, rtol=1e-4, atol=5e-5)  # rounding swaps a few ranks
    on_spark.close()


def test_the_effects_are_saved(model, tmp_path):
    model.save(tmp_path / "out")
    pd.testing.assert_frame_equal(load(tmp_path / "out", engine="memory").effects, model.effects)


@pytest.mark.slow
def test_a_fit_that_has_not_converged_says_so(sited, monkeypatch):
    monkeypatch.setattr(learning, "MOST_PASSES", -3)
    info = SparseDepth(**PINNED, covariates="site").fit(sited).info
    assert not info["fit"]["converged"] and "has not converged" in info["warnings"][0]


def test_the_replicates_are_as_far_apart_as_the_whole_tables_errors():
    fits = SparseDepth(**PINNED).fit(large.known(60_000, 0)[0])._model.fpca
    means = fits.design.on_grid(fits.replicates.means.T)
    assert 0.6 < means.std(axis=1).mean() / (1.25 / 60_000**0.5) < 1.6


def test_the_mean_is_detailed_where_few_are_followed():
    rows = large.known(40_000, 0)[0].query("time < 0.5 or id < 300")
    wave = np.sin(40 * rows["time"]) * (rows["time"] - 0.5).clip(0) * 3
    model = SparseDepth(**PINNED).fit(rows.assign(value=rows["value"] + wave))
    times = np.linspace(0.55, 0.97, 30)
    median = model.centiles(pd.DataFrame({"time": times}), [50])["p50"]
    truth = np.sin(3 * times) + np.sin(40 * times) * (times - 0.5) * 3
    assert np.sqrt(np.mean((median - truth) ** 2)) < 0.12
    late = np.sin(3 * 0.9) + np.sin(36) * 1.2
    assert model.summary["trimmed_mean"][9] == pytest.approx(late, abs=0.2)


@pytest.mark.slow
def test_a_straight_effect_of_a_skewed_covariate_lists_nobody():
    model = SparseDepth(**PINNED, covariates="dose").fit(large.with_skewed_covariate(20_000))
    assert len(listed(model)) <= 2 and model.info["gross_subjects"] == 0
    effects = model.effects
    assert np.polyfit(effects["number"], effects["effect"], 1)[0] == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_each_of_600_days_has_a_mean():
    random, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=600)
    values = (
        random.normal(100, 5, (30, 1)) + random.normal(0, 8, 600) + random.normal(size=(30, 600))
    )
    rows = pd.DataFrame({"id": np.arange(30).repeat(600), "time": np.tile(days, 30)})
    model = SparseDepth(**QUICK_AUTO).fit(rows.assign(value=values.ravel()))
    assert model.info["fit"]["daily_means"] == 600 and listed(model) == []


def fault(name):
    return pd.read_csv(shared(f"faults/{name}.csv.gz"))


@pytest.mark.slow
def test_a_visits_covariate_holds_until_the_next_visit():
    rows = fault("on_drug")
    model = SparseDepth(**QUICK_AUTO, visit_covariates="on_drug").fit(rows)
    assert listed(model) == list(range(6))
    own = rows[rows["id"] == rows.query("on_drug == 'yes'")["id"].iloc[0]]
    at = pd.DataFrame({"id": own["id"].iloc[0], "time": model.grid})
    held, untreated = (
        model.predict(own, wanted).sort_values("time")["estimate"].to_numpy()
        for wanted in (at, at.assign(on_drug="no"))
    )
    np.testing.assert_allclose(held, by_id(model.curves)["estimate"][at["id"][0]])
    is_treated = model.grid >= own.query("on_drug == 'yes'")["time"].min()
    np.testing.assert_allclose(untreated - held, 15 * is_treated, atol=2)
    warnings = SparseDepth(**QUICK_AUTO, covariates="on_drug").fit(rows).info["warnings"]
    assert any("--visit-covariates" in own for own in warnings)
    with pytest.raises(InputError, match="--visit-covariates needs --layout long"):
        SparseDepth(visit_covariates="dose", layout="wide")


def test_an_effect_on_the_spread_changes_with_time():
    rows = fault("widening")
    chart = SparseDepth(**QUICK_AUTO, covariates="sex").fit(rows).centiles(rows)
    outside = ~chart["value"].between(chart["p3"], chart["p97"])
    assert outside.groupby([rows["sex"], rows["time"] > 45]).mean().between(0.035, 0.085).all()


@pytest.mark.slow
@pytest.mark.parametrize("measure", [None, "test"])
def test_covariates_come_from_a_row_with_no_time_and_no_value(measure):
    rows = fault("demographics_row").rename(
        columns={"record_id": "id", "day": "time", "result": "value"}
    )
    rows["test"] = rows["value"].notna().map({True: "a", False: None})
    model = SparseDepth(**QUICK_AUTO, covariates=["sex", "age"], measure_col=measure).fit(rows)
    assert model.info["rows_dropped"] == {"covariates_only": 300}
    each = rows.groupby("id").agg({"sex": "first", "age": "first", "value": "mean"})
    columns = np.c_[each["sex"] == "M", each["age"], np.ones(300)]
    effect = model.effects.set_index("category")["effect"]
    expected = np.linalg.lstsq(columns, each["value"], rcond=None)[0][0]
    assert effect["M"] - effect["F"] == pytest.approx(expected, abs=0.3)


def test_a_rate_is_kept_where_rare_events_hardly_show_the_covariance():
    random, ids = np.random.default_rng(3), np.arange(40_000).repeat(4)
    latent = -3.3 + 0.5 * random.normal(size=40_000)[ids] + random.normal(size=len(ids))
    rows = pd.DataFrame({"id": ids, "time": random.random(len(ids)), "value": 1 * (latent > 0)})
    model = SparseDepth(bootstrap=10, alpha=0.3, basis_size=6, knots="equal", grid_size=5).fit(rows)
    rates = np.stack(model.curves["estimate"]).mean(axis=0)
    np.testing.assert_allclose(rates, rows["value"].mean(), rtol=0.3)
