from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.stats import hashing
from sparsedepth_spark.stats.estimation import likelihood
from sparsedepth_spark.stats.estimation.likelihood import EmProblem
from sparsedepth_spark.stats.estimation.likelihood_tuning import LikelihoodEstimator, choose
from sparsedepth_spark.stats.estimation.tuner import Tuner
from sparsedepth_spark.stats.fit.moments import pooled_moments
from sparsedepth_spark.stats.model.basis import Basis
from sparsedepth_spark.stats.model.design import lattice_size
from sparsedepth_spark.stats.model.fits import Fits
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


@pytest.mark.parametrize("compiled", [True, False])
def test_moments_are_weighted_sums_over_pairs(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr("sparsedepth_spark.stats.fit.moments.kernels.load", lambda *_: None)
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


def test_em_reports_the_gaussian_likelihood_and_never_lowers_the_penalised_one():
    data, random = observations([1, 2, 3, 6] * 10), np.random.default_rng(0)
    penalty = BASIS.roughness()[None]
    statistics = data.statistics(BASIS)
    problem = EmProblem(BASIS, statistics, np.ones((40, 1)), penalty, 3 * penalty)
    fit = Fits(random.normal(size=(1, 7)), random.normal(size=(1, 7, 3)), np.array([0.5]))

    def objective(fit):
        mean, total = fit.means[0], 0
        for subject in range(40):
            own = data.take(slice(subject, subject + 1))
            b, count = BASIS.matrix(own.times), len(own.times)
            covariance = b @ fit.covariances[0] @ b.T + fit.noise_variances[0] * np.eye(count)
            total += multivariate_normal(b @ mean, covariance).logpdf(own.values)
        reported = problem.expect(fit).log_likelihood.sum() - 60 * np.log(2 * np.pi)
        assert reported == pytest.approx(total)
        return total - np.sum(penalty[0] * (np.outer(mean, mean) + 3 * fit.covariances[0])) / 2

    path = [objective(fit)] + [objective(fit := problem.improve(fit, 1)) for _ in range(8)]
    assert np.all(np.diff(path) > 0)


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


@pytest.mark.parametrize(("count", "rank"), [(1, 1), (6, 4)])
def test_the_compiled_em_is_the_numpy_one(count, rank, monkeypatch):
    data, random = observations([1, 2, 3, 20] * 10), np.random.default_rng(0)
    penalty = np.tile(BASIS.roughness(3) + BASIS.roughness(), (count, 1, 1))
    statistics = data.statistics(BASIS)
    problem = EmProblem(
        BASIS, statistics, random.poisson(1, (40, count)) * 1.0, penalty, 2 * penalty
    )
    start = Fits(
        random.normal(size=(count, 7)), random.normal(size=(count, 7, rank)), np.ones(count)
    )
    compiled = problem.improve(start, 3)
    monkeypatch.setattr(likelihood.kernels, "load", lambda *_: None)
    reference = problem.improve(start, 3)
    for name in ("means", "covariances", "noise_variances"):
        assert getattr(compiled, name) == pytest.approx(getattr(reference, name), rel=1e-9)


@pytest.mark.parametrize("first", [0.1, 6.4, 6400.0])
def test_the_search_for_a_penalty_ends_where_trying_all_does(first):
    data = observations([4] * 600)
    scores = np.random.default_rng(1).normal(size=(600, 1))[data.owners, 0]
    data = replace(data, values=0.3 * data.values + scores * np.sin(7 * data.times))
    estimator = LikelihoodEstimator.of(data, BASIS)
    every = Tuner(lambda task, items: list(map(task, items)), 1, 1.0, 0)
    both = [own.penalised(estimator, 2) for own in (every, replace(every, first_penalty=first))]
    assert len({tried[choose(tried)].penalty for tried in both}) == 1
