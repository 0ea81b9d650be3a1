from itertools import permutations

import numpy as np
import pytest
from scipy.interpolate import BSpline

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.stats import hashing
from sparsedepth_spark.stats.fit.moments import pooled_moments
from sparsedepth_spark.stats.model.basis import Basis
from sparsedepth_spark.stats.model.design import lattice_size
from sparsedepth_spark.study.generators import Simulation

from ..helpers import observations, simulated

BASIS = Basis(7)


def test_the_basis_is_scipys_cubic_splines():
    times = np.linspace(0, 1, 2001)
    expected = BSpline(np.arange(-3, 8) / 4, np.eye(7), 3)(times)
    assert BASIS.matrix(times) == pytest.approx(expected, abs=1e-14)
    weights = np.r_[0.5, np.ones(1999), 0.5] / 2000
    assert BASIS.gram == pytest.approx(expected.T * weights @ expected, abs=1e-6)


def test_bootstrap_weights_are_independent_poisson_counts():
    weights = hashing.bootstrap_weights(np.arange(50_000, dtype=np.uint64), 4)
    assert (weights[:, 0] == 1).all()
    assert weights.mean(axis=0) == pytest.approx(1, abs=0.02)
    assert np.cov(weights[:, 1:].T) == pytest.approx(np.eye(4), abs=0.03)
    assert np.mean(weights[:, 1:] == 0) == pytest.approx(np.exp(-1), abs=0.01)


def test_moments_are_weighted_sums_over_pairs():
    data = observations([1, 2, 5, 3])
    augmented = np.column_stack([BASIS.matrix(data.times), data.values])
    each = np.array([np.outer(row, row)[BASIS.entries] for row in augmented])
    weights = hashing.bootstrap_weights(data.keys, 3)[data.owners]
    expected = sum(
        weights[j][:, None, None] * np.outer(each[j], each[k])
        for j, k in permutations(range(len(each)), 2)
        if data.owners[j] == data.owners[k]
    )
    moments = pooled_moments(data, BASIS, 3, len(data))
    assert moments.pairs == pytest.approx(expected, abs=1e-12)
    assert moments.singles == pytest.approx(weights.T @ each)
    assert moments.middle == pytest.approx(weights.T * (abs(data.times - 0.5) < 0.3) @ each)


def test_resampling_groups_gives_a_sum_its_variance_and_adds_across_blocks():
    data = observations([1] * 20_000)
    halves = [pooled_moments(data.take(slice(i, None, 2)), BASIS, 400, 20_000) for i in (0, 1)]
    whole = pooled_moments(data, BASIS, 400, 20_000)
    assert (halves[0] + halves[1]).singles == pytest.approx(whole.singles)
    sums = np.einsum("af,rf->r", BASIS.unpack[:-1, -1], whole.singles)
    means = sums / (whole.singles @ BASIS.counter)
    assert means[1:].std() == pytest.approx(20_000**-0.5, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "subjects"), [("moments", 40_000), ("likelihood", 3_000)])
def test_a_large_sample_recovers_the_true_model(estimator, subjects):
    truth = Simulation()
    model = SparseDepth(bootstrap=0, alpha=0.3, estimator=estimator, ranks="sketch")
    fpca = model.fit(simulated(subjects))._model.fpca
    design, fit = fpca.design, fpca.fits
    loadings = design.basis.matrix(truth.grid) @ fit.loadings[0] * design.scale
    assert design.on_grid(fit.means.T)[:, 0] == pytest.approx(truth.mean, abs=0.08)
    assert loadings @ loadings.T == pytest.approx(truth.loadings @ truth.loadings.T, abs=0.09)
    assert model.info["noise_variance"] == pytest.approx(0.01, abs=0.006)


@pytest.mark.parametrize(
    ("times", "size"),
    [
        ([0, 2, 5], 6),
        (np.linspace(0, 1, 75).round(4), 75),
        (np.arange(202), 51),
        (np.sqrt(range(30)), 51),
    ],
)
def test_the_default_grid_is_the_datas_own_lattice(times, size):
    assert lattice_size(np.array(times, dtype=float), times[0], times[-1]) == size
