"""Having few beside it makes a subject neither typical nor unusual."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth, band_depth
from sparsedepth_spark.engines.memory import MemoryEngine
from sparsedepth_spark.pipeline.ingest import dense
from sparsedepth_spark.pipeline.rank import band_depths, points, predict

from ...helpers import QUICK_AUTO, by_id, job

SPANS = {"start_col": "start", "end_col": "end"}
AGES = np.arange(20.0, 101)


def cohort(seed, trend=0.0, size=600):
    """Curves that are present for four years from about 60. The last to enter is 5 sd high."""
    random = np.random.default_rng(seed)
    starts = np.sort(random.normal(60, 10, size).clip(20, 96))
    levels = np.r_[random.normal(size=size - 1), 5]
    curves = trend * AGES + levels[:, None] + 0.1 * random.normal(size=(size, len(AGES)))
    since = AGES - starts[:, None]
    return np.where((since >= 0) & (since <= 4), curves, np.nan)


def visits(curves):
    rows = pd.DataFrame(curves, columns=AGES).rename_axis(index="id", columns="time")
    rows = rows.melt(ignore_index=False).dropna().reset_index().astype({"time": float})
    times = rows.groupby("id")["time"]
    return rows.assign(start=times.transform("min"), end=times.transform("max"))


def is_lonely(curves):
    present = ~np.isnan(curves)
    return (present @ present.sum(axis=0) / present.sum(axis=1) <= 13)[:-1]


def shares(depths):
    return pd.Series(depths).rank(pct=True).to_numpy()


@pytest.mark.parametrize("trend", [0, 0.5])
def test_dense_curves_with_few_beside_them_are_like_anyone(trend):
    lonely = []
    for seed in range(10):
        places = shares(band_depth(curves := cohort(seed, trend)))
        assert places[-1] <= 0.03
        lonely += places[:-1][is_lonely(curves)].tolist()
    assert len(lonely) > 150 and 0.4 < np.mean(lonely) < 0.6
    assert np.mean(np.abs(np.array(lonely) - 0.5) > 0.45) <= 0.15


@pytest.mark.parametrize("size", [4, 29, 30, 31])
def test_a_gap_in_parallel_curves_changes_no_depth_of_its_own_subject(size):
    curves = np.arange(size)[:, None] + 100.0 * np.arange(6) ** 2
    gaps = curves.copy()
    gaps[0, 2:] = np.nan
    found, whole = band_depth(gaps), band_depth(curves)
    np.testing.assert_allclose(found, whole, atol=1e-12 if size <= 30 else 0.05)


def test_the_order_of_the_curves_has_no_say():
    curves, order = cohort(0), np.random.default_rng(0).permutation(600)
    np.testing.assert_allclose(band_depth(curves[order]), band_depth(curves)[order], atol=1e-12)


@pytest.mark.parametrize("ranks", ["exact", "sketch"])
def test_depth_finds_those_whom_its_sample_lacks(ranks, tmp_path, monkeypatch):
    monkeypatch.setattr(dense, "sample_size", lambda _: 300)
    visits(curves := cohort(1, 0.5)).to_parquet(tmp_path / "in")
    job("depth", tmp_path / "in", tmp_path / "out", "--end-col", "end", "--ranks", ranks)
    found = by_id(tmp_path / "out" / "depth")["mbd"]
    assert shares(found)[-1] <= 0.03 and found.corr(pd.Series(band_depth(curves))) > 0.99


@pytest.fixture(scope="module")
def model():
    return SparseDepth(**QUICK_AUTO, **SPANS, intervals=True).fit(visits(cohort(2, 0.5)))


def test_a_fit_ranks_and_scores_the_lone_outlier_last(model):
    depth = by_id(model.depth)
    assert shares(depth["depth"])[-1] <= 0.03 and depth["depth_hi"].iloc[-1] < 0.1
    assert depth["depth_hi"].max() < 0.51
    scored = by_id(model.transform(visits(cohort(2, 0.5))))
    np.testing.assert_allclose(scored["depth"], depth["depth"], atol=1e-9)


def test_the_external_sort_and_a_smaller_sample_agree(model, monkeypatch):
    monkeypatch.setattr(band_depths, "_FEWEST_IN_TASK", 10)
    monkeypatch.setattr(points, "WHOLE", 100)
    monkeypatch.setattr(points, "_PIECE", 50)
    monkeypatch.setattr(predict, "sample_size", lambda _: 400)
    monkeypatch.setattr(SparseDepth, "_engine_for", lambda *_: MemoryEngine(3))
    found = SparseDepth(**QUICK_AUTO, **SPANS).fit(visits(cohort(2, 0.5))).depth
    assert (by_id(found)["depth"] - by_id(model.depth)["depth"]).abs().mean() < 0.003


def test_the_summarys_curves_stop_where_few_are_left(model):
    present = (~np.isnan(np.stack(model.curves["estimate"]))).sum(axis=0)
    assert ((present > 0) & (present < 5)).any()
    for _, curve in model.summary.drop(columns="time").items():
        assert curve[present < 5].isna().all() and curve[present > 20].notna().all()
