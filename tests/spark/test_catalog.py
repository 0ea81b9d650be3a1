"""Which catalog tables are ours to replace, and what a refusal leaves behind."""

import pytest

from ..helpers import QUICK_FLAGS, cli, job, refusal, simulated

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
    released = spark.read.parquet(str(fit / "out" / "depth")).drop("q_value")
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
