"""The terms' steps, against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest

from sparsedepth_spark.stats.fit.terms import priors
from sparsedepth_spark.stats.model.coding import Covariate
from sparsedepth_spark.stats.model.family import Measured
from sparsedepth_spark.stats.model.fits import Fits
from sparsedepth_spark.stats.model.terms import Term, Terms
from sparsedepth_spark.stats.predict.levels import with_effect_uncertainty

from ..helpers import observations
from .dense import BASIS, design_of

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
    linear = design.standardise(with_effect_uncertainty(data, design, FIT)).values.reshape(3, 3).T
    phi = BASIS.matrix(times) @ FIT.loadings[0]
    known = phi @ phi.T + 0.8 * np.eye(3)
    uncertain = known + (-variance if in_sample else variance)
    np.testing.assert_allclose(linear @ uncertain @ linear.T, known, atol=1e-9)
