"""q-values, against scipy's Benjamini and Hochberg."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

from sparsedepth_spark import SparseDepth, load
from sparsedepth_spark.stats.anomaly.fdr import PValueCounts

from ...helpers import QUICK, QUICK_AUTO, by_id, cli, job, simulated


@pytest.mark.slow
@pytest.mark.parametrize(("size", "error"), [(1, 1e-12), (5_000, 1e-12), (400_000, 1e-3)])
def test_q_values_from_counts_are_those_of_the_definition(size, error):
    random = np.random.default_rng(0)
    p = random.random(size) ** np.where(random.random(size) < 0.02, 30, 1)
    p = np.array([float(f"{value:.6g}") for value in p])
    parts = [PValueCounts.of(part, size) for part in np.array_split(p, 7)]
    counts = sum(parts[1:], parts[0])
    found, exact = counts.q_values()(p), false_discovery_control(p)
    assert found == pytest.approx(exact, rel=error, abs=0) and (found >= exact * (1 - 1e-12)).all()
    assert counts.q_values().discoveries == np.sum(found < 0.05)
    assert len(counts.greatest) < 50_000


@pytest.mark.slow
def test_run_and_score_give_q_values_and_the_report_leads_with_them(engine, tmp_path):
    rows = simulated(1_500)
    rows["value"] += 9 * (rows["id"] <= 3)
    rows.to_parquet(source := tmp_path / "in.parquet")
    flags = "--estimator", "likelihood", "--family", "auto", "--bootstrap", 3, "--alpha", 0.3
    records = [
        job("run", source, tmp_path / "run", *flags, "--grid-size", 9, engine=engine),
        job("score", source, tmp_path / "score", "--model", tmp_path / "run", engine=engine),
    ]
    for verb, record in zip(("run", "score"), records, strict=True):
        depth = by_id(tmp_path / verb / "depth")
        assert depth["q_value"].to_numpy() == pytest.approx(
            false_discovery_control(depth["p_value"])
        )
        assert depth.query("q_value < 0.05")["id"].tolist() == [1, 2, 3]
        assert record["discoveries"] == 3 < record["subjects_to_look_at"]
        assert cli("report", "--input", tmp_path / verb) == 0
        assert "3 subjects stand out" in (tmp_path / verb / "report.html").read_text()


@pytest.mark.slow
def test_a_group_column_may_have_the_name_of_a_column_that_was_added_later(tmp_path):
    rows = simulated(60).assign(family=lambda own: own["id"] % 2, q_value="a")
    SparseDepth(**QUICK_AUTO, by=["family", "q_value"]).fit(rows).save(tmp_path)
    model = load(tmp_path, engine="memory")
    assert sorted(model.groups["family"]) == [0, 1] and set(model.groups["family_"]) == {"gaussian"}
    assert set(model.depth["q_value"]) == {"a"} and model.depth["q_value_"].between(0, 1).all()


def test_a_table_of_batches_from_before_q_values_takes_new_batches(spark, tmp_path):
    (rows := simulated(30)).to_parquet(tmp_path / "in.parquet")
    SparseDepth(**QUICK).fit(rows).save(tmp_path / "fit")
    flags = "--model", tmp_path / "fit", "--overwrite", "--depth-table", "earlier", "--batch"
    job("score", tmp_path / "in.parquet", tmp_path / "out", *flags, "mon", engine="spark")
    old = spark.createDataFrame(spark.table("earlier").collect(), spark.table("earlier").schema)
    spark.sql("DROP TABLE earlier")
    old.drop("q_value").write.partitionBy("batch_key").saveAsTable("earlier")
    job("score", tmp_path / "in.parquet", tmp_path / "out", *flags, "tue", engine="spark")
    assert pd.Series(
        [row["batch"] for row in spark.table("earlier").collect()]
    ).value_counts().tolist() == [30, 30]
