"""Extremal depth, against Narisetty and Nair's definition."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata

from sparsedepth_spark import InputError, SparseDepth, load
from sparsedepth_spark.pipeline.rank import extremal as stage
from sparsedepth_spark.pipeline.rank import points
from sparsedepth_spark.stats.depth import extremal

from ...helpers import QUICK, by_id, job, matrices, simulated


def by_definition(curves):
    """Each pair's distributions of pointwise depth are compared from the left."""
    gaps = np.abs(rankdata(curves, "min", axis=0) - rankdata(-curves, "min", axis=0))
    depths = 1 - gaps / len(curves)
    cdfs = (depths[:, :, None] <= np.unique(depths)).mean(axis=1)
    found = []
    for own in cdfs:
        excess = cdfs - own
        first = excess[np.arange(len(cdfs)), np.argmax(excess != 0, axis=1)]
        found.append(np.mean(first >= 0))
    return np.array(found)


def dense(curves, folder, *flags, engine="memory"):
    pd.DataFrame({"id": range(len(curves)), "value": list(curves)}).to_parquet(folder / "in")
    flags = "--layout", "array", "--depths", "extremal", "--overwrite", *flags
    record = job("depth", folder / "in", folder / "out", *flags, engine=engine)
    return by_id(folder / "out" / "depth"), record["ranks"]["extremal_error_bound"]


@pytest.mark.parametrize("digits", [0, 9])
def test_dense_curves_have_the_depth_of_the_definition(digits, engine, tmp_path):
    curves = np.random.default_rng(digits).normal(size=(120, 30)).cumsum(axis=1).round(digits)
    depth, bound = dense(curves, tmp_path, engine=engine)
    assert depth["extremal"].to_numpy() == pytest.approx(by_definition(curves)) and bound == 0


def test_a_short_excursion_is_extreme_though_mbd_calls_it_typical(tmp_path):
    random = np.random.default_rng(0)
    curves = random.normal(size=(200, 1)) + 0.05 * random.normal(size=(200, 60))
    curves[0] = np.where(np.abs(np.arange(60) - 30) < 2, 9, 0)
    spiked = dense(curves, tmp_path)[0].iloc[0]
    assert spiked["extremal"] < 0.05 and spiked["rank"] < 100


@pytest.mark.parametrize("ranks", ["exact", "sketch"])
def test_what_scale_needs_is_within_the_stated_bound(ranks, tmp_path, monkeypatch):
    curves = np.random.default_rng(1).normal(size=(5000, 12)).cumsum(axis=1)
    exact, bound = dense(curves, tmp_path)
    assert bound == 0
    monkeypatch.setattr(stage, "SAMPLED", 500)
    monkeypatch.setattr(extremal, "_NUMBERS", 1)
    monkeypatch.setattr(points, "WHOLE", 2000)
    depth, bound = dense(curves, tmp_path, "--ranks", ranks)
    errors = (depth["extremal"] - exact["extremal"]).abs()
    assert 0 < errors.max() <= bound < 0.04
    assert ranks == "sketch" or errors[exact["extremal"] < 0.1].max() == 0


def test_under_uncertainty_and_for_new_subjects(tmp_path):
    rows = simulated(80)
    model = SparseDepth(**QUICK, depths=["extremal", "half_region"]).fit(rows)
    estimate, sd = matrices(model.curves)
    reach, depth = norm.ppf(1 - model.alpha / 2) * sd, by_id(model.depth)
    pooled = by_definition(np.vstack([estimate - reach, estimate, estimate + reach]))
    assert depth["extremal"].to_numpy() == pytest.approx(by_definition(estimate))
    assert depth["extremal_u"].to_numpy() == pytest.approx(pooled.reshape(3, -1).mean(axis=0))
    model.save(tmp_path / "out")
    columns = ["extremal", "extremal_u"]
    again = by_id(load(tmp_path / "out", engine="memory").transform(rows))
    pd.testing.assert_frame_equal(again[columns], depth[columns])
    with pytest.raises(InputError, match="fitted with --depths extremal"):
        SparseDepth(**QUICK).fit(rows).set_params(depths="extremal").transform(rows)
