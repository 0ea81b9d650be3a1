"""`--kinds`, from the table to the report."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from sparsedepth_spark import InputError, SparseDepth, band_depth, load

from ...helpers import QUICK_AUTO, by_id, job, matrices, mbd_u_of, shared

COURSES = np.array([[0, 0, 0], [0, 0, 7], [5, -9, 4]])  # the coefficients of parabolas
KIND = ["kind", "kind_probability", "kind_depth"]
PLAIN = QUICK_AUTO | {"transform": "none", "knots": "equal", "basis_size": 12}


def population(subjects, shares=(0.55, 0.3, 0.15), seed=0, most=8):
    random = np.random.default_rng(seed)
    kinds = random.choice(len(shares), subjects, p=shares)
    ids = np.arange(subjects).repeat(random.integers(2, most + 1, subjects))
    times, lines = random.random(len(ids)), random.normal(0, 0.7, (2, subjects))[:, ids]
    curve = np.sum(COURSES[kinds[ids]] * times[:, None] ** np.arange(3), axis=1)
    curve += lines[0] + lines[1] * (times - 0.5)
    values = curve + random.normal(0, 0.5, len(ids))
    return pd.DataFrame({"id": ids, "time": times, "value": values, "curve": curve}), kinds


@pytest.fixture(scope="module")
def three():
    rows, kinds = population(1_500)
    return rows, kinds, SparseDepth(**PLAIN, kinds="auto").fit(rows)


def test_kinds_are_found_with_calibrated_probabilities(three):
    _, kinds, model = three
    depth, facts = by_id(model.depth), model.info["kinds"]
    is_right = depth["kind"] == kinds + 1
    assert facts["count"] == 3 == int(min(facts["bic"], key=facts["bic"].get))
    assert is_right.mean() > 0.9 and not model.info["warnings"]
    doubtful = depth["kind_probability"] < 0.9
    claimed = depth["kind_probability"][doubtful].mean()
    assert is_right[doubtful].mean() == pytest.approx(claimed, abs=0.07)


def test_the_mean_curves_hold_the_true_ones(three):
    table = three[2].kinds
    truth = np.sum(COURSES[table["kind"] - 1] * table[["time"]].to_numpy() ** np.arange(3), axis=1)
    assert np.abs(table["estimate"] - truth).mean() < 0.08
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.8
    np.testing.assert_allclose(table.groupby("kind")["share"].first(), [0.55, 0.3, 0.15], atol=0.03)


def test_kind_depth_is_the_depth_among_that_kind(three):
    depth, (estimate, sd) = by_id(three[2].depth), matrices(three[2].curves)
    for _, members in depth.groupby("kind"):
        exact = mbd_u_of(estimate[members.index], sd[members.index], 0.3)
        np.testing.assert_allclose(members["kind_depth"], exact, atol=5e-4)


@pytest.mark.slow
def test_the_flag_only_adds_and_the_report_draws_each_kind(three):
    rows, _, model = three
    plain = SparseDepth(**PLAIN).fit(rows)
    pd.testing.assert_frame_equal(model.depth.drop(columns=KIND), plain.depth)
    deepest = model.depth.loc[model.depth.groupby("kind")["kind_depth"].idxmax(), "id"]
    titles = [axes.get_title() for axes in model.figures()["typical_of_kinds"].axes]
    assert [title.split("\n")[1].split(",")[0] for title in titles] == list(map(str, deepest))
    assert "Kinds of subject" in model.report()
    with pytest.raises(InputError, match="fitted without `kinds`"):
        _ = plain.kinds


def test_one_population_is_one_kind_and_its_slices_get_a_warning():
    rows, _ = population(400, [1.0])
    model = SparseDepth(**PLAIN, kinds="auto").fit(rows)
    assert set(model.depth["kind"]) == {1} and not model.info["warnings"]
    np.testing.assert_allclose(model.depth["kind_depth"], model.depth["depth"], atol=5e-4)
    (warning,) = SparseDepth(**PLAIN, kinds=2).fit(rows).info["warnings"]
    assert "can hardly tell" in warning


def test_engines_groups_row_order_and_scoring_agree(engine, tmp_path, capsys):
    rows, _ = population(400, [0.6, 0.4])
    rows["site"] = np.where(rows["id"] < 396, "large", "tiny")
    rows.sample(frac=1, random_state=0).to_parquet(source := tmp_path / "rows.parquet")
    flags = "--kinds", 2, "--by", "site", "--bootstrap", 3, "--alpha", 0.3, "--partitions", 3
    job("run", source, tmp_path / "fit", *flags, engine=engine)
    job("score", source, tmp_path / "new", "--model", tmp_path / "fit", engine=engine)
    alone = SparseDepth(**QUICK_AUTO, kinds=2).fit(rows[rows["site"] == "large"])
    for name in ("fit", "new"):
        found = by_id(tmp_path / name / "depth")
        np.testing.assert_allclose(found[KIND][:396], by_id(alone.depth)[KIND], atol=1e-5)
        assert found[KIND][396:].isna().all(axis=None)
    saved = load(tmp_path / "fit", engine="memory").group("large")
    pd.testing.assert_frame_equal(saved.kinds, alone.kinds, atol=1e-6)
    assert list(saved.transform(rows[:1]).columns[-3:]) == KIND


@pytest.mark.slow
@pytest.mark.parametrize("family", ["counts", "binary", "censored"])
def test_kinds_of_values_that_are_not_gaussian(family):
    rows, kinds = population(500, [0.6, 0.4], most=24)
    random = np.random.default_rng(1)
    rows["value"] = {
        "counts": random.poisson(np.exp(0.5 * rows["curve"])),
        "binary": (rows["value"] + random.normal(size=len(rows)) > 2) * 1,
        "censored": rows["value"].clip(0),
    }[family]
    model = SparseDepth(**QUICK_AUTO, family=family, kinds="auto").fit(rows)
    assert adjusted_rand_score(kinds, by_id(model.depth)["kind"]) > 0.6
    late = rows[rows["time"] > 0.7]
    observed = late.groupby(kinds[late["id"]])["value"].mean()
    means = model.kinds.query("time > 0.7").groupby("kind")["estimate"].mean()
    np.testing.assert_allclose(means, observed, rtol=0.15, atol=0.1)


def test_kinds_are_of_adjusted_curves_and_among_those_present():
    rows, kinds = population(400, [0.7, 0.3], most=14)
    rows["sex"], rows["end"] = np.where(rows["id"] % 2, "f", "m"), 0.7 + rows["id"] % 7 / 20
    rows["arm"] = rows["id"] % 3
    rows["value"] += 9 * (rows["sex"] == "f")
    rows = rows[rows["time"] <= rows["end"]]
    given = {"covariates": "sex", "end_col": "end", "label_col": "arm", "alpha": 1 - 1e-9}
    model = SparseDepth(**PLAIN | given, kinds="auto").fit(rows)
    depth, curves = by_id(model.depth), np.stack(by_id(model.curves)["adjusted"])
    assert adjusted_rand_score(kinds[depth["id"]], depth["kind"]) > 0.6
    for _, members in depth.groupby("kind"):
        exact = band_depth(curves[members.index])
        np.testing.assert_allclose(members["kind_depth"], exact, atol=0.03)


@pytest.mark.slow
def test_a_rare_kind_is_found_in_a_table_that_is_larger_than_its_pilot():
    rows, kinds = population(30_000, [0.6, 0.39, 0.01], most=6)
    model = SparseDepth(**PLAIN, kinds="auto").fit(rows)
    facts = model.info["kinds"]
    assert facts["bic_subjects"] < 11_000 and facts["passes"] >= 1
    np.testing.assert_allclose(facts["shares"], np.bincount(kinds) / len(kinds), rtol=0.12)


def test_the_smaller_kind_of_organ_failure_dies():
    rows = pd.read_csv(shared("real/studies/organ_failure.csv.gz")).query("time <= 7")
    kinds = SparseDepth(**QUICK_AUTO, kinds=2).fit(rows).depth.set_index("id")["kind"]
    deaths = rows.groupby("id")["event"].max().groupby(kinds).mean()
    assert 0.2 < (kinds == 2).mean() < 0.35 and deaths[1] < 0.35 and deaths[2] > 0.8


def test_what_cannot_be_done_is_refused_by_name():
    with pytest.raises(InputError, match="--kinds 4 needs 40 subjects, and there are 39"):
        SparseDepth(**PLAIN, kinds=4).fit(population(39)[0])
    assert SparseDepth(**PLAIN, kinds=4).fit(population(40)[0]).info["kinds"]["count"] == 4
    with pytest.raises(InputError, match=r"--kinds must be .* 8, or auto"):
        SparseDepth(kinds=9)
    with pytest.raises(InputError, match="--measures cannot be given with --kinds"):
        SparseDepth(kinds=2, measures=["a", "b"])
    with pytest.raises(InputError, match="--by cannot take 'Kind'"):
        SparseDepth(kinds=2, by="Kind").fit(population(40)[0])
