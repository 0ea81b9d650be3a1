"""Curves that wander and jump."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.samples.wandering import wandering

from sparsedepth_spark import SparseDepth, load

from ...helpers import QUICK_AUTO, by_id, same_depths


def test_a_step_among_smooth_subjects_is_followed_and_dated():
    random = np.random.default_rng(0)
    ids, times = np.arange(300).repeat(60), np.tile(np.arange(60.0), 300)
    true = random.normal(size=300)[ids] + random.normal(size=300)[ids] * np.sin(times / 20)
    true += 4 * ((ids == 0) & (times >= 30))
    rows = pd.DataFrame({"id": ids, "time": times, "value": random.normal(true, 0.1)})
    model = SparseDepth(**QUICK_AUTO).fit(rows)
    visits = model.observations.query("id == 0").set_index("time")
    at = pd.DataFrame({"id": 0, "time": [28.0, 32.0]})
    for found in (
        by_id(model.curves)["estimate"][0][[28, 32]],
        model.predict(rows[ids == 0], at).sort_values("time")["estimate"],
        visits["expected"][[28.0, 32.0]],
    ):
        assert np.abs(found - true[[28, 32]]).max() < 0.3
    assert visits["step"].idxmax() == 30 and not visits["suspect"].any()
    depth = by_id(model.depth)
    assert depth.loc[0, ["reason", "when"]].tolist() == ["change", 30]
    assert depth["q_value"][0] < 0.001 and (depth["q_value"][1:] < 0.05).sum() <= 1
    assert depth["when"][~depth["reason"].isin(["change", "visit"])].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize(("visits", "noise", "freedom"), [(8, 0.3, None), (30, 0.1, 3)])
def test_bands_hold_wandering_curves_and_beat_the_dots(visits, noise, freedom):
    rows, truth = wandering(300, visits, noise, freedom)
    model = SparseDepth(**QUICK_AUTO, grid_size=51, bands=True).fit(rows)
    fit, curves = model.info["fit"], by_id(model.curves)
    lower, upper = (np.stack(curves[name]) for name in ("lower", "upper"))
    assert 0.93 <= np.mean((lower <= truth[:, ::4]) & (truth[:, ::4] <= upper)) <= 0.97
    assert fit["serial"] and fit["converged"] and fit["check"]["dots_ratio"] <= 1
    assert (fit["law"]["step_tail_share"] > 0) == bool(freedom)
    assert "wander" in model.report()


@pytest.mark.slow
def test_the_check_says_when_joining_the_dots_is_better():
    rows = wandering(200, 100, 0.02)[0]
    model = SparseDepth(**QUICK_AUTO, estimator="likelihood").fit(rows)
    assert model.info["fit"]["check"]["dots_ratio"] > 1.3
    assert any("joining the dots" in said for said in model.info["warnings"])


@pytest.mark.slow
def test_prices_that_stay_the_same_converge_and_are_not_called_wrong():
    random = np.random.default_rng(0)
    changes = random.normal(0, 0.2, (400, 30)) * (random.random((400, 30)) < 0.15)
    prices = np.exp(random.normal(1, 0.7, (400, 1)) + changes.cumsum(axis=1)).round(2)
    rows = pd.DataFrame(prices).stack().rename_axis(["id", "time"]).reset_index(name="value")
    model = SparseDepth(**QUICK_AUTO).fit(rows)
    assert model.info["fit"]["converged"] and model.observations["suspect"].mean() < 0.02
    errors = np.log(np.stack(by_id(model.curves)["estimate"]) / prices)
    assert np.abs(errors).mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_few_slips_do_not_choose_the_scale(seed):
    rows = wandering(500, 8, 0.2, seed=seed)[0]
    rows["value"] = np.exp(rows["value"] - 10) * np.where(rows.index % 400 == 3, 100, 1)
    assert SparseDepth(**QUICK_AUTO).fit(rows).info["fit"]["transform"] == "log"


def test_spark_and_a_stored_model_agree_with_memory(spark, tmp_path):
    rows = wandering(150, 12, 0.1, 3)[0]
    model = SparseDepth(**QUICK_AUTO).fit(rows)
    assert model.info["fit"]["serial"]
    on_spark = SparseDepth(**QUICK_AUTO, engine="spark").fit(spark.createDataFrame(rows))
    same_depths(model.depth, on_spark.depth)
    on_spark.close()
    model.save(tmp_path)
    same_depths(model.transform(rows), load(tmp_path, engine="memory").transform(rows))
