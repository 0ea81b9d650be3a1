"""Which catalog tables are ours to replace, and what a refusal leaves behind."""

from pathlib import Path

import numpy as np
import pytest

from ..helpers import QUICK_FLAGS, by_id, cli, contents, job, mbd_by_ranks, refusal, simulated

RELEASED = {"comment": "subject (written by sparsedepth)"}


@pytest.fixture(scope="module")
def rows():
    return simulated(20)


@pytest.fixture(scope="module")
def fit(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    rows.to_csv(folder / "in.csv", index=False)
    job("run", folder / "in.csv", folder / "out", *QUICK_FLAGS, "--grid-size", 3)
    return folder


@pytest.fixture
def score(spark, fit, tmp_path):
    places = "--model", fit / "out", "--output", tmp_path / "out", "--input", fit / "in.csv"
    return "score", *places, "--overwrite"


def test_a_copy_of_our_table_is_the_users(spark, score, fit, capsys):
    released = spark.read.parquet(str(fit / "out" / "depth")).drop("q_value", "centile", "when")
    released.withMetadata("id", RELEASED).write.saveAsTable("daily")
    spark.sql("CREATE TABLE picked USING parquet AS SELECT id, depth, 'ok' AS verdict FROM daily")
    assert cli(*score, "--no-curves", "--depth-table", "daily") == 0
    spark.sql("CREATE TABLE reviewed USING parquet AS SELECT * FROM daily")
    spark.sql("CREATE VIEW seen AS SELECT * FROM daily")
    for name in ("picked", "reviewed", "seen"):
        assert "not written by sparsedepth" in refusal(capsys, *score, "--depth-table", name)
    assert "already exists" in refusal(capsys, *score[:-1], "--depth-table", "Default.`DAILY`")


@pytest.mark.parametrize("other", ["default.t", "`T`", "spark_catalog . default . t"])
def test_one_table_under_two_names_is_refused(score, other, capsys):
    assert "must all differ" in refusal(
        capsys, *score, "--depth-table", "t", "--curves-table", other
    )


def test_a_batch_that_does_not_fit_its_table_changes_nothing(spark, score, rows, tmp_path, capsys):
    tables = "--depth-table", "typed", "--curves-table", "typed_curves"
    assert cli(*score, *tables, "--batch", "mon") == 0
    before = contents(tmp_path / "out")
    rows.assign(id=rows["id"].replace(7, "A7")).to_csv(tmp_path / "tue.csv", index=False)
    rows.assign(id=rows["id"] / 2).to_parquet(tmp_path / "tue.parquet")
    for flags, cause in (
        (("--input", tmp_path / "tue.csv"), "'A7'"),
        (("--input", tmp_path / "tue.parquet"), ".5"),
        (("--bands",), "'lower'"),
    ):
        assert cause in refusal(capsys, *score, *tables, "--batch", "tue", *flags)
        assert contents(tmp_path / "out") == before
    assert spark.table("typed").count() == spark.table("typed_curves").count() == 20

    # The second table fails only once it is written to.
    folder = Path(spark.conf.get("spark.sql.warehouse.dir").removeprefix("file:")) / "typed_curves"
    folder.rename(folder.with_name("moved")), folder.touch()
    with pytest.raises(RuntimeError, match="'typed' hold this run, but 'typed_curves' does not"):
        cli(*score, *tables, "--batch", "tue")


def test_a_session_may_refuse_to_tell_its_properties(spark, monkeypatch):
    """As Databricks' serverless compute is reported to, whatever default is given."""
    from pyspark.errors import AnalysisException

    from sparsedepth_spark.engines.spark import table_names

    def hidden(self, key, *default):
        raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] Configuration {key} is not available")

    monkeypatch.setattr(type(spark.conf), "get", hidden)
    assert table_names.qualified(spark, "default.new") == ("spark_catalog", "default", "new")
    assert table_names.format_for(spark, "default.new") == "delta"


def test_a_view_that_deals_its_rows_out_anew_is_ranked(spark, tmp_path):
    curves = np.random.default_rng(0).normal(size=(300, 4))
    frame = spark.createDataFrame(list(enumerate(curves.tolist())), "id long, value array<double>")
    frame.createOrReplaceTempView("in_order")
    # Rows reach a task in the order in which they are fetched, which here is never the same.
    spark.sql(
        "CREATE OR REPLACE TEMP VIEW dealt AS SELECT * FROM in_order DISTRIBUTE BY id % 3 "
        "SORT BY java_method('java.lang.Math', 'random')"
    )
    places = "--input-table", "dealt", "--output", tmp_path / "out"
    assert cli("depth", *places, "--layout", "array") == 0
    np.testing.assert_allclose(by_id(tmp_path / "out" / "depth")["mbd"], mbd_by_ranks(curves))
