"""Catalog tables, other formats, and file systems that only the session reaches."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from sparsedepth_spark import SparseDepth, load
from sparsedepth_spark.engines.base import Keyed
from sparsedepth_spark.engines.spark import blocks, direct
from sparsedepth_spark.engines.spark.engine import SparkEngine
from sparsedepth_spark.settings import Settings

from ..helpers import (
    QUICK,
    QUICK_FLAGS,
    by_id,
    cli,
    job,
    mbd_by_ranks,
    refusal,
    same_depths,
    simulated,
)


@pytest.fixture(scope="module")
def rows():
    rows = simulated(80)
    return rows.assign(day=rows["id"] % 2)


def test_a_days_slice_of_a_table_into_tables(spark, rows, tmp_path, capsys):
    spark.createDataFrame(rows).write.partitionBy("day").saveAsTable("visits")
    run = "run", *QUICK_FLAGS, "--output", tmp_path, "--overwrite", "--input-table"
    for day in (0, 1):
        tables = "--depth-table", "depths", "--curves-table", "curves"
        assert cli(*run, "visits", "--where", f"day = {day}", *tables) == 0
    same_depths(spark.table("depths"), SparseDepth(**QUICK).fit(rows[rows["day"] == 1]).depth)
    assert spark.table("curves").count() == 40

    spark.range(3).write.saveAsTable("theirs")
    assert "not written by sparsedepth" in refusal(
        capsys, *run, "visits", "--depth-table", "theirs"
    )
    assert "must all differ" in refusal(capsys, *run, "depths", "--depth-table", "depths")
    assert "--where is not valid" in refusal(capsys, *run, "visits", "--where", "dya = 1")
    assert "cannot read absent" in refusal(capsys, *run, "absent")


def test_another_format_on_a_hadoop_file_system(spark, rows):
    lake, mounted = "viewfs://lake/data", Path(spark.conf.get("spark.test.mounted"))
    spark.createDataFrame(rows).write.orc(f"{lake}/in")
    flags = "--input", f"{lake}/in", "--input-format", "orc", "--output", f"{lake}/out"
    assert cli("run", *flags, *QUICK_FLAGS, "--scratch", f"{lake}/scratch") == 0
    assert cli("report", "--input", f"{lake}/out") == 0
    model = load(f"{lake}/out")
    model.save(f"{lake}/out", overwrite=True)
    same_depths(load(f"{lake}/out").depth, SparseDepth(**QUICK).fit(rows).depth)
    assert not list((mounted / "scratch").iterdir())


@pytest.mark.parametrize(
    ("switch", "flags"), [("true", ()), ("true", ("--where", "day = 1")), ("false", ())]
)
def test_parquet_lists_are_counted_and_read_alike_by_pyarrow_and_spark(
    spark, switch, flags, tmp_path
):
    curves = np.random.default_rng(0).normal(size=(60, 5))
    frame = pd.DataFrame({"id": range(60), "value": list(curves), "day": np.arange(60) % 2})
    frame.to_parquet(source := tmp_path / "a 100%", partition_cols=["day"], row_group_size=7)
    spark.conf.set(direct.SWITCH, switch)
    try:
        record = job("depth", source, tmp_path / "out", "--layout", "array", *flags, engine="spark")
    finally:
        spark.conf.unset(direct.SWITCH)
    wanted = curves[1::2] if flags else curves
    assert record["rows_read"] == len(wanted)
    assert by_id(tmp_path / "out" / "depth")["mbd"].to_numpy() == pytest.approx(
        mbd_by_ranks(wanted)
    )


@pytest.mark.parametrize("writer", ["pyarrow", "spark"])
def test_tables_saved_straight_after_a_regroup_keep_every_group(spark, writer, tmp_path):
    engine, schema = SparkEngine(spark), pa.schema([("id", pa.int64())])
    keyed = engine.spread([range(5)]).flat_map(lambda ids: (Keyed(i, i) for i in ids))
    tables = keyed.regroup(lambda ids: [pa.table([ids], schema=schema)], size=1)
    if writer == "pyarrow":
        assert direct.write(engine.cluster, tables, schema, str(tmp_path / "out"))
    else:
        engine.write(engine.frame(tables, schema), str(tmp_path / "out"))
    assert by_id(tmp_path / "out")["id"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("form", ["delta", "iceberg", "hudi"])
def test_a_table_formats_files_are_never_read_as_plain_parquet(
    engine, form, rows, tmp_path, capsys
):
    table = tmp_path / "lake" / "table"
    if form == "delta":
        write_deltalake(table, rows, partition_by="day")
        DeltaTable(table).delete("id < 10")
    else:
        mark = (
            table
            / {"iceberg": "metadata/v1.metadata.json", "hudi": ".hoodie/hoodie.properties"}[form]
        )
        mark.parent.mkdir(parents=True), mark.touch()
        rows.to_parquet(table / "data", partition_cols=["day"])
    file = next(table.rglob("day=0/*.parquet"))
    run = "run", "--engine", engine, "--output", tmp_path / "out", "--input"
    for given in (
        [table],
        [table, "--input-format", "parquet"],
        [file.parent],
        [file],
        [table.parent],
    ):
        message = refusal(capsys, *run, *given).replace(str(tmp_path), "")
        assert form in message


def test_a_batch_replaces_only_itself(spark, rows, tmp_path, capsys):
    rows.to_parquet(tmp_path / "in.parquet")
    job("run", tmp_path / "in.parquet", tmp_path / "fit", *QUICK_FLAGS, "--grid-size", 3)
    score = "score", "--model", tmp_path / "fit", "--input", tmp_path / "in.parquet", "--no-curves"
    score += ("--output", tmp_path / "out", "--overwrite", "--depth-table", "days")
    odd = "../猫's `day`; ${x} 100%"
    spark.sparkContext.setJobDescription("the caller's")
    for label, most in ((odd, 9), ("", 5), (odd, 7)):
        assert cli(*score, "--batch", label, "--where", f"id <= {most}") == 0
    assert spark.sparkContext.getLocalProperty("spark.job.description") == "the caller's"
    spark.sparkContext.setJobDescription(None)
    last = spark._jsc.sc().statusStore().jobsList(None)
    assert "the caller's / sparsedepth: score" in {
        last.apply(i).description().toString()[5:-1] for i in range(20)
    }
    assert dict(spark.table("days").groupBy("batch").count().collect()) == {odd: 7, "": 5}
    assert "holds batches" in refusal(capsys, *score)
    left = Path(spark.conf.get("spark.sql.warehouse.dir").removeprefix("file:")) / "left"
    left.mkdir(), (left / "part-0.parquet").touch()
    assert "its folder" in refusal(capsys, *score[:-1], "left")


def test_the_driver_gets_one_sum_even_where_the_partitions_were_guessed(spark, monkeypatch):
    collected, collect = [], blocks._collect
    monkeypatch.setattr(
        blocks, "_collect", lambda frame: collected.extend(collect(frame)) or collected
    )
    tables = SparkEngine(spark).scan(spark.range(100, numPartitions=6))
    assert tables.map(lambda table: np.full(500_000, len(table))).sum()[0] == 100
    assert len(collected) == 1 and len(collected[0]) < 100_000


@pytest.mark.parametrize(("limit", "sums"), [(1 << 20, 6), (1_000, 1)])
def test_a_few_kept_sums_go_straight_to_the_driver_only_if_small(spark, monkeypatch, limit, sums):
    collected, collect = [], blocks._collect
    monkeypatch.setattr(blocks, "_DIRECT_BYTES", limit)
    monkeypatch.setattr(
        blocks, "_collect", lambda frame: collected.append([*collect(frame)]) or collected[-1]
    )
    kept, total = (
        SparkEngine(spark).spread(range(6)).keep_with(lambda n: np.full(500 ** (n % 2), n))
    )
    kept.release()
    assert total.tolist() == [15] * 500 and len(collected[-1]) == sums


def test_a_csv_header_is_found_without_reading_every_file(spark, rows, tmp_path, monkeypatch):
    for day in range(3):
        rows.to_csv(tmp_path / f"{day}.csv", index=False)
    opened, collect = [], type(spark.range(1)).collect

    def noting(frame):
        if "content" in frame.columns[0]:
            opened.extend(frame.inputFiles())
        return collect(frame)

    monkeypatch.setattr(type(spark.range(1)), "collect", noting)
    with closing(SparkEngine(spark)) as engine:
        assert engine.read(Settings(input=tmp_path)).rows == 3 * len(rows)
    assert len(opened) == 1


def test_scratch_folders_are_their_owners_alone(spark, tmp_path):
    model = SparseDepth(**QUICK, engine="spark", scratch=str(tmp_path)).fit(simulated(20))
    folders = list(tmp_path.iterdir())
    assert folders and all(folder.stat().st_mode & 0o777 == 0o700 for folder in folders)
    model.close()
