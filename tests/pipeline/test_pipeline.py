"""`run` and `depth` as wholes, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

from sparsedepth_spark import InputError, SparseDepth, band_depth
from sparsedepth_spark.pipeline import block
from sparsedepth_spark.pipeline.rank import band_depths, order, predict
from sparsedepth_spark.pipeline.rank.layers import Given
from sparsedepth_spark.settings import Settings
from sparsedepth_spark.stats.depth.depth import DepthScorer
from sparsedepth_spark.study.generators import Simulation

from ..helpers import (
    EXAMPLE,
    QUICK,
    QUICK_FLAGS,
    by_id,
    job,
    matrices,
    mbd_by_ranks,
    mbd_u_of,
    same_depths,
    simulated,
)


@pytest.fixture(scope="module")
def rows():
    return simulated(300, setting=3)


@pytest.fixture(scope="module")
def model(rows):
    return SparseDepth(bootstrap=20).fit(rows)


@pytest.mark.parametrize(("partitions", "estimator"), [(1, "auto"), (19, "moments")])
def test_engines_row_orders_and_partitions_agree(spark, rows, partitions, estimator):
    options = {"bootstrap": 20, "estimator": estimator, "intervals": True}
    expected = SparseDepth(**options).fit(rows)
    frame = spark.createDataFrame(rows.sample(frac=1, random_state=partitions))
    found = SparseDepth(**options, partitions=partitions).fit(frame)
    for ours, theirs in zip(matrices(found.curves), matrices(expected.curves), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
    same_depths(found.depth, expected.depth)
    pd.testing.assert_frame_equal(found.summary, expected.summary)
    found.close()


@pytest.mark.extended
@pytest.mark.parametrize("column", ["time", "value"])
@pytest.mark.parametrize(("scale", "offset"), [(3600, 0), (1e-7, 0), (1, 1e9)])
def test_units_and_offsets_leave_the_ranking(rows, model, column, scale, offset):
    changed = SparseDepth(bootstrap=20).fit(rows.assign(**{column: rows[column] * scale + offset}))
    assert changed.alpha == model.alpha and len(changed.grid) == 75
    assert np.abs(by_id(changed.depth)["depth"] - by_id(model.depth)["depth"]).max() < 2e-4
    assert spearmanr(by_id(changed.depth)["rank"], by_id(model.depth)["rank"])[0] > 0.99999


@pytest.mark.slow
def test_several_ranges_of_depths_with_heavy_ties_rank_exactly(engine, request, monkeypatch):
    monkeypatch.setattr(order, "_RANGE", (500, 500))
    rows = simulated(6_000)
    twins = (
        rows[rows["id"] == 1]
        .drop(columns="id")
        .merge(pd.DataFrame({"id": -np.arange(1_500)}), how="cross")
    )
    frame = pd.concat([rows, twins])[["id", "time", "value"]]
    if engine == "spark":
        frame = request.getfixturevalue("spark").createDataFrame(frame)
    model = SparseDepth(**QUICK, grid_size=4, lower_bound=-0.3, partitions=3).fit(frame)
    (estimate, sd), depth = matrices(model.curves), by_id(model.depth)
    model.close()
    assert np.mean(estimate == -0.3) > 0.2
    assert np.abs(depth["mbd"] - mbd_by_ranks(estimate)).max() < 1e-12
    assert np.abs(depth["mbd_u"] - mbd_u_of(estimate, sd, 0.3, lower=-0.3)).max() < 1e-12
    assert depth["rank"].eq(depth["depth"].rank(method="min", ascending=False)).all()
    assert depth.loc[depth["id"] <= 1, "rank"].nunique() == 1


@pytest.mark.slow
def test_sketched_depths_are_within_the_recorded_bound():
    rows = simulated(45_000)
    exact, sketched = (
        SparseDepth(**QUICK, grid_size=9, ranks=r).fit(rows) for r in ("exact", "sketch")
    )
    gaps = (by_id(exact.depth)[["mbd", "mbd_u"]] - by_id(sketched.depth)[["mbd", "mbd_u"]]).abs()
    assert 0 < gaps.to_numpy().max() <= sketched.info["ranks"]["error_bound"] <= 1e-3


@pytest.mark.extended
def test_a_few_very_dense_subjects_do_not_become_the_covariance():
    rows, random = simulated(2_000), np.random.default_rng(0)
    times = random.random(300_000)
    dense = pd.DataFrame({"id": -1 - np.arange(300_000) % 3, "time": times})
    dense["value"] = np.interp(
        times, Simulation().grid, Simulation().mean + Simulation().loadings[:, 3]
    )
    plain, skewed = (
        SparseDepth(**QUICK, grid_size=75).fit(r) for r in (rows, pd.concat([rows, dense]))
    )
    depth = by_id(skewed.depth)
    assert depth["n_obs"][:3].eq(100_000).all()
    assert spearmanr(depth["depth"][3:], by_id(plain.depth)["depth"])[0] > 0.98


@pytest.mark.extended
def test_gross_values_are_kept_out_of_the_fit_but_ranked_and_flagged():
    rows = simulated(2_000)
    spoiled = rows.copy()
    spoiled.loc[rows.drop_duplicates("id").index[:10], "value"] = [99_999] * 9 + [1e300]
    clean, guarded = (SparseDepth(bootstrap=30).fit(own) for own in (rows, spoiled))
    unguarded = SparseDepth(**QUICK, keep_gross=True).fit(spoiled.clip(upper=99_999))
    agreement = [
        spearmanr(by_id(clean.depth)["depth"][10:], by_id(m.depth)["depth"][10:])[0]
        for m in (guarded, unguarded)
    ]
    print(agreement)
    assert agreement[0] >= 0.98 and agreement[1] < 0.8
    assert by_id(guarded.depth)["outlier"][:10].all() and guarded.depth["depth"].notna().all()
    assert guarded.info["gross_subjects"] == 10 and "gross" in guarded.info["warnings"][0]


def test_dense_data_has_no_alpha_star():
    model = SparseDepth(bootstrap=10).fit(simulated(100, setting=1))
    assert model.alpha is None and model.depth["mbd_u"].isna().all()
    assert model.depth["depth"].equals(model.depth["mbd"])


def test_summaries_follow_their_definitions(model):
    depth, (estimate, _), summary = by_id(model.depth), matrices(model.curves), model.summary
    assert summary["median"].to_numpy() == pytest.approx(estimate[depth["rank"].argmin()])
    assert summary["trimmed_mean"].to_numpy() == pytest.approx(
        estimate[depth["rank"] <= 240].mean(0)
    )
    central = estimate[depth["rank"] <= 150]
    low, high = central.min(axis=0), central.max(axis=0)
    assert np.array_equal(summary[["central_lower", "central_upper"]].T, [low, high])


@pytest.mark.extended
@pytest.mark.parametrize("estimator", ["auto", "moments", "likelihood"])
@pytest.mark.parametrize(
    "kind", ["five subjects", "two times", "one pair", "no variation", "mostly zero"]
)
def test_barely_sufficient_data_gives_finite_depths(estimator, kind):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"id": np.arange(60) // 2, "time": np.arange(60) % 2, "value": random.normal(size=60)}
    )
    rows = {
        "five subjects": simulated(5),
        "two times": rows,
        "one pair": rows.assign(id=np.r_[1, 1:60]),
        "no variation": rows.assign(value=rows["time"]),
        "mostly zero": rows.assign(value=np.arange(60) == 7),
    }[kind]
    model = SparseDepth(bootstrap=12, estimator=estimator, intervals=True).fit(rows)
    assert len(model.depth) == rows["id"].nunique()
    assert model.depth[["depth", "depth_lo"]].gt(0).all(axis=None)
    assert np.isfinite(matrices(model.curves)).all() and "<h1>" in model.report()


@pytest.mark.slow
def test_unsupported_stretches_are_warned_of(rows):
    assert SparseDepth(**QUICK).fit(rows).info["warnings"] == []
    gapped = SparseDepth(**QUICK).fit(rows[~rows["time"].between(0.39, 0.61)])
    assert "no observation falls between 0.38 and 0.62" in gapped.info["warnings"][0]
    twice = rows[~rows["time"].between(0.19, 0.35) & ~rows["time"].between(0.59, 0.75)]
    assert "0.34, nor between 0.6 and" in SparseDepth(**QUICK).fit(twice).info["warnings"][0]
    snippets = rows[rows["time"] - rows.groupby("id")["time"].transform("min") < 0.3]
    assert "covariance is extrapolated" in SparseDepth(**QUICK).fit(snippets).info["warnings"][-1]


@pytest.mark.parametrize("ranks", ["exact", "sketch"])
def test_depth_of_lists_in_several_files(engine, ranks, tmp_path, monkeypatch):
    monkeypatch.setattr(block, "MOST_SUBJECTS", 70)
    curves = Simulation(subjects=300).chunk().truth.round(2)
    frame = pd.DataFrame({"id": range(300), "value": list(curves), "day": np.arange(300) % 3})
    frame.to_parquet(tmp_path / "in", partition_cols=["day"])
    job(
        "depth",
        tmp_path / "in",
        tmp_path / "out",
        "--layout",
        "array",
        "--ranks",
        ranks,
        engine=engine,
    )
    depth = by_id(tmp_path / "out" / "depth")
    assert depth["mbd"].to_numpy() == pytest.approx(band_depth(curves), abs=1e-14)


def test_an_unfitted_model_and_a_wrong_keyword_say_so():
    with pytest.raises(InputError, match="not fitted"):
        SparseDepth().transform(simulated(5))
    with pytest.raises(InputError, match="did you mean 'bootstrap'"):
        SparseDepth(bootstraps=3)


def test_the_answer_is_in_kind_whichever_engine_is_asked_for(spark):
    rows = simulated(30)
    on_spark = SparseDepth(**QUICK, engine="spark").fit(rows)
    in_memory = SparseDepth(**QUICK, engine="memory").fit(spark.createDataFrame(rows))
    assert isinstance(on_spark.depth, pd.DataFrame) and in_memory.curves.count() == 30
    assert [model.info["settings"]["engine"] for model in (on_spark, in_memory)] == [
        "spark",
        "memory",
    ]
    same_depths(on_spark.depth, in_memory.depth)
    on_spark.close()


def test_grid_points_that_are_ranked_in_several_tasks_add_up(rows, monkeypatch):
    options = QUICK | {"depths": ["half_region"]}
    whole = SparseDepth(**options).fit(rows).depth
    monkeypatch.setattr(band_depths, "_RUN_VALUES", 2_500)
    monkeypatch.setattr(block, "MOST_SUBJECTS", 70)
    same_depths(SparseDepth(**options).fit(rows).depth, whole)


def test_a_sketch_counted_while_ranking_is_that_of_a_pass_of_its_own(rows, monkeypatch):
    monkeypatch.setattr(band_depths, "_RUN_VALUES", 2_500)
    exact, sketched = (SparseDepth(**QUICK, ranks=how).fit(rows) for how in ("exact", "sketch"))
    columns = ["id", "mbd", "mbd_u"]
    same_depths(exact.transform(rows)[columns], sketched.depth[columns])


def test_exact_ranks_of_a_billion_are_warned_of():
    (warning,) = band_depths.size_warnings(10**9, Settings(ranks="exact"))
    assert "1,000,000,000 subjects" in warning and "--ranks sketch" in warning
    assert not [*band_depths.size_warnings(10**7, Settings(ranks="exact"))]
    assert not [*band_depths.size_warnings(10**9, Settings(ranks="sketch"))]


def test_ranks_are_exact_by_default_for_as_long_as_that_is_practical(tmp_path, monkeypatch, capsys):
    assert band_depths.is_exact(8 * 10**7, Settings()) and not band_depths.is_exact(
        9 * 10**7, Settings()
    )
    job("run", EXAMPLE, tmp_path / "small", *QUICK_FLAGS)
    assert "ranks: exact" in capsys.readouterr().out
    monkeypatch.setattr(band_depths, "MOST_BLOCKS", 0)
    record = job("run", EXAMPLE, tmp_path / "large", *QUICK_FLAGS)
    assert record["ranks"]["method"] == "sketch" and not record["warnings"]
    assert "sketch error" in capsys.readouterr().out


@pytest.mark.slow
def test_intervals_against_a_sample_of_the_draws_are_nearly_the_same(monkeypatch):
    rows, options = (
        simulated(4_000),
        {"bootstrap": 4, "alpha": 0.3, "grid_size": 6, "intervals": True},
    )
    model = SparseDepth(**options, basis_size=12, knots="equal", transform="none")
    whole = by_id(model.fit(rows).depth)
    monkeypatch.setattr(predict, "DRAWN_SUBJECTS", 2_000)
    gaps = (by_id(model.fit(rows).depth)["depth_lo"] - whole["depth_lo"]).abs()
    assert model.info["interval_subjects"] < 2_200 and 0 < gaps.mean() < 0.005


@pytest.mark.parametrize(
    ("subjects", "grid", "tasks"),
    [
        (100_000, 600, 2),
        (1_500_000, 600, 4),
        (5_000_000, 100, 2),
        (10_000_000, 100, 4),
        (1_000_000_000, 100, 100),
    ],
)
def test_grid_points_are_shared_among_the_fewest_tasks_that_can_hold_them(subjects, grid, tasks):
    scorer = DepthScorer(subjects, np.ones(grid), "midrank")
    runs = band_depths.Ranker(Given(), 1, scorer, None, None)._runs(2)
    assert [list(range(grid))[run] for run in runs] == np.arange(grid).reshape(tasks, -1).tolist()
