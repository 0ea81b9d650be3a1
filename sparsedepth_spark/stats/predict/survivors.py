"""The centiles of those who are present, where subjects leave by their values.

The model describes everyone, as if nobody had left. But visits are made only by those who are
present, so the visits' own standardised values say how those differ. Their mean and sd are smoothed
over time, and their shape about those is pooled. A visit weighs as much as the wait for it, so
that those who are called back sooner count for no more (Lin, Scharfstein and Rosenheck 2004).
"""

import numpy as np
from scipy.special import ndtr

from .. import Array
from ..observations import Observations
from .centiles import SCORES, shape_from
from .pseudo_observations import PseudoObservations

STRETCHES = 32  # of the domain
_EDGES = np.linspace(-8, 8, 641)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
_STIFFNESS = 3e3, 1e4  # of the mean and of the variance: visits' worth of a bend's penalty
_FURTHEST = 3.0  # sds, for a value's say in either
_VISITS_A_SUBJECT = 3  # that count as one, for the belief in the shape
_LONGEST_WAIT = 4  # usual ones, beyond which a visit weighs no more


def usual_wait(sample: Observations) -> float:
    """The mean time from one visit to the next."""
    gaps = np.diff(sample.times)[sample.places[1:] > 0]
    return float(gaps.mean()) if gaps.any() else 1.0


def waits(data: Observations, usual: float) -> Array:
    """The time before each visit, in usual waits; 1 for a first visit. It is rounded, so that sums
    of it are exact in any order."""
    gaps = np.where(data.places > 0, np.diff(data.times, prepend=0) / usual, 1)
    return np.rint(256 * gaps.clip(0, _LONGEST_WAIT)) / 256


def counts_of(seen: PseudoObservations, wait: float) -> Array:
    """The histogram of the visits' z in each stretch of time, given the usual wait."""
    stretch = np.minimum(seen.design.unit(seen.data.times) * STRETCHES, STRETCHES - 1).astype(int)
    bins = stretch * len(_MIDDLES) + _EDGES[1:-1].searchsorted(seen.marginal_z)
    weights = waits(seen.data, wait)
    return np.bincount(bins, weights, minlength=STRETCHES * len(_MIDDLES)).reshape(STRETCHES, -1)


def shapes_of(counts: Array, is_continuous: bool) -> Array:
    """(stretches, scores): the model's z at which those present have each of `SCORES`. Discrete
    values have less spread in z than the model gives them, so only their mean is used."""
    sizes = counts.sum(axis=1)
    mean = np.zeros((STRETCHES, 1))
    sd = np.ones((STRETCHES, 1))
    for _ in range(3):
        held = (_MIDDLES - mean).clip(-_FURTHEST * sd, _FURTHEST * sd)
        mean = _smooth(np.sum(counts * (mean + held), axis=1), sizes, _STIFFNESS[0])
        variance = _smooth(np.sum(counts * (held**2 - 1), axis=1), sizes, _STIFFNESS[1]) + 1
        sd = np.sqrt(variance.clip(0.04))
    if not is_continuous:
        return mean + SCORES
    z = ((_MIDDLES - mean) / sd).ravel()
    order = np.argsort(z, kind="stable")
    below = np.cumsum(counts.ravel()[order] + 1e-9)
    quantiles = np.interp(ndtr(SCORES) * below[-1], below, z[order])
    return mean + sd * shape_from(quantiles, below[-1] / _VISITS_A_SUBJECT)


def _smooth(sums: Array, sizes: Array, stiffness: float) -> Array:
    """Whittaker's smoother. Slopes are held a little too, so that it is level beyond the data."""
    slopes, bends = (np.diff(np.eye(STRETCHES), order, axis=0) for order in (1, 2))
    system = np.diag(sizes + 1e-6) + stiffness * (bends.T @ bends + slopes.T @ slopes / 200)
    return np.linalg.solve(system, sums)[:, None]
