"""The main jobs from end to end. `scripts/test-oldest` runs this on the oldest libraries too."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparsedepth_spark import band_depth, load
from sparsedepth_spark.engines.spark.blocks import spread
from sparsedepth_spark.engines.spark.cluster import Cluster
from sparsedepth_spark.engines.spark.session import session

from .helpers import EXAMPLE, QUICK_FLAGS, by_id, cli, job, matrices, simulated


@pytest.mark.slow
def test_run_score_predict_report_and_depth(engine, tmp_path):
    fit, new = tmp_path / "fit", tmp_path / "new"
    job("run", EXAMPLE, fit, "--estimator", "likelihood", "--observations", engine=engine)
    released = pd.read_csv(Path(__file__).parent / "fixtures" / "released-example.csv")
    expected = released.query("estimator == 'likelihood'")["mbd_u"].to_numpy()
    assert by_id(fit / "depth")["depth"][::5].to_numpy() == pytest.approx(expected, abs=0.01)

    rows = pd.read_csv(EXAMPLE)
    rows = rows.assign(
        id="p" + rows["id"].astype(str), value=np.exp(rows["value"]), site=rows["id"] % 2
    )
    rows.to_parquet(tmp_path / "in.parquet")
    job("run", tmp_path / "in.parquet", by := tmp_path / "by", "--by", "site", "--bootstrap", 2)
    assert pd.read_parquet(by / "groups")["transform"].tolist() == ["log", "log"]
    job("score", tmp_path / "in.parquet", new, "--model", by, engine=engine)
    gaps = by_id(new / "depth")["depth"] - by_id(by / "depth")["depth"]
    assert gaps.abs().max(skipna=False) < 0.01
    assert load(by, engine="memory").predict(rows, rows)["estimate"].gt(0).all()
    assert cli("report", "--input", by, "--group", 1) == 0

    flags = "--layout", "array", "--value-col", "estimate"
    job("depth", fit / "curves", tmp_path / "dense", *flags, engine=engine)
    mbd = band_depth(matrices(fit / "curves")[0])
    assert by_id(tmp_path / "dense" / "depth")["mbd"].to_numpy() == pytest.approx(mbd, abs=1e-14)


def test_a_session_that_does_not_adapt_gives_the_same_depths_and_is_left_so(spark, tmp_path):
    adaptive, flags = "spark.sql.adaptive.enabled", (*QUICK_FLAGS, "--partitions", 3)
    with session() as joined:
        assert joined.conf.get(adaptive) == "true"
    job("run", EXAMPLE, tmp_path / "adapted", *flags, engine="spark")
    spark.conf.set(adaptive, "false")
    try:
        job("run", EXAMPLE, tmp_path / "planned", *flags, engine="spark")
        assert spark.conf.get(adaptive) == "false"
    finally:
        spark.conf.unset(adaptive)
    assert by_id(tmp_path / "planned" / "depth").equals(by_id(tmp_path / "adapted" / "depth"))


def test_the_dates_of_an_old_workbook_are_read(tmp_path):
    import xlwt

    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="D-MMM-YY")
    sheet, rows = book.add_sheet("Visits"), simulated(30)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta((rows["time"] * 74).round(), "D")
    for column, name in enumerate(rows):
        sheet.write(0, column, name)
    for subject, own in rows.groupby("id").indices.items():
        sheet.write_merge(int(own[0]) + 1, int(own[-1]) + 1, 0, 0, int(subject))
    for row, (day, value) in enumerate(zip(days, rows["value"], strict=True), 1):
        sheet.write(row, 1, day.to_pydatetime(), dated)
        sheet.write(row, 2, value)
    book.save(path := tmp_path / "in.xls")
    record = job("run", path, tmp_path / "out", *QUICK_FLAGS, "--observations")
    assert record["time_kind"] == "date" and record["rows_dropped"] == {}
    assert set(pd.read_parquet(tmp_path / "out" / "observations")["time"]) == set(days.dt.date)


def test_a_task_gets_its_items_in_batches_of_bounded_size(spark):
    """Spark 3.5 bounds a batch in rows alone. On Spark 4, the session bounds its bytes."""
    items = spread(Cluster(spark), [0]).flat_map(lambda _: (np.ones(1 << 18) for _ in range(64)))
    kept = items.keep()[0]

    def sizes(batches):
        return (pa.record_batch([[own.nbytes]], ["size"]) for own in batches)

    found = [row["size"] for row in kept._fed().mapInArrow(sizes, "size long").collect()]
    assert max(found) < 32 << 20 < sum(found) and kept.map(np.sum).sum() == 64 << 18
