"""Flags, p-values, suspect visits and depth intervals, against what was planted.

`scripts/benchmark flags` measures the same rates up to 200,000 subjects.
"""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from benchmarks.accuracy import flags
from benchmarks.samples.planted import flag_rates
from scipy.stats import rankdata

from sparsedepth_spark import SparseDepth, band_depth, load
from sparsedepth_spark.study.generators import Simulation

from ...helpers import QUICK, QUICK_AUTO, by_id, cli, job, matrices, same_depths, shared, simulated


@pytest.mark.extended
@pytest.mark.parametrize("flag", ["outlier", "shape_outlier"])
def test_planted_outliers_are_found_and_few_others_flagged(flag):
    found, false = flag_rates(flag, 2, 2_000, bootstrap=8, ranks="sketch")
    print(flag, found, false)
    assert found >= 0.9 and false < 0.01


@pytest.mark.extended
@pytest.mark.parametrize("setting", [2, 4])
def test_intervals_hold_the_true_depth(setting):
    sample = Simulation(1, setting, 2_000).chunk()
    depth = by_id(
        SparseDepth(intervals=True, alpha=0.3).fit(sample.observations().to_pandas()).depth
    )
    truth = band_depth(sample.truth)
    held = np.mean((depth["depth_lo"] <= truth) & (truth <= depth["depth_hi"]))
    widths = (depth["depth_hi"] - depth["depth_lo"]).groupby(depth["n_obs"]).mean()
    print(setting, held, widths.round(3).to_dict())
    assert 0.87 <= held <= 0.93
    assert widths.is_monotonic_decreasing


@pytest.fixture(scope="module")
def schedule():
    """Most subjects are seen seldom and some often, each about a time of its own."""
    random = np.random.default_rng(0)
    ids = np.repeat(np.arange(6_000), random.choice([1, 1, 2, 3, 5, 8, 12, 20], 6_000))
    times = random.uniform(2, 8, 6_000)[ids] + random.uniform(-2, 2, len(ids))
    return pd.DataFrame({"id": ids, "time": times})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Gaussian", "log-normal with t noise"])
def test_flags_and_p_values_do_not_follow_the_number_of_visits(schedule, kind):
    model = SparseDepth(**QUICK_AUTO, basis_size=12, grid_size=20).fit(
        flags.clean(schedule, kind, 0)
    )
    new = model.transform(flags.clean(schedule, kind, 1))
    for depth in (model.depth, new):
        shares = flags.by_visits(depth)
        assert shares["flagged"].max() <= 0.02 and shares["p < 0.01"].between(0.005, 0.02).all()
        assert np.mean(depth["p_value"] < 0.3) == pytest.approx(0.3, abs=0.03)
        noted = flags.flagged(depth) | (depth["p_value"] < 0.01)
        assert depth["reason"].notna().equals(noted)


@pytest.mark.slow
def test_each_kind_of_outlier_gets_its_reason_and_a_tiny_p_value(schedule):
    rows = flags.clean(schedule[schedule["id"] < 1_500], "Gaussian", 0)
    times = np.linspace(0.5, 9.5, 10)
    planted = {
        "high": 230 + 0 * times,
        "low": 30 + 0 * times,
        "shape": 130 + 30 * (times - 5),
        "visit": 130 + 120 * (np.arange(10) == 4),
        "gross": 9_999 + 0 * times,
    }
    added = [pd.DataFrame({"id": n, "time": times, "value": v}) for n, v in planted.items()]
    model = SparseDepth(**QUICK_AUTO).fit(pd.concat([rows.astype({"id": str}), *added]))
    found = model.depth.set_index("id").loc[list(planted)]
    assert found["reason"].tolist() == list(planted) and (found["p_value"] < 1e-5).all()
    visits = model.observations.query("id == 'visit'")
    assert visits["suspect"].tolist() == [i == 4 for i in range(10)]
    assert visits["expected"].to_numpy() == pytest.approx(130, abs=5)
    (panel,) = model.plot("visit").axes
    assert panel.lines[-1].get_xydata().tolist() == [[times[4], 250]]
    page = model.report()
    assert page.index("Subjects to look at") < page.index("<td>gross</td>") < page.index("glance")


@pytest.mark.extended
@pytest.mark.parametrize("subjects", [5, 8, 30])
def test_small_clean_samples_are_seldom_flagged(subjects):
    assert flags.small_samples(subjects, 12, **QUICK_AUTO) <= 0.05


@pytest.mark.parametrize("setting", [1, 4])
def test_a_plain_outlier_among_thirty_is_still_flagged(setting):
    rows = simulated(30, setting)
    rows["value"] += 6 * (rows["id"] == 1)
    first = by_id(SparseDepth(**QUICK_AUTO).fit(rows).depth).iloc[0]
    assert first["outlier"] and first["reason"] == "high"


def test_dense_curves_keep_the_boxplot_and_the_outliergram():
    rows = simulated(300, setting=1)
    rows["value"] += rows["id"].map(lambda i: (i % 17 - 8) / 3) * np.where(
        rows["id"] < 4, 6 * rows["time"] - 3, 1
    )
    rows["value"] += 12 * (rows["id"] == 9)
    model = SparseDepth(**QUICK).fit(rows)
    depth, (estimate, _) = by_id(model.depth), matrices(model.curves)
    central = estimate[depth["rank"] <= 150]
    low, high = central.min(axis=0), central.max(axis=0)
    outside = (estimate < low - 1.5 * (high - low)) | (estimate > high + 1.5 * (high - low))
    wiggle = np.cbrt(rankdata(estimate, axis=0).var(axis=1))
    first, third = np.quantile(wiggle, [0.25, 0.75])
    assert outside.any() and np.array_equal(depth["outlier"], outside.any(axis=1))
    assert depth["shape_outlier"].any()
    assert np.array_equal(depth["shape_outlier"], wiggle > third + 1.5 * (third - first))


@pytest.mark.extended
@pytest.mark.parametrize("mistake", ["10 cm", "a slipped decimal", "a factor of 2.2"])
def test_mistyped_lengths_are_named(mistake):
    rows = pd.read_csv(shared("real/hidden/infant_length.csv.gz"))[["id", "time", "value"]]
    found, false = flags.mistyped(rows, mistake, 0, **QUICK_AUTO)
    assert found >= 0.9 and false <= 0.003


@pytest.mark.slow
def test_observations_are_written_scored_and_drawn_with_their_own_times(engine, tmp_path):
    rows = simulated(80, setting=2)
    rows["born"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["id"], "D")
    rows["time"] = rows["born"] + pd.to_timedelta((rows["time"] * 74).round(), "D")
    wrong = rows[rows.groupby("id")["id"].transform("size") == 50].index[20]
    rows.loc[wrong, "value"] += 3
    rows.astype({"time": "datetime64[us]", "born": "datetime64[us]"}).to_parquet(tmp_path / "in")
    given = "--origin-col", "born", "--observations"
    job("run", tmp_path / "in", tmp_path / "fit", *given, "--bootstrap", 3, engine=engine)
    job("score", tmp_path / "in", tmp_path / "new", *given, "--model", tmp_path / "fit")
    run, scored = (
        pd.read_parquet(tmp_path / name / "observations").sort_values(
            ["id", "time"], ignore_index=True
        )
        for name in ("fit", "new")
    )
    pd.testing.assert_frame_equal(run, scored)
    assert (run["time"] == rows["time"]).all() and run["value"].equals(rows["value"])
    assert run["z"].abs().idxmax() == wrong and run["suspect"][wrong - 2 : wrong + 3].sum() == 1
    same_depths(
        *(by_id(tmp_path / n / "depth")[["id", "p_value", "reason"]] for n in ("fit", "new"))
    )
    subject = rows["id"][wrong]
    panel = load(tmp_path / "fit", engine=engine).plot([subject, 1]).axes[0]
    assert panel.lines[-1].get_xydata()[0] == pytest.approx(
        run.loc[wrong, ["elapsed", "value"]].tolist()
    )
    assert cli("report", "--input", tmp_path / "new") == 0
    assert f"<td>{subject}</td><td>visit" in (tmp_path / "new" / "report.html").read_text()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("spell", "kind"),
    [
        (lambda day: day, "int64"),
        (lambda day: day / 2, "double"),
        (lambda day: pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"), "date32[day]"),
        (lambda day: pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "h"), "timestamp[us]"),
    ],
)
def test_times_of_a_csv_file_come_back_in_the_plainest_type(spell, kind, tmp_path):
    rows = simulated(30)
    rows["time"] = spell((rows["time"] * 74).round().astype(int))
    rows.to_csv(tmp_path / "in.csv", index=False)
    job("run", tmp_path / "in.csv", tmp_path / "out", "--bootstrap", 0, "--observations")
    times = pq.read_table(tmp_path / "out" / "observations").sort_by("id")["time"]
    assert str(times.type) == kind
    assert (times.to_pandas(date_as_object=False) == rows["time"]).all()
