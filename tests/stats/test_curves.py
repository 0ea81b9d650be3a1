"""Curves given their visits, against dense Gaussian conditioning."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

from sparsedepth_spark.stats.model.basis import Basis
from sparsedepth_spark.stats.model.family import Measured
from sparsedepth_spark.stats.predict import curves
from sparsedepth_spark.stats.predict.model import FpcaModel
from sparsedepth_spark.stats.predict.precision import Precision

from .dense import (
    BASIS,
    SERIALS,
    conditional,
    covariance,
    design_of,
    each_of,
    in_order,
    random_fits,
)

COUNTS = [1, 2, 3, 4, 6, 7, 60]
GRID = np.linspace(0, 1, 11)
with_and_without = pytest.mark.parametrize("serial", SERIALS, ids=["smooth", "serial"])


@with_and_without
@pytest.mark.parametrize("replicates", [1, 4, 9])
def test_prediction_is_iterated_gaussian_conditioning(replicates, serial):
    data, fits = in_order([0, *COUNTS]), random_fits(replicates, serial)
    data = replace(data, weights=np.random.default_rng(0).uniform(0.3, 3, len(data.times)))
    mean, variance = curves.on_grid(data, fits, BASIS, GRID)
    for i, own in enumerate(each_of(data)):
        each = [conditional(own, fits[r : r + 1], GRID) for r in range(replicates)]
        means, within = np.array([one[0] for one in each]), [np.diag(one[1]) for one in each]
        assert mean[i] == pytest.approx(means.mean(axis=0))
        assert variance[i] == pytest.approx(np.mean(within, axis=0) + means.var(axis=0))


@with_and_without
def test_a_subjects_own_times_give_the_same_even_at_its_visits(serial):
    data, fit = in_order(COUNTS), random_fits(1, serial)
    found = curves.at(data, fit, BASIS, data.owners[::-1], data.times[::-1])
    each = [conditional(own, fit, own.times) for own in each_of(data)]
    assert found[0][::-1] == pytest.approx(np.concatenate([one[0] for one in each]))
    assert found[1][::-1] == pytest.approx(np.concatenate([np.diag(one[1]) for one in each]))


@with_and_without
def test_equal_subjects_get_bit_equal_curves_wherever_they_stand(serial):
    data, fits = in_order(COUNTS), random_fits(7, serial)
    copies = np.random.default_rng(0).integers(0, len(data), 1_503)
    alone = np.hstack([curves.on_grid(own, fits, BASIS, GRID) for own in each_of(data)])
    assert np.array_equal(curves.on_grid(data.take(copies), fits, BASIS, GRID), alone[:, copies])


@with_and_without
def test_draws_follow_the_conditional_distribution(serial):
    data, fit, random = in_order([2, 20]), random_fits(1, serial), np.random.default_rng(0)
    normals = random.normal(size=(2, 1, 20_000, 3)), random.normal(size=(len(GRID), 1, 20_000, 2))
    draws = curves.parts(data, fit, BASIS, GRID).drawn(*normals)
    for i, own in enumerate(each_of(data)):
        mean, expected = conditional(own, fit, GRID)
        assert draws[:, 0, :, i].mean(1) == pytest.approx(mean, abs=0.03 * expected.max() ** 0.5)
        assert np.cov(draws[:, 0, :, i]) == pytest.approx(expected, abs=0.04 * expected.max())


@pytest.mark.parametrize("bounds", [(None, None), (0.0, 7.0)])
def test_layers_are_the_estimate_and_its_band_within_the_bounds(bounds):
    random = np.random.default_rng(0)
    curve, sd = random.normal(size=(3, 900)), random.random((3, 900))
    design = replace(design_of(Measured(wrong=0)), centre=3.0, scale=2.0)
    limits = (-np.inf, np.inf) if bounds[0] is None else bounds
    estimate = np.clip(3 + 2 * curve, *limits)
    layers = np.stack([estimate + 2 * z * sd for z in norm.ppf([0.5, 0.1, 0.9])], axis=1)
    found = FpcaModel(design, random_fits(), bounds).layers(curve, sd, 0.2)
    assert np.allclose(found, np.clip(layers, *limits))


@with_and_without
def test_the_precision_is_the_inverse_of_each_subjects_covariance(serial):
    data, fit = in_order([1, 4, 2, 7]), random_fits(1, serial)
    data = replace(data, weights=np.random.default_rng(0).uniform(0.5, 2, 14))
    whole = block_diag(*(covariance(fit, own.times) for own in each_of(data)))
    inverse = np.linalg.inv(whole + np.diag(fit.noise_variances / data.weights))
    splines = BASIS.sparse(data.times)
    precision = Precision.of_shocks(data, fit).with_smooth_part(splines @ fit.loadings[0])
    np.testing.assert_allclose(precision.times(np.eye(14)), inverse, atol=1e-10)
    np.testing.assert_allclose(
        precision.between(splines), splines.T @ inverse @ splines, atol=1e-10
    )
    wide = Basis(27).sparse(data.times)  # in several tiles, of which the last is not full
    np.testing.assert_allclose(precision.between(wide), wide.T @ inverse @ wide, atol=1e-10)
