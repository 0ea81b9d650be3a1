"""p-values of a named estimator under a family, and of models of format 3. Everyone is in the
reference, and flatness has a p-value of its own."""

from __future__ import annotations

import numpy as np

from ..stats import Array
from ..stats.anomaly.calibration import to_six_digits
from ..stats.anomaly.null import NullDistribution
from ..stats.anomaly.scorer import AnomalyScorer
from ..stats.fpca.pseudo_observations import PseudoObservations
from ..stats.thresholds import Thresholds
from .calibration import calibrate


class WholeSampleScorer(AnomalyScorer):
    @staticmethod
    def of(sample: PseudoObservations) -> WholeSampleScorer:
        null = NullDistribution.of(sample, np.ones(len(sample.data), dtype=bool))
        return WholeSampleScorer(null, calibrate(null.surprise(sample)[0], sample.data.counts))

    def with_flatness(
        self, p_values: Array, of_flatness: Array, visits: Array, limits: Thresholds
    ) -> tuple[Array, Array]:
        flat = of_flatness < limits.flat
        return np.where(flat, np.minimum(p_values, to_six_digits(of_flatness)), p_values), flat
