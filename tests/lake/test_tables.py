"""Delta and Iceberg, against the memory engine's answers."""

import pandas as pd
import pytest

from ..helpers import EXAMPLE, QUICK_FLAGS, same_depths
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
