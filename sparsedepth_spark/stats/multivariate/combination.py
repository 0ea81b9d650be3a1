"""One depth and one p-value from those of each measure, (P, n), where a lacking one is NaN."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..depth.depth import DepthScorer
from ..model.basis import ordered_product

_USUAL = 1 / 3  # the mean band depth of any large sample
_FEWEST_SHARED = 20  # subjects, for the depths of two measures to be correlated


@dataclass(frozen=True)
class DepthPooling:
    """A mean of few depths varies more than a mean of many, and would put those who lack a measure
    at both ends of the ranking. So it is drawn in to the spread of the mean of all."""

    covariance: Array  # (P, P): of the measures' depths

    @staticmethod
    def of(curves: Array) -> DepthPooling:
        """The pooling, estimated from a sample's curves (P, G, n), NaN where there is none."""
        has = ~np.isnan(curves[:, 0])
        centred = np.zeros(curves[:, 0].shape)
        for of_measure, seen, row in zip(curves, has, centred, strict=True):
            if seen.sum() > 1:
                scorer = DepthScorer(int(seen.sum()), np.ones(len(of_measure)), "midrank")
                row[seen] = (depths := scorer.within(of_measure[:, None, seen]).mbd) - depths.mean()
        shared = 1.0 * has @ has.T
        enough = (shared >= _FEWEST_SHARED) | np.eye(len(has), dtype=bool)
        return DepthPooling(enough * np.maximum(centred @ centred.T, 0) / shared.clip(1))

    def __call__(self, depths: Array) -> Array:
        has = ~np.isnan(depths)
        mean = mean_of(depths)
        variance = (
            np.sum(has * ordered_product(self.covariance, has), axis=0) / has.sum(axis=0) ** 2
        )
        factor = np.sqrt(np.minimum(self.covariance.mean() / np.maximum(variance, 1e-300), 1))
        return np.where(has.all(axis=0), mean, _USUAL + factor * (mean - _USUAL))


def mean_of(values: Array) -> Array:
    return np.nansum(values, axis=0) / np.count_nonzero(~np.isnan(values), axis=0)


def in_any_measure(p_values: Array) -> Array:
    """Simes's p-value, which holds for measures that are positively correlated."""
    counts = np.count_nonzero(~np.isnan(p_values), axis=0)
    ordered = np.sort(p_values, axis=0) * (counts / np.arange(1, len(p_values) + 1)[:, None])
    return np.fmin.reduce(ordered)


def either(in_any: Array, of_mismatch: Array) -> Array:
    """The two are about independent. A mismatch that could not be tested is NaN."""
    least = np.minimum(in_any, of_mismatch)
    return np.where(np.isnan(least), in_any, least * (2 - least))
