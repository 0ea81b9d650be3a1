"""The families: which are tried, and their quantiles against quadrature."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

from sparsedepth_spark.stats.model.detection import families_for
from sparsedepth_spark.stats.model.family import Counts
from sparsedepth_spark.stats.observations import Observations

from ..helpers import observations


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
