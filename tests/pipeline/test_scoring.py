import shutil

import numpy as np
import pytest

from sparsedepth_spark import InputError, SparseDepth, load

from ..helpers import QUICK, QUICK_FLAGS, by_id, cli, job, matrices, refusal, same_depths, simulated


@pytest.fixture(scope="module")
def rows():
    return simulated(6_000)


@pytest.fixture(scope="module")
def model(rows):
    return SparseDepth(**QUICK, grid_size=12, intervals=True).fit(rows)


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    model.save(folder := tmp_path_factory.mktemp("saved"))
    return folder


def test_the_training_subjects_get_their_own_depths(engine, rows, model, saved, tmp_path):
    rows.to_parquet(tmp_path / "in.parquet")
    record = job(
        "score", tmp_path / "in.parquet", tmp_path / "out", "--model", saved, engine=engine
    )
    scored, fitted = by_id(tmp_path / "out" / "depth"), by_id(model.depth)
    for column in ("mbd", "mbd_u"):
        assert np.abs(scored[column] - fitted[column]).max() <= record["ranks"]["error_bound"]
    assert scored[["outlier", "depth_lo"]].equals(fitted[["outlier", "depth_lo"]])
    assert np.abs(scored["percentile"] - 100 * (1 - fitted["rank"] / 6_000)).max() < 0.2
    assert np.abs(scored["rank"] - fitted["rank"]).max() < 12
    assert np.array_equal(matrices(tmp_path / "out" / "curves"), matrices(model.curves))
    assert record["drift"] < 0.002


def test_one_subject_alone_gets_the_same_answer_as_in_a_batch(saved):
    new, model = simulated(50, seed=1), load(saved)
    batch = by_id(model.transform(new))
    for subject in (1, 50):
        alone = model.transform(new[new["id"] == subject]).iloc[0]
        assert all(np.array_equal(alone[name], batch[name][subject - 1]) for name in batch)


def test_drift_tells_a_like_batch_from_a_shifted_one(saved, tmp_path):
    drifts = []
    for shift in (0, 1):
        new = simulated(1_000, seed=1)
        new.assign(value=new["value"] + shift).to_csv(tmp_path / "in.csv", index=False)
        drifts.append(
            job("score", tmp_path / "in.csv", tmp_path / f"{shift}", "--model", saved)["drift"]
        )
    assert drifts[0] < 0.06 and drifts[1] > 0.2
    assert cli("report", "--input", tmp_path / "1") == 0
    assert f"drift is {drifts[1]:.3f}" in (tmp_path / "1" / "report.html").read_text()


def test_a_subject_with_nothing_in_the_domain_keeps_its_row(engine, saved, tmp_path):
    (tmp_path / "in.csv").write_text("id,time,value\na,0.5,1\na,7,1\nb,-1,2\nc,0.2,\n")
    record = job("score", tmp_path / "in.csv", tmp_path / "out", "--model", saved, engine=engine)
    depth = by_id(tmp_path / "out" / "depth")
    assert depth["n_obs"].tolist() == [1, 0, 0] and depth["depth"].isna().tolist() == [
        False,
        True,
        True,
    ]
    assert record["rows_dropped"] == {"missing_value": 1, "outside_domain": 2}
    assert by_id(tmp_path / "out" / "curves")["sd"].isna().tolist() == [False, True, True]


def test_spark_is_answered_in_kind_with_one_shuffle_and_its_model_loads_in_memory(spark, tmp_path):
    spark.catalog.clearCache()  # of other tests' open models
    rows = simulated(60)
    frame, before = spark.createDataFrame(rows), dict(spark.sql("SET").collect())
    fitted = SparseDepth(**QUICK).fit(frame)
    fitted.save(tmp_path)
    fitted.close()
    scored = load(tmp_path).transform(frame)
    assert scored._jdf.queryExecution().executedPlan().toString().count("Exchange") == 1
    assert spark._jsparkSession.sharedState().cacheManager().isEmpty()
    assert dict(spark.sql("SET").collect()) == before
    in_memory = load(tmp_path, engine="memory")
    same_depths(scored.drop("estimate", "sd"), in_memory.transform(rows))
    same_depths(load(tmp_path).depth, in_memory.depth)


@pytest.mark.slow
def test_the_model_does_not_grow_with_the_sample(tmp_path):
    sizes = []
    for subjects in (6_000, 60_000):
        SparseDepth(**QUICK, grid_size=5).fit(simulated(subjects)).save(tmp_path / f"{subjects}")
        sizes.append((tmp_path / f"{subjects}" / "model" / "arrays.npz").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("model/arrays.npz", lambda content: content[:-9], "damaged"),
        ("model/model.json", lambda content: content[:40], "damaged"),
        ("model/model.json", lambda content: content.replace(b"0.3", b"0.4"), "damaged"),
        ("model/model.json", lambda content: content.replace(b'n": 6', b'n": 99'), "upgrade"),
        ("run.json", lambda content: content.replace(b'"run"', b'"depth"'), "has no model"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(saved, tmp_path, name, spoil, message):
    shutil.copytree(saved, tmp_path / "copy")
    (tmp_path / "copy" / name).write_bytes(spoil((saved / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        load(tmp_path / "copy")


def test_score_refuses_what_the_model_cannot_answer(tmp_path, capsys):
    simulated(30).to_csv(source := tmp_path / "in.csv", index=False)
    job("run", source, fitted := tmp_path / "fitted", *QUICK_FLAGS)
    score = "score", "--engine", "memory", "--input", source, "--model", fitted, "--output"
    assert "fitted with --intervals" in refusal(capsys, *score, tmp_path / "out", "--intervals")
    assert "overlaps the model" in refusal(capsys, *score, fitted, "--overwrite")
    source.write_text("id,time,value\n1,2020-01-01,3\n")
    assert "are dates" in refusal(capsys, *score, tmp_path / "out")


@pytest.mark.parametrize("by", [(), ("--by", "kind")])
def test_a_batch_after_the_fitted_range_says_that_nobody_was_scored(by, tmp_path, capsys):
    rows = simulated(40).assign(kind="a")
    rows.to_csv(tmp_path / "old.csv")
    rows.assign(time=rows["time"] + 2).to_csv(tmp_path / "new.csv")
    job("run", tmp_path / "old.csv", tmp_path / "model", *QUICK_FLAGS, *by)
    capsys.readouterr()
    record = job("score", tmp_path / "new.csv", tmp_path / "out", "--model", tmp_path / "model")
    assert any("wider --domain" in said for said in record["warnings"])
    summary = capsys.readouterr().out
    assert "nobody was scored" in summary and "to look at" not in summary
