"""The binomial family, against sums over a fine grid of probits."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import binom, norm

from sparsedepth_spark.stats.model.binomial import Binomial
from sparsedepth_spark.stats.observations import Observations
from sparsedepth_spark.stats.predict.posterior import log_likelihoods

from .dense import design_of

PROBITS = np.linspace(-9, 9, 360_001)
CASES = [(0, 1, 0.3, 1.0), (3, 20, -0.5, 0.2), (20, 20, 0.0, 0.5), (0, 900, -2.0, 0.04)]
CASES += [(4, 1_000, -3.7, 0.01), (4_000, 5_000, 1.3, 0.01)]


def cells_of(successes, trials):
    data = Observations.single(np.zeros(1), exposure=np.array([1.0 * trials]))
    data.values[:] = successes
    return design_of(Binomial()).cells(data)


def belief(mean, variance):
    return norm.pdf(PROBITS, mean, variance**0.5) * (PROBITS[1] - PROBITS[0])


@pytest.mark.parametrize(("successes", "trials", "mean", "variance"), CASES)
def test_the_likelihood_and_its_moments(successes, trials, mean, variance):
    joint = belief(mean, variance) * binom.pmf(successes, trials, ndtr(PROBITS))
    centre = joint @ PROBITS / joint.sum()
    spread = joint @ (PROBITS - centre) ** 2 / joint.sum()
    given = np.array([mean]), variance, 0.0, Binomial()
    height, slope, curvature = log_likelihoods(cells_of(successes, trials), *given)[:, 0]
    assert height == pytest.approx(np.log(joint.sum()), abs=1e-3)
    assert mean + variance * slope == pytest.approx(centre, abs=2e-3)
    assert variance * (1 - variance * curvature) == pytest.approx(spread, rel=0.01)


@pytest.mark.parametrize(("successes", "trials", "mean", "variance"), CASES)
def test_z_and_quantiles(successes, trials, mean, variance):
    def at_most(count):
        return belief(mean, variance) @ binom.cdf(count, trials, ndtr(PROBITS))

    family, given = Binomial(), (np.array([mean]), np.array([variance]))
    middle = (at_most(successes - 1) + at_most(successes)) / 2
    assert family.z(cells_of(successes, trials), *given) == pytest.approx(ndtri(middle), abs=0.03)
    sizes = np.array([1.0 * trials])
    ((count,),) = family.quantiles(np.array([[1.0]]), given[0], given[1] ** 0.5, None, sizes)
    assert at_most(count - 1) - 0.005 < ndtr(1) < at_most(count) + 0.005
