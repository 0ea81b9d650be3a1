"""Values and times in words, and dates that are not whole."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sparsedepth_spark import InputError, SparseDepth, load

from ..helpers import QUICK, QUICK_FLAGS, job, same_depths, simulated

GRADES = ["none", "mild", "moderate", "severe"]
WEEKS = np.array([0, 2, 4, 8, 12, 24])


@pytest.fixture(scope="module")
def rows():
    rows = simulated(60)
    times, values = (
        WEEKS[(rows["time"] * 5.99).astype(int)],
        pd.qcut(rows["value"], 4, labels=False),
    )
    return rows.assign(time=times, value=values).drop_duplicates(["id", "time"])


def depths(rows, **settings):
    return SparseDepth(**QUICK, **settings).fit(rows).depth


@pytest.mark.parametrize("pair", [("No", "Yes"), ("FALSE", "TRUE"), ("n", "Y")])
def test_yes_and_no_need_no_flag(rows, pair):
    clean = rows.assign(value=rows["value"] // 2)
    same_depths(depths(clean.assign(value=np.take(pair, clean["value"]))), depths(clean))


def test_a_stray_no_among_numbers_is_not_a_zero(rows):
    with pytest.raises(InputError, match=r"'no'.*--levels"):
        depths(rows.assign(value=rows["value"].astype(str).mask(rows.index == 0, "no")))


def test_levels_are_counted_from_zero_and_the_model_keeps_them(engine, rows, tmp_path):
    rows.assign(value=np.take(GRADES, rows["value"])).to_csv(path := tmp_path / "in.csv")
    job("run", path, tmp_path / "out", *QUICK_FLAGS, "--levels", *GRADES, engine=engine)
    same_depths(tmp_path / "out" / "depth", depths(rows))
    record = job("score", path, tmp_path / "scored", "--model", tmp_path / "out")
    assert record["n_observations"] == len(rows)
    with pytest.raises(InputError, match="'severe', which is not among --levels"):
        depths(pd.read_csv(path), levels=GRADES[:3])


@pytest.mark.parametrize("kind", ["pandas", "arrow", "polars"])
def test_an_ordered_categorical_brings_its_levels(rows, kind, tmp_path):
    worded = rows.assign(value=np.take(GRADES, rows["value"]))
    ordered = worded.astype({"value": pd.CategoricalDtype(GRADES, ordered=True)})
    given = {
        "pandas": ordered,
        "arrow": pa.Table.from_pandas(ordered),
        "polars": pl.from_pandas(worded).cast({"value": pl.Enum(GRADES)}),
    }
    model = SparseDepth(**QUICK).fit(given[kind])
    model.save(tmp_path / "out")
    same_depths(tmp_path / "out" / "depth", depths(rows))
    for fitted in (model, load(tmp_path / "out", engine="memory")):
        same_depths(
            fitted.transform(worded).drop(columns=["estimate", "sd"]),
            model.transform(rows).drop(columns=["estimate", "sd"]),
        )


@pytest.mark.parametrize(
    ("names", "last"),
    [
        (["Baseline", "Week 2", "week 4", "W8", "12 weeks", "Day 168"], 168),
        (["baseline_arm_1", *(f"week_{n}_arm_1" for n in (2, 4, 8, 12, 24))], 168),
        (["Baseline (Arm 1: Drug)", *(f"Week {n} (Arm 1: Drug)" for n in (2, 4, 8, 12, 24))], 168),
        (["0", "Visit 2", "V4", "Visit 8", "Visit 12", "Visit 24"], 24),
        (["00:00", "0:30", "01:00:00", "2:00 AM", "03:00", "06:00"], 6),
    ],
)
def test_visits_may_be_named(rows, names, last):
    model = SparseDepth(**QUICK).fit(
        rows.assign(time=np.take(names, WEEKS.searchsorted(rows["time"])))
    )
    assert model.grid[-1] == last
    np.testing.assert_allclose(model.depth["depth"], depths(rows)["depth"], atol=1e-9)


@pytest.mark.parametrize(
    ("usual", "cell", "cause"),
    [
        ("Week {}", "Screening", "write its time"),
        ("Week {}", "Visit 3", "not in one unit"),
        ("2013-01-{:02}", "2013-07-01/2013-07-15", "stretch of time"),
        ("2013-01-{:02}", "2013-07-01T08:00/09:00", "stretch of time"),
        ("2013-01-{:02}", "2013---15", "not a date"),
    ],
)
def test_a_time_that_says_no_one_moment_is_refused(rows, usual, cell, cause):
    with pytest.raises(InputError, match=cause):
        depths(rows.assign(time=(rows["time"] + 1).map(usual.format).mask(rows.index == 0, cell)))


def test_dates_without_a_day_are_counted_where_others_have_one(rows):
    def warnings(times):
        model = SparseDepth(**QUICK).fit(rows.assign(time=times))
        return [said for said in model.info["warnings"] if "no day" in said]

    months = (rows["time"] // 3 + 1).map("2013-{:02}".format)
    assert not warnings(months)
    (said,) = warnings(months.where(np.arange(len(rows)) < 7, months + "-20"))
    assert said.startswith("7 dates")
