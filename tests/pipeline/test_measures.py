"""Several measures a subject."""

import pickle

import numpy as np
import pandas as pd
import pytest
from benchmarks.samples.joint import correlated
from scipy.linalg import block_diag

from sparsedepth_spark import InputError, SparseDepth, load
from sparsedepth_spark.pipeline import block
from sparsedepth_spark.stats.multivariate.coupling import Coupling, Evidence

from ..helpers import (
    QUICK,
    QUICK_FLAGS,
    by_id,
    cli,
    job,
    matrices,
    mbd_by_pairs,
    mbd_u_of,
    same_depths,
)

PLAIN = {"bootstrap": 5, "alpha": 0.3, "transform": "none", "knots": "equal", "basis_size": 8}


def fitted(rows, **more):
    return SparseDepth(**{"measure_col": "measure", **QUICK, **more}).fit(rows)


def same(one, other, keys=("measure", "id")):
    one, other = (own.sort_values(list(keys), ignore_index=True) for own in (one, other))
    pd.testing.assert_frame_equal(one, other, atol=1e-8)


@pytest.fixture(scope="module")
def rows():
    return correlated(150, 0, planted=2, lacking=0.3, measures="abc")


@pytest.fixture(scope="module")
def model(rows):
    return fitted(rows)


@pytest.fixture(scope="module")
def large():
    rows = correlated(3000, 1, planted=60, lacking=0.3)
    return rows, SparseDepth(measure_col="measure", domain=(0, 1), **PLAIN).fit(rows)


def test_coupling_is_bayes_rule_and_its_mismatch_is_calibrated():
    random = np.random.default_rng(0)
    excess = np.kron(1 - np.eye(3), [[0.7, 0.1], [0.1, 0.3]])
    seen = random.normal(size=(3, 2, 2)) * [[[2]], [[3]], [[0]]]  # the third is lacking
    precision = block_diag(*(own.T @ own for own in seen))
    truth = random.multivariate_normal(np.zeros(6), np.eye(6) + excess, 20_000)
    pull = (truth @ block_diag(*seen).T + random.normal(size=truth.shape)) @ block_diag(*seen)
    alone, joint = (np.linalg.inv(np.linalg.inv(np.eye(6) + d) + precision) for d in (0, excess))
    effective_parameters = np.einsum("pkpl->pkl", (np.eye(6) - alone).reshape(3, 2, 3, 2))
    evidence = Evidence(
        (pull @ alone).reshape(-1, 3, 2), np.tile(effective_parameters, (20_000, 1, 1, 1))
    )
    found = Coupling(excess)(evidence)
    assert (pull + found.pull.reshape(-1, 6)) @ alone == pytest.approx(pull @ joint)
    after = alone + alone @ block_diag(*found.gain[0]) @ alone
    assert after[2:4, 2:4] == pytest.approx(joint[2:4, 2:4])
    assert after[4:, 4:] == pytest.approx(joint[4:, 4:])
    assert np.mean(found.surprise > np.log(100)) == pytest.approx(0.01, abs=0.003)
    assert Coupling.of(evidence)[0].excess[:2, 2:4] == pytest.approx(excess[:2, 2:4], abs=0.06)


def test_depths_are_the_means_of_the_definition(rows, model):
    each = []
    for _, curves in model.curves.groupby("measure"):
        estimate, sd = matrices(curves)
        depths = {"mbd": mbd_by_pairs(estimate, "midrank"), "mbd_u": mbd_u_of(estimate, sd, 0.3)}
        each.append(pd.DataFrame(depths, np.sort(curves["id"])))
    depth, expected = by_id(model.depth), pd.concat(each).groupby(level=0).mean()
    assert depth[["mbd", "mbd_u"]].to_numpy() == pytest.approx(expected.to_numpy())
    whole = (rows.groupby("id")["measure"].nunique() == 3).to_numpy()
    assert depth["depth"][whole].equals(depth["mbd_u"][whole])
    assert depth["rank"].eq(depth["depth"].rank(method="min", ascending=False)).all()
    assert depth["n_obs"].sum() == len(rows) and len(model.measures) == sum(map(len, each))


def test_a_single_measure_gives_the_plain_result(rows):
    one = rows[rows["measure"] == "a"]
    plain, joint = (
        SparseDepth(**PLAIN).fit(one),
        SparseDepth(measure_col="measure", **PLAIN).fit(one),
    )
    same_depths(plain.depth.drop(columns="centile"), joint.depth)
    same_depths(plain.depth, joint.group("a").depth)
    assert np.array_equal(matrices(plain.curves), matrices(joint.curves))
    same_depths(joint.transform(one).drop(columns="measure"), plain.transform(one))


@pytest.mark.slow
def test_mismatch_is_found_and_lacking_is_neither_deep_nor_suspect(large):
    rows, model = large
    depth, counts = by_id(model.depth), rows.groupby("id")["measure"].nunique().to_numpy()
    assert np.mean(depth["reason"][:60] == "mismatch") > 0.9 and depth["measure"][:60].notna().any()
    assert (model.measures.query("id < 60")["p_value"] > 0.01).mean() > 0.95
    assert depth["measure"].isna().equals(depth["reason"].isna())
    for _, clean in depth[60:].groupby(counts[60:]):
        assert 0.003 < np.mean(clean["p_value"] < 0.01) < 0.02
        assert np.mean(clean["rank"] < 300) < 0.13 and np.mean(clean["rank"] > 2700) < 0.13


def test_a_rare_measure_is_predicted_from_the_frequent_one(large):
    model, new = large[1], correlated(500, 2)
    rare = new[new["measure"] == "b"]
    for visits, most in ((0, 0.65), (1, 0.99)):
        hidden = rare[rare.groupby("id").cumcount() >= visits]
        seen = new.drop(hidden.index)
        found = model.predict(seen, hidden, noise=True).merge(hidden)
        alone = model.group("b").predict(rare.drop(hidden.index), hidden).merge(hidden)
        errors = [(own["estimate"] - own["value"]).abs().mean() for own in (found, alone)]
        assert errors[0] < most * errors[1]
        assert 0.92 < found.eval("lower < value < upper").mean() < 0.98
    unknown = model.predict(new, rare[:2].assign(measure=["z", None]))
    assert len(unknown) == 2 and unknown["estimate"].isna().all()


def test_independent_measures_and_gross_values_lend_nothing(rows, model):
    independent = correlated(300, 3, rho=0)
    apart, joint = SparseDepth(by="measure", **QUICK).fit(independent), fitted(independent)
    same(apart.depth, joint.measures)
    assert not any(own["borrows"] for own in joint.info["measures"].values())
    own = rows[rows["id"] == 0]
    at = own[own["measure"] == "b"]
    gross = own.assign(value=own["value"].where(own["measure"] != "a", 1e7))
    same(model.predict(gross, at), model.predict(own[own["measure"] != "a"], at), ["time"])
    assert model.transform(gross)[["reason", "measure"]].to_numpy().tolist() == [["gross", "a"]]


def test_columns_side_by_side_are_the_long_table(rows, model):
    wide = rows.pivot(index=["id", "time"], columns="measure", values="value").reset_index()
    side = SparseDepth(measures=["c", "a", "b"], **QUICK).fit(wide)
    same(side.measures, model.measures)
    same_depths(side.depth, model.depth)
    assert side.info["rows_dropped"] == {} and side.group("a").transform(wide)["mbd"].notna().any()
    same(side.predict(wide, rows), model.predict(rows, rows), ["measure", "id", "time"])


@pytest.mark.slow
def test_scoring_saving_and_pictures(rows, model, tmp_path):
    found = model.transform(rows)
    same_depths(found.drop(columns=["percentile", "rank"]), model.depth)
    model.save(tmp_path / "out")
    for again in (load(tmp_path / "out", engine="memory"), pickle.loads(pickle.dumps(model))):
        same_depths(found, again.transform(rows))
    lone = rows.groupby("id")["measure"].nunique().idxmin()
    figure = load(tmp_path / "out", engine="memory").plot([0, lone])
    assert [axes.axison for axes in figure.axes].count(True) == 4 and len(figure.axes) == 6
    assert cli("report", "--input", tmp_path / "out", "--group", "b") == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "mismatch: ordinary in each" in page and "The group b" in page


def test_the_engines_agree_and_no_row_is_lost(rows, spark, tmp_path, monkeypatch):
    odd = pd.DataFrame(
        {"id": [900, 1, 2], "measure": ["rare", "rare", None], "time": 0, "value": 1}
    )
    pd.concat([rows[rows["measure"] < "c"], odd]).to_csv(source := tmp_path / "in.csv", index=False)
    for engine in ("spark", "memory"):
        flags = "--measure-col", "measure", "--partitions", 2, *QUICK_FLAGS
        record = job("run", source, tmp_path / engine, *flags, engine=engine)
        job(
            "score", source, tmp_path / f"{engine}-new", "--model", tmp_path / engine, engine=engine
        )
        monkeypatch.setattr(block, "MOST_SUBJECTS", 40)
    assert record["rows_dropped"] == {"missing_measure": 1}
    assert "rare is left out of the ranking (not fitted: too few" in " ".join(record["warnings"])
    for end in ("", "-new"):
        one, other = (tmp_path / f"{engine}{end}" for engine in ("spark", "memory"))
        same_depths(one / "depth", depth := by_id(other / "depth"))
        same(*(pd.read_parquet(own / "measures") for own in (one, other)))
        assert depth["id"][depth["rank"].isna()].tolist() == [900]
    on_spark, in_memory = (load(tmp_path / "spark", engine=name) for name in ("spark", "memory"))
    found = on_spark.predict(spark.createDataFrame(rows), spark.createDataFrame(rows)).toPandas()
    same(found, in_memory.predict(rows, rows), ["measure", "id", "time"])
    on_spark.close()


def test_by_gives_each_group_its_own_joint_ranking(rows, model, tmp_path):
    tiny = rows[rows["id"] < 2].assign(site="tiny")
    whole = pd.concat([rows.assign(site="x"), tiny])
    fitted(whole, by="site").save(tmp_path / "out")
    both = load(tmp_path / "out", engine="memory")
    same_depths(model.depth, both.group("x").depth)
    same_depths(model.group("b").depth, both.group("x", "b").depth)
    assert list(both.groups.columns[:3]) == ["site", "measure", "status"] and len(both.groups) == 6
    assert both.info["groups_not_ranked"] == 1 and "tiny" in both.report()
    found = both.transform(whole)
    same_depths(
        model.transform(rows),
        found[found["site"] == "x"].astype({"rank": int, "outlier": bool, "shape_outlier": bool}),
    )
    assert both.predict(whole, whole).groupby("site")["estimate"].count().tolist() == [0, len(rows)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"measure_col": "m", "label_col": "arm"},
            "--measure-col cannot be given with --label-col",
        ),
        ({"measure_col": "m", "intervals": True}, "with --intervals"),
        ({"measure_col": "m", "depths": "extremal"}, "with --depths extremal"),
        ({"measure_col": "m", "measures": ["a"]}, "--measures cannot be given with --measure-col"),
        ({"measures": ["a"], "layout": "wide"}, "with --layout wide"),
        ({"measures": list(map(str, range(33)))}, "at most 32"),
    ],
)
def test_what_is_not_supported_is_refused_at_once(settings, message):
    with pytest.raises(InputError, match=message):
        SparseDepth(**settings)


@pytest.mark.extended
def test_too_many_measures_or_none_that_can_be_fitted(rows):
    with pytest.raises(InputError, match="more than the 32 measures"):
        fitted(rows.assign(measure=rows["id"]))
    with pytest.raises(InputError, match=r"no measure can be fitted \(a: not fitted: too few"):
        fitted(rows[rows["id"] < 2])
    many = fitted(
        correlated(60, 0, measures="abcdefghijklmnopqrst").assign(
            value=lambda r: r.groupby("measure")["value"].transform(lambda v: v / v.mean())
        ),
        bootstrap=0,
    )
    assert many.depth["depth"].notna().all() and len(many.plot([0]).axes) == 4
