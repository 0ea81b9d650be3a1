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


@pytest.mark.extended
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
    from sparsedepth_spark.engines.spark.reading import python_files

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
    book.create_sheet("Notes").append(["id", "written by hand"])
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
    monkeypatch.setattr(foreign.workbooks, "MOST_UNPACKED", 10_000)
    assert "unpacks to" in refused(capsys, path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("visits.csv", "id,time,value")
    assert "zip archive" in refused(capsys, path)


def test_a_missing_reader_is_named(rows, tmp_path, capsys, monkeypatch):
    WRITERS["sav"](rows, path := tmp_path / "in.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "pip install pyreadstat" in refused(capsys, path)


def observed(path, *flags):
    """The record, and the rows as they were read."""
    output = path.with_name("read")
    record = job("run", path, output, *QUICK_FLAGS, "--observations", "--overwrite", *flags)
    found = pd.read_parquet(output / "observations")
    return record, found.sort_values(["id", "time"], ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "label", "is_kept"),
    [
        (0, "Declined", True),
        (0, "No response", True),
        (2, "Missing two teeth", True),
        (2, "Don't know", True),
        (4, "Don't know", False),
        (-9, "Declined", False),
    ],
)
def test_a_code_is_dropped_only_off_the_scale_and_never_in_silence(
    rows, code, label, is_kept, tmp_path
):
    coded = rows.assign(value=np.resize([1, 3, code, 3, 1, 2, 1], len(rows)), unused=-9)
    labels = {"value": {1: "Stable", 3: "Improved", code: label}, "unused": {-9: "Refused"}}
    coded.to_stata(path := tmp_path / "in.dta", write_index=False, value_labels=labels)
    record, found = observed(path)
    assert (code in set(found["value"])) == is_kept
    (warning,) = (said for said in record["warnings"] if "labelled" in said)
    assert f"code {code} of 'value' is labelled {label!r}" in warning
    assert len(observed(path, "--value-labels", "keep")[1]) == len(rows)


def test_measures_and_classes_are_known_by_their_labels(tmp_path):
    rows = simulated(60).assign(arm=lambda rows: rows["id"] % 2)
    for name, (low, high) in {"fit": (1, 2), "new": (2, 1)}.items():
        both = pd.concat([rows.assign(test=low), rows.assign(test=high, value=rows["value"] + 99)])
        labels = {"test": {low: "low", high: "high"}, "arm": {0: "placebo", 1: "drug"}}
        both.to_stata(tmp_path / f"{name}.dta", write_index=False, value_labels=labels)
    job("run", tmp_path / "fit.dta", tmp_path / "m", *QUICK_FLAGS, "--measure-col", "test")
    for name in ("fit", "new"):
        job("score", tmp_path / f"{name}.dta", tmp_path / name, "--model", tmp_path / "m")
    same_depths(tmp_path / "fit" / "depth", tmp_path / "new" / "depth")
    record = observed(tmp_path / "fit.dta", "--label-col", "arm")[0]
    assert set(record["comparison"]["labels"]) == {"placebo", "drug"}


def test_a_long_id_in_four_bytes_comes_back_as_it_was(rows, tmp_path):
    ids = (123_456_792 + 8 * rows["id"]).astype("float32")
    WRITERS["dta"](rows.assign(id=ids), path := tmp_path / "in.dta")
    assert set(observed(path)[1]["id"]) == set(ids.astype(int))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "display", "origin", "ticks"),
    [
        *(("xpt", own, "1960", 1) for own in ("MMYY7.", "MONYY7.", "YYQ6.", "WORDDATE18.")),
        *(("xpt", own, "1960", 86_400) for own in ("E8601DZ25.", "DTDATE9.")),
        *(("sav", own, "1582-10-14", 86_400) for own in ("MOYR8", "QYR8", "WKYR10")),
        ("dta", "%-td", "1960", 1),
        ("dta", "%tC", "1960", 86_400_000),
    ],
)
def test_what_a_program_shows_as_a_date_is_one(rows, kind, display, origin, ticks, tmp_path):
    days = np.datetime64("2024-01-01") + rows["time"].to_numpy().astype("timedelta64[D]")
    numbers = (days - np.datetime64(origin, "D")).astype(float) * ticks
    numbers += 27_000 * (display == "%tC")  # the leap seconds so far
    given, path = rows.assign(time=numbers), tmp_path / f"in.{kind}"
    write = {
        "xpt": pyreadstat.write_xport,
        "sav": pyreadstat.write_sav,
        "dta": pyreadstat.write_dta,
    }
    write[kind](given, str(path), variable_format={"time": display})
    assert set(observed(path)[1]["time"]) == set(days.tolist())


@pytest.mark.parametrize(("display", "last"), [("%tm", "1966-03-01"), ("%tq", "1978-07-01")])
def test_statas_periods_count_as_their_starts(rows, display, last, tmp_path):
    given = pd.concat([rows, pd.DataFrame({"id": [99], "time": 74.0, "value": 0.0})])
    pyreadstat.write_dta(given, str(path := tmp_path / "in.dta"), variable_format={"time": display})
    assert str(observed(path)[1]["time"].max()) == last


@pytest.mark.parametrize("kind", ["xpt", "sav"])
def test_faults_in_other_columns_do_not_matter(rows, kind, tmp_path):
    given = rows.assign(id=rows["id"].map("@{}@".format), unit="@g/L", born=1e15)
    write = {"xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}[kind]
    write(given, str(path := tmp_path / f"in.{kind}"), variable_format={"born": "DATE9"})
    path.write_bytes(path.read_bytes().replace(b"@g/L", b"\xb5g/L"))
    assert len(observed(path)[1]) == len(rows)
    path.write_bytes(path.read_bytes().replace(b"@17@", b"\xe817@"))
    assert "č17@" in set(observed(path, "--encoding", "cp1250")[1]["id"])


def test_a_transport_file_may_hold_several_data_sets(rows, tmp_path, capsys):
    def joined(*frames):
        parts = []
        for name, frame in zip("AB", frames, strict=True):
            pyreadstat.write_xport(frame, str(path), table_name=name, file_format_version=5)
            parts.append(path.read_bytes())
        path.write_bytes(parts[0] + parts[1][240:])

    path = tmp_path / "in.xpt"
    joined(rows[:50], rows)
    assert "data sets 'A', 'B': give --sheet" in refused(capsys, path)
    assert len(observed(path, "--sheet", "b")[1]) == len(rows)
    joined(rows, rows[["id"]])
    record, found = observed(path)
    assert len(found) == len(rows) and "'B' was not read" in record["warnings"][0]


def test_merged_cells_hold_for_all_their_rows_beside_a_read_me(rows, tmp_path):
    book = openpyxl.Workbook()
    for line in ("Read me", "Values are in mg"):
        book.active.append([line])
    sheet = book.create_sheet("Visits")
    for line in ([], list(rows), [], *rows.to_numpy().tolist()):
        sheet.append([None, *line])
    for column in "BCD":
        sheet.merge_cells(f"{column}2:{column}3")
    for own in rows.groupby("id").indices.values():
        sheet.merge_cells(f"B{own[0] + 4}:B{own[-1] + 4}")
    book.save(path := tmp_path / "in.xlsx")
    job("run", path, tmp_path / "out", *QUICK_FLAGS)
    same_depths(tmp_path / "out" / "depth", SparseDepth(**QUICK).fit(rows).depth)


def test_an_old_stata_file_is_recoded_under_the_strings_of_pandas_3(rows, tmp_path):
    given = rows.assign(id=rows["id"].map("è{}".format))
    given.to_stata(path := tmp_path / "in.dta", version=114, write_index=False)
    with pd.option_context("future.infer_string", True):
        assert "č17" in set(observed(path, "--encoding", "cp1250")[1]["id"])
