"""Fraiman-Muniz and half-region depth against their definitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sparsedepth_spark.pipeline.rank import points
from sparsedepth_spark.stats.depth import sketch
from sparsedepth_spark.stats.depth.depth import DepthScorer
from sparsedepth_spark.stats.depth.sketch import Sketch, SketchScorer
from sparsedepth_spark.stats.predict.bands import with_bands

from ..helpers import QUICK_FLAGS, by_id, job, matrices, simulated

NAMES = ("fraiman_muniz", "half_region")


def defined(layers):
    """Of layers (G, L, n), a pair of curves at a time."""
    found = {}
    for suffix, part in [("", layers[:, :1])] + [("_u", layers)] * (layers.shape[1] > 1):
        values = part.reshape(len(part), -1)
        at_or_below = (values[:, None, :] <= values[:, :, None]).mean(axis=2)
        at_or_above = (values[:, None, :] >= values[:, :, None]).mean(axis=2)
        each = (
            (1 - np.abs(0.5 - at_or_below)).mean(0),
            np.minimum(at_or_below.mean(0), at_or_above.mean(0)),
        )
        found |= {
            n + suffix: d.reshape(part.shape[1], -1).mean(0)
            for n, d in zip(NAMES, each, strict=True)
        }
    return found


shapes = st.tuples(st.integers(1, 4), st.sampled_from([1, 3]), st.integers(2, 25))


@settings(deadline=None, derandomize=True)
@given(arrays(float, shapes, elements=st.integers(-6, 6)), st.integers(1, 6))
def test_exact_depths_are_the_definitions_and_sketched_ones_within_the_bound(layers, cuts):
    scorer = DepthScorer(layers.shape[2], np.ones(len(layers)), "midrank", NAMES)
    chosen = sketch.choose_cuts(layers, np.linspace(0, 1, cuts))
    lookup = SketchScorer(Sketch(chosen, sketch.count(chosen, layers)), scorer)
    exact, sketched = scorer.within(layers).others, lookup.scores(layers).others
    assert exact.keys() == sketched.keys() == defined(layers).keys()
    for name, expected in defined(layers).items():
        assert exact[name] == pytest.approx(expected, abs=1e-12)
        assert np.abs(sketched[name] - expected).max() <= lookup.error_bound() + 1e-12


def test_every_verb_gives_them_with_ties(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(points, "WHOLE", 200)
    simulated(120).to_parquet(source := tmp_path / "in.parquet")
    flags = *QUICK_FLAGS, "--grid-size", 4, "--lower-bound", -0.3, "--depths", *NAMES
    job("run", source, fit := tmp_path / "fit", *flags, engine=engine)
    estimate, sd = matrices(fit / "curves")
    expected = pd.DataFrame(defined(with_bands(estimate.T, sd.T, 0.3, (-0.3, None))))
    job("score", source, tmp_path / "new", "--model", fit)
    dense = "--layout", "array", "--value-col", "estimate", "--depths", *NAMES, "--ranks", "sketch"
    job("depth", fit / "curves", tmp_path / "dense", *dense)
    for name, columns in (
        ("fit", expected.columns),
        ("new", expected.columns),
        ("dense", list(NAMES)),
    ):
        found = by_id(tmp_path / name / "depth")[columns]
        assert found.to_numpy() == pytest.approx(expected[columns].to_numpy(), abs=1e-12)
