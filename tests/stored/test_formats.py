"""Folders of every released format. They stand for what users have stored, and are never
regenerated. Beside each are new rows, and what its release made of them."""

import json

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import load

from ..helpers import by_id, job, same_depths
from ..snapshots import FIXTURES


def scored(fixture, name, new, output, *flags):
    job("score", fixture / new, output / "out", "--model", fixture / name, *flags)
    return by_id(output / "out" / "depth")


def assert_nearly(found, expected):
    """A subject with a wrong value or a step may move more; no other does."""
    expected = by_id(expected)
    assert list(found.columns[: expected.shape[1]]) == list(expected.columns)
    for name, most in {"depth": 0.01, "percentile": 4, "centile": 1, "probability": 0.05}.items():
        if name in expected:
            assert np.nanquantile(np.abs(found[name] - expected[name]), 0.6) <= most, name
    if "p_value" in expected:
        assert (found["p_value"][expected["p_value"] < 1e-4] < 1e-3).all()
        assert (found["p_value"][expected["p_value"] > 0.1] > 0.005).all()


def test_format_1(tmp_path):
    fixture = FIXTURES / "format-1"
    model = load(fixture / "output", engine="memory")
    assert json.loads((fixture / "output" / "run.json").read_text())["format_version"] == 1
    assert len(model.depth) == len(model.curves) == 40 and len(model.summary) == 5
    found, expected = scored(fixture, "output", "new.csv", tmp_path), fixture / "new-scores.csv"
    same_depths(pd.read_csv(expected).drop(columns=["depth_lo", "depth_hi"]), found)
    assert np.abs(found["depth_lo"] - pd.read_csv(expected)["depth_lo"]).max() < 0.05  # by draws
    assert found["p_value"].between(0.01, 1).all()
    assert len(model.plot(model.depth["id"][:3]).axes) == 3
    assert "40 subjects" in model.report()
    model.save(tmp_path / "again")
    same_depths(load(tmp_path / "again", engine="memory").depth, model.depth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "name", "subjects"),
    [(2, "output", 40), (2, "by-site", 40), (3, "output", 40), (3, "by-kind", 160)],
)
def test_formats_2_and_3(version, name, subjects, tmp_path):
    """The groups of the last have a family of each kind."""
    fixture = FIXTURES / f"format-{version}"
    model = load(fixture / name, engine="memory")
    assert len(model.depth) == len(model.curves) == len(model.scores) == subjects
    assert f"{subjects} subjects" in model.report()
    assert "counts" in model.report() if version == 3 else model.observations["id"].nunique() == 40
    expected = pd.read_csv(fixture / f"{name}-scores.csv")
    assert_nearly(scored(fixture, name, "new.csv", tmp_path), expected)


@pytest.mark.parametrize("name", ["labelled", "joint"])
def test_format_3_keeps_a_classifier_and_a_coupling(name, tmp_path):
    fixture = FIXTURES / "format-3"
    assert "60 subjects" in load(fixture / name, engine="memory").report()
    found = scored(fixture, name, f"{name}-new.csv", tmp_path)
    assert_nearly(found, fixture / f"{name}-scores.parquet")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "name", "since"),
    [
        (4, "covariates", 90),
        (4, "daily", "2026-01-20"),
        (5, "covariates", 5),
        (5, "daily", "2026-03-30"),
        (6, "serial", 38),
    ],
)
def test_later_formats(version, name, since, tmp_path):
    """One has effects and a reference of its own, and the other daily means. Format 5 adds a
    covariate of the visit, and ends. Format 6 has a serial part with heavy tails, and kinds."""
    fixture = FIXTURES / f"format-{version}"
    model = load(fixture / name, engine="memory")
    assert len(model.depth) == len(model.curves) == 80 and "80 subjects" in model.report()
    found = scored(fixture, name, f"{name}-new.csv", tmp_path, "--since", since, "--observations")
    assert_nearly(found, fixture / f"{name}-depth.parquet")
    # Alerts may improve, but those that were plain stay.
    for table, kept in {"observations": ["suspect"], "alerts": ["onset", "status"]}.items():
        expected, found = (
            pd.read_parquet(own).sort_values(["id", "time"], ignore_index=True)
            for own in (fixture / f"{name}-{table}.parquet", tmp_path / "out" / table)
        )
        assert list(found.columns[: expected.shape[1]]) == list(expected.columns)
        kept = ["id", "time", "value", *kept]
        pd.testing.assert_frame_equal(found[kept], expected[kept])
        if table == "observations":
            assert np.median(np.abs(found["z"] - expected["z"])) < 0.1
