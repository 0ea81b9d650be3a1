"""The estimator among a Python user's other tools."""

import logging
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sparsedepth_spark import InputError, SparseDepth, band_depth, load
from sparsedepth_spark.api import progress
from sparsedepth_spark.study.generators import Simulation

from ..helpers import QUICK, by_id, matrices, same_depths, simulated


@pytest.fixture(scope="module")
def rows():
    rows = simulated(60)
    return rows.assign(time=(rows["time"] * 74).round().astype(int))


@pytest.fixture(scope="module")
def model(rows):
    return SparseDepth(**QUICK).fit(rows)


@pytest.mark.slow
def test_a_pickled_model_keeps_all_that_it_had(rows, model, tmp_path):
    again = pickle.loads(pickle.dumps(model))
    same_depths(again.depth, model.depth)
    assert again.predict(rows, rows).equals(model.predict(rows, rows))
    assert again.report() == model.report() and len(again.plot(3).axes) == 1
    again.save(tmp_path)
    grouped = SparseDepth(**QUICK, by="site").fit(sited := rows.assign(site=1))
    same_depths(
        model.transform(rows).iloc[:, :9], pickle.loads(pickle.dumps(grouped)).transform(sited)
    )


def test_a_model_from_spark_is_pickled_without_its_tables(spark, rows, model):
    """The id is in the index, and the times are periods."""
    months = rows.assign(time=pd.period_range("2020-01-01", periods=75, freq="D")[rows["time"]])
    fitted = SparseDepth(**QUICK, engine="spark").fit(months.set_index("id"))
    same_depths(fitted.depth[["id", "depth"]], model.depth)
    again = pickle.loads(pickle.dumps(fitted)).set_params(engine="memory")
    fitted.close()
    assert len(again.transform(months)) == 60 and "60 subjects" in again.report()
    with pytest.raises(InputError, match="stayed behind on Spark"):
        again.depth  # noqa: B018


def test_clone_and_pipeline(rows, model):
    copy = clone(SparseDepth(**QUICK, domain=[0, 74], depths=["half_region"]))
    assert copy.get_params()["domain"] == [0, 74] and copy.set_params(depths=None) is copy
    pipeline = make_pipeline(
        FunctionTransformer(lambda frame: frame.rename(columns=str.lower)), copy
    )
    found = pipeline.fit_transform(rows.rename(columns=str.upper))
    assert copy.info["settings"]["engine"] == "memory"
    same_depths(found.iloc[:, :9], model.transform(rows))
    pipeline.set_params(sparsedepth__alpha=0.5).fit(rows, None)
    assert copy.alpha == 0.5 and len(pipeline.transform(rows)) == 60
    with pytest.raises(InputError, match="did you mean"):
        copy.set_params(alfa=1)


@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (pa.Table.from_pandas, pa.Table),
        (pl.from_pandas, pl.DataFrame),
        (pl.LazyFrame, pl.DataFrame),
    ],
)
def test_arrow_and_polars_are_answered_in_kind(rows, model, convert, kind):
    frame = convert(rows.assign(id=rows["id"].astype(str), site=pd.Categorical(["a"] * len(rows))))
    fitted = SparseDepth(**QUICK).fit(frame)
    answers = fitted.depth, fitted.observations, fitted.components, fitted.predict(frame, frame)
    assert all(isinstance(answer, kind) for answer in (*answers, fitted.transform(frame)))
    same_depths(fitted.depth.to_pandas().astype({"id": int}), model.depth)
    assert SparseDepth(**QUICK, by="site").fit(frame).groups["site"].to_numpy().tolist() == ["a"]


def test_series_sparse_values_and_wide_frames(rows, model):
    series = rows.set_index(["id", "time"])["value"]
    sparse = rows.astype({"value": pd.SparseDtype(float)})
    for given in (series.rename("mg"), series.rename_axis([None, None]), sparse):
        same_depths(SparseDepth(**QUICK).fit(given).depth, model.depth)
    wide = SparseDepth(**QUICK, layout="wide").fit(series.unstack().reset_index())
    assert wide.info["warnings"] == model.info["warnings"]


def test_a_mask_is_not_ignored():
    curves = np.arange(12.0).reshape(4, 3)
    assert np.array_equal(band_depth(np.ma.array(curves)), band_depth(curves))
    curves[1, 1] = 99
    found = band_depth(np.ma.masked_equal(curves, 99))
    assert np.array_equal(found, band_depth(np.where(curves == 99, np.nan, curves)))
    assert not np.allclose(found, band_depth(curves))


@pytest.mark.slow
@pytest.mark.parametrize("knots", ["equal", "quantile"])
def test_scores_rebuild_the_curves_and_components_are_the_true_ones(knots, tmp_path):
    rows, truth = simulated(1_500, setting=2), Simulation()
    rows = rows[(rows["time"] < 0.5) | (rows.index % 2 == 0)]  # so that quantile knots differ
    options = {"estimator": "likelihood", "bootstrap": 0, "alpha": 0.3, "knots": knots}
    SparseDepth(**options, scores=True).fit(rows).save(tmp_path)
    model = load(tmp_path, engine="memory", scores=True)
    components, scores = model.components, np.stack(by_id(model.scores)["scores"])
    functions = components.iloc[:, 2:].to_numpy()
    rebuilt = components["mean"].to_numpy() + scores @ functions.T
    assert rebuilt == pytest.approx(matrices(model.curves)[0], abs=1e-9)
    weights = np.r_[0.5, np.ones(73), 0.5] / 74
    assert functions.T * weights @ functions == pytest.approx(np.eye(scores.shape[1]), abs=5e-3)
    true = truth.loadings / np.sqrt(weights @ truth.loadings**2)
    assert np.abs(np.diag(functions[:, :4].T * weights @ true)).min() > 0.98
    assert model.info["eigenvalues"][:2] == pytest.approx([1 / 4, 1 / 9], rel=0.15)
    assert np.stack(by_id(model.transform(rows[rows["id"] < 4]))["scores"]) == pytest.approx(
        scores[:3]
    )


@pytest.mark.parametrize("unit", ["D", "ns"])
def test_since_may_be_a_numpy_date(rows, unit):
    dated = rows.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["time"], "D"))
    model = SparseDepth(**QUICK).fit(dated)
    expected = model.monitor(dated, since="2024-03-01")
    since = np.datetime64("2024-03-01", unit)
    assert len(expected) and model.monitor(dated, since=since).equals(expected)


def test_an_exposure_may_be_a_duration(rows):
    days = 1 + rows["time"] % 5
    counts = rows.assign(value=np.random.default_rng(0).poisson(3 * days))
    one, other = (
        SparseDepth(bootstrap=0, alpha=0.3, exposure_col="span").fit(counts.assign(span=own)).depth
        for own in (days, pd.to_timedelta(days, "D"))
    )
    pd.testing.assert_frame_equal(one, other)


def test_a_model_folder_is_enough_to_load(rows, model, tmp_path):
    model.save(tmp_path / "all")
    alone = load((tmp_path / "all" / "model").rename(tmp_path / "alone"))
    pd.testing.assert_frame_equal(alone.transform(rows), model.transform(rows))


def test_a_fit_shows_progress_once_it_takes_a_while(rows, monkeypatch, capsys, caplog):
    caplog.set_level(logging.NOTSET, "sparsedepth_spark")
    monkeypatch.setattr(progress, "PATIENCE", 600)
    SparseDepth(**QUICK).fit(rows)
    assert "..." not in capsys.readouterr().err
    monkeypatch.setattr(progress, "PATIENCE", 0)
    SparseDepth(**QUICK).fit(rows)
    assert "s] rank ..." in capsys.readouterr().err
    caplog.set_level(logging.WARNING, "sparsedepth_spark")
    SparseDepth(**QUICK).fit(rows)
    assert "..." not in capsys.readouterr().err
