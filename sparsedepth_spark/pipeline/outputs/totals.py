"""What is added up over blocks that have been ranked: flags, p-values, and who stands out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...stats import Array
from ...stats.anomaly.fdr import PValueCounts
from ..block import Block
from ..rank import flags
from . import summary

_DRIFT_BINS = 10_000


@dataclass(frozen=True)
class AnomalyTotals:
    flags: Array
    percentiles: Array  # a histogram, of subjects that were scored
    surprising: list[Block]  # one, unless no subject was observed
    p_values: PValueCounts

    @staticmethod
    def of(block: Block, total: int) -> AnomalyTotals:
        p_values = flags.p_counts(block, total)
        percentiles = block.columns.get("percentile", np.empty(0))
        histogram = np.histogram(percentiles, _DRIFT_BINS, range=(0, 100))[0]
        if "depth" not in block.columns:
            return AnomalyTotals(np.zeros(3, np.int64), histogram, [], p_values)
        return AnomalyTotals(
            flags.count(block), histogram, [summary.most_surprising(block)], p_values
        )

    def __add__(self, other: AnomalyTotals) -> AnomalyTotals:
        both = self.surprising + other.surprising
        return AnomalyTotals(
            self.flags + other.flags,
            self.percentiles + other.percentiles,
            [summary.most_surprising(Block.join(both))] if both else [],
            self.p_values + other.p_values,
        )

    @property
    def drift(self) -> float | None:
        """The Kolmogorov-Smirnov distance of the percentiles from uniform."""
        if not self.percentiles.any():
            return None
        uniform = np.arange(1, _DRIFT_BINS + 1) / _DRIFT_BINS
        return float(np.abs(np.cumsum(self.percentiles) / self.percentiles.sum() - uniform).max())
