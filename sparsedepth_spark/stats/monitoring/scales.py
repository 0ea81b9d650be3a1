"""The scales on which readings are followed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..model.coding import DAY
from ..observations import Observations
from ..predict.centiles import Centiles
from ..predict.pseudo_observations import PseudoObservations

POWERS = 0.0, 0.5, 1.0
_OFFSET = 0.02  # of a subject's usual value: on logarithms a fall to zero is then 4
_OF_BOTH_SIGNS = 10.0


@dataclass(frozen=True)
class Power:
    """A Box-Cox power of a value's size plus an offset, with the value's sign. The offset of a
    subject whose values have both signs is so large that its scale is nearly straight."""

    power: float
    precision: float  # of the records

    def forward(self, data: Observations, values: Array) -> Array:
        offsets = self._offsets(data)
        logs = np.log1p(np.abs(values) / offsets)
        if not self.power:
            return np.sign(values) * logs
        return np.sign(values) * offsets**self.power * np.expm1(self.power * logs) / self.power

    def inverse(self, data: Observations, scaled: Array, rows: Array) -> Array:
        """The values at some rows."""
        offsets = self._offsets(data)[rows]
        logs = np.abs(scaled)
        if self.power:
            logs = np.log1p(self.power * logs / offsets**self.power) / self.power
        return np.sign(scaled) * offsets * np.expm1(np.minimum(logs, 700))

    def noisiness(self, data: Observations) -> Array | float:
        return 1.0

    def _offsets(self, data: Observations) -> Array:
        assert data.new is not None
        past = np.where(data.new, 0, data.values)
        visits = data.totals(~data.new).clip(1)
        above, below = (data.totals(np.maximum(side, 0)) / visits for side in (past, -past))
        offsets = _OFFSET * (above + below) + _OF_BOTH_SIGNS * np.minimum(above, below)
        return (offsets + 3 / 8 * self.precision)[data.owners]


@dataclass(frozen=True)
class NormalScore:
    """A value's z among subjects of its age, covariates and exposure, by the fitted model."""

    centiles: Centiles
    precision: float

    @staticmethod
    def of(centiles: Centiles, precision: float) -> NormalScore:
        """The model's days are left out, since the job finds their shifts itself."""
        design = centiles.design
        if design.terms is not None:
            each = tuple(term for term in design.terms.each if term.covariate.role != DAY)
            design = replace(design, terms=replace(design.terms, each=each))
        plain = replace(centiles, design=design, shape=None)
        return NormalScore(plain, precision)

    def forward(self, data: Observations, values: Array) -> Array:
        design, fit = self.centiles.design, self.centiles.fit
        return PseudoObservations(replace(data, values=values), design, fit).marginal_z.clip(
            -1e6, 1e6
        )

    def inverse(self, data: Observations, scaled: Array, rows: Array) -> Array:
        is_wanted = np.zeros(len(data.times), dtype=bool)
        is_wanted[rows] = True
        return (
            self.centiles.at_z(data.where(is_wanted), np.nan_to_num(scaled)[None])[0] + 0 * scaled
        )

    def noisiness(self, data: Observations) -> Array | float:
        """The sd of each score's noise, over its subject's mean of that. A mean of few values, or
        a share of few trials, is the less to be trusted."""
        design, fit = self.centiles.design, self.centiles.fit
        seen = PseudoObservations(data, design, fit)
        mean, variance = seen.smoother.population(seen.cells)
        noise = fit.noise_variances[0] * design.family.noise_factor * seen.cells.noisiness
        usual = design.transform.inverse(design.unadjusted(data, mean)[0])
        hidden = design.observation_variance(data, usual)
        sds = np.sqrt((noise + hidden) / (variance + hidden))
        return sds / (data.totals(sds) / data.counts.clip(1))[data.owners]


Scale = Power | NormalScore


def precision_of(sample: Observations) -> float:
    """The least change that the records show, in all but a few subjects."""
    changes = np.abs(np.diff(sample.values, prepend=0))
    least = -sample.greatest(-np.where((sample.places > 0) & (changes > 0), changes, np.inf))
    least = least[np.isfinite(least) & (least > 0)]
    return float(np.quantile(least, 0.1, method="lower")) if len(least) else 1e-9
