"""q-values from the distribution of a batch's steps, against the truth that drew them."""

import numpy as np
import pytest
from scipy.stats import t

from sparsedepth_spark.stats.anomaly.fdr import RATE, PValueCounts
from sparsedepth_spark.stats.monitoring.mixture import StepCounts, Steps

SIZE = 100_000
KINDS = {  # the step in each subject's sds, and the least gain over Benjamini and Hochberg's rule
    "one size": (lambda random, sd: -7 / sd, 0.1),
    "any size": (lambda random, sd: random.uniform(-20, 20, SIZE) / sd, -0.02),
    "own sds": (lambda random, sd: random.choice([-7, 7], SIZE), -0.02),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_rate_is_held_with_no_loss_of_power(kind):
    random, (step, gain) = np.random.default_rng(0), KINDS[kind]
    sd, is_real = random.lognormal(0, 0.3, SIZE), random.random(SIZE) < 0.01
    z = random.standard_t(8, SIZE) + is_real * step(random, sd)
    p_values = 2 * t.sf(np.abs(z), 8)
    plain = PValueCounts.of(p_values, SIZE).q_values()(p_values) < RATE
    large, found = np.flatnonzero(p_values < RATE), np.zeros(SIZE, dtype=bool)
    one, other, both = (
        Steps(z[at], sd[at], t.pdf(z[at], 8)) for at in (large[:99], large[99:], large)
    )
    mixture = (StepCounts.of(one) + StepCounts.of(other)).mixture(SIZE)
    found[large] = mixture(both, p_values[large]) < RATE
    assert np.mean(~is_real[found]) < 0.07
    assert found[is_real].mean() > plain[is_real].mean() + gain


def test_the_counts_are_bounded_however_wild_the_steps():
    z, sd = np.random.default_rng(0).standard_cauchy((2, 10**6)) ** 9
    assert len(StepCounts.of(Steps(z, np.abs(sd), np.zeros(10**6))).cells) < 40_000
