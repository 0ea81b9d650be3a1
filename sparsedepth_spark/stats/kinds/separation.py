"""Whether two kinds are apart, or only the parts of one heap that is skewed or has long tails.

A Gaussian mixture fits any such heap better with each kind that it is given, so BIC cannot tell. On
the line through two kinds' means, their members' places are known, each with an error. The kinds
are apart if their two normal densities have a dip between them, and if the places need the smaller
kind beside the best density with one mode. Every such density is a mixture of uniform ones that
start at the mode (Khintchine).
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy.special import ndtr

from .. import Array
from .likelihoods import Likelihoods, Marginal
from .mixture import Mixture

# In units of the distance from the larger kind's mean to the smaller's.
_MODES = np.array([-0.3, -0.15, 0, 0.15, 0.3, 0.5])
_WIDTHS = np.geomspace(0.05, 8, 16)
_SHARPEST = 0.02  # the least error of a place
_FAINT = 0.01  # a subject's probability of being of either kind
_STEPS = 100


def closest_alike(
    mixture: Mixture, subjects: Likelihoods, fewest: int = 0
) -> tuple[int, int] | None:
    """The closest two kinds that are not apart, or of which one has under so many members."""
    marginal = Marginal.of(subjects, mixture.root)
    probabilities = mixture.posterior(marginal)[0]
    sizes = np.bincount(probabilities.argmax(axis=0), minlength=len(mixture))
    covariance = mixture.root @ mixture.root.T + 1e-9 * np.eye(len(mixture.root))

    def variance(pair: tuple[int, int]) -> float:
        """That within a kind, along the line."""
        line = mixture.means[pair[1]] - mixture.means[pair[0]]
        return 1 / max(float(line @ np.linalg.solve(covariance, line)), 1e-9)

    pairs = combinations(mixture.order.tolist(), 2)
    for pair in sorted(pairs, key=variance, reverse=True):
        larger, smaller = pair
        share = mixture.shares[smaller] / mixture.shares[[larger, smaller]].sum()
        if sizes[smaller] < max(fewest, 1) or not _has_dip(share, variance(pair)):
            return pair
        weights = probabilities[larger] + probabilities[smaller]
        members = marginal.of_mean.take(weights > _FAINT)
        weights = weights[weights > _FAINT]
        places, variances = _places(members, mixture.means[larger], mixture.means[smaller])
        gain = _gain_over_heap(places, variances, weights, share, variance(pair))
        if gain < np.log(subjects.size):
            return pair
    return None


def _has_dip(share: float, variance: float) -> bool:
    line = np.linspace(0, 1, 101)
    near = np.log1p(-share) - line**2 / variance / 2
    far = -((1 - line) ** 2) / variance / 2
    density = np.logaddexp(near, np.log(share) + far)
    return bool(np.any(np.diff(density[np.argmax(density[:50]) :]) > 0))


def _places(members: Likelihoods, start: Array, end: Array) -> tuple[Array, Array]:
    """Each one's estimate, and its variance about its kind's mean."""
    line = end - start
    weighted = np.tensordot(line, members.information, 1)
    information = (line @ weighted).clip(1e-6)
    return (line @ members.pull - start @ weighted) / information, 1 / information


def _gain_over_heap(
    places: Array, variances: Array, weights: Array, share: float, within: float
) -> float:
    """In log likelihood. A subject is of the pair with the probability in `weights`, and the other
    kinds stay as they are."""
    errors = (variances - within).clip(_SHARPEST**2)
    widths = np.r_[-_WIDTHS, _WIDTHS][:, None]
    gaps = (places - _MODES[:, None])[:, None]
    sds = np.sqrt(errors)
    heap = (ndtr(gaps / sds) - ndtr((gaps - widths) / sds)) / widths
    smaller = np.broadcast_to(_normal(places - 1, errors + within), gaps.shape)
    now = (1 - share) * _normal(places, errors + within) + share * smaller[0, 0] + 1e-30
    ratios = 1 - weights + weights * np.hstack([heap, smaller]) / now
    return _best_height(ratios) - _best_height(ratios[:, :-1])


def _normal(gaps: Array, variances: Array) -> Array:
    return np.exp(-(gaps**2) / variances / 2) / np.sqrt(2 * np.pi * variances)


def _best_height(densities: Array) -> float:
    """The log likelihood of the best mixture of any one mode's densities (modes, parts, n). It is
    found by EM, with steps that are half as long again."""
    densities = densities.clip(0) + 1e-30
    shares = np.full((len(densities), 1, densities.shape[1]), 1 / densities.shape[1])
    for _ in range(_STEPS):
        shares *= ((1 / (shares @ densities)) @ densities.swapaxes(1, 2)) ** 1.5
        shares /= shares.sum(axis=2, keepdims=True)
    return float(np.log(shares @ densities).sum(axis=2).max())
