"""The terms' steps, against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest

from sparsedepth_spark.stats.fit.terms import priors
from sparsedepth_spark.stats.fit.terms.priors import FREE, Levels, solve
from sparsedepth_spark.stats.model.coding import Covariate
from sparsedepth_spark.stats.model.family import Counts, Measured
from sparsedepth_spark.stats.model.fits import Fits
from sparsedepth_spark.stats.model.terms import Term, Terms
from sparsedepth_spark.stats.predict.levels import as_fitted, read_by
from sparsedepth_spark.stats.predict.pseudo_observations import PseudoObservations

from ..helpers import observations
from .dense import BASIS, design_of, in_order

FIT = Fits(np.zeros((1, 6)), np.c_[np.ones(6), np.linspace(-0.5, 0.5, 6)][None], np.array([0.8]))


def test_eliminating_the_levels_solves_the_whole_system():
    random = np.random.default_rng(0)
    dense, site = np.c_[np.ones(4_000), random.normal(size=4_000)], random.integers(200, size=4_000)
    levels = np.eye(200)[site]
    values = dense @ [3, 1] + levels @ random.normal(0, 2, 200) + random.normal(size=4_000)
    wide = priors.Levels.single(levels.sum(axis=0), levels.T @ dense, levels.T @ values)
    found = priors.solve(dense.T @ dense, dense.T @ values, np.array([priors.FREE, 0]), 1.0, wide)
    both = np.c_[dense, levels]
    system = both.T @ both + np.diag(np.append(found.precisions, 1 / found.level_prior))
    np.testing.assert_allclose(
        np.append(found.coefficients, found.levels),
        np.linalg.solve(system, both.T @ values),
        atol=1e-6,
    )
    assert found.usual_prior == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("in_sample", [False, True])
def test_evening_gives_an_uncertain_subject_the_covariance_of_a_known_one(in_sample):
    variance, site = 0.3, Covariate.of_categories("site", {1.0: "a"})
    term = replace(Term.none(site), variance=np.full(3, variance))
    design = design_of(Measured(), terms=Terms(np.ones((6, 1)), np.zeros(6), (term,), in_sample))
    times = np.array([0.1, 0.4, 0.9])
    data = replace(observations([3] * 3), times=np.tile(times, 3), values=np.eye(3).ravel())
    linear = design.standardise(read_by(data, design, FIT).data).values.reshape(3, 3).T
    phi = BASIS.matrix(times) @ FIT.loadings[0]
    known = phi @ phi.T + 0.8 * np.eye(3)
    uncertain = known + (-variance if in_sample else variance)
    np.testing.assert_allclose(linear @ uncertain @ linear.T, known, atol=1e-9)


@pytest.mark.parametrize("family", [Measured(floor=0), Counts()], ids=lambda own: own.name)
def test_subjects_that_are_evened_again_are_read_as_they_would_be_afresh(family):
    site = Covariate.of_categories("site", {1.0: "a"})
    term = replace(Term.none(site), variance=np.full(3, 0.3), log_sd=np.full((2, 1), 0.4))
    term = term if family.link(1) is None else replace(term, log_sd=term.log_sd[:, :0])
    design = design_of(family, terms=Terms(np.ones((6, 1)), np.zeros(6), (term,)))
    data = in_order([3, 0, 5, 1])
    data = replace(data, values=np.floor(np.exp(data.values)))
    again = as_fitted(read_by(data, design, FIT))
    afresh = read_by(data, again.design, FIT)
    assert again.design.terms.in_sample and again.data.level[:, 0].any()
    np.testing.assert_allclose(again.data.level, afresh.data.level)
    plain = PseudoObservations(afresh.data, again.design, FIT)
    np.testing.assert_allclose(again.z, plain.z, atol=1e-9)


def test_levels_that_nobody_has_change_nothing_and_stay_at_their_prior():
    random = np.random.default_rng(0)
    some = Levels.single(np.full(30, 5.0), random.random((30, 1)), random.normal(0, 6, 30))
    more = Levels(*(np.concatenate([0 * part, part]) for part in some))
    one, other = (
        solve(9 * np.eye(1), np.ones(1), np.array([FREE]), 1, own) for own in (some, more)
    )
    np.testing.assert_allclose(other.levels, np.vstack([0 * one.levels, one.levels]))
    np.testing.assert_allclose(other.level_variances[:30], one.usual_prior)
    assert (other.freedom, other.level_evidence) == pytest.approx((one.freedom, one.level_evidence))
