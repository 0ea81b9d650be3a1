"""Subjects that start and end, ranked among those who are present."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.accuracy.daily import START, fleet
from scipy.stats import rankdata

from sparsedepth_spark import InputError, SparseDepth, band_depth, load
from sparsedepth_spark.engines.memory import MemoryEngine
from sparsedepth_spark.pipeline.rank import band_depths, points

from ...helpers import QUICK, QUICK_AUTO, QUICK_FLAGS, by_id, job, matrices, shared, simulated

SPANS = {"start_col": "start", "end_col": "end"}
PINNED = {**QUICK, "grid_size": 11, "domain": (0, 1), "lower_bound": -0.5}  # a bound makes ties


def among_present(curves, ties="midrank", layers=1):
    """The definition, a point at a time, where there are no stand-ins. Curves are rows, and those
    of a subject's layers follow each other at a distance of n."""
    total, mass = np.zeros((2, size := len(curves)))
    for column in curves.T:
        own = column[present := ~np.isnan(column)]
        stretch = (size - 1) / (len(own) - 1)
        ranks = 1 + stretch * (rankdata(own) - 1)
        bands = (ranks - 1) * (size - ranks) + size - 1
        if ties == "inclusive":
            sides = (stretch * (rankdata(side, "min") - 1) for side in (own, -own))
            bands = (size * (size - 1) - sum(side * (side - 1) for side in sides)) / 2
        total[present] += len(own) * bands / (size * (size - 1) / 2)
        mass[present] += len(own)
    return (total / mass).reshape(layers, -1).mean(axis=0)


@pytest.fixture(scope="module")
def rows():
    rows = simulated(300)
    times = rows.groupby("id")["time"]
    start, end = times.transform("min") - 0.1, times.transform("max") + 0.05
    return rows.assign(start=start.where(rows["id"] % 2 == 0), end=end.where(rows["id"] % 3 > 0))


@pytest.fixture(scope="module")
def model(rows):
    return SparseDepth(**PINNED, **SPANS, bands=True, depths=["fraiman_muniz"]).fit(rows)


def test_depths_are_those_of_the_definition(rows, model):
    (estimate, sd), depth = matrices(model.curves), by_id(model.depth)
    spans = rows.groupby("id")[["start", "end"]].first()
    absent = (model.grid < spans[["start"]].to_numpy()) | (model.grid > spans[["end"]].to_numpy())
    assert absent.any() and np.array_equal(np.isnan(estimate), absent)
    assert np.array_equal(np.isnan(np.stack(by_id(model.curves)["upper"])), absent)
    np.testing.assert_allclose(depth["mbd"], among_present(estimate), atol=1e-9)
    reach = 1.0364333894937898 * sd  # of 70% limits
    pooled = np.maximum(np.vstack([estimate, estimate - reach, estimate + reach]), -0.5)
    np.testing.assert_allclose(depth["mbd_u"], among_present(pooled, layers=3), atol=1e-9)
    frame, sizes = pd.DataFrame(estimate), (~absent).sum(axis=0)
    below = (frame.rank() - 1) / (sizes - 1)
    at_most = (1 + 299 * (frame.rank(method="max") - 1) / (sizes - 1)) / 300
    for name, terms in (("centile", 100 * below), ("fraiman_muniz", 1 - (0.5 - at_most).abs())):
        np.testing.assert_allclose(depth[name], (terms * sizes).sum(axis=1) / (~absent @ sizes))


@pytest.mark.parametrize("workers", [1, 3, 11])
def test_any_number_of_tasks_and_the_external_sort_agree(rows, model, workers, monkeypatch):
    monkeypatch.setattr(band_depths, "_FEWEST_IN_TASK", 10)
    monkeypatch.setattr(points, "WHOLE", 100)
    monkeypatch.setattr(points, "_PIECE", 50)
    monkeypatch.setattr(SparseDepth, "_engine_for", lambda *_: MemoryEngine(workers))
    found = by_id(SparseDepth(**PINNED, **SPANS).fit(rows).depth)
    columns = ["mbd", "mbd_u", "centile"]
    np.testing.assert_allclose(found[columns], by_id(model.depth)[columns], atol=1e-9)


def test_spark_ranks_and_scores_as_memory_does(spark, rows, model):
    on_spark = SparseDepth(**PINNED, **SPANS, engine="spark", partitions=3).fit(rows)
    for found in (on_spark.depth, on_spark.transform(rows)):
        np.testing.assert_allclose(by_id(found)["depth"], by_id(model.depth)["depth"], atol=1e-9)
    np.testing.assert_allclose(matrices(on_spark.curves), matrices(model.curves), atol=1e-9)
    on_spark.close()


def test_the_sketchs_bound_holds():
    rows = simulated(6_000).assign(start=np.nan)
    rows["end"] = rows.groupby("id")["time"].transform("max")
    exact, sketched = (
        SparseDepth(**PINNED, **SPANS, ranks=own).fit(rows) for own in ("exact", "sketch")
    )
    error = (by_id(exact.depth)[["mbd", "mbd_u"]] - by_id(sketched.depth)[["mbd", "mbd_u"]]).abs()
    assert 0 < error.to_numpy().max() <= sketched.info["ranks"]["error_bound"] < 0.002


def test_with_everyone_present_nothing_changes(rows):
    whole = rows.assign(start=-1.0, end=np.nan)
    given = PINNED | {"alpha": "auto", "intervals": True}
    one, other = (by_id(SparseDepth(**given, **own).fit(whole).depth) for own in (SPANS, {}))
    close = ["depth_lo", "depth_hi"]  # whose sketch has one more cut
    pd.testing.assert_frame_equal(one.drop(columns=close), other.drop(columns=close), atol=1e-12)
    np.testing.assert_allclose(one[close], other[close], atol=0.01)


def test_intervals_hold_the_depth_among_those_present(rows):
    depth = SparseDepth(**QUICK_AUTO, **SPANS, intervals=True).fit(rows).depth
    assert depth["depth_hi"].max() < 0.55 and depth["mbd"].corr(depth["depth_hi"]) > 0.6
    assert depth["mbd"].between(depth["depth_lo"], depth["depth_hi"] + 0.05).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"by": "arm"}, {"covariates": "arm"}, {"measure_col": "arm"}])
def test_a_saved_model_scores_and_draws(rows, more, tmp_path):
    known = rows.assign(arm=np.where(rows["id"] % 4 < 2, "a", "b"))
    fitted = SparseDepth(**PINNED, **SPANS, **more).fit(known)
    fitted.save(tmp_path / "out")
    loaded = load(tmp_path / "out", engine="memory")
    np.testing.assert_allclose(by_id(loaded.transform(known))["mbd"], by_id(fitted.depth)["mbd"])
    assert np.isnan(np.stack(loaded.curves["estimate"])).any() and "<img" in loaded.report()


@pytest.mark.parametrize("ties", ["midrank", "inclusive"])
@pytest.mark.parametrize("layout", ["wide", "array"])
def test_dense_curves_with_gaps(ties, layout, tmp_path):
    random = np.random.default_rng(0)
    curves = random.integers(6, size=(70, 9)).astype(float)
    curves[:, 1:][random.random((70, 8)) < 0.3] = np.nan
    expected = among_present(curves, ties)
    np.testing.assert_allclose(band_depth(curves, ties=ties), expected, atol=1e-12)
    table = (
        pd.DataFrame(curves).rename(columns=str)
        if layout == "wide"
        else pd.DataFrame({"value": list(curves)})
    )
    table.assign(id=range(70)).to_parquet(tmp_path / "in")
    record = job("depth", tmp_path / "in", tmp_path / "out", "--layout", layout, "--ties", ties)
    np.testing.assert_allclose(by_id(tmp_path / "out" / "depth")["mbd"], expected, atol=1e-12)
    assert any("values are missing" in own for own in record["warnings"])


def test_dates_origins_and_bad_spans(rows, model):
    born = pd.Timestamp("2000-01-01") + pd.to_timedelta(rows["id"], "D")
    times = {
        n: born + pd.to_timedelta(1_000 * rows[n] + 1e-3, "D") for n in ("time", "start", "end")
    }
    given = PINNED | {"domain": (1e-3, 1_000.001), "origin_col": "born"}
    dated = SparseDepth(**given, **SPANS).fit(rows.assign(born=born, **times))
    np.testing.assert_allclose(by_id(dated.depth)["mbd"], by_id(model.depth)["mbd"], atol=1e-3)
    early = SparseDepth(**PINNED, end_col="end").fit(rows.assign(end=0.9)).info
    assert early["rows_dropped"] == {"outside_span": (rows["time"] > 0.9).sum()}
    assert any("after --end-col" in own for own in early["warnings"])
    with pytest.raises(InputError, match="subject 4 ends before it starts"):
        SparseDepth(**SPANS).fit(rows.assign(end=rows["end"].mask(rows["id"] == 4, -5)))
    with pytest.raises(InputError, match="--end-col holds dates but the times are numbers"):
        SparseDepth(end_col="end").fit(rows.assign(end=born))
    with pytest.raises(InputError, match="--depths extremal cannot be given with"):
        SparseDepth(end_col="end", depths=["extremal"])


def test_a_span_between_two_grid_points_gets_the_nearest(rows):
    own = pd.concat([rows, pd.DataFrame({"id": [999], "time": 0.43, "value": 0.0})])
    model = SparseDepth(**PINNED, start_col="time", end_col="time").fit(own)
    assert np.flatnonzero(~np.isnan(by_id(model.curves)["estimate"].iloc[-1])).tolist() == [4]
    assert model.depth["depth"].notna().all()


def test_a_subject_that_has_ended_is_not_silent():
    rows = fleet(100, 30, 0).query("id > 3 | day < 28")
    rows = rows.assign(
        end=pd.Series(START + pd.Timedelta(days=27), rows.index).where(rows["id"] < 2)
    )
    alerts = SparseDepth(**QUICK, end_col="end", since="2026-01-30").fit(rows).alerts
    assert sorted(alerts.query("reason == 'silent'")["id"]) == [2, 3]


def test_bilirubin_among_the_living():
    rows = pd.read_csv(shared("real/ends/bilirubin.csv.gz"))
    (warning,) = (
        own for own in SparseDepth(**QUICK_AUTO).fit(rows).info["warnings"] if "--end-col" in own
    )
    assert "high values seem to drop out" in warning
    model = SparseDepth(**QUICK_AUTO, end_col="end").fit(rows)
    late = model.centiles(rows.query("time > 6"), [10, 90])
    for share in (late.eval("value < p10").mean(), late.eval("value > p90").mean()):
        assert 0.06 <= share <= 0.14
    ends = rows.groupby("id")[["end"]].max().to_numpy().clip(0)
    assert np.isnan(matrices(model.curves)[0][model.grid > ends + 1e-6]).all()
    assert "present" in model.figures() and not any(
        "drop out" in own for own in model.info["warnings"]
    )


def test_each_row_is_judged_by_its_own_spell(rows):
    is_later = rows["time"] > 0.5
    spells = rows.assign(start=0.5 * is_later, end=np.where(is_later, np.nan, 0.5))
    model = SparseDepth(**PINNED, **SPANS).fit(spells)
    assert not model.info["rows_dropped"]
    came_back = is_later.groupby(rows["id"]).any().to_numpy()
    assert np.array_equal(~np.isnan(matrices(model.curves)[0][:, -1]), came_back)
    ended = spells.assign(end=np.where(is_later, 1, 0.4))
    between = rows["time"].between(0.4, 0.5, "right").sum()
    found = SparseDepth(**PINNED, **SPANS).fit(ended).info["rows_dropped"]
    assert between and found == {"outside_span": between}


def test_an_end_on_one_row_is_the_subjects(rows, model):
    once = rows.assign(end=rows["end"].mask(rows["id"].duplicated()))
    found = SparseDepth(**PINNED, **SPANS).fit(once).depth
    np.testing.assert_allclose(by_id(found)["depth"], by_id(model.depth)["depth"])


@pytest.mark.parametrize("kind", [float, str])
def test_a_missing_code_is_no_start_or_end(rows, model, kind):
    coded = rows.assign(**{name: rows[name].fillna(-99).astype(kind) for name in ("start", "end")})
    found = SparseDepth(**PINNED, **SPANS, missing=["-99"]).fit(coded).depth
    np.testing.assert_allclose(by_id(found)["depth"], by_id(model.depth)["depth"])


def test_a_labelled_missing_code_of_stata_is_no_end(rows, tmp_path):
    coded = rows[["id", "time", "value"]].assign(left=np.where(rows["id"] % 2, -9, 2))
    coded.to_stata(tmp_path / "in.dta", write_index=False, value_labels={"left": {-9: "Unknown"}})
    record = job("run", tmp_path / "in.dta", tmp_path / "out", *QUICK_FLAGS, "--end-col", "left")
    assert record["n_subjects"] == 300 and not record["rows_dropped"]


def test_centiles_are_of_subjects_though_the_high_are_called_back_sooner():
    random, visits = np.random.default_rng(0), []
    for subject, level in enumerate(random.normal(130, 12, 600)):
        time = random.uniform(0, 0.2)
        while time < 4:
            visits.append((subject, time, value := level + random.normal(0, 5), 4.0))
            time += random.uniform(0.7, 1.3) * (0.25 if value > 138 else 1)
    rows = pd.DataFrame(visits, columns=["id", "time", "value", "end"])
    assert rows["value"].median() > 135
    plain, ended = (SparseDepth(**QUICK_AUTO, end_col=end).fit(rows) for end in (None, "end"))
    medians = ended.centiles(pd.DataFrame({"time": [1, 2, 3]}))["p50"]
    assert medians.tolist() == pytest.approx([130] * 3, abs=1.5)
    assert not any("drop out" in warning for warning in plain.info["warnings"])
