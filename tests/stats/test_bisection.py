"""The guided search, against NumPy's."""

import numpy as np
import pytest

from sparsedepth_spark.stats.bisection import Guide

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    "knots",
    [[], [3.0], np.arange(60.0), RANDOM.random(5_000), RANDOM.lognormal(0, 9, 500), [0, 1e-320]],
    ids=["none", "one", "days", "hashes", "skewed", "close"],
)
def test_a_guide_finds_the_places_that_bisection_does(knots):
    knots = np.sort(knots)
    beside = (np.nextafter(knots, side) for side in (-np.inf, np.inf))
    values = np.concatenate([knots, *beside, RANDOM.normal(size=99), [-np.inf, np.inf, np.nan]])
    assert np.array_equal(Guide.of(knots).below(values), knots.searchsorted(values))
