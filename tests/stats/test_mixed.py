"""The one model's sums and steps, against dense linear algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import ndtri

from sparsedepth_spark.stats.anomaly.calibration import Calibration, SurpriseCounts
from sparsedepth_spark.stats.fit.terms import newton, priors
from sparsedepth_spark.stats.fit.terms.residuals import Precision, SiteResiduals
from sparsedepth_spark.stats.model.basis import Basis
from sparsedepth_spark.stats.model.coding import Covariate
from sparsedepth_spark.stats.model.design import Design
from sparsedepth_spark.stats.model.family import Binary, Counts, Measured
from sparsedepth_spark.stats.model.fits import Fits
from sparsedepth_spark.stats.model.terms import Term, Terms
from sparsedepth_spark.stats.predict.levels import with_effect_uncertainty
from sparsedepth_spark.stats.predict.pseudo_observations import PseudoObservations

from ..helpers import observations

BASIS = Basis(5)
FIT = Fits(np.zeros((1, 5)), np.c_[np.ones(5), np.linspace(-0.5, 0.5, 5)][None], np.array([0.8]))


def design_of(family, **more):
    link = {"transform": family.link(1)} if family.link(1) else {}
    return Design(np.linspace(0, 1, 3), BASIS, 0.0, 1.0, (-99, 99), family=family, **link, **more)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_the_precision_is_the_inverse_of_each_subjects_covariance(is_compiled, monkeypatch):
    if not is_compiled:
        monkeypatch.setattr("sparsedepth_spark.stats.kernels.load", lambda *_: None)
    data, random = observations([1, 4, 2, 7]), np.random.default_rng(0)
    phi, weights = random.normal(size=(14, 3)), random.uniform(0.5, 2, 14)
    blocks = (own @ own.T for own in np.split(phi, data.offsets[1:-1]))
    inverse = np.linalg.inv(block_diag(*blocks) + np.diag(1 / weights))
    precision, splines = Precision.of(data, phi, weights), BASIS.sparse(data.times)
    np.testing.assert_allclose(precision.times(np.eye(14)), inverse, atol=1e-12)
    between = splines.T @ inverse @ splines
    np.testing.assert_allclose(precision.between(splines, whole=True), between, atol=1e-12)
    np.testing.assert_allclose(precision.between(splines, whole=False), np.diag(between))
    independent = Precision.independent(data, weights).between(splines, whole=True)
    np.testing.assert_allclose(independent, splines.T @ np.diag(weights) @ splines, atol=1e-12)


def test_one_step_finds_a_heavy_tailed_noise_beside_wrong_values_that_cannot_be_outvoted():
    data, random = observations([2, 4] * 10_000), np.random.default_rng(0)
    curves = (
        FIT.means[0] + random.normal(size=(len(data), FIT.loadings.shape[2])) @ FIT.loadings[0].T
    )
    sds = np.where(random.random(len(data.times)) < 0.1, 3, 1) * np.sqrt(0.01 / 1.8)
    values = np.sum(BASIS.matrix(data.times) * curves[data.owners], axis=1) + random.normal(0, sds)
    values[::600] += 8  # of subjects that are seen twice
    design, fit = (
        design_of(Measured(tail=0.1, wrong=0.002)),
        replace(FIT, noise_variances=np.array([0.008])),
    )
    found = []
    for _ in range(4):
        seen = PseudoObservations(replace(data, values=values), design, fit)
        sums = newton.gradient_sums(SiteResiduals(seen), np.ones(len(data), dtype=bool), len(data))
        step = newton.Newton.of(sums, fit, design, *np.zeros((2, 5, 5))).step()[0]
        fit = newton.moved(fit, step[None], design.family)
        found.append(fit.noise_variances[0])
    assert found[0] == pytest.approx(found[-1], rel=0.01)
    assert found[0] == pytest.approx(
        0.01, rel=0.1
    )  # with so few visits, EP's optimum is a little low


@pytest.mark.parametrize(
    "family", [Measured(wrong=1e-12), Counts(), Binary()], ids=lambda own: own.name
)
def test_the_gradient_is_that_of_the_likelihood(family):
    data = observations([2, 3, 5] * 300)
    values = {"counts": np.floor(np.exp(data.values)), "binary": 1.0 * (data.values > 1)}
    data, design = replace(data, values=values.get(family.name, data.values)), design_of(family)

    def likelihood(step):
        seen = PseudoObservations(data, design, newton.moved(FIT, step[None], design.family))
        return SiteResiduals(seen).posterior.evidence.sum()

    rows = SiteResiduals(PseudoObservations(data, design, FIT))
    found = newton.gradient_sums(rows, np.ones(900, dtype=bool), 900)["gradients"].sum(axis=0)
    expected = [(likelihood(own) - likelihood(-own)) / 2e-4 for own in 1e-4 * np.eye(16)]
    learned = slice(-1 if family.fixed_noise else None)
    np.testing.assert_allclose(found[learned], expected[learned], rtol=0.01, atol=0.2)


def test_the_gradient_of_rare_events_is_near_zero_at_the_truth():
    """The solver's tolerance suits one subject, and once put this sum off by 100 times as much."""
    data, random = observations([4] * 100_000), np.random.default_rng(1)
    latent = random.normal(0, 0.1**0.5, 100_000).repeat(4) + data.values
    data = replace(data, values=1.0 * (latent > 3.4))
    mean = np.full((1, 5), ndtri(data.values.mean()) * 1.1**0.5)
    fit = Fits(mean, np.full((1, 5, 1), 0.1**0.5), np.ones(1))
    rows = SiteResiduals(PseudoObservations(data, design_of(Binary()), fit))
    sums = newton.gradient_sums(rows, np.ones(100_000, dtype=bool), 100_000)
    assert np.abs(sums["gradients"].sum(axis=0)[:-1] / np.diag(sums["outer"])[:-1] ** 0.5).max() < 3


def test_eliminating_the_levels_solves_the_whole_system():
    random = np.random.default_rng(0)
    dense, site = np.c_[np.ones(4_000), random.normal(size=4_000)], random.integers(200, size=4_000)
    levels = np.eye(200)[site]
    values = dense @ [3, 1] + levels @ random.normal(0, 2, 200) + random.normal(size=4_000)
    wide = priors.Levels(levels.sum(axis=0), levels.T @ dense, levels.T @ values)
    found = priors.solve(dense.T @ dense, dense.T @ values, np.array([priors.FREE, 0]), 1.0, wide)
    both = np.c_[dense, levels]
    system = both.T @ both + np.diag(np.r_[found.precisions, 1 / found.level_prior])
    np.testing.assert_allclose(
        np.r_[found.coefficients, found.levels], np.linalg.solve(system, both.T @ values), atol=1e-6
    )
    assert found.usual_prior == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("in_sample", [False, True])
def test_evening_gives_an_uncertain_subject_the_covariance_of_a_known_one(in_sample):
    variance, site = 0.3, Covariate.of_categories("site", {1.0: "a"})
    term = replace(Term.none(site), variance=np.full(3, variance))
    design = design_of(Measured(), terms=Terms(np.ones((5, 1)), np.zeros(5), (term,), in_sample))
    times = np.array([0.1, 0.4, 0.9])
    data = replace(observations([3] * 3), times=np.tile(times, 3), values=np.eye(3).ravel())
    linear = design.standardise(with_effect_uncertainty(data, design, FIT)).values.reshape(3, 3).T
    phi = BASIS.matrix(times) @ FIT.loadings[0]
    known = phi @ phi.T + 0.8 * np.eye(3)
    uncertain = known + (-variance if in_sample else variance)
    np.testing.assert_allclose(linear @ uncertain @ linear.T, known, atol=1e-9)


def test_a_histogram_calibrates_as_its_subjects_do():
    random = np.random.default_rng(0)
    surprise, visits = 1.3 * random.exponential(size=50_000), random.integers(2, 9, 50_000)
    halves = (SurpriseCounts.of(surprise[own::2], visits[own::2]) for own in range(2))
    binned, plain = (next(halves) + next(halves)).calibration(), Calibration.of(surprise, visits)
    at, few = np.array([0.5, 2, 6, 12]), np.full(4, 3)
    np.testing.assert_allclose(binned.p_values(at, few), plain.p_values(at, few), rtol=0.05)
    np.testing.assert_allclose(np.log(binned.p_values(at, few)), -at / 1.3, rtol=0.12)
