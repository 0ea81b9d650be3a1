"""A model's parameters as one vector, and the penalties on them.

The vector has μ, then each column of L, and then the few numbers that are named below. A part that
a model lacks keeps its place, and is held.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from .. import Array
from ..model.basis import Basis, Coverage
from ..model.family import Hurdle
from ..model.fits import Fits, Serial
from ..predict.model import SingleFit
from .moment_fit import SMALLEST_VARIANCE

# Counted from the end of the vector. Variances are there as logarithms: σ², its factors in time,
# and the serial part's variance over its reach. Then come the log reach, the three tails, the
# logit of the noise's weighted share, and a hurdle's probit at the usual amount and its slope.
NUMBERS = 15
NOISE = -NUMBERS
SERIAL, REACH, TAIL, STEP_TAIL, SCALE_TAIL, WEIGHTED, HURDLE, HURDLE_SLOPE = range(-8, 0)
PROFILE, TAILS = slice(NOISE + 1, SERIAL), slice(TAIL, WEIGHTED)

FIRST_REACH, _LONGEST_REACH = 0.7, 3.0  # in domains; a longer one would take over subjects' levels
LEAST_TAIL = 0.005
_TAIL_KEPT = 0.4  # by a step, at the least. A tail that is once near zero grows back only slowly
_MOST_TAILS = 0.25, 0.5, 1.0
_LEAST_VARIANCE = 1e-6  # of the noise and of the serial part, over that within subjects
_WIDEST = 6.0  # log factor of the noise's variance in time
_STEEPEST = 2.0  # a hurdle's slope, for each sd of the noise; a steeper one is a floor
OUTER_SLOPE = 0.3  # beyond the data, in sds of the change within subjects
PENALTIES = 0.02, 6400.0  # the range of both
# The precisions of the weak priors on the named numbers, which settle what the data do not.
_PRECISIONS = np.array([0.3, *[0.5] * 6, 0.02, 0.3, 60, 60, 3, 0.1, 0.01, 0.01])
_LONGEST_STEPS = np.array([1.5, *[1.5] * 6, 1.5, 1.0, 0.15, 0.15, 0.3, 1.5, 1.0, 0.5])


def block_diagonal(*blocks: Array) -> Array:
    """SciPy's takes longer than a small fit's step."""
    whole = np.zeros((sum(map(len, blocks)),) * 2)
    start = 0
    for block in blocks:
        whole[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return whole


def vector_of(model: SingleFit) -> Array:
    fit = model.fit
    family = model.design.family
    numbers = np.zeros(NUMBERS)
    numbers[NOISE] = np.log(fit.noise_variances[0])
    numbers[PROFILE][: len(family.places)] = family.log_factors
    numbers[SERIAL] = np.log(fit.serial.variance / fit.serial.reach or 1)
    numbers[REACH] = np.log(fit.serial.reach)
    numbers[TAILS] = family.tails
    numbers[WEIGHTED] = logit(family.weighted or 0.5)
    if isinstance(family, Hurdle):
        numbers[HURDLE:] = family.intercept + family.slope * family.usual, family.slope
    return np.concatenate([fit.means[0], fit.used_loadings.T.ravel(), numbers])


def free_in(model: SingleFit) -> Array:
    """Which entries of the vector the model has, and may change."""
    family = model.design.family
    is_free = np.ones(len(vector_of(model)), dtype=bool)
    is_free[NOISE] = family.fixed_noise is None
    is_free[PROFILE][len(family.places) :] = False
    is_free[[SERIAL, REACH]] = model.fit.serial.variance > 0
    is_free[TAILS] = family.tails > 0
    is_free[WEIGHTED] = family.weighted > 0
    is_free[HURDLE:] = isinstance(family, Hurdle)
    return is_free


def fits_at(model: SingleFit, vectors: Array) -> Fits:
    """The smooth part and σ² of each of these vectors (R, P), with the model's serial part."""
    size, rank = model.fit.used_loadings.shape
    loadings = vectors[:, size:-NUMBERS].reshape(len(vectors), rank, size).swapaxes(1, 2)
    return Fits(vectors[:, :size], loadings, np.exp(vectors[:, NOISE]), model.fit.serial)


def model_at(model: SingleFit, vector: Array) -> SingleFit:
    """The model with the parameters of this vector."""
    family = model.design.family
    fit = fits_at(model, vector[None])
    if fit.serial.variance:
        reach = float(np.exp(vector[REACH]))
        fit = replace(fit, serial=Serial(float(np.exp(vector[SERIAL])) * reach, reach))
    tail, step_tail, scale_tail = vector[TAILS].tolist()
    factors = tuple(vector[PROFILE][: len(family.places)].tolist())
    family = replace(family, tail=tail, step_tail=step_tail, scale_tail=scale_tail)
    weighted = float(expit(vector[WEIGHTED])) if family.weighted else 0.0
    family = replace(family, log_factors=factors, weighted=weighted)
    if isinstance(family, Hurdle):
        level, slope = vector[HURDLE:].tolist()
        family = replace(family, intercept=level - slope * family.usual, slope=slope)
    return SingleFit(model.design.under(family, float(fit.noise_variances[0])), fit)


@dataclass(frozen=True)
class Prior:
    """The penalty is half of (θ - centre)' P (θ - centre), less the logarithm of the smooth part's
    sd. That last term keeps it one standard error above zero (Chung and others 2013), where a
    subject's own rare events would say nothing about it."""

    basis: Basis
    coverage: Coverage
    slope: float  # the sd of the mean's, from one coefficient to the next, where there are no data
    # Roughness is in units of how much subjects change, and not of how much they differ in level,
    # which may be far more.
    within: float
    noise: float  # where σ² stays if the data cannot tell
    usual_gap: float  # between visits. A serial part of a shorter reach would be more noise
    of_mean: float  # the weights of the two roughness penalties
    of_loadings: float
    # The precision of a loading's change over the domain. Under a link few events hardly show it,
    # and a variance that swings up at one end takes the rate with it.
    of_change: float = 0.0

    def roughness(self, of_mean: bool) -> Array:
        """(M, M), at a weight of 1."""
        return self.coverage.roughness[not of_mean] / self.within

    @cached_property
    def _blocks(self) -> tuple[Array, Array, Array]:
        """Those of P: for μ, for each column of L, and for the named numbers. μ and L are also held
        level beyond the data."""
        levelling = self.coverage.outer_slopes.T @ self.coverage.outer_slopes
        of_mean = self.of_mean * self.roughness(True) + levelling / self.slope**2
        of_loadings = self.of_loadings * self.roughness(False)
        of_loadings += levelling / (OUTER_SLOPE**2 * self.within)
        if self.of_change:
            of_loadings += self.of_change * (self.basis.size - 1) * self.basis.roughness(1)
        of_numbers = np.diag(_PRECISIONS)
        of_numbers[PROFILE, PROFILE] += 100  # their mean is in σ²
        return of_mean, of_loadings, of_numbers

    def added_to(self, information: Array) -> Array:
        """The information plus P."""
        of_mean, of_loadings, of_numbers = self._blocks
        size = self.basis.size
        total = information.copy()
        for start in range(0, len(total) - NUMBERS, size):
            total[start : start + size, start : start + size] += of_loadings if start else of_mean
        total[-NUMBERS:, -NUMBERS:] += of_numbers
        return total

    def at(self, vector: Array, with_mean: bool = True) -> tuple[float, Array]:
        """The log prior, and its gradient."""
        size = self.basis.size
        gap = vector.copy()
        gap[:size] *= with_mean
        gap[NOISE] -= np.log(self.noise)
        gap[SERIAL] -= np.log(self.within)
        gap[REACH] -= np.log(FIRST_REACH)
        of_mean, of_loadings, of_numbers = self._blocks
        columns = gap[size:-NUMBERS].reshape(-1, size) @ of_loadings
        parts = of_mean @ gap[:size], columns.ravel(), of_numbers @ gap[-NUMBERS:]
        gradient = -np.concatenate(parts)
        loadings = vector[size:-NUMBERS]
        variance = loadings @ loadings + 1e-300
        value = (gap @ gradient + np.log(variance)) / 2
        gradient[size:-NUMBERS] += loadings / variance
        return float(value), gradient

    def limits(self, vector: Array) -> tuple[Array, Array]:
        """The least and the greatest step (NUMBERS) of each named number."""
        least = np.log(max(_LEAST_VARIANCE * self.within, SMALLEST_VARIANCE))
        lowest = [least, *[-_WIDEST] * 6, least]
        tails = np.maximum(vector[TAILS] * _TAIL_KEPT, LEAST_TAIL)
        lowest += [np.log(self.usual_gap), *tails, -10, -10, 0]
        highest = [np.inf, *[_WIDEST] * 6, np.inf, np.log(_LONGEST_REACH), *_MOST_TAILS, 10, 10]
        highest.append(_STEEPEST * np.exp(-vector[NOISE] / 2))
        lower, upper = np.array([lowest, highest]) - vector[-NUMBERS:]
        return lower.clip(-_LONGEST_STEPS, _LONGEST_STEPS), upper.clip(
            -_LONGEST_STEPS, _LONGEST_STEPS
        )
