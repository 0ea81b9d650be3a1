"""How many kinds a sample has. Each fit starts from the one before, with a kind split in two, so no
start is random."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from .. import Array
from .likelihoods import Likelihoods, Marginal
from .mixture import Mixture
from .separation import closest_alike

FEWEST_MEMBERS = 10
_TRIAL_STEPS, _MOST_STEPS = 4, 100
_TOLERANCE, _PER_SUBJECT = 0.02, 2e-5  # on a step's gain in log likelihood
_STARTS = 3  # of each sort, that get trial steps
_PATIENCE = 2  # numbers of kinds in a row that BIC does not favour


class Searched(NamedTuple):
    mixture: Mixture
    bic: dict[int, float]  # by the number of kinds, less that of one kind
    are_apart: bool  # no two kinds are parts of one heap


class _Fit(NamedTuple):
    mixture: Mixture
    height: float  # the log likelihood


def search(subjects: Likelihoods, directions: Array, most: int, is_given: bool) -> Searched:
    """Exactly `most` kinds if that number `is_given`. Otherwise the number with the least BIC, less
    one for each pair of kinds that are only parts of one heap."""
    fit = _fitted(Mixture.single(directions), subjects, _MOST_STEPS)
    fits = {1: fit}
    cost = (directions.shape[1] + 1) * np.log(subjects.size)
    bic = {1: 0.0}
    for count in range(2, min(most, subjects.size // FEWEST_MEMBERS) + 1):
        fits[count] = fit = _with_one_more(fit.mixture, subjects)
        bic[count] = float((count - 1) * cost - 2 * (fit.height - fits[1].height))
        if not is_given and count - min(bic, key=bic.__getitem__) >= _PATIENCE:
            break
    if is_given:
        return Searched(fit.mixture, bic, not closest_alike(fit.mixture, subjects))
    mixture = fits[min(bic, key=bic.__getitem__)].mixture
    while pair := closest_alike(mixture, subjects, FEWEST_MEMBERS):
        mixture = _fitted(_merged(mixture, *pair), subjects, _MOST_STEPS).mixture
    return Searched(mixture, bic, True)


def _fitted(mixture: Mixture, subjects: Likelihoods, steps: int) -> _Fit:
    height = -np.inf
    for _ in range(steps):
        sums = mixture.sums(subjects, with_gradients=False)
        gain = sums["height"] - height
        height = float(sums["height"])
        mixture = mixture.stepped(sums)
        if gain < _TOLERANCE + _PER_SUBJECT * subjects.size:
            break
    return _Fit(mixture, height)


def _with_one_more(mixture: Mixture, subjects: Likelihoods) -> _Fit:
    """The best of a few splits. One that only sets a few stray subjects apart is a last resort."""
    splits = list(_splits(mixture, subjects))
    starts = [
        split.mixture
        for is_even in (True, False)
        for split in sorted((s for s in splits if s.is_even == is_even), key=_promise)[-_STARTS:]
    ]
    trials = [_fitted(start, subjects, _TRIAL_STEPS) for start in starts]
    best = max(trials, key=lambda fit: (_is_peopled(fit.mixture, subjects), fit.height))
    return _fitted(best.mixture, subjects, _MOST_STEPS)


def _is_peopled(mixture: Mixture, subjects: Likelihoods) -> bool:
    return bool(mixture.shares.min() * subjects.size >= FEWEST_MEMBERS / 2)


class _Split(NamedTuple):
    mixture: Mixture
    is_even: bool  # cut as by two means; the other sort of cut sets a far group apart
    promise: float  # compares those of one sort


def _promise(split: _Split) -> float:
    return split.promise


def _splits(mixture: Mixture, subjects: Likelihoods) -> Iterator[_Split]:
    """Each kind's members, cut along each of a few axes of their predicted scores."""
    marginal = Marginal.of(subjects, mixture.root)
    kinds = mixture.posterior(marginal)[0].argmax(axis=0)
    for kind, mean in enumerate(mixture.means):
        scores = (marginal.scores - np.tensordot(mean, marginal.gain, (0, 1)))[:, kinds == kind]
        if (count := scores.shape[1]) < FEWEST_MEMBERS:
            continue
        scores = scores - scores.mean(axis=1, keepdims=True)
        for axis in _axes(scores):
            ordered = scores[:, np.argsort(axis @ scores, kind="stable")]
            along = axis @ ordered
            shares = np.arange(1, count) / count
            between = (np.cumsum(along)[:-1] / count) ** 2 / (shares * (1 - shares))
            explained = between / max(np.mean(along**2), 1e-300)
            # The gain in likelihood, were everyone's side of the cut certain.
            gains = -np.log1p(-explained.clip(max=1 - 1e-9)) / 2 - entr(shares) - entr(1 - shares)
            allowed = slice(FEWEST_MEMBERS // 2 - 1, count - FEWEST_MEMBERS // 2)
            for is_even, merit in ((True, explained), (False, gains)):
                cut = allowed.start + int(np.argmax(merit[allowed]))
                centres = np.array([part.mean(axis=1) for part in np.hsplit(ordered, [cut + 1])])
                promise = count * (merit[cut] - is_even * 2 / np.pi)  # beyond a normal sample's
                yield _Split(_split(mixture, kind, centres, shares[cut]), is_even, promise)


def _axes(scores: Array) -> Array:
    """The two best seen, and those in which the scores are most skewed and least peaked."""
    variances, axes = np.linalg.eigh(scores @ scores.T / scores.shape[1])
    is_seen = variances >= 0.1 * variances[-1]
    whitening = (axes[:, is_seen] / np.sqrt(variances[is_seen].clip(1e-300))).T
    white = whitening @ scores
    squares = np.sum(white**2, axis=0)
    flattest = np.linalg.eigh(white * squares @ white.T)[1][:, 0]
    return np.vstack([whitening[-2:], white @ squares @ whitening, flattest @ whitening])


def _split(mixture: Mixture, kind: int, centres: Array, share: float) -> Mixture:
    """The mixture with two kinds in place of one, at these means of u. What now lies between them
    is taken out of the shared covariance."""
    shares = mixture.shares[kind] * np.array([share, 1 - share])
    between = centres.T * shares @ centres
    variances, axes = np.linalg.eigh(np.eye(len(between)) - between)
    return replace(
        mixture,
        shares=np.r_[np.delete(mixture.shares, kind), shares],
        means=np.vstack(
            [np.delete(mixture.means, kind, 0), mixture.means[kind] + centres @ mixture.root.T]
        ),
        root=mixture.root @ axes * np.sqrt(variances.clip(0.01)),
    )


def _merged(mixture: Mixture, one: int, other: int) -> Mixture:
    pair = [one, other]
    shares = mixture.shares[pair]
    means = mixture.means[pair]
    mean = shares @ means / shares.sum()
    covariance = mixture.root @ mixture.root.T + (means - mean).T * shares @ (means - mean)
    return replace(
        mixture,
        shares=np.append(np.delete(mixture.shares, pair), shares.sum()),
        means=np.vstack([np.delete(mixture.means, pair, 0), mean]),
        root=np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance))),
    )
