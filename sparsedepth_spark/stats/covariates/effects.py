"""Fitted effects, on the standardised scale.

A subject's curve is μ + m(x) + s(x)·(its adjusted curve - μ), and each day adds its own mean to
that. The adjusted curves are alike whatever the covariates, and are what is modelled and ranked.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array
from .coding import Covariate, features


@dataclass(frozen=True)
class Effects:
    table: Array  # (rows of `features`, M + 1): the spline coefficients of m, and then log s
    centre: Array  # (M): μ
    covariates: tuple[Covariate, ...] = ()

    def of(self, values: Array | None, subjects: int) -> tuple[Array, Array]:
        """For each subject, the a (n, M) and s (n) for which its curve is a + s·adjusted."""
        if values is None:
            values = np.full((subjects, len(self.covariates), 2), np.nan)
        found = features(self.covariates, values) @ self.table
        spread = np.exp(found[:, -1])
        return found[:, :-1] + (1 - spread[:, None]) * self.centre, spread


@dataclass(frozen=True)
class DailyMeans:
    """What subjects share on one day, beyond the smooth mean. A day with no data has 0."""

    days: Array  # ascending
    means: Array
    width: float  # of a day; 0 where each distinct time is one

    def day_of(self, times: Array) -> Array:
        return np.floor(times / self.width + 1e-9) if self.width else times

    def at(self, times: Array) -> Array:
        days = self.day_of(times)
        slack = 1e-9 * np.ptp(self.days) * (not self.width)  # a grid's times are rounded
        places = np.minimum(self.days.searchsorted(days - slack), len(self.days) - 1)
        return np.where(np.abs(self.days[places] - days) <= slack, self.means[places], 0)
