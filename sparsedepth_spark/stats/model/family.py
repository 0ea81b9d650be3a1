"""The families that `--family` names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, polygamma, stdtr

from .. import Array
from ..kernels.constants import NEWTON_STEPS, NOT_COUNTED, POISSON
from ..observations import Observations
from .censoring import CensoredData
from .transforms import Amount, Probability, Rate, Transform

RARELY = 3e-4  # the least share of wrong values that is expected, however clean the sample
SELDOM = 1e-3  # the chance of a jump between two visits, and of a wrong value during a fit
_SPAN = 3.0  # a wrong value is anywhere in so many widths of the bulk
_WIDEST = 0.3  # and no likelier to be at a floor than in a cell this wide
_ANYWHERE = -np.log(_SPAN)
NEVER = -50.0
_LARGEST_COUNT = 1e12
_VAGUE = 10.0  # the variance of the guess at an amount that was not there

Mapping = Callable[[Array], Array]


def t_variance(tail: float) -> float:
    """The variance of a Student t of unit scale, or that of t₃ if its tail is heavier still."""
    return 1 / (1 - 2 * min(tail, 1 / 3))


def _beyond_three(tail: float) -> float:
    """The share of a Student t beyond three times its scale, less that of a Gaussian."""
    return float(2 * (stdtr(1 / tail, -3) - ndtr(-3))) if tail else 0.0


class Intervals(NamedTuple):
    """What observations say of their latent values: the columns of `CensoredData`."""

    guess: Array
    lower: Array
    upper: Array
    observation_variance: Array
    outlier_log_density: Array


@dataclass(frozen=True)
class Family:
    """The tails are 1/ν of a Student t, so that 0 is Gaussian."""

    tail: float = 0.0  # of the noise
    step_tail: float = 0.0  # of the serial part's steps
    scale_tail: float = 0.0  # of both together, through a scale of the subject's own
    # The share of wrong values. The paper's model has 0: it takes every value as it is, and knows
    # no tails, no jumps and no serial part.
    wrong: float = SELDOM
    widening: float = 1.0  # of the 95% limits of an observation, beyond those of Gaussian noise
    # Where the noise changes with time: places in [0, 1], and the log of its variance's factor.
    places: tuple[float, ...] = ()
    log_factors: tuple[float, ...] = ()
    pinned: bool = True  # the noise's shape is not for the data to say
    step: float = 0.0  # between rounded values
    precision: float = 0.0  # the last digit of values that count as exact
    grain: float = 0.0  # and a share of the value that is added to it; see `detection.py`
    inflation: float = 1.0  # of every predicted variance, by which a small sample fits too well
    # Where rows have weights: the share of the noise's variance, at the usual weight, that falls
    # in proportion to it.
    weighted: float = 0.0
    usual_weight: float = 1.0

    counted: ClassVar[int] = NOT_COUNTED
    takes_limits: ClassVar[bool] = False  # values such as <0.5
    fixed_noise: ClassVar[float | None] = None  # where the data cannot tell the noise's variance

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The floor and ceiling, in the data's units, that the latent curve passes through."""
        return None, None

    @property
    def is_discrete(self) -> bool:
        """Is the mean of two values often none that an observation can take?"""
        return bool(self.step) or self.link(1) is not None

    @property
    def is_continuous(self) -> bool:
        """Are values on a continuous scale, but for any heap at an end?"""
        return not (self.step or self.counted or self.fixed_noise)

    @property
    def tails(self) -> Array:
        return np.array([self.tail, self.step_tail, self.scale_tail])

    @property
    def noise_factor(self) -> float:
        """The variance of anybody's noise, over σ²."""
        return t_variance(self.tail) * t_variance(self.scale_tail)

    @property
    def step_factor(self) -> float:
        """The same for the serial part."""
        return t_variance(self.step_tail) * t_variance(self.scale_tail)

    @property
    def hurdle(self) -> tuple[float, float]:
        """Where a value may be absent: the intercept and slope of the probit of its being there."""
        return np.nan, 0.0

    @property
    def likelihood(self) -> tuple[int, float, float]:
        """What the kernels need to know of it."""
        intercept, slope = self.hurdle
        return self.counted, float(intercept), float(slope)

    def noisiness(self, positions: Array, sizes: Array | None = None) -> Array:
        """The factor of the noise's variance at these places in time, and with these weights."""
        factors = np.ones(len(positions))
        if self.places:
            factors = np.exp(np.interp(positions, self.places, self.log_factors))
        return factors if sizes is None else factors * self.of_weights(sizes)

    def of_weights(self, sizes: Array) -> Array:
        return 1 - self.weighted + self.weighted * self.usual_weight / sizes

    def trials(self, data: Observations) -> Array | None:
        """By how much a curve is multiplied to give each row's mean, where it is a probability."""
        return None

    @property
    def facts(self) -> dict[str, float | None]:
        """The estimated parameters, for `run.json`."""
        floor, ceiling = self.bounds
        return {
            "tail_share": _beyond_three(self.tail),
            "step_tail_share": _beyond_three(self.step_tail),
            "wrong_share": self.wrong,
            "noise_ratio": float(np.exp(np.ptp(self.log_factors or [0]) / 2)),
            "noise_spread": float(np.sqrt(polygamma(1, 0.5 / self.scale_tail)) / 2)
            if self.scale_tail
            else 0.0,
            "weighted_share": self.weighted or None,
            "floor": floor,
            "ceiling": ceiling,
            "step": self.step or None,
        }

    def link(self, noise: float) -> Transform | None:
        """The family's own scale, if it has one. Curves are then not standardised."""
        return None

    def plausible(self, highest: float) -> tuple[float, float]:
        """With a link: the values that are not gross, if no latent one is above `highest`."""
        raise NotImplementedError

    def read(self, data: Observations, standardise: Mapping) -> Intervals:
        raise NotImplementedError

    def quantiles(
        self, scores: Array, mean: Array, sd: Array, restore: Mapping, trials: Array | None = None
    ) -> Array:
        """The quantiles of a new observation, at these normal scores (levels, 1), given its latent
        value's mean and sd on the modelled scale. They are values that an observation can take."""
        raise NotImplementedError

    def z(self, cells: CensoredData, mean: Array, variance: Array) -> Array:
        """Each observation's normal score, given the mean and variance of its latent value. That of
        a cell is at the middle of its probability."""
        below, above = self._edges(cells, mean, variance)
        if (wide := below != above).any():
            sign = np.where(above[wide] < -below[wide], 1.0, -1.0)
            tails = (log_ndtr(sign * edge[wide]) for edge in (below, above))
            below[wide] = sign * ndtri_exp(np.logaddexp(*tails) - np.log(2))
        return below

    def _edges(self, cells: CensoredData, mean: Array, variance: Array) -> tuple[Array, Array]:
        sd = np.sqrt(variance)
        return (cells.lower - mean) / sd, (cells.upper - mean) / sd


@dataclass(frozen=True)
class Measured(Family):
    """A measurement: exact, or rounded, or held at a floor or ceiling, or given as a limit."""

    floor: float = -np.inf
    ceiling: float = np.inf
    origin: float = 0.0  # one of the rounded values
    limited: bool = False  # the sample had values such as <0.5

    takes_limits = True

    @property
    def name(self) -> str:
        if self.step:
            return "rounded"
        if self.limited or self.bounds != (None, None):
            return "censored"
        return "heavy" if self.tail else "gaussian"

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        lower, upper = (end if np.isfinite(end) else None for end in (self.floor, self.ceiling))
        return lower, upper

    def read(self, data: Observations, standardise: Mapping) -> Intervals:
        values = data.values
        sides = 0 if data.sides is None else data.sides
        guess = standardise(values)
        under = (values == self.floor) | (sides < 0)
        over = (values == self.ceiling) | (sides > 0)
        hidden = np.zeros(len(guess))
        if (self.precision or self.grain) and not self.step:
            above = standardise(values + self.precision + self.grain * np.abs(values))
            hidden = np.minimum(above - guess, _WIDEST) ** 2 / 12
        if not (self.step or under.any() or over.any()):
            return Intervals(guess, guess, guess, hidden, np.full(len(guess), _ANYWHERE))
        half = np.where(sides == 0, self.step / 2, 0)
        # Just inside a floor, as normal scores read the floor itself as the middle of its stretch.
        lower = standardise(np.where(over, np.nextafter(values - half, -np.inf), values - half))
        upper = standardise(np.where(under, np.nextafter(values + half, np.inf), values + half))
        lower[under], upper[over & ~under] = -np.inf, np.inf
        width = np.minimum(upper - lower, 1)
        outlier_log_density = np.log(np.where(width > 0, np.minimum(width, _WIDEST), 1) / _SPAN)
        return Intervals(guess, lower, upper, width**2 / 12 + hidden, outlier_log_density)

    def quantiles(
        self, scores: Array, mean: Array, sd: Array, restore: Mapping, trials: Array | None = None
    ) -> Array:
        values = restore(mean + scores * sd)
        if self.step:
            values = self.origin + self.step * np.rint((values - self.origin) / self.step)
            # To the digits that a person would type, so that a limit equals the score that it is.
            values = np.round(values, 9 - int(np.floor(np.log10(self.step))))
        return np.clip(values, self.floor, self.ceiling)


@dataclass(frozen=True)
class Binary(Family):
    """Yes or no, by a probit link: yes where the latent value is above zero."""

    no: float = 0.0
    yes: float = 1.0

    fixed_noise = 1.0

    @property
    def name(self) -> str:
        return "binary"

    def link(self, noise: float) -> Transform:
        return Probability(self.no, self.yes, noise**0.5)

    def plausible(self, highest: float) -> tuple[float, float]:
        return self.no, self.yes

    def read(self, data: Observations, standardise: Mapping) -> Intervals:
        yes = data.values > (self.no + self.yes) / 2
        possible = (self.no <= data.values) & (data.values <= self.yes)
        return Intervals(
            np.where(yes, 1.0, -1.0),
            np.where(yes, 0, -np.inf),
            np.where(yes, np.inf, 0),
            np.ones(len(yes)),
            np.where(possible, NEVER, np.inf),  # or a rare event would be taken for a slip
        )

    def quantiles(
        self, scores: Array, mean: Array, sd: Array, restore: Mapping, trials: Array | None = None
    ) -> Array:
        return np.where(mean + scores * sd > 0, self.yes, self.no)


@dataclass(frozen=True)
class Counts(Family):
    """Poisson, with a log link. The noise is in the log rate, and so is the overdispersion."""

    counted = POISSON

    @property
    def name(self) -> str:
        return "counts"

    def link(self, noise: float) -> Transform:
        return Rate(noise / 2)

    def plausible(self, highest: float) -> tuple[float, float]:
        return 0.0, float(np.exp(min(highest, 600)))

    def read(self, data: Observations, standardise: Mapping) -> Intervals:
        counts = np.clip(data.values, 0, _LARGEST_COUNT)
        # A wrong count is anywhere among the logarithms of 1 to about 10,000.
        outlier_log_density = np.where(
            data.values < 0, np.inf, np.log(np.log1p(1 / (counts + 1)) / 10)
        )
        return Intervals(
            np.log(counts + 0.5), counts, counts, 1 / (counts + 0.5), outlier_log_density
        )

    def quantiles(
        self, scores: Array, mean: Array, sd: Array, restore: Mapping, trials: Array | None = None
    ) -> Array:
        """They are found by bisection, down to the very count or, of a large one, to four
        digits."""
        scores, mean, variance = np.broadcast_arrays(scores, mean, sd**2)
        rates = (
            np.exp(np.minimum(mean + side * np.abs(scores) * np.sqrt(variance), 600))
            for side in (-1, 1)
        )
        low, high = (np.minimum(rate, _LARGEST_COUNT) for rate in rates)
        low = np.floor(np.maximum(low - np.abs(scores) * np.sqrt(low) - 2, -1))
        high = np.ceil(high + np.abs(scores) * np.sqrt(high) + 2)
        while (open_ := high - low > 1 + 1e-4 * high).any():
            ends = low[open_], high[open_]
            middle = np.clip(np.floor(np.sqrt((ends[0] + 2) * ends[1])), ends[0] + 1, ends[1] - 1)
            enough = _at_most(middle, mean[open_], variance[open_]) >= scores[open_]
            low[open_], high[open_] = np.where(enough, [ends[0], middle], [middle, ends[1]])
        return high

    def _edges(self, cells: CensoredData, mean: Array, variance: Array) -> tuple[Array, Array]:
        below = np.full(len(mean), -np.inf)
        some = cells.lower >= 1
        below[some] = _at_most(cells.lower[some] - 1, mean[some], variance[some])
        return below, _at_most(cells.lower, mean, variance)


@dataclass(frozen=True)
class Hurdle(Family):
    """Amounts such as spending: none, or else a log-normal one. The higher the curve, the larger
    the amounts and the likelier that there is one. A zero is the cell that has no bounds."""

    intercept: float = 0.0
    slope: float = 0.0
    usual: float = 0.0  # the logarithm of a typical amount
    noise: float = 1.0  # its variance

    @property
    def name(self) -> str:
        return "hurdle"

    @property
    def hurdle(self) -> tuple[float, float]:
        return self.intercept, self.slope

    def link(self, noise: float) -> Transform:
        return Amount(self.intercept, self.slope, noise / 2)

    def plausible(self, highest: float) -> tuple[float, float]:
        return 0.0, float(np.exp(min(highest, 600)))

    def read(self, data: Observations, standardise: Mapping) -> Intervals:
        some = data.values > 0
        logs = np.log(np.where(some, data.values, 1))
        return Intervals(
            np.where(some, logs, self.usual),
            np.where(some, logs, -np.inf),
            np.where(some, logs, np.inf),
            np.where(some, 0, _VAGUE),
            # A wrong amount is anywhere among twenty logarithms.
            np.where(data.values < 0, np.inf, np.where(some, -np.log(20), np.log(0.1))),
        )

    def quantiles(
        self, scores: Array, mean: Array, sd: Array, restore: Mapping, trials: Array | None = None
    ) -> Array:
        probability, centre = self._parts(mean, sd**2)
        above = ndtr(-scores) / np.maximum(probability, 1e-300)
        logs = centre - sd * ndtri(np.clip(above, 1e-300, 1))
        return np.where(above < 1, np.exp(np.minimum(logs, 700)), 0.0)

    def _edges(self, cells: CensoredData, mean: Array, variance: Array) -> tuple[Array, Array]:
        probability, centre = self._parts(mean, variance)
        some = cells.lower == cells.upper
        amount = np.where(some, (cells.lower - centre) / np.sqrt(variance), -np.inf)
        above = -ndtri_exp(np.log(np.clip(probability, 1e-300, 1 - 1e-12)) + log_ndtr(-amount))
        return np.where(some, above, -np.inf), above

    def _parts(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The chance of an amount, and the mean of its logarithm given that there is one."""
        of_curve = np.maximum(variance - self.noise, 0)
        sd = np.sqrt(1 + self.slope**2 * of_curve)
        score = np.clip((self.intercept + self.slope * mean) / sd, -30, 30)
        hazard = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
        return ndtr(score), mean + of_curve * self.slope * hazard / sd


def _count_mode(count: Array, mean: Array, variance: Array) -> Array:
    """The likeliest log rate. It is a Lambert W, found in logarithms so that nothing overflows."""
    target = np.log(variance) + mean + variance * count
    root = np.where(target < 1, target, np.log(np.maximum(target, 1)))
    for _ in range(NEWTON_STEPS):
        grown = np.exp(root)
        root = root - (grown + root - target) / (grown + 1)
    return root - np.log(variance)


def _at_most(count: Array, mean: Array, variance: Array) -> Array:
    """The normal score of the probability of no more than this count.

    That is the probability of the log rate being below the logarithm of a Gamma(count + 1)
    variable, here by Barndorff-Nielsen's r*, which is good to about 0.01 and in any tail.
    """
    shape = count + 1
    mode = _count_mode(shape, mean, variance)
    gap = mode - np.log(shape)
    pull = (mode - mean) / variance
    root = np.sign(pull) * np.sqrt(2 * shape * (np.expm1(gap) - gap) + pull**2 * variance)
    wald = pull * np.sqrt((1 + variance * np.exp(mode)) / shape)
    central = np.abs(root) < 1e-3  # where the ratio is 0/0, and its limit is used
    ratio = np.where(central, 1, wald) / np.where(central, 1, root)
    rest = 1 / (1 + variance * shape)
    limit = -(rest**0.5) * (0.5 - rest / 6) / np.sqrt(shape)
    return root + np.where(central, limit, np.log(ratio) / np.where(central, 1, root))
