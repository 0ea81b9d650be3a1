"""In a caller's session: its caches, zone and threads change no answer, and stay its own."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth, load

from ..helpers import QUICK, QUICK_FLAGS, by_id, job, same_depths, simulated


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


def test_a_pandas_frames_timestamps_are_not_read_in_the_sessions_zone(spark, rows):
    gap = pd.Timestamp("2024-03-10 02:30")  # New York's clocks skipped it
    start = pd.Timestamp("2024-03-01", tz="Europe/Paris")
    rows = rows.assign(time=gap + pd.to_timedelta((rows["time"] * 500).round(), "h"))
    rows = rows.assign(day=gap, start=start)
    keywords = {**QUICK, "by": ["day", "start"]}
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    try:
        ours, memory = (SparseDepth(**keywords, engine=e).fit(rows) for e in ("spark", "memory"))
        assert ours.groups.loc[0, ["day", "start"]].tolist() == [gap, start]
        assert ours.groups["grid"][0].tolist() == memory.groups["grid"][0].tolist()
        same_depths(ours.group(gap, start).depth, memory.group(gap, start).depth)
        ours.close()
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)


def test_another_thread_joins_the_session_and_leaves_it_alone(spark, rows, tmp_path):
    rows.to_parquet(source := tmp_path / "in.parquet")
    before = spark.conf.get("spark.sql.shuffle.partitions")
    spark.conf.set("spark.sql.shuffle.partitions", "7")
    try:
        with ThreadPoolExecutor(1) as pool:
            model = pool.submit(SparseDepth(**QUICK, engine="spark").fit, rows).result()
        assert spark.conf.get("spark.sql.shuffle.partitions") == "7"
        with ThreadPoolExecutor(1) as pool:
            pool.submit(job, "run", source, tmp_path / "out", *QUICK_FLAGS, engine="spark").result()
            loaded = pool.submit(load, tmp_path / "out").result()
        assert loaded.depth.sparkSession is spark
        same_depths(loaded.depth, model.depth)
        model.close()
    finally:
        spark.conf.set("spark.sql.shuffle.partitions", before)


@pytest.mark.parametrize(
    ("ids", "asked"),
    [
        (lambda n: n * 1.0, [3.0, 4]),
        (lambda n: n * 1e7, [3e7, 4e7]),
        (lambda n: pd.to_datetime(n, unit="D"), pd.to_datetime([3, 4], unit="D")),
        (lambda n: n, ["3", "4"]),
    ],
    ids=["float", "large", "timestamp", "as text"],
)
def test_a_loaded_model_finds_subjects_by_ids_of_any_type(engine, rows, ids, asked, tmp_path):
    model = SparseDepth(**QUICK).fit(rows.assign(id=ids(rows["id"])))
    model.save(tmp_path)
    panels = load(tmp_path, engine=engine).plot(asked).axes
    for panel, curve in zip(panels, by_id(model.curves)["estimate"][2:4], strict=True):
        assert any(list(line.get_ydata()) == list(curve) for line in panel.lines)
