"""In a caller's session: its caches, zone and threads change no answer, and stay its own."""

import pytest

from sparsedepth_spark import SparseDepth, load

from ..helpers import QUICK, QUICK_FLAGS, job, simulated


@pytest.fixture(scope="module")
def rows():
    return simulated(40)


def test_cached_files_are_never_taken_for_those_that_replaced_them(spark, rows, tmp_path):
    source, out = tmp_path / "in.parquet", tmp_path / "out"
    flags = *QUICK_FLAGS, "--overwrite", "--no-curves"
    rows.to_parquet(source)
    job("run", source, out, *flags)
    theirs = [spark.read.parquet(str(path)).cache() for path in (out / "depth", source)]
    assert [frame.count() for frame in theirs] == [40, len(rows)]
    rows[rows["id"] <= 30].to_parquet(source)
    job("run", source, out, *flags, "--depth-table", "fresh", "--batch", "tue", engine="spark")
    assert spark.table("fresh").count() == theirs[0].count() == 30
    SparseDepth(**QUICK).fit(rows[rows["id"] <= 20]).save(out, overwrite=True)  # without Spark
    assert load(out).depth.count() == 20
    for frame in theirs:
        frame.unpersist()
