"""The families and their solver, against quadrature and the textbook."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm, poisson

from sparsedepth_spark.stats import kernels
from sparsedepth_spark.stats.families import tilted
from sparsedepth_spark.stats.families.contamination import decontaminate
from sparsedepth_spark.stats.families.ep import ExpectationPropagation
from sparsedepth_spark.stats.families.parameters import estimate
from sparsedepth_spark.stats.families.posterior import subject_posterior
from sparsedepth_spark.stats.model.basis import Basis
from sparsedepth_spark.stats.model.censoring import CensoredData
from sparsedepth_spark.stats.model.detection import families_for
from sparsedepth_spark.stats.model.family import Binary, Counts, Hurdle, Measured
from sparsedepth_spark.stats.model.fits import Fits
from sparsedepth_spark.stats.observations import Observations
from sparsedepth_spark.stats.predict.pseudo_observations import as_gaussian

from ..helpers import observations

BASIS = Basis(6)
FAMILIES = {
    "gaussian": (Measured(), lambda g, random: g),
    "heavy": (Measured(tail=0.1), lambda g, random: g),
    "censored": (Measured(floor=0), lambda g, random: np.maximum(g, 0)),
    "rounded": (Measured(step=1, ceiling=1), lambda g, random: np.rint(g).clip(None, 1)),
    "heavy and censored": (Measured(floor=-1, tail=0.1), lambda g, random: np.maximum(g, -1)),
    "counts": (Counts(), lambda g, random: random.poisson(np.exp(g)) * 1.0),
    "binary": (Binary(), lambda g, random: (g > 0) * 1.0),
    "hurdle": (
        Hurdle(intercept=0.3, slope=0.5),
        lambda g, random: np.exp(g) * (random.normal(0.3 + 0.5 * g) > 0),
    ),
}


def cells_of(family, counts, values, times=None):
    data = observations(counts)
    data = Observations(data.keys, data.offsets, data.times if times is None else times, values)
    guess, *rest = family.read(data, np.copy)
    return CensoredData(
        Observations(data.keys, data.offsets, data.times, guess), BASIS, *rest, family.counted
    )


def levels(noise, sd=1.0):
    """A model in which a curve is flat, at a standard normal level."""
    return Fits(np.zeros((1, 6)), np.full((1, 6, 1), sd), np.array([noise]))


def drawn(name, counts, noise=0.3, seed=0):
    (family, see), random = FAMILIES[name], np.random.default_rng(seed)
    latent = random.normal(size=len(counts)).repeat(counts)
    sd = np.where(random.random(len(latent)) < family.tail, 3, 1) / (1 + 8 * family.tail) ** 0.5
    values = see(latent + noise**0.5 * sd * random.normal(size=len(latent)), random)
    return family, cells_of(family, counts, values)


def likelihoods(family, cells, curve, noise):
    """Of each observation (N, points) at each of these values of the curve, by the definition."""
    lower, upper = cells.lower[:, None], cells.upper[:, None]
    if family.counted:
        steps = np.linspace(-7, 7, 141)
        rates = np.exp(curve[:, None] + noise**0.5 * steps)
        return poisson.pmf(lower[..., None], rates) @ norm.pdf(steps) / 10
    core = (noise / (1 + 8 * family.tail)) ** 0.5
    if family.name == "hurdle":
        some = norm.cdf(family.intercept + family.slope * curve)
        return np.where(lower == upper, some * norm.pdf(lower, curve, core), 1 - some)
    return sum(
        share * np.where(lower == upper, own.pdf(lower), own.cdf(upper) - own.cdf(lower))
        for share, own in (
            (1 - family.tail, norm(curve, core)),
            (family.tail, norm(curve, 3 * core)),
        )
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_the_solver_finds_the_posterior_that_quadrature_does(name):
    family, cells = drawn(name, [1, 1, 1, 2, 3, 3, 5, 8, 40] * 3)
    data, curve = cells.data, np.linspace(-6, 6, 1201)
    found = ExpectationPropagation(levels(0.3), family).solve(
        cells, np.ones(len(data.times), dtype=bool)
    )
    density = np.multiply.reduceat(likelihoods(family, cells, curve, 0.3), data.offsets[:-1])
    density *= norm.pdf(curve) / 100
    evidence = density.sum(axis=1)
    mean = density @ curve / evidence
    sd = np.sqrt(density @ curve**2 / evidence - mean**2)
    precision = 1 + data.totals(found.precision)
    # A heavy tail can give the posterior two modes, which no Gaussian follows closely.
    slack = 0.15 if family.tail else 0.04
    assert np.abs((data.totals(found.natural_mean) / precision - mean) / sd).max() < slack
    assert precision**-0.5 == pytest.approx(sd, rel=2.5 * slack)
    assert found.evidence == pytest.approx(np.log(evidence), abs=2 * slack)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_compiled_solver_is_the_numpy_one(name, monkeypatch):
    family, cells = drawn(name, [0, 1, 2, 3, 7, 60] * 4)
    random = np.random.default_rng(0)
    fit = Fits(random.normal(size=(1, 6)), random.normal(size=(1, 6, 3)), np.array([0.05]))
    given = cells, random.random(len(cells.lower)) > 0.1, random.uniform(1, 9, 24)
    compiled = ExpectationPropagation(fit, family).solve(*given)
    monkeypatch.setattr(kernels, "load", lambda *_: None)
    for one, other in zip(compiled, ExpectationPropagation(fit, family).solve(*given), strict=True):
        assert one == pytest.approx(other, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_subjects_posterior_does_not_depend_on_those_beside_it(name, monkeypatch):
    monkeypatch.setattr("sparsedepth_spark.stats.families.ep._LONGEST", 50)  # one is left to NumPy
    family, cells = drawn(name, [5, 0, 60, 1, 2, 3, 7, 40, 2, 2, 9])
    random = np.random.default_rng(0)
    fit = Fits(random.normal(size=(1, 6)), random.normal(size=(1, 6, 3)), np.array([0.05]))
    solver, kept = ExpectationPropagation(fit, family), random.random(len(cells.lower)) > 0.1
    together = solver.solve(cells, kept)
    for subject in np.arange(11)[:, None]:
        rows = cells.data.rows(subject)[0]
        alone = solver.solve(cells.take(subject), kept[rows])
        assert all(map(np.array_equal, alone, together.take(rows, subject)))


def test_amounts_say_the_same_in_a_batch_that_has_no_zero():
    family, cells = drawn("hurdle", [2] * 20)
    solver = ExpectationPropagation(levels(0.3), replace(family, wrong=1e-3))
    positive = cells.data.totals(cells.lower != cells.upper) == 0
    assert 0 < positive.sum() < 20
    whole, part = (
        as_gaussian(subject_posterior(own, solver), solver) for own in (cells, cells.take(positive))
    )
    assert np.array_equal(whole.take(positive).values, part.values)
    assert np.array_equal(whole.take(positive).weights, part.weights)


def test_gaussian_cavities_and_evidence_are_exact():
    random = np.random.default_rng(0)
    cells = cells_of(Measured(), [5], random.normal(size=5))
    fit = Fits(random.normal(size=(1, 6)), random.normal(size=(1, 6, 3)), np.array([0.3]))
    found = ExpectationPropagation(fit, Measured()).solve(cells, np.ones(5, dtype=bool))
    b = BASIS.matrix(cells.data.times)
    mean, covariance = b @ fit.means[0], b @ fit.covariances[0] @ b.T + 0.3 * np.eye(5)
    precision = np.linalg.inv(covariance)
    assert found.variance + 0.3 == pytest.approx(1 / np.diag(precision))
    errors = precision @ (cells.lower - mean) / np.diag(precision)
    assert cells.lower - found.mean == pytest.approx(errors)
    assert found.evidence[0] == pytest.approx(
        multivariate_normal(mean, covariance).logpdf(cells.lower)
    )


@pytest.mark.parametrize("edge", [-60, -8, 0, 8, 19.9, 20.1, 500])
def test_a_cell_far_in_a_tail_keeps_its_likelihood(edge):
    found = tilted.of_cell(*np.array([[edge], [np.inf], [0], [1.0]]))
    assert found.log_z[0] == pytest.approx(norm.logsf(edge), rel=1e-4, abs=1e-9)
    hazard = np.exp(norm.logpdf(edge) - norm.logsf(edge))
    assert found.slope[0] == pytest.approx(hazard, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("sd", [0.02, 0.5, 1.5])
@pytest.mark.parametrize("rate", [0.02, 0.4, 3, 150])
def test_quantiles_of_counts_are_those_of_the_mixture(rate, sd):
    shares, steps = np.array([0.025, 0.3, 0.5, 0.975]), np.linspace(-7, 7, 2801)
    found = Counts().quantiles(norm.ppf(shares)[:, None], np.log([rate]), np.array([sd]), np.exp)
    below, through = (
        poisson.cdf(found + step, rate * np.exp(sd * steps)) @ norm.pdf(steps) / 200
        for step in (-1, 0)
    )
    slack = 0.05 * np.minimum(shares, 1 - shares)
    assert (below < shares + slack).all() and (through > shares - slack).all()


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "binary"])
def test_a_familys_noise_and_tail_are_recovered(name):
    family, cells = drawn(name, [4] * 2_000)
    found = ExpectationPropagation(levels(0.3), family).solve(cells, np.ones(8_000, dtype=bool))
    cells = replace(
        cells, outlier_log_density=cells.outlier_log_density - 1.3
    )  # the bulk is about e^1.3 wide here, not 1
    start = family if family.counted else Measured(pinned=False)
    estimated, noise = estimate(start, cells, found.mean, found.variance, 0.6)
    assert noise == pytest.approx(0.3, rel=0.15) and estimated.wrong < 0.002
    assert estimated.tail == pytest.approx(family.tail, abs=0.05 * bool(family.tail))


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
    ],
)
def test_wrong_values_are_told_from_odd_subjects(values, wrong):
    cells = cells_of(Measured(), [len(values)], np.array(values, dtype=float))
    found = decontaminate(cells, ExpectationPropagation(levels(0.01), Measured()), 0.001)
    assert np.flatnonzero(~found.kept).tolist() == np.flatnonzero(found.suspect).tolist() == wrong


def test_of_two_visits_that_disagree_one_is_named_and_both_are_kept():
    found = decontaminate(
        cells_of(Measured(), [2], np.array([0.1, 3])),
        ExpectationPropagation(levels(0.01), Measured()),
        0.001,
    )
    assert found.kept.all() and found.suspect.tolist() == [False, True]


@pytest.mark.parametrize(
    ("make", "names", "bounds"),
    [
        (lambda x: x, ["gaussian"], (None, None)),
        (lambda x: np.rint(120 + 15 * x), ["gaussian"], (None, None)),
        (lambda x: np.maximum(x, -1.5), ["censored"], (-1.5, None)),
        (lambda x: np.where(x > 3.2, -999, np.maximum(x, 0)), ["censored"], (0, None)),
        (lambda x: np.rint(4 + x).clip(1, 5), ["rounded", "counts"], (1, 5)),
        (lambda x: 0.5 * np.rint(8 + x).clip(6, 10), ["rounded"], (3, 5)),
        (lambda x: np.floor(np.exp(x)), ["counts", "rounded"], (None, None)),
        (lambda x: np.where(x > 3, 9, 1.0 + (x > 1)), ["binary"], (None, None)),
    ],
)
def test_the_values_say_which_families_to_try(make, names, bounds):
    data = observations([4] * 500)
    families = families_for(
        Observations(data.keys, data.offsets, data.times, make(data.values)), "auto", True
    )
    assert [family.name for family in families] == names and families[0].bounds == bounds


def test_first_guesses_are_replaced_even_where_the_curve_is_all_but_known():
    """Or a fit that has once found no variance between subjects takes a no for a latent -1."""
    cells = cells_of(Binary(), [4], np.zeros(4))
    fit = replace(levels(1.0, sd=1e-3), means=np.full((1, 6), -2.5))
    found = ExpectationPropagation(fit, Binary()).solve(cells, np.ones(4, dtype=bool))
    slope = found.natural_mean + 2.5 * found.precision
    assert slope == pytest.approx(-norm.pdf(2.5) / norm.cdf(2.5), rel=0.01)


def test_a_rough_search_leaves_out_a_long_run_of_wrong_values_at_once():
    values = np.where(np.arange(40) % 5, 0.5, 2.5)
    solver = ExpectationPropagation(levels(0.01), Measured(), is_rough=True)
    found = decontaminate(cells_of(Measured(), [40], values), solver, 0.001)
    assert np.flatnonzero(~found.kept).tolist() == list(range(0, 40, 5))
