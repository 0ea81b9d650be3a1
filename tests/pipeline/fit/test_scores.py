"""Scores with many levels, and a trial's few zeros."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth, load

from ...helpers import QUICK_AUTO, shared


@pytest.mark.slow
def test_a_score_stays_on_its_scale_and_a_steady_one_is_ordinary(tmp_path):
    rows = pd.read_csv(shared("real/studies/organ_failure.csv.gz"))
    SparseDepth(**QUICK_AUTO, bands=True).fit(rows).save(tmp_path / "out")
    model = load(tmp_path / "out", engine="memory")
    chart = model.centiles(pd.DataFrame({"time": model.grid}), levels=[1, 99])
    limits = model.predict(rows, rows.head(500), noise=True)
    for values in (chart[["p1", "p99"]], limits[["lower", "upper"]], *model.curves["upper"]):
        assert np.min(np.asarray(values)) >= 0 and np.max(np.asarray(values)) <= 24
    assert "flat" not in set(model.depth.query("q_value < 0.05")["reason"])
    beyond = rows.query("id == 1").assign(value=lambda own: own["value"] + 30)
    assert model.transform(beyond)["estimate"][0][0] > 24


def test_a_few_zeros_are_a_floor():
    rows = pd.read_csv(shared("real/studies/cd4_trial.csv.gz"))
    model = SparseDepth(**QUICK_AUTO, covariates="prevOI", end_col="end").fit(rows)
    chart = model.centiles(pd.DataFrame({"time": [0, 6, 12], "prevOI": "noAIDS"}))
    assert model.info["fit"]["family"] == "censored"
    assert chart["p97"].tolist() == pytest.approx([19] * 3, abs=1.5)
