"""Covariates, exposure, centiles and clusters."""

from types import SimpleNamespace as Bag

import numpy as np
import pandas as pd
import pytest
from benchmarks.accuracy import covariates as bench
from benchmarks.samples.unusual import panel
from scipy.stats import norm

from sparsedepth_spark import InputError, SparseDepth, load
from sparsedepth_spark.stats.fit.candidates import Candidate
from sparsedepth_spark.stats.fit.choice import choose

from ...helpers import QUICK, QUICK_AUTO, by_id, job, mbd_by_ranks

NAMES = ["age", "sex"]


@pytest.fixture(scope="module")
def rows():
    return bench.aged(600, 0)


@pytest.fixture(scope="module")
def model(rows):
    return SparseDepth(**QUICK_AUTO, covariates=NAMES).fit(rows)


@pytest.mark.extended
def test_those_who_are_off_for_their_covariates_are_listed(rows, model):
    depth = model.depth.merge(rows.drop_duplicates("id"))
    listed = depth[depth["q_value"] < 0.05]
    assert listed["planted"].sum() >= 10 and (~listed["planted"]).sum() <= 2
    extreme = depth[~depth["planted"]].nlargest(30, "value")
    assert (extreme["q_value"] > 0.05).all() and extreme["rank"].median() < 450


def test_mbd_is_of_the_adjusted_curves_and_estimates_are_in_the_datas_units(rows, model):
    curves = by_id(model.curves)
    np.testing.assert_allclose(
        by_id(model.depth)["mbd"], mbd_by_ranks(np.stack(curves["adjusted"]))
    )
    assert np.stack(curves["adjusted"])[12:].std() == pytest.approx(0.8, abs=0.25)
    at = pd.DataFrame({"id": 20, "time": model.grid})
    predicted = model.predict(rows, at).sort_values("time")
    np.testing.assert_allclose(predicted["estimate"], curves["estimate"][20])
    visits = model.observations
    assert (visits["value"] - visits["expected"]).abs().median() < 0.3


def test_centiles_are_those_of_the_generator(model):
    at = pd.DataFrame({"time": [50.0, 50.0, 500.0], "age": [40, 65, 50], "sex": ["F", "M", "M"]})
    found = model.centiles(at, levels=[10, 50, 90])
    means = 20.5 + np.array([-3 + 0.4, 4.5 + 0.9 + 3])
    true = means[:, None] + norm.ppf([0.1, 0.5, 0.9]) * np.hypot(1, 0.25)
    np.testing.assert_allclose(found[["p10", "p50", "p90"]][:2], true, atol=0.35)
    assert found["p50"].isna().tolist() == [False, False, True]
    centiles = model.observations.query("id >= 12")["centile"]
    np.testing.assert_allclose(centiles.quantile([0.1, 0.5, 0.9]), [10, 50, 90], atol=3)


def test_predict_takes_covariates_from_at_and_any_level(rows, model):
    at = pd.DataFrame({"id": [20, 9_999], "time": 50.0, "age": rows["age"][100], "sex": "F"})
    whole, bare = (by_id(model.predict(own, at)) for own in (rows, rows.drop(columns=NAMES)))
    pd.testing.assert_frame_equal(whole, bare)
    assert whole["estimate"][1] == pytest.approx(model.centiles(at)["p50"][1], abs=0.3)
    narrow = by_id(model.predict(rows, at, level=0.8))
    ratio = narrow.eval("upper - lower") / whole.eval("upper - lower")
    np.testing.assert_allclose(ratio, norm.ppf(0.9) / norm.ppf(0.975), rtol=0.02)
    with pytest.raises(InputError, match="level must be"):
        model.predict(rows, at, level=80)


@pytest.mark.parametrize("engine", ["memory", "spark"], indirect=True)
def test_odd_covariates_are_counted_and_nobody_is_dropped(rows, model, engine, tmp_path):
    model.save(tmp_path / "model")
    new = rows.query("id < 30").copy()
    new.loc[new["id"] == 20, "age"], new.loc[new["id"] == 21, "age"] = np.nan, 999
    new.loc[new["id"] == 22, "sex"], new.loc[119, "age"] = "X", 1.0
    new.to_csv(tmp_path / "in.csv", index=False)
    record = job(
        "score", tmp_path / "in.csv", tmp_path / "out", "--model", tmp_path / "model", engine=engine
    )
    assert record["covariates"] == {
        "age": {"kind": "number", "missing": 1, "changing": 1, "unseen": 0, "outside": 1},
        "sex": {"kind": "category", "missing": 0, "changing": 0, "unseen": 1, "outside": 0},
    }
    scored, fitted = by_id(tmp_path / "out" / "depth"), by_id(model.depth)[:30]
    assert scored["depth"].notna().all() and len(record["warnings"]) == 4
    np.testing.assert_allclose(*(own["p_value"].drop([20, 21, 22]) for own in (scored, fitted)))


def test_spark_fits_as_memory_does(spark, rows, model):
    on_spark = SparseDepth(**QUICK_AUTO, covariates=NAMES, engine="spark").fit(rows)
    pd.testing.assert_frame_equal(by_id(on_spark.depth), by_id(model.depth))
    on_spark.close()


@pytest.mark.slow
def test_the_spread_follows_a_covariate_only_where_it_does():
    rows = panel(800, 4, 1)
    rows = rows.assign(wide=rows["id"] % 2 == 0, site=(rows["id"] % 7).astype(str))
    rows["value"] += 2 * rows["wide"] * (rows["value"] - 20 - rows["time"] / 100)
    model = SparseDepth(**QUICK_AUTO, covariates=["wide", "site"]).fit(rows)
    assert (model.depth.nlargest(80, "rank")["id"] % 2).mean() == pytest.approx(0.5, abs=0.17)
    ratios = model.effects.groupby("covariate")["sd_ratio"].agg(lambda own: own.max() / own.min())
    assert ratios["site"] < 1.1 and ratios["wide"] == pytest.approx(3, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{"by": "arm"}, {"measure_col": "arm"}])
def test_with_groups_and_measures(rows, more, tmp_path):
    known = rows.query("20 <= id < 200").assign(arm=lambda own: own["id"] % 3 // 2)
    SparseDepth(**QUICK, **more, covariates=NAMES).fit(known).save(tmp_path / "out")
    model = load(tmp_path / "out", engine="memory")
    assert "adjusted" in model.curves and len(model.transform(known)) == 180
    chart = model.centiles(known)
    assert chart["value"].between(chart["p3"], chart["p97"]).mean() > 0.85
    assert (chart["p97"] - chart["p3"]).median() < 6


@pytest.mark.slow
def test_the_report_draws_the_chart_and_the_effects(model):
    figures = model.figures()
    assert [axes.get_xlabel() for axes in figures["covariates"].axes] == NAMES
    assert (
        len(figures["centiles"].axes[0].lines) == 12 and "What the covariates do" in model.report()
    )


def test_too_many_categories_are_refused():
    rows = panel(100_001, 2, 0)
    with pytest.raises(InputError, match=r"more than 100,000 categories.*'name'"):
        SparseDepth(covariates="name").fit(rows.assign(name="n" + rows["id"].astype(str)))
    with pytest.raises(InputError, match="at most 50"):
        SparseDepth(covariates=[f"x{n}" for n in range(51)])


def test_counts_are_rates_of_their_exposure():
    rows = bench.arms("unequal gaps", 0)
    assert any(
        "--exposure-col" in own for own in SparseDepth(**QUICK_AUTO).fit(rows).info["warnings"]
    )
    rows.iloc[0, rows.columns.get_loc("days")] = 0
    model = SparseDepth(**QUICK_AUTO, exposure_col="days", label_col="arm").fit(rows)
    assert (
        model.info["rows_dropped"] == {"no_exposure": 1}
        and model.comparison["p_value"].min() > 0.01
    )
    rate = np.stack(model.curves["estimate"]).mean()
    assert rate == pytest.approx(rows["value"].sum() / rows["days"].sum(), rel=0.1)
    at = pd.DataFrame({"id": [5], "time": 90})
    rate, count = (model.predict(rows, own)["estimate"][0] for own in (at, at.assign(days=10)))
    assert count == pytest.approx(10 * rate)
    dots = model.plot(5).axes[0].lines[1].get_ydata()
    assert dots == pytest.approx(rows[rows["id"] == 5].eval("value / days").to_numpy())


def test_with_covariates_the_scale_is_chosen_by_any_gain_beyond_chance():
    losses = np.random.default_rng(0).uniform(1, 2, 500)

    def chosen(has_covariates):
        def score(name, own):
            design = Bag(transform=Bag(name=name), has_covariates=has_covariates)
            return Candidate(Bag(model=Bag(design=design)), own, len(own), False)

        return choose([score("none", losses), score("log", 0.998 * losses)])

    assert (chosen(False), chosen(True)) == (0, 1)


@pytest.mark.extended
@pytest.mark.parametrize("case", ["cages", "confounded"])
def test_classes_that_differ_only_by_cage_or_by_age_do_not_differ(case):
    found = np.array([bench.p_values(case, seed) for seed in range(12)])
    assert found.min() > 0.002 and np.median(found[:, 0]) > 0.2


@pytest.mark.extended
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("scale", ["none", "log"])
def test_the_scale_is_that_on_which_effects_add(scale, seed):
    """Here the wrong scale costs under 1% of held-out loss, and 0.05 of the ranks' correlation."""
    random, ids = np.random.default_rng(seed), np.arange(600).repeat(4)
    times, (a, b, own) = random.random(len(ids)), random.normal(size=(3, 600))[:, ids]
    sums = 0.15 * (a + b) + 0.12 * own + 0.1 * times + 0.05 * random.normal(size=len(ids))
    values = 50 * np.exp(sums) if scale == "log" else 50 + 35 * sums
    rows = pd.DataFrame({"id": ids, "time": times, "a": a, "b": b, "value": values})
    model = SparseDepth(covariates=["a", "b"], bootstrap=0, alpha=0.3).fit(rows)
    assert model.info["fit"]["transform"] == scale
