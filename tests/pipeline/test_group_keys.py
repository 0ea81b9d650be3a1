"""A group is the same group in a CSV file, in Parquet and in a folder's name, on either engine."""

import shutil
from datetime import datetime, timezone
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparsedepth_spark import load

from ..helpers import QUICK_FLAGS, job, simulated

MOMENTS = [datetime(2024, 1, 31, 10, 30), datetime(2024, 2, 1)]
SPELLINGS = {
    "yes": (["True", "FALSE"], pa.array([True, False])),
    "moment": (["2024-01-31 10:30:00", "2024-02-01"], pa.array(MOMENTS)),
    "zoned": (
        ["2024-01-31T12:30:00+02:00", "2024-02-01T00:00:00Z"],
        pa.array([moment.replace(tzinfo=timezone.utc) for moment in MOMENTS]),
    ),
    "dose": (["1.0", "0.10"], pa.array([1, 0.1], pa.float32())),
    "whole": (["1.0", ""], pa.array([1, None])),
    "note": (["", "a"], pa.array(["", "a"])),
    "price": (["1.5", "20"], pa.array([Decimal("1.500"), Decimal("20.000")])),
}


@pytest.fixture(scope="module")
def rows():
    return simulated(20)


def two_groups(rows, columns):
    both = pa.Table.from_pandas(pd.concat([rows, rows.assign(value=rows["value"] + 50)]))
    both = both.select(["id", "time", "value"])
    for name, pair in columns.items():
        both = both.append_column(name, pa.array(pair).take([0] * len(rows) + [1] * len(rows)))
    return both


@pytest.mark.parametrize("fitted", ["csv", "parquet"])
def test_a_model_finds_its_groups_in_another_kind_of_file(engine, fitted, rows, tmp_path):
    texts, typed = ({name: pair[i] for name, pair in SPELLINGS.items()} for i in (0, 1))
    two_groups(rows, texts).to_pandas().to_csv(tmp_path / "in.csv", index=False)
    pq.write_table(two_groups(rows, typed), tmp_path / "in.parquet")
    fit, other = tmp_path / "fit", tmp_path / ("in.csv" if fitted == "parquet" else "in.parquet")
    job("run", tmp_path / f"in.{fitted}", fit, *QUICK_FLAGS, "--by", *SPELLINGS)
    assert (
        len(load(fit, engine="memory").group(*(v[0].as_py() for v in typed.values())).depth) == 20
    )
    if fitted == "csv":  # as the earlier formats have it
        shutil.rmtree(fit / "model" / "values", ignore_errors=True)
    model = fit if fitted == "csv" else fit / "model"
    record = job("score", other, tmp_path / "new", "--model", model, engine=engine)
    assert (record["n_groups"], record["groups_not_ranked"]) == (2, 0)
    assert pd.read_parquet(tmp_path / "new" / "groups")["drift"].max() < 0.2


def test_codes_that_are_equal_only_as_numbers_do_not_share_a_model(rows, tmp_path):
    for name, codes in (("fit", ["250.1", "038"]), ("new", ["250.10", "38"])):
        two_groups(rows, {"icd": codes}).to_pandas().to_csv(tmp_path / f"{name}.csv", index=False)
    job("run", tmp_path / "fit.csv", tmp_path / "fit", *QUICK_FLAGS, "--by", "icd")
    record = job("score", tmp_path / "new.csv", tmp_path / "new", "--model", tmp_path / "fit")
    assert record["groups_not_ranked"] == 2


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_folders_name_is_not_respelled(engine, form, rows, tmp_path):
    keys = [("250.1", "7", 1), ("250.10", "07", 1), ("038.9", None, 2)]
    for icd, ward, day in keys:
        named = f"icd={icd}/ward={ward or '__HIVE_DEFAULT_PARTITION__'}/day={day}"
        (folder := tmp_path / "in" / named).mkdir(parents=True)
        getattr(rows, f"to_{form}")(folder / f"rows.{form}", index=False)
    by = "--by", "icd", "ward", "day"
    job("run", tmp_path / "in", tmp_path / "out", *QUICK_FLAGS, *by, engine=engine)
    found = pq.read_table(tmp_path / "out" / "groups").select([0, 1, 2]).to_pylist()
    assert {tuple(row.values()) for row in found} == set(keys)
