"""Packed dates, missing codes, limits, other programs' files, and where a bad cell is."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import InputError, SparseDepth
from sparsedepth_spark.io import delimited

from ..helpers import QUICK, QUICK_FLAGS, job, matrices, refusal, same_depths, simulated


@pytest.fixture(scope="module")
def rows():
    rows = simulated(40)
    return rows.assign(time=(rows["time"] * 74).round().astype(int), value=rows["value"].round(2))


@pytest.mark.parametrize("kind", [int, str])
def test_packed_dates_are_read_when_told_and_warned_of_when_not(rows, kind, tmp_path):
    dated = rows.assign(time=pd.Timestamp("2023-12-15") + pd.to_timedelta(rows["time"], "D"))
    packed = dated.assign(time=dated["time"].dt.strftime("%Y%m%d").astype(kind))
    told = SparseDepth(**QUICK, date_order="ymd", domain=(20231215, 20240227)).fit(packed)
    same_depths(
        told.depth, SparseDepth(**QUICK, domain=("2023-12-15", "2024-02-27")).fit(dated).depth
    )
    assert "--date-order ymd" in SparseDepth(**QUICK).fit(packed).info["warnings"][0]
    assert not any("ymd" in text for text in told.info["warnings"])
    told.save(tmp_path / "fit")
    packed.to_csv(tmp_path / "in.csv")
    assert (
        job("score", tmp_path / "in.csv", tmp_path / "new", "--model", tmp_path / "fit")[
            "time_kind"
        ]
        == "date"
    )
    with pytest.raises(InputError, match="'20240231', which is not a date"):
        told.transform(packed.assign(time=kind(20240231)))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize("limits", ["bound", "drop"])
def test_codes_and_limits_are_counted(rows, layout, limits, tmp_path, capsys):
    written = {0: "-99", 5: ".a", 9: "-99.0", 14: "<0.5", 20: "≥ 2"}
    text = rows.assign(value=pd.Series(written).combine_first(rows["value"].astype(str)))
    if layout == "wide":
        text = text.pivot(index="id", columns="time", values="value")
    text.to_csv(source := tmp_path / "in.csv")
    flags = *QUICK_FLAGS, "--layout", layout, "--missing", -99, ".a"
    run = "run", "--engine", "memory", "--input", source, "--output", tmp_path / "out"
    assert "--limits bound or drop" in refusal(capsys, *run, *flags)
    record = job("run", source, tmp_path / "out", *flags, "--limits", limits)
    dropped = {"missing_value": 3} | ({"beyond_limit": 2} if limits == "drop" else {})
    assert (record["rows_dropped"], record["rows_bounded"]) == (dropped, 2 * (limits == "bound"))
    meant = rows.copy()
    meant.loc[list(written), "value"] = [np.nan] * 3 + (
        [0.5, 2] if limits == "bound" else [np.nan] * 2
    )
    same_depths(tmp_path / "out" / "depth", SparseDepth(**QUICK).fit(meant).depth)


def test_a_numeric_code_is_missing_among_values_and_not_among_times(rows):
    coded = rows.assign(time=rows["time"] - 99, value=rows["value"].mask(rows.index < 2, -99))
    assert SparseDepth(**QUICK, missing=-99).fit(coded).info["rows_dropped"] == {"missing_value": 2}


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (b"PK\x03\x04\0\0", "a workbook"),
        (bytes(12) + b"\xc2\xea\x81\x60", "a SAS file"),
        (b"$FL2@(#) SPSS DATA FILE\0", "an SPSS file"),
    ],
)
def test_other_programs_files_are_recognised(start, kind, tmp_path, capsys):
    (tmp_path / "in").write_bytes(start)
    flags = "--engine", "memory", "--input", tmp_path / "in", "--output", tmp_path / "out"
    assert f"begins like {kind}, but is damaged" in refusal(capsys, "run", *flags)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_bad_cell_is_named_with_its_file_and_subject(engine, form, rows, tmp_path, capsys):
    (tmp_path / "in").mkdir()
    text = rows.assign(value=rows["value"].astype(str).mask(rows.index == 100, "high"))
    for name, part in (("a", text[:70]), ("b", text[70:120]), ("c", text[120:])):
        getattr(part, f"to_{form}")(tmp_path / "in" / f"{name}.{form}", index=False)
    flags = "--engine", engine, "--input", tmp_path / "in", "--output", tmp_path / "out"
    message = refusal(capsys, "run", *flags).replace("'", "")
    assert f"b.{form}, subject {rows['id'][100]}: the column value holds high" in message


def test_a_long_line_is_read_up_to_the_limit_and_named_beyond_it(rows, tmp_path, capsys):
    rows.assign(note=["x" * 200_000, *[""] * (len(rows) - 1)]).to_csv(tmp_path / "in.csv")
    assert job("run", tmp_path / "in.csv", tmp_path / "out", *QUICK_FLAGS)["n_subjects"] == 40
    (tmp_path / "in.csv").write_text("id,time,value\n1,2," + "3" * delimited.LONGEST_LINE)
    flags = "--engine", "memory", "--input", tmp_path / "in.csv", "--output", tmp_path / "other"
    assert "line 2 is longer than the limit" in refusal(capsys, "run", *flags)


def test_values_beyond_a_limit_are_censored_and_not_taken_at_it(engine, tmp_path):
    random = np.random.default_rng(0)
    level = random.normal(size=300)
    ids, times = np.arange(300).repeat(5), np.tile(np.arange(5), 300)
    values, limits = random.normal(level[ids], 0.4), random.choice([-0.5, 0], 1_500)
    text = np.where(values < limits, [f"<{limit}" for limit in limits], values.round(3))
    text = np.where(values > 1.5, ">1.5", text)
    pd.DataFrame({"id": ids, "time": times, "value": text}).to_csv(source := tmp_path / "in.csv")
    flags = "--limits", "censor", "--bootstrap", 3, "--alpha", 0.3, "--basis-size", 5
    record = job("run", source, tmp_path / "out", *flags, "--transform", "none", engine=engine)
    assert record["fit"]["family"] == "censored" and record["rows_bounded"] == 0
    assert record["rows_censored"] == np.sum((values < limits) | (values > 1.5))
    assert record["noise_variance"] == pytest.approx(0.16, rel=0.2)
    means = matrices(tmp_path / "out" / "curves")[0].mean(axis=1)
    low = level < -0.5
    assert means[low].mean() == pytest.approx(level[low].mean(), abs=0.15)
    job("score", source, tmp_path / "new", "--model", tmp_path / "out")
    assert np.array_equal(*(matrices(tmp_path / name / "curves") for name in ("out", "new")))


def test_censoring_is_refused_where_no_model_can_take_it(rows, tmp_path, capsys):
    with pytest.raises(InputError, match="--limits censor needs"):
        SparseDepth(estimator="moments", limits="censor")
    SparseDepth(**QUICK).fit(rows).save(tmp_path / "fit")
    (tmp_path / "in.csv").write_text("id,time,value\n1,2,<0.5\n")
    flags = "--engine", "memory", "--input", tmp_path / "in.csv", "--output", tmp_path / "out"
    flags = *flags, "--limits", "censor"
    assert "cannot take values" in refusal(capsys, "score", "--model", tmp_path / "fit", *flags)
    assert "has no model" in refusal(capsys, "depth", *flags)
