import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark.study import runner
from sparsedepth_spark.study.generators import Simulation
from sparsedepth_spark.study.trial import ideal_curves

from ..helpers import by_id, cli, refusal, shared


@pytest.mark.parametrize(
    ("model", "variances", "noise", "kurtosis"),
    [
        (1, [1 / 4, 1 / 9, 1 / 16, 1 / 25], 0.01, 3),
        (2, [1 / 4, 1 / 9, 1 / 16, 1 / 25], 0.01, 2.5),
        (3, [1 / 2, 1 / 3, 1 / 4, 1 / 5], 0.01, 3),
        (4, [1 / 4, 1 / 9, 1 / 16, 1 / 25], 0.02, 3),
    ],
)
def test_the_models_are_the_papers(model, variances, noise, kurtosis):
    sample = Simulation(model, 4, 20_000).chunk()
    s = sample.grid[:-1]
    waves = [wave(k * np.pi * s) * np.sqrt(2) for k in (2, 4) for wave in (np.cos, np.sin)]
    scores = (
        (sample.truth[:, :-1] + 1.5 * np.cos(3 * np.pi * s) - 2 * s**3) @ np.transpose(waves) / 74
    )
    assert np.mean(scores**2, axis=0) == pytest.approx(variances, rel=0.04)
    assert np.mean((scores / np.sqrt(variances)) ** 4) == pytest.approx(kurtosis, abs=0.1)
    assert np.var(sample.noisy - sample.truth) == pytest.approx(noise, rel=0.01)


def test_the_settings_are_the_papers():
    def counts(setting, share="tables"):
        return Simulation(1, setting, 10_000, 0, share).chunk().observed.sum(axis=1)

    assert set(counts(1)) == set(range(25, 76)) and set(counts(4)) == {2, 3, 4, 5}
    dense = [np.mean(own == 50) for own in (counts(2), counts(3), counts(3, "text"))]
    assert dense == pytest.approx([0.5, 0.01, 0.1], rel=0.25)


def test_the_ceilings_bands_cover_as_they_claim():
    simulation = Simulation(subjects=5_000)
    estimate, sd = ideal_curves(sample := simulation.chunk(), simulation)
    assert np.mean(np.abs(estimate - sample.truth.T) < 1.96 * sd) == pytest.approx(0.95, abs=0.005)


def test_simulate_is_the_same_on_both_engines(spark, tmp_path, capsys):
    for engine in ("memory", "spark"):
        flags = "--output", tmp_path / engine, "--truth", tmp_path / f"{engine}-truth"
        assert cli("simulate", "--subjects", 21_000, "--engine", engine, *flags) == 0
    one, other = (
        pd.read_parquet(tmp_path / e).sort_values(["id", "time"], ignore_index=True)
        for e in ("memory", "spark")
    )
    assert one.equals(other) and one["id"].nunique() == 21_000
    truth = np.stack(by_id(tmp_path / "spark-truth")["value"])
    noise = one["value"] - truth[one["id"] - 1, (one["time"] * 74).round().astype(int)]
    assert noise.std() == pytest.approx(0.1, rel=0.02)
    again = "simulate", "--engine", "memory", "--output"
    assert "--overwrite" in refusal(capsys, *again, tmp_path / "spark")
    assert "did not write" in refusal(capsys, *again, tmp_path, "--overwrite")
    assert cli(*again, tmp_path / "spark", "--overwrite") == 0
    assert pd.read_parquet(tmp_path / "spark")["id"].nunique() == 200


def test_a_slice_of_table_1_on_spark(spark, tmp_path):
    flags = "--models", 1, "--settings", 4, "--datasets", 10, "--bootstrap", 40
    assert cli("study", "--output", tmp_path, *flags, "--estimator", "moments", "likelihood") == 0
    likelihood, moments = pd.read_csv(tmp_path / "medians.csv").itertuples()
    # Ten data sets pin a median down to about 0.015.
    assert (moments.rho_0, moments.rho_u) == pytest.approx((0.77, 0.80), abs=0.04)
    assert moments.alpha == pytest.approx(0.29, abs=0.1)
    assert moments.rho_0 < moments.rho_u < likelihood.rho_u < moments.ceiling + 0.01
    assert 0.93 <= likelihood.coverage <= 0.97 and likelihood.rmse < moments.rmse
    assert len(list((tmp_path / "figures").glob("*.png"))) == 6


@pytest.mark.slow
def test_an_interrupted_thinning_study_resumes(tmp_path, monkeypatch, capsys):
    source = "--input", shared("data/medfly25.csv"), "--time-col", "day", "--value-col", "eggs"
    study = "study", *source, "--models", "--keep", "2", "--lower-bound", 0, "--engine", "memory"
    study += ("--output", tmp_path, "--datasets", 5, "--bootstrap", 10)
    monkeypatch.setattr(runner, "_DATASETS_A_TASK", 1)
    monkeypatch.setattr("sparsedepth_spark.engines.memory.cores", lambda: 1)
    computed, row = [], runner.Cell.row

    def interrupted_once(cell, index):
        computed.append(index)
        if len(computed) == 3:
            raise KeyboardInterrupt
        return row(cell, index)

    monkeypatch.setattr(runner.Cell, "row", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        cli(*study)
    assert cli(*study) == 0
    assert computed == [0, 1, 2, 2, 3, 4]
    results = pd.read_csv(tmp_path / "results.csv")
    assert results["dataset"].tolist() == [0, 1, 2, 3, 4]
    assert results["rho_u"].median() == pytest.approx(0.60, abs=0.05)
    assert "another seed" in refusal(capsys, *study, "--seed", 1)
