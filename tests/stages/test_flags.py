"""Outlier flags and depth intervals, against what was planted.

`scripts/benchmark flags` measures the same rates up to 200,000 subjects.
"""

import numpy as np
import pytest

from sparsedepth_spark import SparseDepth, band_depth
from sparsedepth_spark.study.generators import Simulation
from sparsedepth_spark.study.planted import flag_rates

from ..helpers import by_id


@pytest.mark.parametrize("subjects", [2_000, 40_000])
@pytest.mark.parametrize("flag", ["outlier", "shape_outlier"])
def test_planted_outliers_are_found_and_few_others_flagged(flag, subjects):
    found, false = flag_rates(flag, 2, subjects, estimator="moments", bootstrap=8, ranks="sketch")
    print(flag, subjects, found, false)
    assert found >= 0.9 and false < 0.01


@pytest.mark.parametrize("setting", [2, 4])
def test_intervals_hold_the_true_depth(setting):
    sample = Simulation(1, setting, 2_000).chunk()
    depth = by_id(
        SparseDepth(intervals=True, alpha=0.3).fit(sample.observations().to_pandas()).depth
    )
    truth = band_depth(sample.truth)
    held = np.mean((depth["depth_lo"] <= truth) & (truth <= depth["depth_hi"]))
    widths = (depth["depth_hi"] - depth["depth_lo"]).groupby(depth["n_obs"]).mean()
    print(setting, held, widths.round(3).to_dict())
    assert 0.87 <= held <= 0.93
    assert widths.is_monotonic_decreasing
