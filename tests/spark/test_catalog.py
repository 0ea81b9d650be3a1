"""Which catalog tables are ours to replace, and what a refusal leaves behind."""

import pytest

from ..helpers import QUICK_FLAGS, job, refusal, simulated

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


@pytest.mark.parametrize("other", ["default.t", "`T`", "spark_catalog . default . t"])
def test_one_table_under_two_names_is_refused(score, other, capsys):
    assert "must all differ" in refusal(
        capsys, *score, "--depth-table", "t", "--curves-table", other
    )
