"""Excel, Stata, SAS and SPSS files."""

import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.io import foreign

from ..helpers import QUICK, QUICK_FLAGS, by_id, job, refusal, same_depths, simulated

WRITERS = {
    "xlsx": lambda rows, path: rows.to_excel(path, index=False, engine="openpyxl"),
    "dta": lambda rows, path: rows.to_stata(path, write_index=False),
    "118.dta": lambda rows, path: rows.to_stata(path, write_index=False, version=118),
    "xpt": lambda rows, path: pyreadstat.write_xport(rows, str(path), file_format_version=5),
    "sav": lambda rows, path: pyreadstat.write_sav(rows, str(path)),
}


@pytest.fixture(scope="module")
def rows():
    rows = simulated(40)
    return rows.assign(time=(rows["time"] * 74).round(), value=rows["value"].round(2))


def refused(capsys, path, *flags, engine="memory"):
    places = "--input", path, "--output", path.with_name("out")
    return refusal(capsys, "run", "--engine", engine, *places, *QUICK_FLAGS, *flags)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_depths(rows, kind, dated, tmp_path):
    if dated:
        rows = rows.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["time"], "D"))
    rows = rows.assign(value=rows["value"].mask(rows.index == 3))
    WRITERS[kind](rows, path := tmp_path / f"in.{kind}")
    record = job("run", path, tmp_path / "out", *QUICK_FLAGS)
    same_depths(tmp_path / "out" / "depth", SparseDepth(**QUICK).fit(rows).depth)
    assert record["time_kind"] == ("date" if dated else "number")
    assert record["rows_dropped"] == {"missing_value": 1}


@pytest.mark.parametrize(("kind", "large"), [("xlsx", False), ("dta", True)])
def test_spark_reads_them_too(spark, rows, kind, large, tmp_path, monkeypatch):
    from sparsedepth_spark.engines.spark import python_files

    if large:
        monkeypatch.setattr(python_files, "SPLIT_BYTES", 10)
    WRITERS[kind](rows, path := tmp_path / f"in.{kind}")
    job("run", path, tmp_path / "out", *QUICK_FLAGS, engine="spark")
    same_depths(tmp_path / "out" / "depth", SparseDepth(**QUICK).fit(rows).depth)


def test_a_workbook_may_have_titles_and_several_sheets(rows, tmp_path, capsys):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Visits")
    wide = rows.pivot(index="id", columns="time", values="value")
    for line in (["Study 7, export"], [], ["id", *wide.columns]):
        sheet.append(line)
    for subject, values in wide.iterrows():
        sheet.append([subject, *(None if np.isnan(value) else value for value in values)])
    book.save(path := tmp_path / "in.xlsx")
    job("run", path, tmp_path / "only", *QUICK_FLAGS, "--layout", "wide")
    same_depths(tmp_path / "only" / "depth", SparseDepth(**QUICK).fit(rows).depth)
    book.create_sheet("Notes").append(["written", "by hand"])
    book["Notes"].append(["on", "Monday"])
    book.save(path)
    assert "'Visits', 'Notes': give --sheet" in refused(capsys, path)
    assert "no sheet 'Other'" in refused(capsys, path, "--sheet", "Other")
    job("run", path, tmp_path / "named", *QUICK_FLAGS, "--layout", "wide", "--sheet", "visits")
    same_depths(tmp_path / "named" / "depth", tmp_path / "only" / "depth")


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labelled_missing_codes_are_missing_and_groups_have_their_labels(rows, kind, tmp_path):
    coded = rows.assign(value=(rows["value"] * 100).round(), sex=1 + rows["id"] % 2)
    coded.loc[:2, "value"] = [-999, 998, 500]
    labels = {"value": {-999: "Refused", 500: "Top of scale"}, "sex": {1: "male", 2: "female"}}
    path = tmp_path / f"in.{kind}"
    if kind == "sav":
        missing = {"value": [998]}
        pyreadstat.write_sav(coded, str(path), variable_value_labels=labels, missing_ranges=missing)
    else:
        labels["value"][998] = "Don't know"
        coded.to_stata(path, write_index=False, value_labels=labels)
    record = job("run", path, tmp_path / "out", *QUICK_FLAGS, "--by", "sex")
    assert record["rows_dropped"] == {"missing_value": 2}
    assert set(by_id(tmp_path / "out" / "depth")["sex"]) == {"male", "female"}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_refused(rows, kind, tmp_path, capsys):
    WRITERS[kind](rows, path := tmp_path / f"in.{kind}")
    path.write_bytes(path.read_bytes()[:-1_003])
    assert "damaged" in refused(capsys, path)


def test_an_oversized_file_is_refused_unread(engine, rows, tmp_path, capsys):
    WRITERS["118.dta"](rows, path := tmp_path / "in.dta")
    with path.open("ab") as file:
        file.write(b"\n" * 1_000)
        file.truncate(10**10)  # sparse, so it takes no room
    assert "100 MB" in refused(capsys, path, engine=engine)


def test_a_workbook_that_unpacks_to_too_much_is_refused(rows, tmp_path, capsys, monkeypatch):
    WRITERS["xlsx"](rows, path := tmp_path / "in.xlsx")
    monkeypatch.setattr(foreign, "MOST_UNPACKED", 10_000)
    assert "unpacks to" in refused(capsys, path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("visits.csv", "id,time,value")
    assert "zip archive" in refused(capsys, path)


def test_a_missing_reader_is_named(rows, tmp_path, capsys, monkeypatch):
    WRITERS["sav"](rows, path := tmp_path / "in.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "pip install pyreadstat" in refused(capsys, path)
