"""The one solve of a subject, against quadrature and dense linear algebra."""

import weakref
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm, poisson, t

from sparsedepth_spark.stats.fit.terms import learning
from sparsedepth_spark.stats.kernels import constants as c
from sparsedepth_spark.stats.model.family import Binary, Counts, Hurdle, Measured
from sparsedepth_spark.stats.predict import posterior
from sparsedepth_spark.stats.predict.posterior import Smoother, log_likelihoods
from sparsedepth_spark.stats.predict.pseudo_observations import PseudoObservations

from .dense import BASIS, SERIALS, covariance, design_of, each_of, in_order, levels, random_fits

NEVER = 1e-30  # wrong
FAMILIES = {
    "gaussian": (Measured(), lambda g, random: g),
    "censored": (Measured(floor=0), lambda g, random: np.maximum(g, 0)),
    "rounded": (Measured(step=1, ceiling=1), lambda g, random: np.rint(g).clip(None, 1)),
    "counts": (Counts(), lambda g, random: random.poisson(np.exp(g)) * 1.0),
    "binary": (Binary(), lambda g, random: (g > 0) * 1.0),
    "hurdle": (
        Hurdle(intercept=0.3, slope=0.5),
        lambda g, random: np.exp(g) * (random.normal(0.3 + 0.5 * g) > 0),
    ),
}


def read(family, fit, counts, values):
    data = replace(in_order(counts), values=np.array(values, dtype=float))
    return PseudoObservations(data, design_of(family), fit)


def drawn(name, counts, fit):
    (family, see), random = FAMILIES[name], np.random.default_rng(0)
    latent = random.normal(size=len(counts)).repeat(counts)
    values = see(latent + 0.3**0.5 * random.normal(size=len(latent)), random)
    return read(family, fit, counts, values)


def likelihoods(family, cells, curve, noise):
    """Of each observation (N, points) at each of these values of the curve, by the definition."""
    lower, upper, own = cells.lower[:, None], cells.upper[:, None], norm(curve, noise**0.5)
    if family.counted:
        steps = np.linspace(-7, 7, 141)
        rates = np.exp(curve[:, None] + noise**0.5 * steps)
        return poisson.pmf(lower[..., None], rates) @ norm.pdf(steps) / 10
    if family.name == "hurdle":
        some = norm.cdf(family.intercept + family.slope * curve)
        return np.where(lower == upper, some * own.pdf(lower), 1 - some)
    return np.where(lower == upper, own.pdf(lower), own.cdf(upper) - own.cdf(lower))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_solver_finds_the_posterior_that_quadrature_does(name):
    seen = drawn(name, [1, 1, 1, 2, 3, 3, 5, 8, 40] * 3, levels(0.3))
    data, curve, found = seen.data, np.linspace(-6, 6, 1201), seen.posterior
    each = likelihoods(seen.design.family, seen.cells, curve, 0.3)
    density = np.multiply.reduceat(each, data.offsets[:-1]) * norm.pdf(curve) / 100
    evidence = density.sum(axis=1)
    mean = density @ curve / evidence
    sd = np.sqrt(density @ curve**2 / evidence - mean**2)
    precision = 1 + data.totals(found.precision)
    level = data.totals(found.precision * seen.working.values) / precision
    assert np.abs((level - mean) / sd).max() < 0.04
    assert precision**-0.5 == pytest.approx(sd, rel=0.15)  # EP is narrow where all are censored
    assert seen.smoother.evidence(found) == pytest.approx(np.log(evidence), abs=0.08)


@pytest.mark.parametrize("serial", SERIALS, ids=["smooth", "serial"])
def test_each_visit_and_each_step_is_judged_as_the_inverse_covariance_has_it(serial):
    data, fit = in_order([1, 2, 5, 30]), random_fits(1, serial)
    seen = read(Measured(wrong=0), fit, data.counts, data.values)
    for i, own in enumerate(each_of(data)):
        rows, count = data.owners == i, len(own.times)
        whole = covariance(fit, own.times) + fit.noise_variances[0] * np.eye(count)
        precision = np.linalg.inv(whole)
        centred = own.values - BASIS.matrix(own.times) @ fit.means[0]
        assert seen.z[rows] == pytest.approx(precision @ centred / np.diag(precision) ** 0.5)
        steps = np.tri(count)[:, 1:]
        z = steps.T @ precision @ centred / np.diag(steps.T @ precision @ steps) ** 0.5
        assert seen.step_z[rows][1:] == pytest.approx(z)
        evidence = multivariate_normal(cov=whole).logpdf(centred)
        assert seen.smoother.evidence(seen.posterior)[i] == pytest.approx(evidence)


@pytest.mark.parametrize("tail", [0.1, 0.25])
def test_a_heavy_tail_has_the_density_of_a_student_t(tail):
    values = np.array([0, 0.5, 2, 5.0])
    seen = read(Measured(tail=tail, wrong=NEVER), levels(1.0, sd=1e-6), [1] * 4, values)
    found = seen.smoother.evidence(seen.posterior)
    assert found == pytest.approx(t.logpdf(values, 1 / tail), abs=2e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_subjects_posterior_does_not_depend_on_those_beside_it(name):
    seen = drawn(name, [5, 0, 60, 1, 2, 3, 7, 40, 2, 2, 9], random_fits(1, SERIALS[1]))
    tails = {"step_tail": 0.3} | ({} if seen.design.family.link(1) else {"tail": 0.2})
    smoother = Smoother(seen.fit, replace(seen.design.family, **tails))
    together = smoother.solve(seen.cells)
    for subject in np.arange(11)[:, None]:
        alone, own = smoother.solve(seen.cells.take(subject)), together.take(subject)
        assert np.array_equal(alone.mean, own.mean)
        assert np.array_equal(alone.precision, own.precision)


def test_a_subject_that_is_solved_in_pieces_has_the_same_wrong_values(monkeypatch):
    values = 0.5 + 0.1 * np.random.default_rng(0).normal(size=1_000)
    values[[100, 400, 990]] += 3
    monkeypatch.setattr(posterior, "_AT_ONCE", 400)
    for longest in (posterior.LONGEST, 300):
        monkeypatch.setattr(posterior, "LONGEST", longest)
        seen = read(Measured(), levels(0.01), [1_000], values)
        assert np.flatnonzero(seen.suspect).tolist() == [100, 400, 990]


@pytest.mark.parametrize("edge", [-60, -8, 0, 8, 19.9, 20.1, 500])
def test_a_cell_far_in_a_tail_keeps_its_likelihood(edge):
    family = Measured(ceiling=edge)
    cells = read(family, levels(1.0), [1], [edge]).cells
    log_z, slope, _ = log_likelihoods(cells, np.zeros(1), 0.5, 0.5, family)[:, 0]
    assert log_z == pytest.approx(norm.logsf(edge), rel=1e-4, abs=1e-9)
    assert slope == pytest.approx(np.exp(norm.logpdf(edge) - norm.logsf(edge)), rel=1e-4, abs=1e-9)


@pytest.mark.parametrize(
    ("values", "wrong"),
    [
        ([0.5, 0.6, 0.4, 0.5], []),
        ([0.5, 0.6, 2.5, 0.5], [2]),
        ([60, 60.1, 0.3, 59.9], [0, 1, 3]),  # a run, whose values vouch for each other
        ([0.2, 60], [1]),
        ([9, 9.1, 8.9], []),  # an outlier, which is no wrong value
        ([7, 7.1, 6.9, 0, 7, 7.1, 7, 6.9, 7], [3]),
        ([1e90, 0.1, 0.2, 2.5, 0.1], [0, 3]),
        ([0.5, 0.6, 0.4, 0.5, 2.5, 2.6, 2.4, 2.5], []),  # a jump
        (np.where(np.arange(40) % 5, 0.5, 2.5), list(range(0, 40, 5))),
    ],
)
def test_wrong_values_are_told_from_odd_subjects_and_from_jumps(values, wrong):
    seen = read(Measured(wrong=0.001), levels(0.01), [len(values)], values)
    assert np.flatnonzero(~seen.posterior.kept).tolist() == wrong
    assert np.flatnonzero(seen.suspect).tolist() == wrong


def test_of_two_visits_that_disagree_one_is_named_and_both_are_kept():
    seen = read(Measured(wrong=0.001), levels(0.01), [2], [0.1, 3])
    assert seen.posterior.kept.all() and seen.suspect.tolist() == [False, True]


def test_first_guesses_are_replaced_even_where_the_curve_is_all_but_known():
    """Or a fit that has once found no variance between subjects takes a no for a latent -1."""
    fit = replace(levels(1.0, sd=1e-3), means=np.full((1, 6), -2.5))
    seen = read(Binary(), fit, [4], np.zeros(4))
    slope = seen.posterior.precision * (seen.working.values + 2.5)
    assert slope == pytest.approx(-norm.pdf(2.5) / norm.cdf(2.5), rel=0.01)


def test_the_last_digits_of_a_fit_change_only_those_of_a_posterior():
    """Sums over blocks differ in those, between engines and partitions. A lone censored value's
    site is right at once, so its next change is rounding."""
    fit = random_fits(1, SERIALS[1])
    values = np.abs(np.random.default_rng(0).standard_t(3, (2_000, 6)))
    values[:, 2] = 0
    family = Measured(floor=0, tail=0.25, step_tail=0.4)
    one, other = (
        read(family, replace(fit, means=fit.means + nudge), [6] * 2_000, values.ravel())
        for nudge in (0, 1e-13)
    )
    np.testing.assert_allclose(one.likeliest.mean, other.likeliest.mean, atol=1e-9)


@pytest.mark.parametrize("visits", [50, 51])
def test_a_pass_thins_only_a_subject_with_over_the_most_visits(monkeypatch, visits):
    monkeypatch.setattr(learning, "_MOST_VISITS", 50)
    data = replace(in_order([3, visits]), values=np.zeros(3 + visits))
    (chunk,) = learning._chunks(data, design_of(Measured()), SimpleNamespace(dense=()))
    assert chunk.counts.tolist() == [3, 50]


def test_no_second_start_is_skipped_that_would_have_won():
    random = np.random.default_rng(0)
    walks = 0.2 * random.standard_t(2, (400, 30)).cumsum(axis=1)
    values = walks + 6 * (random.random(walks.shape) < 0.02)
    family = Measured(tail=0.25, step_tail=0.4, scale_tail=0.3)
    seen = read(family, replace(levels(0.01), serial=SERIALS[1]), [30] * 400, values.ravel())
    smoother = seen.smoother
    first, second = (
        smoother.evidence(smoother._run(smoother._start(seen.cells), mode))
        for mode in (c.WEIGHTS_FIRST, c.SEARCH_FIRST)
    )
    is_plausible = seen.data.totals(smoother.implausible(seen.cells)) == 0
    assert np.sum((second > first + 0.5) & is_plausible) > 3
    assert np.all((smoother.evidence(seen.likeliest) > second - 0.5)[is_plausible])


def test_a_lightened_reading_frees_its_solve_and_gives_the_same_answers():
    one, other = (read(Measured(), levels(0.01), [4], [0.5, 0.6, 2.5, 0.5]) for _ in range(2))
    solved = weakref.ref(one.posterior)
    one.lighten()
    assert solved() is None and one.suspect.tolist() == [False, False, True, False]
    assert np.array_equal(one.working.weights, other.working.weights)


@pytest.mark.parametrize(("rows", "runs"), [(12, [(0, 4)]), (11, [(0, 2), (2, 4)])])
def test_subjects_are_cut_into_runs_only_beyond_the_most_rows(rows, runs):
    assert in_order([3, 3, 3, 3]).runs(rows) == [slice(*run) for run in runs]
