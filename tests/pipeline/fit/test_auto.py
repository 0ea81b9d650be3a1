"""The default estimator: what it chooses, what it warns of, and curves under a transform.

`scripts/benchmark real designs paper` has the long runs that these are a slice of.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from benchmarks.accuracy import real
from benchmarks.samples.designs import DESIGNS
from scipy.stats import norm, spearmanr

from sparsedepth_spark import InputError, SparseDepth, band_depth, load
from sparsedepth_spark.study.generators import Simulation

from ...helpers import (
    CD4_COLUMNS,
    EXAMPLE,
    QUICK,
    QUICK_AUTO,
    by_id,
    job,
    matrices,
    mbd_by_ranks,
    same_depths,
    shared,
    simulated,
)

CHOICES = "estimator", "transform", "knots", "basis_size"


def poor(model):
    return [text for text in model.info["warnings"] if "is poor" in text or "far outside" in text]


@pytest.fixture(scope="module")
def skewed():
    rows = simulated(150)
    return rows.assign(value=np.exp(rows["value"]))


def test_the_moments_give_what_the_first_release_gave():
    """The file was written by that release, and is never regenerated."""
    released = pd.read_csv(Path(__file__).parents[2] / "fixtures" / "released-example.csv")
    released = released[released["estimator"] == "moments"]
    model = SparseDepth(estimator="moments").fit(pd.read_csv(EXAMPLE))
    estimate, sd = (matrix[::5, 40] for matrix in matrices(model.curves))
    found = by_id(model.depth)[::5].assign(estimate=estimate, sd=sd)
    for name in ("mbd", "mbd_u", "rank", "estimate", "sd"):
        assert found[name].to_numpy() == pytest.approx(released[name].to_numpy(), abs=1e-8)


@pytest.mark.extended
@pytest.mark.parametrize("name", DESIGNS)
def test_other_designs_rank_about_as_well_as_the_dots_or_better(name):
    study = DESIGNS[name].study(200, seed=11)
    model, truth = SparseDepth(bootstrap=10).fit(study.rows), band_depth(study.truth)
    dots = spearmanr(band_depth(study.dots()), truth)[0]
    assert spearmanr(by_id(model.depth)["depth"], truth)[0] >= max(
        dots - 0.03, 0.9 * ("cyc" in name)
    )
    assert not poor(model)
    assert any("common visits" in text for text in model.info["warnings"]) == name.startswith(
        ("two", "three")
    )


@pytest.mark.extended
def test_a_slice_of_the_real_data():
    shared("real")
    assert real.thinned("house_sales", splits=2, bootstrap=10)[0] >= real.RANKINGS["house_sales"]
    error, held, _ = real.hidden("bilirubin", **QUICK_AUTO)
    assert error <= 0.96 * real.ERRORS["bilirubin"] and 0.9 <= held <= 0.99
    rho, _, model = real.case("few_visits", bootstrap=10)
    assert rho >= real.DOTS["few_visits"] - 0.03 and by_id(model.depth)["rank"][0] > 285


@pytest.mark.slow
def test_the_papers_model_is_kept_where_nothing_is_clearly_better():
    fit = SparseDepth(**QUICK_AUTO, grid_size=5).fit(simulated(10_000)).info["fit"]
    assert [fit[name] for name in CHOICES] == ["likelihood", "none", "equal", 12]
    assert fit["family"] == "gaussian" and fit["serial"] is None and fit["converged"]


@pytest.mark.slow
def test_what_was_chosen_can_be_pinned(skewed):
    auto = SparseDepth(**QUICK_AUTO).fit(skewed)
    assert auto.info["fit"]["transform"] == "log" and "on logarithms" in auto.report()
    chosen = {name: auto.info["fit"][name] for name in ("family", *CHOICES)}
    # A named estimator with --family gaussian is the published one, so one of the two stays open.
    for left_open in ("family", "estimator"):
        pinned = SparseDepth(**QUICK_AUTO, **chosen | {left_open: "auto"}).fit(skewed)
        assert len(pinned.info["fit"]["candidates"]) == 2  # with and without a serial part
        # With its family named, the solver does not pass through the heavy tail.
        gaps = by_id(pinned.depth)["depth"] - by_id(auto.depth)["depth"]
        assert gaps.abs().max() <= (1e-12 if left_open == "family" else 0.01)
    assert SparseDepth(**QUICK, transform="auto").fit(skewed).info["fit"]["transform"] != "none"


def test_the_log_transform_is_the_fit_of_the_logarithms(skewed):
    options = QUICK | {"intervals": True, "bands": True}
    under = SparseDepth(**options, transform="log", lower_bound=0.2).fit(skewed)
    logs = skewed.assign(value=np.log(skewed["value"]))
    plain = SparseDepth(**options, lower_bound=np.log(0.2)).fit(logs)
    same_depths(under.depth, plain.depth)
    for name in ("estimate", "lower", "upper"):
        ours, theirs = (np.stack(by_id(model.curves)[name]) for model in (under, plain))
        assert ours == pytest.approx(np.exp(theirs)) and ours.min() >= 0.2
    (estimate, sd), (centre, spread) = matrices(under.curves), matrices(plain.curves)
    free = (centre - 2 * spread > np.log(0.2)) & (spread < 0.7)  # where three points suffice
    exact = estimate * np.sqrt(np.exp(2 * spread**2) - 2 * np.exp(spread**2 / 2) + 1)
    assert sd[free] == pytest.approx(exact[free], rel=0.15)
    assert under.summary["median"].to_numpy() == pytest.approx(np.exp(plain.summary["median"]))
    upper = np.stack(by_id(plain.curves)["upper"])
    assert upper == pytest.approx(centre + norm.ppf(0.975) * spread)


def test_a_ceiling_and_a_floor_map_back_to_ties(skewed):
    rows = skewed.assign(value=skewed["value"].clip(0.5, 8))
    model = SparseDepth(**QUICK_AUTO, transform="normal").fit(rows)
    estimate, _ = matrices(model.curves)
    assert np.mean(estimate == 8) > 0.05 and np.mean(estimate == 0.5) > 0.05
    assert (estimate.min(), estimate.max()) == (0.5, 8)
    assert by_id(model.depth)["mbd"].to_numpy() == pytest.approx(mbd_by_ranks(estimate), abs=1e-12)


@pytest.mark.parametrize("transform", ["log", "normal"])
def test_a_stored_transform_scores_values_beyond_the_fitted_range(transform, tmp_path):
    skewed = DESIGNS["log-normal"].study(200, seed=0).rows
    model = SparseDepth(**QUICK_AUTO, transform=transform, knots="quantile").fit(skewed)
    model.save(tmp_path)
    levels = [-5, 0, 1e-5, 1, 1e4, 1e6, 1e300]
    new = pd.DataFrame(
        {"id": i, "time": t, "value": level} for i, level in enumerate(levels) for t in range(1, 10)
    )
    scored = by_id(load(tmp_path, engine="memory").transform(new))
    same_depths(scored.drop(columns=["estimate", "sd"]), model.transform(new))
    assert np.isfinite(matrices(scored)).all()
    assert np.all(np.diff(np.median(matrices(scored)[0], axis=1)) >= 0)
    assert np.median(scored["estimate"][5]) > skewed["value"].max()
    assert (scored["percentile"].drop(3) < 3).all() and scored["outlier"].drop(3).all()


def test_a_chosen_log_does_not_extrapolate_absurdly():
    random, ids = np.random.default_rng(0), np.arange(200).repeat(6)
    slopes = np.sort(random.normal(size=200))[ids]
    times = random.random(len(ids)) * np.where(ids < 150, 5, 2)  # the steepest are seen early
    values = np.exp(slopes * times + random.normal(0, 0.2, len(ids)))
    rows = pd.DataFrame({"id": ids, "time": times, "value": values})
    auto, named = (SparseDepth(**QUICK_AUTO, transform=t).fit(rows) for t in ("auto", "log"))
    tapered, free, most = matrices(auto.curves)[0], matrices(named.curves)[0], rows["value"].max()
    assert free.max() > 2 * most > tapered.max() > most
    inside = (rows["value"].min() < free) & (free < most)
    assert np.array_equal(tapered[inside], free[inside])
    assert by_id(auto.depth)["mbd"].to_numpy() == pytest.approx(mbd_by_ranks(tapered), abs=1e-12)
    far = rows[rows["id"] == 0].assign(value=100 * most)
    assert np.median(auto.transform(far)["estimate"][0]) > 50 * most


def test_a_named_log_refuses_values_that_have_none(skewed):
    rows = skewed.assign(value=skewed["value"].mask(skewed.index < 3, 0))
    with pytest.raises(InputError, match="but 3 of the"):
        SparseDepth(transform="log").fit(rows)
    assert SparseDepth(**QUICK_AUTO).fit(rows).info["fit"]["transform"] == "normal"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dosing schedule", "twelve cycles"])
def test_a_poor_fit_is_warned_of(name):
    model = SparseDepth(**QUICK).fit(DESIGNS[name].study(200, seed=0).rows)
    assert "Try --estimator auto" in poor(model)[0] and "is poor" in model.report()


@pytest.mark.slow
def test_the_check_passes_a_sound_fit_and_fails_a_collapsed_one(cd4):
    for model, setting in [(1, 1), (2, 2), (3, 3), (4, 4)]:
        rows = Simulation(model, setting).chunk().observations().to_pandas()
        assert not poor(SparseDepth(**QUICK).fit(rows))
    assert not poor(SparseDepth(**QUICK, **CD4_COLUMNS).fit(cd4))
    assert "limits hold" in poor(real.hidden("blood_pressure", **QUICK)[2])[0]


def test_the_summary_says_what_was_chosen(skewed, tmp_path, capsys):
    skewed.to_parquet(tmp_path / "in.parquet")
    job("run", tmp_path / "in.parquet", tmp_path / "out", "--bootstrap", 3, "--bands")
    assert "fit: likelihood on logarithms, with 12 splines" in capsys.readouterr().out
    assert json.loads((tmp_path / "out" / "run.json").read_text())["fit"]["check"]["coverage"] > 0.9
    assert list(by_id(tmp_path / "out" / "curves")) == ["id", "estimate", "sd", "lower", "upper"]


@pytest.mark.slow
def test_a_mean_for_each_month_leaves_subjects_their_own_yearly_cycles():
    random = np.random.default_rng(0)
    ids, sizes = np.arange(300).repeat(12), random.normal(3, 1, 300)
    months = np.concatenate([random.choice(72, 12, replace=False) for _ in sizes])
    values = sizes[ids] * np.sin(np.pi * months / 6) + random.normal(0, 0.3, len(ids))
    model = SparseDepth(**QUICK_AUTO).fit(
        pd.DataFrame({"id": ids, "time": months, "value": values})
    )
    swings = np.ptp(matrices(model.curves)[0], axis=1)
    assert np.corrcoef(swings, sizes)[0, 1] > 0.95
