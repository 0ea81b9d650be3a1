import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.stats.model.basis import Basis
from sparsedepth_spark.stats.predict.bands import path_length, simultaneous_reach
from sparsedepth_spark.study.generators import Simulation

from ...helpers import by_id


@pytest.mark.parametrize("length", [1e6, 4, 1])
def test_the_reach_is_that_of_simulated_gaussian_curves(length):
    basis, places = Basis(12), np.arange(12)
    covariance = np.exp(-((places - places[:, None]) ** 2) / length**2 / 2)
    splines = basis.matrix(np.linspace(0, 1, 200))
    errors = np.random.default_rng(0).multivariate_normal(0 * places, covariance, 40_000)
    furthest = np.abs(errors @ splines.T / (errors @ splines.T).std(axis=0)).max(axis=1)
    correlations = np.corrcoef(splines @ errors.T)
    reach = simultaneous_reach(path_length(np.diag(correlations, 1)[None].clip(-1, 1)))
    assert np.mean(furthest < reach) == pytest.approx(0.952, abs=0.006)


@pytest.mark.slow
def test_bands_hold_whole_true_curves_and_change_no_depth():
    sample = Simulation(subjects=1000, seed=3).chunk()
    rows = sample.observations().to_pandas()
    whole = SparseDepth(band_kind="simultaneous", bootstrap=30).fit(rows)
    pointwise = SparseDepth(bands=True, bootstrap=30).fit(rows)

    def holding(model):
        lower, upper = (np.stack(by_id(model.curves)[end]) for end in ("lower", "upper"))
        return np.all((lower <= sample.truth) & (sample.truth <= upper), axis=1).mean()

    assert holding(pointwise) < 0.85 and 0.92 < holding(whole) < 0.99
    pd.testing.assert_frame_equal(whole.depth, pointwise.depth)
    own, at = rows[rows["id"] == 1], pd.DataFrame({"id": 1, "time": whole.grid})
    for found in (whole.predict(own, at)["upper"], whole.transform(own)["upper"][0]):
        wanted = by_id(whole.curves)["upper"][0]  # it crosses zero, where no ratio has a meaning
        assert np.array(found) == pytest.approx(wanted, rel=1e-6, abs=1e-7)
