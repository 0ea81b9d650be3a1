"""Observations as the solver reads them: what each says of its latent value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from scipy.sparse import csr_matrix

from .. import Array
from ..observations import Observations
from .basis import ORDER, Basis


@dataclass(frozen=True)
class CensoredData:
    """All on the standardised scale. An exact value, or a count, is both ends of its cell."""

    data: Observations  # its values are rough guesses at the latent ones, to start from
    basis: Basis
    lower: Array
    upper: Array
    observation_variance: Array  # of each guess; of an exact value, what its last digit hides
    outlier_log_density: Array  # of each as a wrong value; infinite if it can be nothing else
    counted: bool
    noisiness: Array  # the factor of each one's noise variance
    shifts: Array | None = None  # (N): added to the mean curve

    @property
    def guesses(self) -> Observations:
        """The guesses at the subjects' own curves, without the shifts."""
        if self.shifts is None:
            return self.data
        return replace(self.data, values=self.data.values - self.shifts)

    def shifted(self, by: Array) -> CensoredData:
        moved = replace(self, shifts=by if self.shifts is None else self.shifts + by)
        return moved.with_splines(self.splines)

    def lowered(self, by: Array) -> CensoredData:
        """The values themselves, less so much."""
        data = replace(self.data, values=self.data.values - by)
        moved = replace(self, data=data, lower=self.lower - by, upper=self.upper - by)
        return moved.with_splines(self.splines)

    def with_splines(self, splines: csr_matrix) -> CensoredData:
        """Itself, spared working out the `splines`, which the caller has at hand."""
        vars(self)["splines"] = splines
        return self

    @cached_property
    def is_exact(self) -> Array:
        return (self.lower == self.upper) & (not self.counted)

    @cached_property
    def splines(self) -> csr_matrix:
        return self.basis.sparse(self.data.times)

    def take(self, subjects: Array | slice) -> CensoredData:
        rows, offsets = self.data.rows(subjects)
        taken = replace(
            self,
            data=self.data.subset(subjects, offsets, rows),
            lower=self.lower[rows],
            upper=self.upper[rows],
            observation_variance=self.observation_variance[rows],
            outlier_log_density=self.outlier_log_density[rows],
            noisiness=self.noisiness[rows],
            shifts=None if self.shifts is None else self.shifts[rows],
        )
        if (splines := vars(self).get("splines")) is None:
            return taken
        values = splines.data.reshape(-1, ORDER).take(rows, axis=0)
        return taken.with_splines(self.basis.sparse_from(splines.indices[ORDER * rows], values))
