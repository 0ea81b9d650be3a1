import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from sparsedepth_spark.pipeline.block import Block
from sparsedepth_spark.pipeline.rank.layers import Predicted
from sparsedepth_spark.stats.model.basis import Basis
from sparsedepth_spark.stats.model.design import Design
from sparsedepth_spark.stats.model.fits import Fits
from sparsedepth_spark.stats.observations import Observations, offsets_of
from sparsedepth_spark.stats.predict import blup, model, on_grid, residuals

from ..helpers import EXAMPLE, QUICK_FLAGS, job, observations, same_depths

BASIS = Basis(9)
COUNTS = [1, 2, 3, 4, 6, 7, 60]  # on both sides of the switch between the two linear systems


def random_fits(replicates):
    random = np.random.default_rng(replicates)
    loadings = random.normal(size=(replicates, 9, 3))
    loadings[1::2, :, 2] = 0
    return Fits(random.normal(size=(replicates, 9)), loadings, random.uniform(0.01, 1, replicates))


def conditional(own, fit):
    """Gaussian conditioning, as a textbook has it."""
    b, prior = BASIS.matrix(own.times), fit.loadings[0] @ fit.loadings[0].T
    gain = prior @ b.T @ np.linalg.inv(b @ prior @ b.T + fit.noise_variances[0] * np.eye(len(b)))
    return fit.means[0] + gain @ (own.values - b @ fit.means[0]), prior - gain @ b @ prior


@pytest.mark.parametrize("function", [blup.predict, blup.predict_reference])
@pytest.mark.parametrize("replicates", [1, 4, 7])
def test_prediction_is_iterated_gaussian_conditioning(function, replicates):
    data, fits, grid = observations(COUNTS), random_fits(replicates), np.linspace(0, 1, 11)
    coefficients, band = function(data, fits, BASIS)
    for i in range(len(data)):
        families = [
            conditional(data.take(slice(i, i + 1)), fits[r : r + 1]) for r in range(replicates)
        ]
        b = BASIS.matrix(grid)
        curves = np.array([b @ mean for mean, _ in families])
        within = np.mean([np.diag(b @ covariance @ b.T) for _, covariance in families], axis=0)
        assert BASIS.evaluate(grid, coefficients)[:, i] == pytest.approx(curves.mean(axis=0))
        assert BASIS.evaluate_variance(grid, band)[:, i] == pytest.approx(within + curves.var(0))


@pytest.mark.parametrize("function", [blup.predict, blup.predict_reference])
def test_equal_subjects_get_bit_equal_curves_wherever_they_stand(function):
    data, fits, grid = observations(COUNTS), random_fits(7), np.linspace(0, 1, 11)
    copies = np.random.default_rng(0).integers(0, len(data), 1_503)

    def curves(own):
        coefficients, band = function(own, fits, BASIS)
        return np.vstack([BASIS.evaluate(grid, coefficients), BASIS.evaluate_variance(grid, band)])

    alone = np.hstack([curves(data.take(slice(i, i + 1))) for i in range(len(data))])
    assert np.array_equal(curves(data.take(copies)), alone[:, copies])


def test_draws_follow_the_conditional_distribution():
    data, fits = observations([2, 20]), random_fits(1)[np.zeros(20_001, dtype=int)]
    normals = np.random.default_rng(0).normal(size=(2, 3, len(fits)))
    draws = blup.draw(data, fits, BASIS, normals)
    assert np.allclose(draws, blup.draw_reference(data, fits, BASIS, normals))
    for i, own in enumerate(draws):
        mean, covariance = conditional(data.take(slice(i, i + 1)), fits[:1])
        assert own.mean(axis=1) == pytest.approx(mean, abs=0.03 * np.sqrt(covariance.max()))
        assert np.cov(own) == pytest.approx(covariance, abs=0.04 * covariance.max())


@pytest.mark.parametrize("bounds", [(None, None), (0.0, 7.0)])
def test_curves_on_the_grid_are_right_and_the_same_with_or_without_numba(bounds, monkeypatch):
    random, grid = np.random.default_rng(0), np.linspace(0, 1, 14)
    coefficients, roots = random.normal(size=(9, 9_000)), random.normal(size=(9_000, 9, 2))
    band = (roots @ roots.swapaxes(1, 2))[:, BASIS.band[0], BASIS.band[1]].T
    design = Design(grid, BASIS, 3.0, 2.0, (-np.inf, np.inf))
    fpca = model.FpcaModel(design, random_fits(1), bounds)

    limits = (-np.inf, np.inf) if bounds[0] is None else bounds
    estimate = np.clip(3 + 2 * BASIS.matrix(grid) @ coefficients, *limits)
    sd = 2 * np.linalg.norm(BASIS.matrix(grid) @ roots, axis=2).T
    layers = np.stack([estimate + z * sd for z in norm.ppf([0.5, 0.1, 0.9])], axis=1)
    found = []
    for loaded in (True, False):
        monkeypatch.setattr(on_grid, "is_loaded", lambda loaded=loaded: loaded)
        both, banded = fpca.with_sd(coefficients, band), fpca.layers(coefficients, band, 0.2)
        assert np.allclose(both, [estimate, sd]) and np.allclose(banded, np.clip(layers, *limits))
        assert np.array_equal(fpca.estimate(coefficients), both[0])
        found.append(np.hstack([*both, *banded.swapaxes(0, 1)]))
    assert np.array_equal(*found)


@pytest.mark.parametrize("alpha", [None, 0.2])
@pytest.mark.parametrize(
    ("run", "rows"),
    [(slice(0, 30), (6, 18)), (slice(55, 63), (4, 8)), (slice(9, 10), (1, 1))],
)
def test_layers_travel_in_few_rows_and_arrive_bit_for_bit(alpha, run, rows):
    design = Design(np.linspace(0, 1, 63), BASIS, 3.0, 2.0, (-np.inf, np.inf))
    fpca = model.FpcaModel(design, random_fits(4), (0.0, 7.0))
    coefficients, band = fpca.predict(fpca.read(observations(COUNTS)).working)
    block = Block(None, np.arange(len(COUNTS)), {"coefficients": coefficients, "band": band})
    layers_of = Predicted(fpca, alpha)
    packing = layers_of.packing(run)
    packed = packing.pack(block)
    assert len(packed) == packing.rows == (sum(rows) if alpha else rows[0])
    arrived = packing.unpack([packed[:, :3], packed[:, 3:]], slice(0, 20))
    assert np.array_equal(arrived, layers_of(block)[run][:20])


def test_without_numba_or_pyspark_the_memory_engine_says_so_and_agrees(tmp_path):
    program = (
        "import sys; sys.modules['numba'] = sys.modules['pyspark'] = None\n"
        "from sparsedepth_spark.cli import main; sys.exit(main())"
    )
    flags = [
        "run",
        "--engine",
        "memory",
        "--input",
        EXAMPLE,
        *QUICK_FLAGS,
        "--output",
        tmp_path / "a",
    ]
    done = subprocess.run(
        [sys.executable, "-c", program, *map(str, flags)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Numba is not available" in done.stderr
    job("run", EXAMPLE, tmp_path / "b", *QUICK_FLAGS)
    same_depths(tmp_path / "a" / "depth", tmp_path / "b" / "depth")


@pytest.mark.parametrize("compiled", [True, False])
def test_leave_one_out_residuals_are_those_of_the_inverse_covariance(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(residuals.kernels, "load", lambda *_: None)
    basis, data, random = Basis(7), observations([1, 2, 5, 30]), np.random.default_rng(0)
    fit = Fits(random.normal(size=(1, 7)), random.normal(size=(1, 7, 3)), np.array([0.3]))
    found = residuals.left_out(data, fit, basis)
    for subject in range(4):
        rows = data.owners == subject
        splines = basis.matrix(data.times[rows])
        centred = data.values[rows] - splines @ fit.means[0]
        precision = np.linalg.inv(
            splines @ fit.covariances[0] @ splines.T + 0.3 * np.eye(rows.sum())
        )
        assert found.z[rows] == pytest.approx(precision @ centred / np.sqrt(np.diag(precision)))
        assert found.distances[subject] == pytest.approx(centred @ precision @ centred)
        assert found.lean[subject] == pytest.approx(centred.mean() / np.sqrt(np.mean(centred**2)))


@pytest.mark.parametrize("function", [blup.predict, blup.predict_reference])
def test_an_observation_of_weight_three_counts_as_three(function):
    data, fits = observations(COUNTS), random_fits(4)
    weights = np.random.default_rng(0).integers(1, 4, len(data.times))
    offsets = offsets_of(weights)[data.offsets]
    copied = Observations(
        data.keys, offsets, data.times.repeat(weights), data.values.repeat(weights)
    )
    weighted = function(replace(data, weights=weights * 1.0), fits, BASIS)
    for one, other in zip(weighted, function(copied, fits, BASIS), strict=True):
        assert one == pytest.approx(other)
