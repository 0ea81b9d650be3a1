"""The mixture, against dense Gaussian densities, and its search on scores of known laws."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from sparsedepth_spark.stats.kinds.likelihoods import Likelihoods, Marginal
from sparsedepth_spark.stats.kinds.mixture import Mixture
from sparsedepth_spark.stats.kinds.search import search

DIRECTIONS = np.eye(3)


def seen(scores, random):
    """Scores (n, 3) through two to eight noisy readings each: the designs, the values, and the
    likelihoods."""
    designs = random.normal(size=(len(scores), 8, 3))
    designs *= (np.arange(8) < random.integers(2, 9, (len(scores), 1)))[..., None]
    values = np.einsum("njd,nd->nj", designs, scores) + random.normal(size=designs.shape[:2])
    information = np.einsum("nja,njb->abn", designs, designs)
    return designs, values, Likelihoods(information, np.einsum("njd,nj->dn", designs, values))


@pytest.mark.parametrize("seed", range(3))
def test_probabilities_and_likelihoods_are_those_of_the_definition(seed):
    random = np.random.default_rng(seed)
    shares, means = random.dirichlet([2] * 4), random.normal(size=(4, 3))
    mixture = Mixture(DIRECTIONS, shares, means, random.normal(size=(3, 3)))
    designs, values, subjects = seen(random.normal(size=(20, 3)), random)
    probabilities, heights = mixture.posterior(Marginal.of(subjects, mixture.root))
    for subject, (design, own) in enumerate(zip(designs, values, strict=True)):
        covariance = design @ mixture.root @ mixture.root.T @ design.T + np.eye(8)
        each = np.log(shares) + multivariate_normal.logpdf(own - means @ design.T, cov=covariance)
        np.testing.assert_allclose(probabilities[:, subject], np.exp(each - logsumexp(each)), 1e-7)
        of_noise = multivariate_normal.logpdf(own, cov=np.eye(8))
        assert heights[subject] == pytest.approx(logsumexp(each) - of_noise)


def test_the_limits_of_overlapping_kinds_hold_their_means():
    means, errors = np.array([[0, 0, 0], [3, 1, 0]]), []
    for seed in range(40):
        random = np.random.default_rng(seed)
        scores = means[(random.random(600) < 0.3) * 1] + random.normal(size=(600, 3))
        subjects = seen(scores, random)[2]
        mixture = search(subjects, DIRECTIONS, 2, is_given=True).mixture.largest_first()
        variances = np.einsum("kaa->ka", mixture.of_means(mixture.sums(subjects)))
        errors.append((mixture.means - means) / np.sqrt(variances))
    assert 0.85 < np.sqrt(np.mean(np.square(errors))) < 1.15


LAWS = {
    "normal": lambda random, shape: random.normal(size=shape),
    "gamma": lambda random, shape: random.gamma(2, 0.7, shape),
    "lognormal": lambda random, shape: random.lognormal(0, 0.8, shape),
    "student": lambda random, shape: random.standard_t(3, shape),
}


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("rare", [0, 0.03])
def test_a_heap_is_one_kind_however_skewed_and_a_rare_group_beside_it_is_another(law, rare):
    random = np.random.default_rng(1)
    scores, is_rare = LAWS[law](random, (2_000, 3)), random.random(2_000) < rare
    scores[is_rare, 0] -= 14
    found = search(seen(scores - scores.mean(axis=0), random)[2], DIRECTIONS, 8, is_given=False)
    assert (min(found.bic, key=found.bic.get) > 1) == (law != "normal" or rare > 0)
    shares = found.mixture.largest_first().shares
    np.testing.assert_allclose(shares[1:], [is_rare.mean()] * (rare > 0), atol=0.005)
