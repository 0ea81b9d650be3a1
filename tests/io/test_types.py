"""Ids, times and layouts of every common type give the same depths."""

from datetime import date
from decimal import Decimal

import pandas as pd
import pytest

from sparsedepth_spark import InputError, SparseDepth

from ..helpers import CD4_FLAGS, QUICK, QUICK_FLAGS, by_id, job, same_depths, shared, simulated

PLAIN = {
    "estimator": "moments",
    "bootstrap": 0,
    "alpha": 0.3,
}  # with no resampling, the ids themselves do not matter


@pytest.fixture(scope="module")
def rows():
    rows = simulated(60)
    return rows.assign(time=(rows["time"] * 74).round().astype(int), value=rows["value"].round(3))


@pytest.fixture(scope="module")
def expected(rows):
    return SparseDepth(**PLAIN).fit(rows).depth


@pytest.mark.slow
@pytest.mark.parametrize(
    "as_id",
    [
        lambda ids: ids.astype("int8"),
        lambda ids: ids.astype("Int64"),
        lambda ids: ids.astype("uint64") + 2**63,
        lambda ids: ids / 2,
        lambda ids: ids.map("{:03}".format).astype("category"),
        lambda ids: ids.map(Decimal),
        lambda ids: ids.map(lambda i: bytes([i, 255])),
        lambda ids: ids.map(date.fromordinal),
    ],
)
def test_ids_of_any_type_come_back_as_they_were(rows, expected, as_id):
    depth = SparseDepth(**PLAIN).fit(rows.assign(id=as_id(rows["id"]))).depth
    same_depths(depth, expected, ids=False)
    assert set(depth["id"]) == set(as_id(rows["id"]))


def test_an_id_resamples_alike_as_text_and_as_a_number(rows):
    numbers, text = (
        SparseDepth(**QUICK).fit(own).depth for own in (rows, rows.astype({"id": str}))
    )
    same_depths(numbers, text.astype({"id": int}))


def test_nanosecond_timestamps_decimals_and_odd_names(engine, rows, expected, tmp_path):
    start = pd.Timestamp(
        "2021-03-01 00:00:00.000000123", tz="Europe/Madrid"
    )  # spans a clock change
    pd.DataFrame(
        {
            "the.id": rows["id"].map("{:03}".format),
            "Seen `At`": start + pd.to_timedelta(rows["time"], "D"),
            "a b": rows["value"].map(lambda value: Decimal(f"{value:.3f}")),
        }
    ).to_parquet(tmp_path / "in.parquet")
    flags = "--id-col", "the.id", "--time-col", "seen `at`", "--value-col", "A B"
    record = job(
        "run",
        tmp_path / "in.parquet",
        tmp_path / "out",
        *flags,
        *("--estimator", "moments", "--bootstrap", 0, "--alpha", 0.3),
        engine=engine,
    )
    same_depths(tmp_path / "out" / "depth", expected, ids=False)
    assert record["time_kind"] == "date"
    assert record["grid"][0] == pytest.approx(start.timestamp() / 86_400, abs=1e-9)
    assert by_id(tmp_path / "out" / "depth")["id"][0] == "001"


def test_spark_types_and_an_origin_column(spark, rows, expected):
    frame = spark.createDataFrame(rows).selectExpr(
        "cast(id as decimal(9, 0)) as id",
        "date_add(date'2000-01-01', cast(id * 40 as int)) as born",
        "cast(date_add(date'2000-01-01', cast(id * 40 + time as int)) as timestamp_ntz) as time",
        "cast(value as decimal(9, 3)) as value",
    )
    model = SparseDepth(**PLAIN, origin_col="born").fit(frame)
    assert model.depth.schema["id"].dataType == frame.schema["id"].dataType
    same_depths(model.depth, expected, ids=False)
    model.close()


def test_align_first(rows):
    since = rows["time"] - rows.groupby("id")["time"].transform("min")
    dated = rows.assign(time=pd.to_datetime(rows["time"] + 100 * rows["id"], unit="D"))
    aligned = SparseDepth(**PLAIN, align="first").fit(dated)
    same_depths(aligned.depth, SparseDepth(**PLAIN).fit(rows.assign(time=since)).depth)


def test_year_9999_points_to_domain_which_takes_dates(rows, expected):
    dated = rows.assign(time=rows["time"].map(lambda day: date.fromordinal(737_425 + day)))
    dated.loc[len(dated)] = 1, date(9999, 12, 31), 0.0
    with pytest.raises(InputError, match=r"to 9999-12-31.*--domain"):
        SparseDepth(**PLAIN).fit(dated)
    same_depths(
        SparseDepth(**PLAIN, domain=("2020-01-01", date(2020, 3, 15))).fit(dated).depth, expected
    )


def test_wide_and_array_frames(rows, expected):
    wide = rows.pivot(index="id", columns="time", values="value")
    same_depths(SparseDepth(**PLAIN, layout="wide").fit(wide).depth, expected)
    same_depths(
        SparseDepth(**PLAIN, layout="array").fit(rows.groupby("id").agg(list)).depth, expected
    )
    gapped = pd.DataFrame(
        {"id": wide.index, "value": list(wide.reindex(columns=range(75)).to_numpy())}
    )
    same_depths(SparseDepth(**PLAIN, layout="array").fit(gapped).depth, expected)


def test_rs_wide_cd4_file_equals_the_long_one(engine, tmp_path):
    job("run", shared("data/cd4.csv"), tmp_path / "long", *CD4_FLAGS, *QUICK_FLAGS)
    job(
        "run",
        shared("data/cd4_wide.csv"),
        tmp_path / "wide",
        "--layout",
        "wide",
        *QUICK_FLAGS,
        engine=engine,
    )
    same_depths(tmp_path / "long" / "depth", tmp_path / "wide" / "depth")
