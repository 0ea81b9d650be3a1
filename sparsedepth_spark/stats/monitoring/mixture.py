"""q-values for a batch with many alerts, which then show what a real step is like.

    z = θ / sd + noise,    θ = 0 for most subjects, and otherwise drawn from a distribution G

G is estimated by maximum likelihood on a grid (Kiefer and Wolfowitz 1956) of two kinds of step:
those of one size for everyone, and those of so many of the subject's own sds. Bayes' rule gives
each subject's local false discovery rate, and q is the mean of those up to its own (Efron 2008).
So a noisy device that fails as many others do is found, and a quiet one's blip is not.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .. import Array

FEWEST = 50  # alerts by their p-values alone, from which G is estimated
# Steps are counted in a bounded number of cells: so wide in asinh(z / 4), and in log sd.
_Z_WIDTH, _SD_WIDTH = 0.02, 0.1
_Z_CELLS, _SD_CELLS = 230, 40  # on either side of zero
_SIZES = np.outer([-4, 4], np.sinh(np.arange(0.7, 4.6, 0.04))).ravel()
_FREEDOM, _SCALE = 6, 0.9  # of the noise about a real step
_ROUNDS = 50


class Steps(NamedTuple):
    z: Array
    sd: Array  # as a multiple of the usual subject's
    density: Array  # of z, where there is no step

    @property
    def cells(self) -> Array:
        z = np.rint(np.arcsinh(self.z / 4) / _Z_WIDTH).clip(-_Z_CELLS, _Z_CELLS)
        sd = np.rint(np.log(self.sd) / _SD_WIDTH).clip(-_SD_CELLS, _SD_CELLS)
        return ((z + _Z_CELLS) * (2 * _SD_CELLS + 1) + sd + _SD_CELLS).astype(np.int64)


def log_student(z: Array, freedom: Array | float) -> Array:
    """The logarithm of Student's t density."""
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi * freedom) / 2
    return constant - (freedom + 1) / 2 * np.log1p(z * z / freedom)


@dataclass(frozen=True)
class StepCounts:
    cells: Array  # that are not empty, in order
    sums: Array  # (2, cells): their subjects, and those subjects' densities

    @staticmethod
    def of(steps: Steps) -> StepCounts:
        return _merged(steps.cells, np.array([np.ones(len(steps.z)), steps.density]))

    def __add__(self, other: StepCounts) -> StepCounts:
        return _merged(np.r_[self.cells, other.cells], np.hstack([self.sums, other.sums]))

    def mixture(self, total: int) -> StepMixture:
        """These are the largest steps of `total` subjects, nearly all of whom may be ordinary."""
        counts, chance = self.sums[0], total * self.sums[1] / self.sums[0]
        z, sd = np.divmod(self.cells[:, None], 2 * _SD_CELLS + 1)
        z, sd = 4 * np.sinh((z - _Z_CELLS) * _Z_WIDTH), np.exp((sd - _SD_CELLS) * _SD_WIDTH)
        errors = np.hstack([z - _SIZES / sd, z - _SIZES])
        likelihoods = np.exp(log_student(errors / _SCALE, _FREEDOM)) / _SCALE
        subjects = np.ones(errors.shape[1])  # with each step
        for _ in range(_ROUNDS):
            subjects *= counts / (chance + likelihoods @ subjects) @ likelihoods
        real = likelihoods @ subjects + 1e-300
        order = np.argsort(rates := chance / (chance + real), kind="stable")
        q = np.cumsum((counts * rates)[order]) / np.cumsum(counts[order])
        return StepMixture(total, self.cells, real, rates[order], q)


def _merged(cells: Array, sums: Array) -> StepCounts:
    distinct, places = np.unique(cells, return_inverse=True)
    return StepCounts(distinct, np.array([np.bincount(places, own, len(distinct)) for own in sums]))


@dataclass(frozen=True)
class StepMixture:
    total: int
    cells: Array
    real: Array  # in each: the density of z, times the number of subjects with a real step
    rates: Array  # local false discovery rates, in order
    q: Array  # at each

    def __call__(self, steps: Steps, p_values: Array) -> Array:
        """The q-values of steps that were counted. One that would be an alert alone stays one,
        however unlike the others it is."""
        chance, real = self.total * steps.density, self.real[self.cells.searchsorted(steps.cells)]
        q = np.interp(chance / (chance + real), np.r_[0, self.rates], np.r_[0, self.q])
        return np.minimum(q, self.total * p_values)
