"""`--by`: each group gets what a run on its rows alone would give."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import InputError, SparseDepth, band_depth, load
from sparsedepth_spark.engines.spark.placement import murmur3
from sparsedepth_spark.pipeline.groups import keys, routing
from sparsedepth_spark.pipeline.job import execute

from ..helpers import (
    QUICK,
    QUICK_AUTO,
    QUICK_FLAGS,
    by_id,
    cli,
    job,
    matrices,
    refusal,
    same_depths,
    shared,
    simulated,
)
from ..report.test_report import texts_in_plots

ODD = "../<b>$x_$</b>"
BY = ["a `kind`.", "site"]


@pytest.fixture(scope="module")
def parts():
    """The same ids are in every group."""
    plain, other = simulated(150), simulated(40, seed=1)
    return {
        ("large", 1): plain,
        (ODD, 1): other.assign(value=np.exp(2 * other["value"]), time=other["time"] * 9),
        (None, 2): simulated(30, seed=2),
        ("few", 2): simulated(3),
        ("flat", 2): simulated(8).assign(value=1.0),
    }


@pytest.fixture(scope="module")
def table(parts):
    named = [rows.assign(**dict(zip(BY, key, strict=True))) for key, rows in parts.items()]
    return pd.concat(named, ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def model(table):
    return SparseDepth(**QUICK_AUTO, by=BY).fit(table)


def of_group(frame, kind):
    frame = frame if isinstance(frame, pd.DataFrame) else pd.read_parquet(frame)
    assert list(frame.columns[:2]) == BY
    rows = frame[frame[BY[0]].isna() if kind is None else frame[BY[0]] == kind].drop(columns=BY)
    # Other groups' nulls made pandas widen these.
    whole = {"rank": "int64", "outlier": bool, "shape_outlier": bool}
    return rows.astype(whole) if "rank" in rows and rows["rank"].notna().all() else rows


@pytest.mark.extended
def test_each_group_is_its_own_run_and_is_scored_by_its_own_model(
    engine, parts, table, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(routing, "SMALL", 300)  # so that one goes through the distributed stages
    table.to_parquet(tmp_path / "in.parquet", index=False)
    fit, new = tmp_path / "fit", tmp_path / "new"
    flags = "--by", *BY, "--bootstrap", 3, "--alpha", 0.3, "--observations"
    record = job("run", tmp_path / "in.parquet", fit, *flags, engine=engine)
    assert "large group 1" in record["timings"] and record["rows_read"] == len(table)
    assert len(list((fit / "summaries").glob("*.parquet"))) <= 2  # the small groups share a task
    assert "subjects not ranked: 11" in capsys.readouterr().out
    pd.concat([table, parts["few", 2].assign(**{BY[0]: "unseen", "site": 1})]).to_csv(
        tmp_path / "new.csv"
    )
    scored = job("score", tmp_path / "new.csv", new, "--model", fit, engine=engine)
    assert (scored["groups_not_ranked"], scored["subjects_not_ranked"]) == (3, 14)
    assert of_group(new / "depth", "unseen")["depth"].isna().tolist() == [True] * 3

    for (kind, _), rows in parts.items():
        depth, about = of_group(fit / "depth", kind), of_group(fit / "groups", kind).iloc[0]
        assert len(of_group(fit / "observations", kind)) == len(rows)
        assert len(depth) == about["n_subjects"] == rows["id"].nunique()
        if kind in ("few", "flat"):
            assert depth["depth"].isna().all() and about["status"].startswith("not fitted")
            continue
        alone = SparseDepth(**QUICK_AUTO).fit(rows)
        same_depths(depth, alone.depth)
        assert matrices(of_group(fit / "curves", kind))[0] == pytest.approx(
            matrices(alone.curves)[0]
        )
        assert (about["status"], about["transform"]) == ("ok", alone.info["fit"]["transform"])
        assert np.array_equal(about["grid"], alone.grid)
        same_depths(
            of_group(new / "depth", kind).drop(columns=["q_value", "when"]), alone.transform(rows)
        )


@pytest.mark.slow
def test_the_python_interface_answers_by_group(engine, request, parts, table, model, tmp_path):
    model.save(tmp_path)
    loaded, rows = load(tmp_path, engine=engine), parts[ODD, 1]
    alone = SparseDepth(**QUICK_AUTO).fit(rows)
    given = table[table[BY[0]].isin([ODD, "few"])]
    if engine == "spark":
        given = request.getfixturevalue("spark").createDataFrame(given)
    found = of_group(by_id(loaded.predict(given, given)), ODD).sort_values(["id", "time"])
    assert found["upper"].to_numpy() == pytest.approx(alone.predict(rows, rows)["upper"])
    answer = by_id(model.transform(given))
    same_depths(of_group(answer, ODD).drop(columns=["estimate", "sd"]), alone.transform(rows))
    assert of_group(answer, "few")["depth"].isna().all()
    same_depths(loaded.group(ODD, 1).depth, alone.depth)
    assert len(loaded.group(None, 2).grid) == len(model.group(None, "2").summary)
    assert len(model.group(ODD, 1).plot([1, 2]).axes) == 2
    with pytest.raises(InputError, match="each group has its own"):
        loaded.grid  # noqa: B018
    loaded.close(), model.close()


def test_a_job_keeps_only_the_tables_that_it_writes(model, table, tmp_path):
    table.to_parquet(tmp_path / "in.parquet", index=False)
    places = {"input": str(tmp_path / "in.parquet"), "output": str(tmp_path / "fit")}
    result = execute("run", {**QUICK, **places, "by": BY, "engine": "memory", "no_curves": True})
    assert not {"curves", "scores", "observations"} & result.tables.keys()
    assert len(pd.read_parquet(tmp_path / "fit" / "depth")) == len(model.scores)


@pytest.mark.slow
def test_the_report_compares_groups_and_shows_one(model, tmp_path, capsys):
    model.save(tmp_path)
    assert cli("report", "--input", tmp_path, "--group", ODD, 1) == 0
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page and f"{ODD}, 1" in texts_in_plots(page)
    assert "not fitted: the values are constant" in page and "40 subjects were observed" in page
    assert cli("report", "--input", tmp_path, "--group", "", 2) == 0
    assert "no group x, 1" in refusal(capsys, "report", "--input", tmp_path, "--group", "x", 1)
    model.save(tmp_path, overwrite=True)
    assert all(part.isascii() and "<" not in part for p in tmp_path.rglob("*") for part in p.parts)


def test_dense_curves_by_group(tmp_path):
    curves = np.random.default_rng(0).normal(size=(30, 4))
    frame = pd.DataFrame(
        {"g": np.arange(30) // 14, "id": np.arange(30) % 14, "value": list(curves)}
    )
    frame.to_parquet(tmp_path / "in.parquet")
    job("depth", tmp_path / "in.parquet", tmp_path / "out", "--layout", "array", "--by", "g")
    found = pd.read_parquet(tmp_path / "out" / "depth").sort_values(["g", "id"])["mbd"].to_numpy()
    assert found[:28] == pytest.approx(np.r_[band_depth(curves[:14]), band_depth(curves[14:28])])
    assert np.isnan(found[28:]).all() and len(found) == 30


@pytest.mark.parametrize(
    ("by", "message"),
    [
        (["time"], "which is the time column"),
        (["Rank"], "name of an output column"),
        (["g", "g"], "named twice"),
        (["absent"], "no column 'absent' (--by)"),
        (["each"], "more than the 20 groups"),
        (["pair"], "none of the 15 groups can be fitted"),
    ],
)
def test_groups_that_make_no_sense_are_refused(by, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(keys, "MOST_GROUPS", 20)
    rows = simulated(30)
    rows.assign(g=1, Rank=1, each=rows["id"], pair=rows["id"] % 15).to_csv(tmp_path / "in.csv")
    run = "run", "--engine", "memory", "--input", tmp_path / "in.csv", "--output", tmp_path / "out"
    assert message in refusal(capsys, *run, *QUICK_FLAGS, "--by", *by)
    assert not (tmp_path / "out").exists()


def test_mixed_quantities_are_warned_of_and_replicates_are_not():
    rows, random = simulated(200), np.random.default_rng(0)

    def warnings(shift):
        again = rows.assign(value=rows["value"] + shift + random.normal(0, 0.14, len(rows)))
        return " ".join(SparseDepth(**QUICK).fit(pd.concat([rows, again])).info["warnings"])

    assert "--by" in warnings(2) and "--by" not in warnings(0)


@pytest.mark.extended
def test_a_real_table_of_four_tests_is_warned_of():
    rows = pd.read_csv(shared("real/clinic.csv.gz")).query("id < 4000")
    model = SparseDepth(**QUICK_AUTO, time_col="days", basis_size=12).fit(rows)
    assert "give --by" in " ".join(model.info["warnings"])


def test_keys_are_placed_by_sparks_own_hash(spark):
    hashes = [row[0] for row in spark.range(50).selectExpr("hash(id)").collect()]
    assert murmur3(np.arange(50)).tolist() == hashes
