import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.stats import rankdata, spearmanr

from sparsedepth_spark import InputError, band_depth
from sparsedepth_spark.stats.depth import alpha
from sparsedepth_spark.stats.depth.depth import DepthScorer
from sparsedepth_spark.stats.depth.ranks import rank_rows, rank_with_first, sort_rows, spearman
from sparsedepth_spark.stats.predict.bands import with_bands

from ..helpers import mbd_by_pairs, mbd_by_ranks, mbd_u_of

seeded = settings(derandomize=True, deadline=None, database=None)
TIES = st.sampled_from(["midrank", "inclusive"])
SHAPES = array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=9)
# Values that tie, and values that differ only in their last bits, beside huge ones.
AWKWARD = st.one_of(
    st.integers(-2, 2).map(float),
    st.integers(0, 5).map(lambda ulps: 1 + ulps * 2.0**-52),
    st.floats(allow_nan=False, allow_infinity=False),
)


@seeded
@given(arrays(float, SHAPES, elements=AWKWARD))
def test_ranks_count_the_values_below_and_above(values):
    below, above = rank_rows(values).counts(values.shape[1])
    assert (below == (values[:, None, :] < values[:, :, None]).sum(axis=2)).all()
    assert (above == (values[:, None, :] > values[:, :, None]).sum(axis=2)).all()


@pytest.mark.parametrize(
    "spread",
    [
        lambda normal: normal,
        lambda normal: np.round(normal, 1) * np.sign(normal[:, ::-1]),  # ties, and both zeros
        lambda normal: np.maximum(normal, 0),
        lambda normal: np.exp(100 * normal),
        lambda normal: 1 + np.round(100 * normal) * 2.0**-52,
        lambda normal: normal * 1e-320,
        lambda normal: np.tanh(normal) * 1.7e308,
        lambda normal: np.where(np.abs(normal) > 2, normal * np.inf, normal),
        lambda normal: np.where(normal > 2, np.inf, 1.0),
        lambda normal: np.where(normal > 2.5, 1e9 * normal, normal),  # the rest in one bucket
        lambda normal: np.round(normal, 2) + 1e-12 * np.round(normal[:, ::-1]),  # near ties
        np.zeros_like,
    ],
)
@pytest.mark.parametrize("shape", [(2, 60_000), (40, 3_000), (20_000, 6)])
def test_the_compiled_sort_ranks_any_spread_of_values_as_scipy_does(spread, shape):
    values = spread(np.random.default_rng(0).normal(size=shape))
    first = shape[1] // 3
    assert (sort_rows(values) == np.sort(values)).all()
    assert (sort_rows(values, np.array([0, 3, 3])) == np.sort(values)[:, [0, 3, 3]]).all()
    for ranks, own in zip(rank_with_first(values, first), (values[:, :first], values), strict=True):
        below, above = ranks.counts(own.shape[1])
        assert (below == rankdata(own, "min", axis=1) - 1).all()
        assert (above == own.shape[1] - rankdata(own, "max", axis=1)).all()


@seeded
@given(arrays(float, SHAPES, elements=AWKWARD), TIES)
def test_mbd_is_the_count_over_pairs(curves, ties):
    assert band_depth(curves, ties=ties) == pytest.approx(mbd_by_pairs(curves, ties), abs=1e-14)


@seeded
@given(st.integers(0, 10**6), TIES, st.floats(0.05, 0.99), st.sampled_from([None, 0.0]))
def test_mbd_u_is_the_count_over_pairs_of_the_pooled_curves(seed, ties, level, lower):
    random = np.random.default_rng(seed)
    floor = -np.inf if lower is None else lower
    estimate, sd = np.maximum(random.normal(size=(6, 4)), floor), random.random((6, 4))
    scores = DepthScorer(6, np.ones(4), ties).within(
        with_bands(estimate.T, sd.T, level, (lower, None))
    )
    assert scores.mbd_u == pytest.approx(mbd_u_of(estimate, sd, level, ties, floor, mbd_by_pairs))


@pytest.mark.parametrize("seed", range(6))
def test_alpha_star_is_the_largest_of_all_95_that_qualifies(seed):
    random = np.random.default_rng(seed)
    estimate = random.normal(size=(40, 1)) + random.normal(size=(40, 7))
    sd = random.random((40, 1)) * np.ones(7) * [0.01, 0.7, 2][seed % 3]
    plain = mbd_by_ranks(estimate).round(12)
    scan = {
        a / 100: spearmanr(plain, mbd_u_of(estimate, sd, a / 100).round(12))[0]
        for a in range(5, 100)
    }
    rho = alpha.correlations(estimate.T, sd.T, (None, None), "midrank")
    assert rho == pytest.approx(list(scan.values()))
    assert alpha.alpha_star(rho) == max((a for a in scan if scan[a] <= 0.95), default=None)
    assert (alpha.alpha_star(rho) is None) == (seed % 3 == 0)
    coarse = alpha.correlations(estimate.T, sd.T, (None, None), "midrank", stride=5)
    assert coarse == pytest.approx(rho, abs=0.03)
    assert alpha.alpha_star(coarse) == alpha.alpha_star(rho)


def test_alpha_star_does_not_assume_that_rho_is_monotone():
    assert alpha.alpha_star([0.9, 0.96, 0.95] + [0.99] * 92) == 0.07


def test_an_unequal_grid_weighs_points_by_their_spacing():
    curves, grid = np.random.default_rng(0).normal(size=(9, 4)), np.array([0, 1, 2, 10.0])
    pointwise = np.stack([mbd_by_pairs(curves[:, [g]], "inclusive") for g in range(4)], axis=1)
    expected = np.average(pointwise, axis=1, weights=[1, 1, 4.5, 8])
    assert band_depth(curves, grid=grid) == pytest.approx(expected)


def test_wiggle_is_the_distance_below_the_outliergram_parabola():
    curves, n = np.random.default_rng(1).normal(size=(30, 8)), 30
    epigraph = (curves[None] >= curves[:, None]).mean(axis=(1, 2))
    a0, a1 = -2 / (n * (n - 1)), 2 * (n + 1) / (n - 1)
    expected = a0 + a1 * epigraph + a0 * n**2 * epigraph**2 - mbd_by_pairs(curves, "inclusive")
    scores = DepthScorer(n, np.ones(8), "midrank").within(curves.T[:, None])
    assert scores.wiggle == pytest.approx(expected)


def test_a_large_matrix_with_an_offset_and_ties():
    curves = 1e9 + np.random.default_rng(2).normal(size=(60_000, 3)).round(4)
    assert band_depth(curves) == pytest.approx(mbd_by_ranks(curves), abs=1e-13)
    assert spearman(*curves.T[:2]) == pytest.approx(np.corrcoef(rankdata(curves, axis=0).T)[0, 1])


@pytest.mark.parametrize(
    "bad", [[[1, 2]], [1, 2, 3], [[1, np.inf], [1, 2]], [[np.nan] * 2, [1, 2]], [["a"], ["b"]], 3]
)
def test_band_depth_refuses_what_is_not_a_matrix_of_curves(bad):
    with pytest.raises(InputError, match="curves"):
        band_depth(bad)
