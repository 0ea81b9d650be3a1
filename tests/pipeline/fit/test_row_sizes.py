"""Rows that are not equally precise: by their category, their weight, or their trials."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from sparsedepth_spark import InputError, SparseDepth, load

from ...helpers import QUICK_AUTO, by_id, job, shared


def fault(name, **more):
    return pd.read_csv(shared(f"faults/{name}.csv.gz"), **more)


def test_each_scanner_has_its_own_noise(tmp_path):
    rows = fault("new_scanner")
    seen, hidden = rows[~rows["hidden"]], rows[rows["hidden"]]
    model = SparseDepth(**QUICK_AUTO, visit_covariates="scanner").fit(seen)
    visits = model.observations.merge(seen)
    assert visits["suspect"].equals(visits["true_wrong"])
    model.save(tmp_path / "fit")
    at = hidden[["id", "time", "scanner"]]
    limits = load(tmp_path / "fit", engine="memory").predict(seen, at, noise=True).merge(hidden)
    held = limits["value"].between(limits["lower"], limits["upper"]).groupby(limits["scanner"])
    assert held.mean().between(0.92, 0.98).all()


def test_means_of_few_are_not_taken_for_wrong_values():
    rows = fault("mean_of_few")
    visits = SparseDepth(**QUICK_AUTO, weight_col="size").fit(rows).observations.merge(rows)
    assert visits["suspect"].equals(visits["true_wrong"])


@pytest.mark.slow
def test_successes_fall_and_no_centile_is_above_the_trials():
    rows = fault("out_of_trials", parse_dates=["time"])
    model = SparseDepth(**QUICK_AUTO, trials_col="issued", day=rows["time"].max().date()).fit(rows)
    assert set(model.alerts.query("status == 'new'")["id"]) == {0, 1, 2}
    assert set(model.depth.query("q_value < 0.05")["id"]) == {0, 1, 2}
    chart = model.centiles(pd.DataFrame({"time": rows["time"][:1], "issued": 20}))
    assert 10 < chart["p3"][0] < chart["p50"][0] < chart["p97"][0] == 20


@pytest.fixture(scope="module")
def sized():
    random = np.random.default_rng(0)
    ids = np.arange(240).repeat(6)
    rows = pd.DataFrame({"id": ids, "time": random.random(len(ids)), "ward": ids % 2})
    rows["size"] = np.ceil(random.lognormal(2.5, 1.2, len(ids)))
    curve = 0.5 * random.normal(size=240)[ids] + rows["time"] - 0.5
    noise = random.normal(size=(3, len(ids)))
    rows["curve"], rows["chance"] = curve, ndtr(curve / np.hypot(1, 0.2))
    rows["weight"] = curve + 0.1 * noise[0] + noise[1] / np.sqrt(rows["size"])
    rows["trials"] = random.binomial(rows["size"].astype(int), ndtr(curve + 0.2 * noise[2]))
    return rows


@pytest.mark.parametrize(("kind", "truth"), [("weight", "curve"), ("trials", "chance")])
def test_curves_and_limits_hold_for_small_rows_and_large(sized, kind, truth):
    model = SparseDepth(**QUICK_AUTO, value_col=kind, **{f"{kind}_col": "size"})
    is_seen = sized.index % 6 > 0
    seen, hidden = sized[is_seen], sized[~is_seen]
    curves = model.fit(seen).predict(seen, hidden[["id", "time"]]).merge(hidden)
    assert curves[truth].between(curves["lower"], curves["upper"]).mean() > 0.9
    limits = model.predict(seen, hidden[["id", "time", "size"]], noise=True).merge(hidden)
    held = limits[kind].between(limits["lower"], limits["upper"])
    assert held.groupby(limits["size"] > 12).mean().min() > 0.9
    assert model.info["discoveries"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["weight", "trials"])
def test_jobs_count_rows_with_no_size_and_score_as_they_ranked(sized, kind, engine, tmp_path):
    rows = sized.copy()
    rows.loc[:2, "size"] = [np.nan, 0, -1]
    rows.to_parquet(source := tmp_path / "rows.parquet")
    flags = "--value-col", kind, f"--{kind}-col", "size", "--by", "ward", "--bootstrap", 3
    record = job("run", source, tmp_path / "fit", "--engine", engine, *flags)
    job("score", source, tmp_path / "scored", "--engine", engine, "--model", tmp_path / "fit")
    assert record["rows_dropped"] == {f"no_{kind}": 3}
    fitted, scored = (by_id(tmp_path / name / "depth") for name in ("fit", "scored"))
    np.testing.assert_allclose(scored[["depth", "p_value"]], fitted[["depth", "p_value"]], 1e-5)


def test_rows_of_one_time_are_averaged_by_their_weights(sized):
    twice = pd.concat([sized, sized[:1].assign(weight=0.0, size=3 * sized["size"][0])])
    model = SparseDepth(**QUICK_AUTO, value_col="weight", weight_col="size").fit(twice)
    (value,) = model.observations.merge(sized[:1])["value"]
    assert value == pytest.approx(sized["weight"][0] / 4)


def test_more_successes_than_trials_name_the_subject(sized):
    rows = sized.assign(trials=sized["trials"].mask(sized.index == 45, sized["size"] + 1))
    with pytest.raises(InputError, match="the subject 7 has more successes than trials"):
        SparseDepth(value_col="trials", trials_col="size").fit(rows)


@pytest.mark.parametrize(
    "given",
    [
        {"family": "binomial"},
        {"trials_col": "n", "exposure_col": "m"},
        {"trials_col": "n", "weight_col": "m"},
        {"weight_col": "n", "estimator": "moments"},
        {"weight_col": "n", "layout": "wide"},
    ],
)
def test_sizes_that_cannot_apply_are_refused_by_name(given):
    with pytest.raises(InputError, match=r"--(trials|weight)-col"):
        SparseDepth(**given)
