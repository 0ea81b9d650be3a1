"""The one objective and its solver, against finite differences and known models."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtri

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.stats.fit import parameters as p
from sparsedepth_spark.stats.fit import parts
from sparsedepth_spark.stats.fit.factor import Factor
from sparsedepth_spark.stats.fit.objective import sums_of_sample
from sparsedepth_spark.stats.fit.solver import maximise
from sparsedepth_spark.stats.fit.start import first_model
from sparsedepth_spark.stats.model.family import Binary, Counts, Measured
from sparsedepth_spark.stats.model.fits import Fits, Serial
from sparsedepth_spark.stats.predict.model import SingleFit
from sparsedepth_spark.study.generators import Simulation

from .dense import SERIALS, design_of, drawn_from, in_order, levels

LINES = np.c_[np.ones(6), np.linspace(-0.5, 0.5, 6)]
FIT = Fits(np.zeros((1, 6)), LINES[None], np.array([0.8]))


@pytest.mark.parametrize("serial", SERIALS, ids=["smooth", "serial"])
@pytest.mark.parametrize(
    "family",
    [Measured(wrong=0), Measured(floor=0, wrong=1e-12), Counts(wrong=1e-12), Binary(wrong=1e-12)],
    ids=lambda own: own.name,
)
def test_the_gradient_is_that_of_the_likelihood(family, serial):
    data = in_order([2, 3, 5] * 100)
    values = {"counts": np.floor(np.exp(data.values)), "binary": 1.0 * (data.values > 1)}
    values["censored"] = data.values.clip(0)
    data = replace(data, values=values.get(family.name, data.values))
    model = SingleFit(design_of(family), replace(FIT, serial=serial))
    vector, is_free = p.vector_of(model), p.free_in(model)

    def at(step):
        return sums_of_sample(p.model_at(model, vector + step).read(data))["evidence"]

    expected = [(at(own) - at(-own)) / 0.06 for own in 0.03 * np.eye(len(vector))[is_free]]
    sums = sums_of_sample(model.read(data))
    gaps = sums["gradients"].sum(axis=0)[is_free] - expected
    assert np.abs(gaps / np.diag(sums["outer"])[is_free] ** 0.5).max() < 0.1  # standard errors


@pytest.mark.parametrize(("tails", "serial"), [((0.2, 0), SERIALS[0]), ((0, 0.3), SERIALS[1])])
def test_heavy_tails_do_not_draw_variance_to_themselves(tails, serial):
    """Their likelihood is approximate, and its gradient in the variances more so."""
    fit = replace(FIT, serial=serial)
    data, family = drawn_from(fit, [8] * 1_000)[0], Measured(*tails, wrong=1e-12)
    model = SingleFit(design_of(family), fit)
    vector, sums = p.vector_of(model), sums_of_sample(model.read(data))
    for place in (p.NOISE, p.SERIAL)[: 1 + bool(serial.variance)]:
        step = 0.05 * np.eye(len(vector))[place]
        up, down = (sums_of_sample(p.model_at(model, vector + s).read(data)) for s in (step, -step))
        gap = sums["gradients"].sum(axis=0)[place] - (up["evidence"] - down["evidence"]) / 0.1
        assert abs(gap) < 1.5 * sums["outer"][place, place] ** 0.5


def test_the_gradient_of_rare_events_is_near_zero_at_the_truth():
    """A tolerance that suits one subject may put the sum over 100,000 far off."""
    data, random = in_order([4] * 100_000), np.random.default_rng(1)
    latent = random.normal(0, 0.1**0.5, 100_000).repeat(4) + data.values
    data = replace(data, values=1.0 * (latent > 3.4))
    mean = np.full((1, 6), ndtri(data.values.mean()) * 1.1**0.5)
    fit = replace(levels(1.0, 0.1**0.5), means=mean)
    sums = sums_of_sample(SingleFit(design_of(Binary()), fit).read(data))
    z = sums["gradients"].sum(axis=0)[:12] / np.diag(sums["outer"])[:12] ** 0.5
    assert np.abs(z).max() < 3


def fitted(data, family, has_serial):
    optimum = maximise(*first_model(design_of(family), data, has_serial), data)
    optimum = parts.finished(optimum.model, optimum.prior, data)
    assert optimum.converged
    return optimum.model


def test_a_serial_part_is_recovered_and_no_tail_is_invented():
    true = replace(levels(0.04), serial=Serial(0.5, 0.25))
    design, fit = fitted(drawn_from(true, [20] * 600)[0], Measured(pinned=False), True)
    assert fit.noise_variances[0] == pytest.approx(0.04, rel=0.15)
    assert fit.serial.variance / fit.serial.reach == pytest.approx(2, rel=0.1)
    assert fit.serial.reach == pytest.approx(0.25, rel=0.35)
    assert not design.family.tails.any() and not design.family.places


@pytest.mark.parametrize("visits", [2, 3, 8])
def test_few_visits_do_not_invent_a_scale_for_each_subject(visits):
    data = drawn_from(replace(FIT, noise_variances=np.array([0.1])), [visits] * 1_500)[0]
    assert not fitted(data, Measured(pinned=False), False).design.family.tails.any()


def test_a_heavy_noise_is_found_beside_wrong_values_that_cannot_be_outvoted():
    data, true = drawn_from(FIT, [2, 8] * 1_500)
    values = true + 0.1 * np.random.default_rng(0).standard_t(5, len(true))
    values[::600] += 8  # of subjects that are seen twice
    design, fit = fitted(replace(data, values=values), Measured(pinned=False), False)
    assert design.family.tail == pytest.approx(0.2, abs=0.06)
    assert fit.noise_variances[0] == pytest.approx(0.01, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "see"),
    [
        (Measured(floor=0, pinned=False), lambda g: g.clip(0)),
        (Measured(step=1, ceiling=1, pinned=False), lambda g: np.rint(g).clip(None, 1)),
        (Counts(), lambda g: np.random.default_rng(0).poisson(np.exp(g)) * 1.0),
    ],
    ids=["censored", "rounded", "counts"],
)
def test_a_familys_noise_is_recovered(family, see):
    data = drawn_from(levels(0.3), [5] * 2_000)[0]
    design, fit = fitted(replace(data, values=see(data.values)), family, False)
    assert fit.noise_variances[0] == pytest.approx(0.3, rel=0.15) and not design.family.tail


def test_a_fit_that_runs_out_of_steps_does_not_claim_to_have_converged():
    data = drawn_from(FIT, [6] * 300)[0]
    start = first_model(design_of(Measured()), data, False)
    assert not maximise(*start, data, most=2).converged
    assert maximise(*start, data).converged


def test_a_few_long_series_keep_their_own_scales():
    """Wald's χ² for those is bounded by the number of subjects, however plain they are."""
    data, random = in_order([600] * 40), np.random.default_rng(0)
    scales = random.lognormal(0, 0.7, 40)[data.owners]
    values = random.normal(size=40)[data.owners] + 0.1 * scales * data.values
    family = fitted(replace(data, values=values), Measured(pinned=False), False).design.family
    assert family.scale_tail > 0.2


def test_the_effective_parameters_fall_from_all_to_those_of_straight_lines():
    data = drawn_from(replace(FIT, noise_variances=np.array([0.01])), [12] * 500)[0]
    model, prior = first_model(design_of(Measured(wrong=0)), data, False)
    optimum = maximise(model._replace(fit=FIT), prior, data)

    def freedom(weight):
        prior = replace(optimum.prior, of_mean=weight, of_loadings=weight)
        return replace(optimum, prior=prior).freedom

    # The mean and two components, of six splines or of a line each, and the noise.
    assert freedom(1e-6) == pytest.approx(3 * 6 + 1, abs=0.1)
    assert freedom(1e9) == pytest.approx(3 * 2 + 1, abs=0.1)


def test_a_factor_inverts_the_free_parameters_alone():
    root = np.random.default_rng(0).normal(size=(9, 9)) * np.logspace(-6, 6, 9)
    curvature, is_free = root.T @ root, np.arange(9) % 4 > 0
    expected = np.zeros((9, 9))
    expected[np.ix_(is_free, is_free)] = np.linalg.inv(curvature[np.ix_(is_free, is_free)])
    factor = Factor.of(curvature, is_free)
    np.testing.assert_allclose(factor.inverse(), expected, rtol=1e-5)
    np.testing.assert_allclose(factor.last_columns(3), expected[:, -3:], rtol=1e-5)


def test_a_curvature_that_is_not_positive_still_gives_a_step_uphill():
    gradient = np.array([[1.0], [-1.0]])
    step = Factor.of(np.array([[1.0, 2], [2, 1]]), np.ones(2, bool)).solve(gradient)
    assert (gradient.T @ step).item() > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 7])
def test_more_splines_do_not_win_by_fitting_the_noise(seed):
    rows = Simulation(seed=seed).chunk().observations().to_pandas()
    assert SparseDepth().fit(rows).info["fit"]["basis_size"] == 12
