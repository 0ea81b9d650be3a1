"""Effects and centiles that a paper could print."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth, load
from sparsedepth_spark.stats.fit.by_covariate import worst_covariate

from ...helpers import QUICK_AUTO, job, observations, shared

PLAIN = QUICK_AUTO | {"transform": "none", "knots": "equal", "basis_size": 12}


def study(subjects, seed=0, visits=5):
    """A random line for each subject, and no effect yet."""
    random = np.random.default_rng(seed)
    ids = np.arange(subjects).repeat(visits)
    times, lines = random.random(len(ids)), random.normal(size=(2, subjects))[:, ids]
    values = lines[0] + (1 + 0.5 * lines[1]) * (times - 0.5) + random.normal(0, 0.4, len(ids))
    return pd.DataFrame({"id": ids, "time": times, "value": values}), random


def of_subjects(rows, values):
    return np.asarray(values)[rows["id"]]


def test_contrasts_agree_with_a_mixed_model_however_small_the_effect():
    formula = pytest.importorskip("statsmodels.formula.api")  # the oldest versions run without it
    rows, random = study(300)
    rows["arm"] = of_subjects(rows, ["a"] * 140 + ["b"] * 80 + ["c"] * 80)
    rows["age"] = of_subjects(rows, random.normal(50, 10, 300))
    rows["dose"] = random.normal(size=len(rows))
    rows["value"] += 0.6 * (rows["arm"] == "c") + 0.02 * rows["age"]
    model = SparseDepth(**PLAIN, covariates=["arm", "age"], visit_covariates="dose").fit(rows)
    peer = formula.mixedlm("value ~ time + arm + age + dose", rows, groups="id", re_formula="time")
    peer, names = peer.fit(), ["arm[T.b]", "arm[T.c]", "age", "dose"]
    ours, errors = model.contrasts, peer.bse[names].to_numpy()
    assert list(ours["category"][:2]) == ["b", "c"] and set(ours["reference"][:2]) == {"a"}
    assert np.abs((ours["estimate"] - peer.params[names].to_numpy()) / errors).max() < 0.25
    np.testing.assert_allclose((ours["upper"] - ours["lower"]) / 3.92, errors, rtol=0.12)
    assert list(ours["p_value"] < 0.01) == [False, True, True, False]


@pytest.mark.parametrize("sites", [2, 60])
def test_the_limits_of_no_effect_do_not_shrink_to_nothing(sites):
    rows, _ = study(600, 1)
    rows["site"] = "s" + (rows["id"] % sites).astype(str)
    effects = SparseDepth(**PLAIN, covariates="site").fit(rows).effects
    error = np.sqrt(1.04 * (sites - 1) / 600)  # of a site's mean level, less everyone's
    np.testing.assert_allclose(effects["upper"] - effects["effect"], 1.96 * error, rtol=0.15)
    assert np.mean(effects["lower"] * effects["upper"] < 0) > 0.85


def test_contrasts_respect_clusters_on_both_engines(engine, tmp_path, capsys):
    rows, random = study(400, 2)
    rows["cage"] = rows["id"] // 20
    rows["arm"] = np.where(rows["cage"] % 2, "b", "a")
    rows["value"] += random.normal(size=20)[rows["cage"]]
    rows.to_parquet(tmp_path / "rows.parquet")
    flags = "--covariates", "arm", "--cluster-col", "cage", "--bootstrap", 3, "--transform", "none"
    job("run", tmp_path / "rows.parquet", tmp_path / "out", "--engine", engine, *flags)
    (ours,) = load(tmp_path / "out", engine="memory").contrasts.to_dict("records")
    cages = rows.groupby(["arm", "cage"])["value"].mean().groupby("arm")
    half = 2.10 * np.sqrt(cages.var().sum() / 10)  # the t-test of the cages' means
    assert ours["upper"] - ours["estimate"] == pytest.approx(half, rel=0.15)
    assert "arm, b against a: " in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "role"), [(13, ""), (14, ""), (14, "visit_")])
def test_any_number_of_categories_may_change_with_time(levels, role):
    rows, _ = study(50 * levels, 3)
    rows["kind"] = "k" + ((rows.index if role else rows["id"]) % levels).astype(str)
    rows["value"] += 3 * (rows["kind"] == "k0") * np.exp(-(((rows["time"] - 0.4) / 0.17) ** 2))
    model = SparseDepth(**PLAIN, **{f"{role}covariates": "kind"}).fit(rows)
    medians = model.centiles(pd.DataFrame({"time": [0.05, 0.4, 0.75], "kind": "k0"}))["p50"]
    assert medians[1] - (medians[0] + medians[2]) / 2 == pytest.approx(3, abs=0.4)
    assert model.info["discoveries"] <= 2 and model.info["fit"]["check"]["off_covariate"] is None


@pytest.mark.extended
def test_each_of_many_numbers_may_change_with_time():
    rows, random = study(500, 4)
    names = [f"x{number}" for number in range(40)]
    rows[names] = of_subjects(rows, random.normal(size=(500, 40)))
    rows["value"] += 3 * rows["x7"] * (rows["time"] - 0.5)
    model = SparseDepth(**PLAIN, covariates=names).fit(rows)
    at = pd.DataFrame({"time": [0.1, 0.9], **dict.fromkeys(names, 0.0), "x7": 1.0})
    assert np.diff(model.centiles(at)["p50"])[0] == pytest.approx(4 * 0.8, abs=0.3)


def test_the_check_names_a_covariate_whose_centiles_are_off():
    rows, _ = study(400, 5)
    rows["age"] = of_subjects(rows, np.linspace(0, 1, 400))
    design = SparseDepth(**PLAIN, covariates="age").fit(rows)._model.fpca.design
    data = observations([8] * 400)
    data = replace(data, covariates=np.repeat(np.linspace(0, 1, 400), 2).reshape(400, 1, 2))
    is_off = (data.owners >= 300) & (data.times > 0.75)
    assert worst_covariate(data, design, data.values) == (None, 0)
    name, z = worst_covariate(data, design, data.values + is_off)
    assert name == "age" and z == pytest.approx(0.75, abs=0.25)


@pytest.mark.extended
def test_the_growth_charts_of_girls_and_boys_cross():
    rows = pd.read_csv(shared("real/studies/heights.csv.gz"))
    model = SparseDepth(**QUICK_AUTO, covariates="sex").fit(rows)
    medians = model.centiles(pd.DataFrame({"time": 12, "sex": ["F", "M"]}))["p50"]
    np.testing.assert_allclose(medians, [154.5, 152.4], atol=1)  # gamlss's


@pytest.mark.parametrize(
    ("name", "times", "observed", "width"),
    [("respiratory", (1, 4), 0.24, 0.29), ("toenail", (11.5, 13), 0.059, 0.127)],
)
def test_arms_of_yes_or_no_differ_by_their_rates(name, times, observed, width):
    rows = pd.read_csv(shared(f"real/studies/{name}.csv.gz"))
    differences = SparseDepth(**QUICK_AUTO, label_col="treatment").fit(rows).differences
    mean = differences[differences["time"].between(*times)].mean(numeric_only=True)
    assert mean["difference"] == pytest.approx(observed, abs=0.03)
    assert 0.5 < (mean["upper"] - mean["lower"]) / width < 1.3


@pytest.mark.parametrize("family", ["binary", "counts"])
def test_arms_of_rare_events_differ_by_their_rates(family):
    random, ids = np.random.default_rng(0), np.arange(800).repeat(6)
    latent = -3 + ids % 2 + random.normal(0, 2 if family == "binary" else 1, 800)[ids]
    events = random.normal(latent) > 0 if family == "binary" else random.poisson(np.exp(latent))
    rows = pd.DataFrame({"id": ids, "time": np.arange(4_800) % 6, "value": 1 * events})
    rows["arm"] = ids % 2
    model = SparseDepth(**QUICK_AUTO, family=family, label_col="arm", reference_label=0).fit(rows)
    observed = np.diff(rows.groupby("arm")["value"].mean())[0]
    assert model.differences["difference"].mean() == pytest.approx(observed, rel=0.15)


def test_classes_of_skewed_values_differ_by_their_means_and_not_their_medians():
    rows, random = study(1_500, 6)
    rows["arm"] = np.where(rows["id"] % 2, "b", "a")
    levels = of_subjects(rows, random.normal(size=1_500)) * np.where(rows["id"] % 2, 0.9, 0.6)
    rows["value"] = np.exp(levels + random.normal(0, 0.2, len(rows)))
    model = SparseDepth(**QUICK_AUTO, transform="log", label_col="arm").fit(rows)
    observed = np.diff(rows.groupby("arm")["value"].mean())[0]
    assert observed > 0.2 and model.differences["difference"].mean() == pytest.approx(observed, 0.2)
