"""The way back from the modelled scale."""

import numpy as np
import pytest

from sparsedepth_spark.stats.model.transforms import Log
from sparsedepth_spark.stats.predict.bands import Units


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_the_spread_is_a_log_normals_distance_from_its_median_in_any_unit(unit):
    estimate = np.log(unit) + np.linspace(-2, 2, 15).reshape(3, 5)
    sd = np.linspace(0, 0.2, 15).reshape(3, 5)
    median, spread = Units(Log(1e-300), (None, None)).with_spread(estimate, sd)
    assert median == pytest.approx(np.exp(estimate), rel=1e-12, abs=0)
    exact = np.sqrt(np.exp(2 * sd**2) - 2 * np.exp(sd**2 / 2) + 1)
    assert spread / median == pytest.approx(exact, rel=1e-3)
