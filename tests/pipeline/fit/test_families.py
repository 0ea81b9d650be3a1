"""Each family from end to end, against the curves that the data were drawn from.

`scripts/benchmark worlds discrete` has the long runs that these are a slice of.
"""

import numpy as np
import pandas as pd
import pytest
from benchmarks.accuracy import families
from scipy.stats import norm, spearmanr

from sparsedepth_spark import InputError, SparseDepth, band_depth, load

from ...helpers import QUICK, QUICK_AUTO, by_id, job, matrices, mbd_by_ranks, same_depths, shared

GRID = np.arange(11)
# The curve in the data's units, and an observation, from the latent curve.
FAMILIES = {
    "gaussian": (lambda f: f, lambda f, r: r.normal(f, 0.3)),
    "heavy": (lambda f: f, lambda f, r: f + 0.2 * r.standard_t(3, len(f))),
    "censored": (lambda f: np.maximum(f, 0.3), lambda f, r: np.maximum(r.normal(f, 0.3), 0.3)),
    "rounded": (
        lambda f: np.clip(9 + 2 * f, 0, 10),
        lambda f, r: np.rint(r.normal(9 + 2 * f, 0.6)).clip(0, 10),
    ),
    "counts": (lambda f: 2 * np.exp(f), lambda f, r: r.poisson(r.gamma(4, np.exp(f) / 2))),
    "binary": (lambda f: norm.cdf(1.5 * f), lambda f, r: r.binomial(1, norm.cdf(1.5 * f))),
}


def study(family, subjects=400, seed=0):
    """Six visits each, one more that is hidden, and the true curves."""
    random, (true, see) = np.random.default_rng(seed), FAMILIES[family]
    level, slope = random.normal(size=(2, subjects, 1))
    latent = level + 0.5 * (slope + 0.5) * (GRID - 5) / 5
    ids = np.arange(subjects).repeat(7)
    times = np.argsort(random.random((subjects, 11)))[:, :7].ravel()
    rows = pd.DataFrame({"id": ids, "time": times, "value": see(latent[ids, times], random)})
    return rows[rows.index % 7 > 0], rows[::7], true(latent)


@pytest.fixture(scope="module", params=FAMILIES)
def fitted(request):
    seen, hidden, truth = study(request.param)
    model = SparseDepth(**QUICK_AUTO, bands=True, intervals=True).fit(seen)
    return request.param, model, seen, hidden, truth


@pytest.mark.extended
def test_the_family_is_found_and_named(fitted):
    family, model, *_ = fitted
    assert model.info["fit"]["family"] == family and not model.info["warnings"]
    assert f"The family is {family}" in model.report()


def test_curves_are_in_the_datas_units_and_their_bands_hold(fitted):
    _, model, _, _, truth = fitted
    curves, depth = by_id(model.curves), by_id(model.depth)
    estimate, lower, upper = (np.stack(curves[name]) for name in ("estimate", "lower", "upper"))
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.9
    assert np.median(estimate - truth) == pytest.approx(0, abs=0.05 * truth.std())
    assert np.abs(estimate - truth).mean() < 0.5 * truth.std()
    assert depth["mbd"].to_numpy() == pytest.approx(mbd_by_ranks(estimate), abs=1e-12)
    true_depth = band_depth(truth)
    assert (
        np.mean((depth["depth_lo"] - 0.01 < true_depth) & (true_depth < depth["depth_hi"] + 0.01))
        > 0.85
    )
    assert np.mean(depth["p_value"] < 0.01) <= 0.02 and model.observations["suspect"].mean() < 0.01


def test_limits_hold_and_are_values_that_an_observation_can_take(fitted):
    family, model, seen, hidden, _ = fitted
    found = hidden.merge(model.predict(seen, hidden, noise=True), on=["id", "time"])
    assert found["value"].between(found["lower"], found["upper"]).mean() > 0.92
    limits = found[["lower", "upper"]].to_numpy()
    assert np.all(limits == np.rint(limits)) == (family in ("rounded", "counts", "binary"))
    floor = {"censored": 0.3, "rounded": 0, "counts": 0, "binary": 0}.get(family, -np.inf)
    assert floor <= limits.min() and limits.max() <= {"rounded": 10, "binary": 1}.get(family, 1e3)


def test_a_saved_model_scores_as_it_fitted_and_flags_what_cannot_be(fitted, tmp_path):
    _, model, seen, *_ = fitted
    model.save(tmp_path)
    scored = by_id(load(tmp_path, engine="memory").transform(seen))
    assert np.array_equal(matrices(scored), matrices(model.curves))
    same_depths(scored[["id", "p_value"]], model.depth)
    own = seen[seen["id"] == 0]
    spoilt = model.transform(own.assign(value=own["value"].mask(own.index == 3, -999)))
    assert spoilt["reason"][0] == "visit" and spoilt["p_value"][0] < 1e-4
    assert np.allclose(spoilt["estimate"][0], model.transform(own.drop(3))["estimate"][0], 0, 5e-3)


def test_spark_gives_the_same_counts_model(spark, tmp_path):
    seen = study("counts", 120)[0]
    seen.to_parquet(tmp_path / "in.parquet")
    flags = "--bootstrap", 3, "--alpha", 0.3, "--family", "counts"
    job("run", tmp_path / "in.parquet", tmp_path / "out", *flags, engine="spark")
    same_depths(tmp_path / "out" / "depth", SparseDepth(**QUICK_AUTO).fit(seen).depth)


def test_a_family_can_be_pinned_and_is_refused_where_it_cannot_apply():
    counts, gaussian = study("counts", 60)[0], study("gaussian", 60)[0]
    for family in ("gaussian", "heavy", "censored", "rounded"):
        assert SparseDepth(**QUICK_AUTO, family=family).fit(counts).info["fit"]["family"] == family
    assert SparseDepth(**QUICK).fit(counts).info["fit"]["family"] == "gaussian"
    for family in ("censored", "rounded", "counts", "binary"):
        with pytest.raises(InputError, match=f"--family {family} needs"):
            SparseDepth(family=family).fit(gaussian)
    with pytest.raises(InputError, match="needs --estimator likelihood or auto"):
        SparseDepth(estimator="moments", family="counts")
    with pytest.raises(InputError, match="takes no --transform"):
        SparseDepth(transform="log", family="counts")


def test_each_group_has_its_own_family():
    rows = pd.concat(study(name, 150)[0].assign(kind=name) for name in ("binary", "counts"))
    groups = SparseDepth(**QUICK_AUTO, by="kind").fit(rows).groups
    assert groups["family"].tolist() == groups["kind"].tolist()


def test_small_changes_beside_large_levels_are_kept_and_a_cut_is_warned_of():
    random = np.random.default_rng(0)
    level, change = random.normal(size=(2, 300)) * [[15], [3]]
    ids, times = np.arange(300).repeat(6), random.random(1_800)
    values = random.normal(80 + level[ids] + change[ids] * times, 0.3)
    rows = pd.DataFrame({"id": ids, "time": times, "value": values})
    whole = SparseDepth(**QUICK_AUTO).fit(rows)
    curves = matrices(whole.curves)[0]
    assert np.corrcoef(curves[:, -1] - curves[:, 0], change)[0, 1] > 0.95
    assert not whole.info["warnings"] and whole.info["fit"]["check"]["coverage"] > 0.92
    for given in ({"pve": 0.99}, {"estimator": "likelihood"}, {"estimator": "moments"}):
        cut = SparseDepth(**QUICK_AUTO | given).fit(rows)
        assert "--pve 0.99 cuts components that matter" in cut.info["warnings"][0]
        if given != {"estimator": "moments"}:  # whose σ² takes up what is cut
            assert cut.info["fit"]["check"]["coverage"] < 0.8


def test_limits_follow_a_noise_that_grows_with_time(tmp_path):
    random = np.random.default_rng(0)
    ids, times = np.arange(400).repeat(8), random.random(3_200)
    level, slope = random.normal(size=(2, 400))[:, ids]
    values = random.normal(level + slope * times, 0.03 * 30**times)
    rows = pd.DataFrame({"id": ids, "time": times, "value": values})
    seen, hidden = rows[rows.index % 4 > 0], rows[::4]
    SparseDepth(**QUICK_AUTO, domain=(0, 1)).fit(seen).save(tmp_path)
    model = load(tmp_path, engine="memory")
    found = hidden.merge(model.predict(seen, hidden, noise=True))
    inside = found["value"].between(found["lower"], found["upper"])
    assert inside.groupby(found["time"] // 0.34).mean().between(0.91, 0.99).all()
    assert model.info["fit"]["law"]["wrong_share"] < 0.003 and not model.info["warnings"]
    named = SparseDepth(**QUICK_AUTO, estimator="likelihood").fit(seen)
    assert "in one stretch of time" in named.info["warnings"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("freedom", [4, 1_000])
def test_subjects_seen_hundreds_of_times_raise_no_alarm(freedom):
    """Their curves are rougher than any spline, which only they can show."""
    random = np.random.default_rng(0)
    curves = random.normal(size=(500, 400)).cumsum(axis=1) / 10 + random.normal(size=(500, 1))
    ids, times = np.nonzero(random.random((500, 400)) < np.repeat([[0.8], [0.01]], [25, 475], 0))
    values = curves[ids, times] + 0.1 * random.standard_t(freedom, len(ids))
    rows = pd.DataFrame({"id": ids, "time": times, "value": values})
    depth = SparseDepth(**QUICK_AUTO, basis_size=12).fit(rows).depth
    assert (depth.query("n_obs > 200")["p_value"] < 0.01).sum() <= 1


@pytest.mark.parametrize("visits", [[0, 90], [0, 30, 180], [0, 7, 14, 180]])
def test_curves_join_a_few_common_visits_without_swinging(visits):
    random = np.random.default_rng(0)
    true = 10 * random.normal(size=(300, 1)) + 6 * random.normal(1, 1, (300, len(visits))).cumsum(1)
    values = random.normal(true, 1).ravel()
    rows = pd.DataFrame(
        {"id": np.arange(300).repeat(len(visits)), "time": visits * 300, "value": values}
    )
    model = SparseDepth(bootstrap=10).fit(rows)
    dots = np.array([np.interp(model.grid, visits, own) for own in true])
    assert np.abs(matrices(model.curves)[0] - dots).mean() < 2.5
    assert spearmanr(by_id(model.depth)["depth"], band_depth(dots))[0] > 0.93
    assert model.info["fit"]["check"]["coverage"] == pytest.approx(0.95, abs=0.025)


@pytest.mark.slow
def test_a_slice_of_the_worlds_and_the_real_data():
    shared("trials")
    for seed, more in ((6, False), (21, False), (61, False), (1_002, True)):
        assert not families.world_faults(seed, more)[0]
    wheeze = families.hidden_discrete("wheeze", bootstrap=10)
    assert wheeze.area("estimate") > wheeze.area("own") - 0.02 and wheeze.held >= 0.93
    assert wheeze.model.depth["depth"].value_counts(normalize=True).max() < 0.3


def test_the_commonest_record_is_the_most_typical_where_most_subjects_share_it():
    random = np.random.default_rng(0)
    yes = random.normal(1.2 * random.normal(size=(500, 1)), 1, (500, 4)) > 1.7
    rows = pd.DataFrame({"id": np.arange(500).repeat(4), "time": [7, 8, 9, 10] * 500})
    model = SparseDepth(bootstrap=5).fit(rows.assign(value=yes.ravel()))
    assert (by_id(model.depth)["rank"] == 1).tolist() == (~yes.any(axis=1)).tolist()
    assert "Many subjects have the very same curve" in model.report()
