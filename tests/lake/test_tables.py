"""Delta and Iceberg, against the memory engine's answers."""

import pandas as pd
import pytest
from benchmarks.accuracy.daily import fleet

from sparsedepth_spark import SparseDepth

from ..helpers import EXAMPLE, QUICK_AUTO, QUICK_FLAGS, by_id, same_depths
from .stacks import PROGRAMS, Stack, confs_under


@pytest.mark.parametrize(
    ("name", "form"), [("newest", "delta"), ("newest", "iceberg"), ("oldest", "delta")]
)
def test_tables_are_read_replaced_and_written_by_two_jobs_at_once(name, form, expected, tmp_path):
    stack, confs, prefix = Stack(name), confs_under(form.title()), ""
    if form == "iceberg":
        confs["spark.sql.catalog.lake.warehouse"], prefix = tmp_path / "warehouse", "lake.clinic."
    else:
        confs["spark.databricks.delta.snapshotPartitions"] = 1  # of 50, which is slow on 2 cores
    program = PROGRAMS / "tables.py", form, prefix, EXAMPLE, *QUICK_FLAGS
    stack.run(stack.submit([form], confs, *program), tmp_path)

    same_depths(expected.depth, tmp_path / "first")
    scored = expected.transform(pd.read_csv(EXAMPLE)).drop(columns=["estimate", "sd"])
    same_depths(scored[scored["id"] <= 50], tmp_path / "replaced")
    batches = pd.read_parquet(tmp_path / "batches")
    assert set(batches["batch"]) == {"mon", "tue", "wed"}
    for batch, last in (("mon", 5), ("tue", 20), ("wed", 30)):
        same_depths(scored[scored["id"] <= last], batches[batches["batch"] == batch])


def test_a_week_of_daily_jobs_with_a_day_run_twice_and_a_late_row(tmp_path):
    rows = fleet(60, 27, 0)
    late = rows.eval("id == 5 & day == 21")
    rows["value"] += 12 * (late | rows.eval("id == 0 & day >= 22"))
    rows["loaded"] = rows["time"].mask(late, pd.Timestamp("2026-01-25")).dt.date
    rows["time"] = rows["time"].dt.date
    rows.to_parquet(tmp_path / "rows")
    model = SparseDepth(**QUICK_AUTO).fit(rows.query("day < 20"))
    model.save(tmp_path / "model")
    stack, confs = Stack("newest"), confs_under("Delta")
    confs["spark.databricks.delta.snapshotPartitions"] = 1
    stack.run(stack.submit(["delta"], confs, PROGRAMS / "daily.py"), tmp_path)

    found = pd.read_parquet(tmp_path / "found")
    assert found["batch"].nunique() == 7
    for batch, alerts in found.groupby("batch"):
        known = rows[rows["loaded"].astype(str) <= batch]
        expected = by_id(model.monitor(known, batch, arrival_col="loaded"))
        pd.testing.assert_frame_equal(by_id(alerts)[expected.columns], expected)
    new = found.query("status == 'new'")
    assert {(0, "2026-01-23"), (5, "2026-01-25")} <= set(zip(new["id"], new["batch"], strict=True))
