"""Observations as the solver reads them: what each says of its latent value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import Array
from ..observations import Observations
from .basis import Basis


@dataclass(frozen=True)
class CensoredData:
    """All on the standardised scale. An exact value, or a count, is both ends of its cell."""

    data: Observations  # its values are rough guesses at the latent ones, to start from
    basis: Basis
    lower: Array
    upper: Array
    observation_variance: Array  # the variance of each guess
    outlier_log_density: (
        Array  # the log likelihood of each as a wrong value; infinite if it can be nothing else
    )
    counted: bool
    levels: Array | None = None  # (n): the factor of each subject's noise variance
    shifts: Array | None = None  # (N): added to the mean curve

    @property
    def guesses(self) -> Observations:
        """The guesses at the subjects' own curves, without the shifts."""
        if self.shifts is None:
            return self.data
        return replace(self.data, values=self.data.values - self.shifts)

    def shifted(self, by: Array) -> CensoredData:
        return self._with(shifts=by if self.shifts is None else self.shifts + by)

    def at_levels(self, levels: Array) -> CensoredData:
        return self._with(levels=levels)

    def _with(self, **changes: Any) -> CensoredData:
        """At the same times, whose splines need not be evaluated again."""
        changed = replace(self, **changes)
        vars(changed)["splines"] = self.splines
        return changed

    @cached_property
    def exact(self) -> bool:
        return not self.counted and np.array_equal(self.lower, self.upper)

    @cached_property
    def splines(self) -> tuple[Array, Array]:
        return self.basis.local(self.data.times)

    @cached_property
    def unseen_bends(self) -> Array:
        return self.basis.unseen_bends(self.data.times)

    def take(self, subjects: Array | slice, most: int | None = None) -> CensoredData:
        rows, offsets = self.data.rows(subjects, most)
        columns = (
            of[rows]
            for of in (self.lower, self.upper, self.observation_variance, self.outlier_log_density)
        )
        lower, upper, observation_variance, outlier_log_density = columns
        data = self.data.subset(subjects, offsets, rows)
        levels = None if self.levels is None else self.levels[subjects]
        shifts = None if self.shifts is None else self.shifts[rows]
        said = lower, upper, observation_variance, outlier_log_density
        taken = CensoredData(data, self.basis, *said, self.counted, levels, shifts)
        if known := vars(self).get("splines"):  # a search takes ever smaller parts of the same rows
            vars(taken)["splines"] = tuple(own.take(rows, axis=0) for own in known)
        return taken
