"""The fitted model in a Spark ML pipeline and in MLflow, saved and loaded by another process."""

import subprocess
import sys
from importlib.metadata import version

import pandas as pd
import pytest

from sparsedepth_spark import InputError, SparseDepth

from ..helpers import QUICK, ROOT, by_id, simulated

KINDS = {"plain": {}, "by": {"by": "site"}}
ON_SPARK = """
import sys
from pyspark.ml import PipelineModel
from sparsedepth_spark.engines.spark.session import start_local
spark = start_local()
for folder in sys.argv[2:]:
    found = PipelineModel.load(folder).transform(spark.read.parquet(sys.argv[1]))
    found.write.parquet(folder + "-scored")
"""
BY_PYFUNC = """
import sys, mlflow, pandas
mlflow.set_tracking_uri(sys.argv[1])
mlflow.pyfunc.load_model(sys.argv[2]).predict(pandas.read_parquet("in")).to_parquet("scored")
"""

FROM_ITS_CODE = """
import os, sys, mlflow, pandas
mlflow.pyfunc.load_model("model").predict(pandas.read_parquet("in")).to_parquet("scored")
assert os.path.abspath(sys.modules["sparsedepth_spark"].__file__).startswith(os.getcwd())
"""


@pytest.fixture(scope="module")
def rows():
    rows = simulated(60)
    return rows.assign(site=(rows["id"] % 2).map({0: "north", 1: "south"}))


def assert_no_pickle(folder):
    for file in filter(lambda path: path.is_file(), folder.rglob("*")):
        assert not file.read_bytes().startswith(b"\x80") or file.suffix == ".crc", file


def test_a_pipeline_scores_as_transform_does(spark, rows, tmp_path):
    from pyspark.ml import Pipeline
    from pyspark.ml.feature import SQLTransformer

    from sparsedepth_spark.ml import SparseDepthEstimator

    rows.to_parquet(source := str(tmp_path / "in"))
    doubling = SQLTransformer(statement="SELECT *, 2 * value AS twice FROM __THIS__")
    for name, more in KINDS.items():
        stage = SparseDepthEstimator(**QUICK, **more, value_col="twice", scores=True)
        Pipeline(stages=[doubling, stage]).save(unfitted := str(tmp_path / f"{name}-unfitted"))
        Pipeline.load(unfitted).fit(spark.read.parquet(source)).save(str(tmp_path / name))
        assert_no_pickle(tmp_path / name)
    folders = [tmp_path / name for name in KINDS]
    subprocess.run([sys.executable, "-c", ON_SPARK, source, *folders], check=True, cwd=ROOT)
    doubled = rows.assign(value=2 * rows["value"])
    for name, more in KINDS.items():
        expected = SparseDepth(**QUICK, **more, scores=True).fit(doubled).transform(doubled)
        pd.testing.assert_frame_equal(by_id(tmp_path / f"{name}-scored"), by_id(expected))


def test_the_keywords_are_checked_parameters():
    from sparsedepth_spark.ml import SparseDepthEstimator

    stage = SparseDepthEstimator(grid_size=9)
    assert stage.copy({stage.grid_size: 5}).getOrDefault("grid_size") == 5
    assert "bootstrap replicates" in stage.explainParam("bootstrap")
    with pytest.raises(InputError, match="did you mean 'grid_size'"):
        SparseDepthEstimator(gridsize=9)


@pytest.mark.extended
@pytest.mark.parametrize("more", [*KINDS.values(), {"measure_col": "site"}])
def test_a_logged_model_is_served_as_transform(rows, more, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.chdir(tmp_path)
    import mlflow

    from sparsedepth_spark.mlflow import load_model, log_model, save_model

    mlflow.set_tracking_uri(store := f"sqlite:///{tmp_path / 'store.db'}")
    model = SparseDepth(**QUICK, **more).fit(rows)
    with mlflow.start_run(experiment_id=mlflow.create_experiment("depth", str(tmp_path / "kept"))):
        uri = log_model(model, name="depth").model_uri
    rows.to_parquet("in")
    assert_no_pickle(tmp_path / "kept")
    subprocess.run([sys.executable, "-c", BY_PYFUNC, store, uri], check=True)
    expected = by_id(model.transform(rows))
    pd.testing.assert_frame_equal(by_id("scored"), expected)
    save_model(load_model(uri), "again")
    pd.testing.assert_frame_equal(by_id(load_model("again").transform(rows)), expected)
    with pytest.raises(InputError, match="a model alone"):
        load_model(uri).report()
    with pytest.raises(InputError, match="not empty"):
        save_model(model, "again")


def test_spark_ml_keeps_to_its_conventions(spark, rows, tmp_path):
    from sparsedepth_spark.ml import SparseDepthEstimator

    frame, cached = spark.createDataFrame(rows), spark.sparkContext._jsc.getPersistentRDDs
    stage = SparseDepthEstimator(**QUICK, by="site", depth_table="ml_depth")
    model = stage.fit(frame)
    assert spark.table("ml_depth").count() == 60 and model.uid == stage.uid
    assert stage.getOrDefault("id_col") == model.getOrDefault("id_col") == "id"
    before = cached().size()
    assert model.transform(frame).count() == 60 and cached().size() <= before
    with pytest.raises(InputError, match="depth_table is for the fit"):
        model.transform(frame, {model.depth_table: "other"})


@pytest.mark.extended
@pytest.mark.parametrize("with_example", [False, True])
def test_a_saved_model_has_what_a_registry_and_a_server_need(
    rows, with_example, tmp_path, monkeypatch
):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    import mlflow

    from sparsedepth_spark.mlflow import load_model, save_model

    model, folder = SparseDepth(**QUICK, by="site").fit(rows), tmp_path / "model"
    (tmp_path / "more.txt").write_text("polars\n")
    (tmp_path / "helper.py").write_text("")
    given = {
        "extra_pip_requirements": tmp_path / "more.txt",
        "code_paths": [tmp_path / "helper.py"],
    }
    save_model(model, folder, input_example=rows.head(20) if with_example else None, **given)
    needed = (folder / "requirements.txt").read_text().split()
    assert "polars" in needed and not [own for own in needed if "sparsedepth" in own]
    pins = [own.split("==") for own in needed if "==" in own]  # so that they can be met together
    assert len(pins) > 5 and all(version(name) == pinned for name, pinned in pins)
    assert "polars" in (folder / "conda.yaml").read_text()
    assert {own.name for own in (folder / "code").iterdir()} == {"sparsedepth_spark", "helper.py"}
    signature = mlflow.models.Model.load(folder).signature
    assert (
        set(signature.inputs.input_names()) == set(rows)
        and "mbd" in signature.outputs.input_names()
    )
    at = pd.DataFrame({"site": ["north"], "time": [rows["time"].median()]})
    pd.testing.assert_frame_equal(load_model(str(folder)).centiles(at), model.centiles(at))
    # The stored code alone serves it: Python is isolated, and the project's own is not found first.
    rows.to_parquet(tmp_path / "in")
    subprocess.run([sys.executable, "-I", "-c", FROM_ITS_CODE], check=True, cwd=tmp_path)
    pd.testing.assert_frame_equal(by_id(tmp_path / "scored"), by_id(model.transform(rows)))
