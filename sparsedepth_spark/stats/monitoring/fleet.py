"""What a fleet shares in each time slot: a shift, one for each category, and the size of the noise.

All of it is found on a sample, slot by slot, from errors of predictions that used only the past.
Every estimate is a median or is clipped, so that a third of the fleet can fail and not move it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import Array
from .slots import Slots, median_of

STEPS = 8  # the most slots over which a departure adds up
_FEWEST, _FEWEST_IN_CATEGORY = 5, 8  # subjects that tell a shift
_NEAR = 3.0  # sds, within which a subject has a say in the shift
_CLEAR, _LEAST = 4.0, 1.0  # a category's shift, in standard errors and in sds of one reading
_NOTABLE, _UNUSUAL = 0.75, 3.5  # a shift to warn of: in those sds, and in its own usual errors
_GROSS = np.log(1.5)  # of so large a factor there is a warning sooner
_PRIORS = 4.0, 12.0  # the least and the most
_OF_ONE_ERROR = 0.7  # the variance of the size of an error, over its squared mean
_MEDIAN_SIZE = 0.6745  # of a standard normal


class Shift(NamedTuple):
    """A shift of the fleet, or of a category, that its own past did not foretell."""

    slot: int
    size: float
    covariate: int | None = None
    level: int = 0


@dataclass(frozen=True)
class Fleet:
    """Each array has a row for each slot."""

    slots: Slots
    is_logged: bool
    memory: int  # the slots whose median is a subject's level
    typical: float  # a subject's usual value
    ties: float  # the share of readings that equal the one before
    shifts: Array
    by_category: list[Array]  # (slots, levels), for each covariate
    noise: Array  # the usual subject's sd
    priors: Array  # how many errors' worth of that there are in a subject's own
    spreads: Array  # (slots, STEPS): the sd of a step of each length, in subjects' own sds
    freedom: Array  # of the Student t distribution of such a step
    cuts: Array  # the p-value below which a departure is an alert

    @staticmethod
    def blank(
        slots: Slots, is_logged: bool, memory: int, values: Array, levels: list[int]
    ) -> Fleet:
        count, sizes = slots.count, np.abs(values[~np.isnan(values)])
        typical = float(np.median(sizes) or sizes.mean() or 1)
        ties = np.sum((values[1:] == values[:-1]) & (values[1:] != 0)) / len(sizes)
        tables = np.zeros(count), [np.zeros((count, size)) for size in levels], np.ones(count)
        return Fleet(
            slots,
            is_logged,
            memory,
            typical,
            float(ties),
            *tables,
            np.full(count, _PRIORS[0]),
            np.ones((count, STEPS)),
            np.ones(count),
            np.zeros(count),
        )

    def independent(self, lengths: Array) -> Array:
        """The sd of steps of these lengths if errors are independent, that of one being 1."""
        of_level = np.pi / 2 / self.memory
        return np.sqrt((1 / lengths + of_level) / (1 + of_level))

    def offsets(self, slot: int, categories: list[Array]) -> Array:
        each = (own[slot, levels] for own, levels in zip(self.by_category, categories, strict=True))
        return self.shifts[slot] + sum(each)

    def learn_shifts(self, slot: int, errors: Array, sd: Array, categories: list[Array]) -> None:
        """`errors` are NaN for a subject that has no say."""
        known = ~np.isnan(errors)
        if known.sum() < _FEWEST:
            self.shifts[slot] = self.shifts[slot - 1]
            return
        errors, sd = errors[known], sd[known]
        self.shifts[slot] = _centre(errors, sd)
        rest = errors - self.shifts[slot]
        for table, levels in zip(self.by_category, (own[known] for own in categories), strict=True):
            counts = np.bincount(levels, minlength=table.shape[1])
            z, sizes = (_medians(own, levels, counts) for own in (rest / sd, rest))
            is_clear = np.abs(z) > np.maximum(_LEAST, 1.25 * _CLEAR / np.sqrt(counts.clip(1)))
            table[slot] = np.where(is_clear & (counts >= _FEWEST_IN_CATEGORY), sizes, 0)
            rest = rest - table[slot, levels]

    def learn_prior(self, slot: int, sizes: Array, errors: Array) -> None:
        """From the sums of so many errors' sizes. The more alike the subjects clearly are, the more
        each one's noise is drawn to the fleet's."""
        if (known := (errors >= _PRIORS[1]) & (sizes > 0)).sum() > _FEWEST:
            between = np.var(np.log(sizes[known] / errors[known])) * (1 + 4 / np.sqrt(known.sum()))
            between -= np.mean(_OF_ONE_ERROR / errors[known])
            self.priors[slot] = np.clip(_OF_ONE_ERROR / max(between, 1e-9), *_PRIORS)

    def notable(self, slot: int) -> Iterator[Shift]:
        """The fleet's shift, and its categories', against their own weeks."""
        for covariate, table in ((None, self.shifts[:, None]), *enumerate(self.by_category)):
            sizes, usual = self._unforeseen(table[: slot + 1])
            is_gross = self.is_logged & (np.abs(sizes) > _GROSS)
            least = np.maximum(np.where(is_gross, 2, _UNUSUAL) * usual, _NOTABLE * self.noise[slot])
            for level in np.flatnonzero(np.abs(sizes) > least).tolist():
                if covariate is None or table[slot, level]:
                    yield Shift(slot, float(sizes[level]), covariate, level)

    def _unforeseen(self, series: Array) -> tuple[Array, Array]:
        """The last row's error, and the usual one, by the period that foretells it best."""
        window, last = self.slots.window, len(series) - 1
        lags = [np.arange(1, window + 1), *(own * np.arange(1, 5) for own in self.slots.periods)]
        slots = np.arange(max(min(window, last - 3), last - 4 * window, 1), last + 1)
        padded, found = np.vstack([series, np.full(series.shape[1], np.nan)]), []
        for own in lags:
            errors = series[slots] - median_of(padded[(slots - own[:, None]).clip(-1)])
            sizes = np.abs(errors[:-1])
            mean_errors = np.nan_to_num(
                np.nansum(sizes, axis=0) / np.sum(sizes >= 0, axis=0).clip(1)
            )
            usual = median_of(sizes) / _MEDIAN_SIZE
            found.append([np.where(np.isnan(usual), np.inf, mean_errors), errors[-1], usual])
        each = np.array(found)
        _, sizes, usual = np.take_along_axis(each, each[:, :1].argmin(axis=0)[None], axis=0)[0]
        return np.nan_to_num(sizes), np.nan_to_num(usual)


def spread_of(z: Array, is_shifted: bool) -> float:
    """The sd of one slot's standardised errors. Failures lie on one side, so the narrower side
    tells it. A shared shift moves subjects unequally, and then the wider side does."""
    sides = [np.median(np.abs(own)) for own in (z[z > 0], z[z < 0]) if len(own) >= _FEWEST]
    return float((max if is_shifted else min)(sides, default=_MEDIAN_SIZE)) / _MEDIAN_SIZE


def _centre(errors: Array, sd: Array) -> float:
    centre = np.median(errors)
    for _ in range(3):
        sizes = np.abs(errors - centre) / sd
        centre = np.median(errors[sizes <= max(_NEAR, np.median(sizes))])
    return float(centre)


def _medians(values: Array, levels: Array, counts: Array) -> Array:
    ordered, starts = values[np.lexsort((values, levels))], np.cumsum(counts) - counts
    return ordered.take([starts + (counts - 1) // 2, starts + counts // 2], mode="clip").mean(
        axis=0
    )
