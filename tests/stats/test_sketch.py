import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsedepth_spark.stats.depth import sketch
from sparsedepth_spark.stats.depth.depth import DepthScorer
from sparsedepth_spark.stats.depth.sketch import Sketch, SketchScorer

from ..helpers import mbd_by_ranks

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def errors(layers, cuts, ties):
    size = layers.shape[2]
    lookup = SketchScorer(
        Sketch(cuts, sketch.count(cuts, layers)), DepthScorer(size, np.ones(len(cuts)), ties)
    )
    scores = lookup.scores(layers)
    pooled = mbd_by_ranks(layers.reshape(len(layers), -1).T, ties).reshape(3, -1).mean(axis=0)
    gaps = scores.mbd - mbd_by_ranks(layers[:, 0].T, ties), scores.mbd_u - pooled
    return np.abs(gaps).max(), lookup.error_bound()


@seeded
@given(st.integers(0, 10**6), st.sampled_from(["midrank", "inclusive"]), st.integers(1, 12))
def test_the_bound_holds_whatever_the_cuts_and_ties(seed, ties, cuts):
    random = np.random.default_rng(seed)
    layers = random.normal(size=(1, 3, 25)).round(seed % 3)
    error, bound = errors(layers, np.sort(random.normal(size=(1, cuts)).round(1)), ties)
    assert error <= bound + 1e-15


@pytest.mark.parametrize("ties", ["midrank", "inclusive"])
@pytest.mark.parametrize("floor", [-np.inf, -0.3])
def test_the_bound_is_below_a_thousandth(ties, floor):
    random = np.random.default_rng(0)
    estimate, sd = random.normal(size=(4, 1, 150_000)), random.random((4, 1, 150_000))
    layers = np.maximum(estimate + sd * np.array([0, -1, 1])[:, None], floor)
    error, bound = errors(layers, sketch.choose_cuts(layers[..., :32_768]), ties)
    assert 0 < error <= bound <= 1e-3


@pytest.mark.parametrize("kind", ["smooth", "tied", "constant", "wild"])
@pytest.mark.parametrize("levels", [None, np.linspace(0, 1, 128)], ids=["many", "few"])
def test_a_values_slot_is_its_place_among_the_cuts(kind, levels):
    values = np.random.default_rng(0).standard_cauchy((2, 1, 60_000))
    values = {"smooth": values, "tied": values.round(), "constant": values * 0, "wild": values**31}[
        kind
    ]
    cuts = sketch.choose_cuts(values[..., :9_000], levels)
    for found, own, row in zip(sketch.locate(cuts, values), cuts, values, strict=True):
        below = own.searchsorted(row)
        assert np.array_equal(found, 2 * below + (own.searchsorted(row, "right") > below))


@pytest.mark.parametrize("subjects", [40, 20_000])
def test_slots_are_counted_and_looked_up_row_by_row(subjects):
    random = np.random.default_rng(0)
    slots = random.integers(0, 5, (2, 3, subjects)).astype(np.uint16)
    tables, is_in = random.integers(0, 99, (2, 3, 5)) / 8, slots[..., None] == np.arange(5)
    assert np.array_equal(sketch.tally(slots, np.zeros((2, 2))), is_in.sum(axis=2))
    assert np.array_equal(sketch.look_up(slots, tables), np.einsum("grns,grs->rn", is_in, tables))
