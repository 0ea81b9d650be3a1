"""`--label-col`: the comparison of classes, and the classifier."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from benchmarks.samples.labelled import alike_classes, two_classes
from scipy.stats import multivariate_normal, norm
from sklearn.ensemble import ExtraTreesClassifier

from sparsedepth_spark import InputError, SparseDepth, load
from sparsedepth_spark.stats.classify.comparison import Comparer
from sparsedepth_spark.stats.classify.forest import Forest
from sparsedepth_spark.stats.classify.score_tests import Score, chi_squared

from ...helpers import QUICK, QUICK_FLAGS, by_id, job, observations, same_depths

PLAIN = {"bootstrap": 0, "alpha": 0.3, "transform": "none", "knots": "equal", "basis_size": 8}


def fitted(rows, **more):
    return SparseDepth(**{"label_col": "label", **PLAIN, **more}).fit(rows)


def p_values(model):
    return model.comparison.set_index("test")["p_value"]


@pytest.fixture(scope="module")
def apart():
    """Three classes that are seen alike: `b` is higher, and `c` rises."""
    rows = two_classes("equal schedules", 0)
    rows["label"] = np.array(list("aabc"))[rows["id"] % 4]
    change = 2 * (rows["label"] == "b") + 5 * (rows["time"] - 0.5) * (rows["label"] == "c")
    return rows.assign(value=rows["value"] + change)


def test_the_score_test_is_welchs_where_each_subject_is_one_number():
    one, other = np.random.default_rng(0).normal(0, [[1], [3]], (2, 4000))
    other, centre = other[:1000] + 0.2, np.r_[one, other[:1000] + 0.2].mean()
    classes = [Score.of((own - centre)[:, None], len(own) * np.eye(1)) for own in (one, other)]
    welch = (one.mean() - other.mean()) ** 2 / (one.var() / 4000 + other.var() / 1000)
    assert chi_squared(classes, np.eye(1)) == (pytest.approx(welch, rel=0.01), 1)


def test_sums_are_the_likelihoods_gradient_and_the_expected_depth(apart):
    fpca = fitted(apart, **QUICK)._model.fpca
    fit, design, data = fpca.fits[:1], fpca.design, observations([3])
    data.values[:] = 1.5 + data.values / 2
    sums, seen = Comparer(fpca).sums(data), design.standardise(data)
    splines, prior = design.basis.matrix(seen.times), fit.covariances[0]
    variance = splines @ prior @ splines.T + fit.noise_variances[0] * np.eye(3)
    logs = [
        multivariate_normal.logpdf(seen.values, splines @ (fit.means[0] + step), variance)
        for step in 1e-5 * np.r_[np.eye(8), -np.eye(8)]
    ]
    assert sums.mean.total == pytest.approx(np.subtract(logs[:8], logs[8:]) / 2e-5, abs=1e-4)
    assert sums.mean.information == pytest.approx(splines.T @ np.linalg.solve(variance, splines))

    assert sums.level.total == pytest.approx(sums.mean.total)

    noises = [variance + step * fit.noise_variances[0] * np.eye(3) for step in (1e-6, -1e-6)]
    up, down = (multivariate_normal.logpdf(seen.values, splines @ fit.means[0], v) for v in noises)
    assert sums.pattern.total[-1] == pytest.approx((up - down) / 2e-6, rel=1e-4)
    share = norm.cdf(seen.values, splines @ fit.means[0], np.sqrt(np.diag(variance)))
    mean_depth = sums.depth.total.sum() / sums.depth.information.sum() + 1 / 3
    assert mean_depth == pytest.approx(np.mean(2 * share * (1 - share)))


@pytest.mark.extended
def test_classes_that_are_only_seen_differently_do_not_differ():
    models = [fitted(two_classes("other schedules", seed)) for seed in range(12)]
    found = np.array([p_values(model) for model in models])
    assert np.all((found < 0.05).sum(axis=0) <= 2) and 0.35 < found.mean() < 0.65
    records = [model.info["comparison"]["classifier"] for model in models]
    assert all(own["schedules_differ"] for own in records)
    assert np.mean([own["accuracy"] for own in records]) < 0.55
    assert sum("no better" in " ".join(model.info["warnings"]) for model in models) >= 10


@pytest.mark.extended
@pytest.mark.parametrize(
    ("case", "test", "level", "spread"),
    [("level", "mean", 0.5, 0), ("shape", "mean", 0, 0), ("spread", "depth", 0, 0.4 * 1.349)],
)
def test_a_difference_is_found_and_measured(case, test, level, spread):
    model = fitted(two_classes(case, 0, size=1500))
    assert p_values(model)[[test, "any"]].max() < 1e-6
    (size,) = model.info["comparison"]["differences"]
    assert size["mean"]["difference"] == pytest.approx(level, abs=0.1)
    assert size["spread"]["difference"] == pytest.approx(spread, abs=0.12)
    assert 0.05 < size["mean"]["upper"] - size["mean"]["lower"] < 0.25
    curve = model.differences
    truth = level + (case == "shape") * 0.5 * np.sin(2 * np.pi * curve["time"])
    assert np.mean((curve["lower"] < truth) & (truth < curve["upper"])) > 0.7


def test_a_forest_of_arrays_is_scikit_learns():
    features = np.random.default_rng(0).normal(size=(1400, 5))
    classes = (features[:300, 0] > 0) + 1 * (features[:300, 1] > 1)
    options = {"min_samples_leaf": 2, "max_features": 0.3, "bootstrap": True, "random_state": 0}
    theirs = ExtraTreesClassifier(100, **options).fit(features[:300], classes)
    found = Forest.grow(features[:300], classes)[0](features)
    assert found == pytest.approx(theirs.predict_proba(features), abs=1e-6)


def test_new_subjects_get_a_label_and_an_honest_probability(apart, tmp_path):
    rows = apart.assign(label=apart["label"].map({"a": 7, "b": 8, "c": 9}))
    old, new = rows[rows["id"] < 200], rows[rows["id"] >= 200]
    model = fitted(old, domain=(0, 1))
    found = by_id(model.transform(new.drop(columns="label")))
    right = found["predicted"].to_numpy() == new.groupby("id")["label"].first()
    assert found["predicted"].dtype == np.int64 and right.mean() > 0.75
    assert found["probability"].mean() == pytest.approx(right.mean(), abs=0.08)
    record = model.info["comparison"]["classifier"]
    assert record["baseline"] == 0.5 and record["accuracy"] == pytest.approx(right.mean(), abs=0.1)
    model.save(tmp_path / "out")
    for again in (load(tmp_path / "out", engine="memory"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(by_id(again.transform(new)), found)
        pd.testing.assert_frame_equal(again.comparison, model.comparison)


def test_jobs_agree_on_both_engines_and_labels_change_no_depth(apart, spark, tmp_path, capsys):
    rows = apart.assign(arm=apart["label"].where((apart["id"] > 4) & (apart.index % 7 > 0)))
    rows.to_csv(source := tmp_path / "in.csv", index=False)
    apart.drop(columns="label").to_csv(tmp_path / "new.csv", index=False)
    for engine in ("memory", "spark"):
        flags = "--label-col", "arm", "--partitions", 3, *QUICK_FLAGS
        record = job("run", source, tmp_path / engine, *flags, engine=engine)
        places = tmp_path / "new.csv", tmp_path / f"{engine}-new", "--model", tmp_path / engine
        job("score", *places, engine=engine)
    assert record["comparison"]["unlabelled"] == 5 and "do they differ?" in capsys.readouterr().out
    same_depths(tmp_path / "memory" / "depth", depth := by_id(tmp_path / "spark" / "depth"))
    same_depths(SparseDepth(**QUICK).fit(apart).depth, depth)
    assert depth["arm"].tolist() == [None] * 5 + list("aabc" * 75)[5:]
    for table in ("/comparison", "/differences", "-new/depth"):
        one, other = (pd.read_parquet(f"{tmp_path / e}{table}") for e in ("memory", "spark"))
        one, other = map(by_id, (one, other)) if "id" in one else (one, other)
        pd.testing.assert_frame_equal(one, other, atol=1e-6)
    assert json.loads((tmp_path / "spark" / "run.json").read_text())["comparison"]["tests"]["any"]


@pytest.mark.slow
def test_each_group_has_a_comparison_of_its_own(apart):
    lone = apart[apart["id"] < 2].assign(site="tiny")
    rows = pd.concat([apart.assign(site="x"), apart.assign(site="y", label="a"), lone])
    model = fitted(rows, by="site", **QUICK)
    alone = fitted(apart, **QUICK)
    pd.testing.assert_frame_equal(model.group("x").comparison, alone.comparison)
    assert model.comparison.groupby("site")["p_value"].count().tolist() == [0, 3, 0]
    assert "takes two labels" in model.group("y").info["warnings"][-1]
    assert model.depth["label"].notna().all() and "within each group?" in model.report()
    found = model.transform(rows.drop(columns="label"))
    assert found.groupby("site")["predicted"].count().tolist() == [0, 300, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seen"),
    [
        ("binary", lambda values: 1.0 * (values > 2)),
        ("counts", lambda values: np.random.default_rng(0).poisson(np.exp(values / 2))),
        ("censored", lambda values: values.clip(1.5)),
        ("rounded", np.rint),
        ("heavy", lambda values: values.where(values.index != 5, 1e9)),
    ],
)
def test_under_every_family(family, seen, apart):
    rows = apart.assign(value=seen(apart["value"]))
    model = fitted(rows, family=family)
    higher = model.info["comparison"]["differences"][0]
    assert p_values(model)["mean"] < 1e-4 and higher["label"] == "b" and higher["mean"]["lower"] > 0
    assert np.mean(by_id(model.transform(rows))["predicted"] == list("aabc" * 75)) > 0.6


@pytest.mark.slow
def test_bad_labels_get_a_clear_message(apart):
    with pytest.raises(InputError, match="subject 0 has two labels in 'label', 'a' and 'z'"):
        fitted(apart.assign(label=apart["label"].where(apart.index > 0, "z")))
    with pytest.raises(InputError, match="more than 50 different labels"):
        fitted(apart.assign(label=apart["id"]))
    with pytest.raises(InputError, match="names an output column"):
        fitted(apart.rename(columns={"label": "rank"}), label_col="rank")
    model = fitted(apart.assign(label=apart["label"].where(apart["id"] > 2, "rare")), **QUICK)
    assert any("too few: 'rare' has 3" in warning for warning in model.info["warnings"])
    assert set(model.differences["label"]) == {"b", "c"} and "rare" in set(model.depth["label"])
    none = fitted(apart.assign(label=None), **QUICK)
    assert none.comparison["p_value"].isna().all() and "(no label)" in none.report()


def test_the_report_draws_the_classes_and_keeps_their_names_as_text(apart):
    model = fitted(apart.replace({"label": {"a": "<b>$a_$", "b": "_b"}}), **QUICK)
    figures, page = model.figures(), model.report()
    assert [text.get_text() for text in figures["labels"].legends[0].texts] == [
        "<b>$a_$",
        "_b",
        "c",
    ]
    assert len(figures["dd_plot"].axes) == 2 and "&lt;b&gt;$a_$" in page and "<b>" not in page


@pytest.mark.extended
@pytest.mark.parametrize(
    ("case", "subjects", "samples"),
    [("overdispersed", 30_000, 1), ("small arms", 700, 3), ("rare events", 700, 3)],
)
def test_classes_with_one_law_do_not_differ_however_far_it_is_from_the_models(
    case, subjects, samples
):
    for seed in range(samples):
        model = fitted(alike_classes(case, seed, subjects), grid_size=5)
        assert p_values(model).min() > 0.005
        if case == "overdispersed":
            assert model.info["comparison"]["classifier"]["roc_area"] == 0.5


@pytest.mark.slow
def test_a_rare_class_is_judged_by_the_roc_area():
    rows = two_classes("equal schedules", 0, size=500)
    failed = rows["id"] < 20
    model = fitted(rows.assign(value=rows["value"] + 1.5 * failed, label=failed))
    record = model.info["comparison"]["classifier"]
    assert record["accuracy"] < record["baseline"] + 0.005 and 0.8 < record["roc_area"] < 0.97
    assert not model.info["warnings"] and "ROC area" in model.report()


def test_the_reference_is_chosen_and_each_class_has_a_probability(apart):
    model = fitted(apart, reference_label="b")
    lower = model.differences.query("label == 'a'")["difference"]
    assert set(model.differences["label"]) == {"a", "c"} and lower.mean() == pytest.approx(
        -2, abs=0.4
    )
    found = model.transform(apart)
    each = pd.DataFrame(list(map(dict, found["probabilities"])))
    np.testing.assert_allclose(each.sum(axis=1), 1)
    assert sorted(each) == list("abc") and list(each.idxmax(axis=1)) == list(found["predicted"])
    with pytest.raises(InputError, match="--reference-label 'd' must be a class"):
        fitted(apart, reference_label="d")


@pytest.mark.parametrize(("empty", "said"), [(False, "too few clusters"), (True, "is empty")])
def test_clusters_that_cannot_serve_are_named(apart, empty, said):
    model = fitted(apart.assign(cage=None if empty else apart["label"]), cluster_col="cage")
    assert any(said in own for own in model.info["warnings"])


def test_the_figure_says_which_shade_is_spread_and_which_is_uncertainty(apart):
    titles = [axes.get_title() for own in fitted(apart).figures().values() for axes in own.axes]
    assert all(any(f"shade: {word}" in own for own in titles) for word in ("spread", "uncertainty"))
