"""What the sample's times say: where knots should go, and whether there are only a few visits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array
from ..observations import Observations

_EVEN_SHARE = 0.15  # of the knots stay equally spaced, so that no long stretch is left without
MOST_FEW_VISITS = 3


@dataclass(frozen=True)
class Warp:
    """An increasing map of [0, 1]. Knots are equally spaced after it, and so at its quantiles."""

    times: Array
    positions: Array

    @staticmethod
    def of(sample: Observations) -> Warp:
        """The map for a sample, made from times in [0, 1]. It is smooth, as a corner in it would be
        one in every curve."""
        from scipy.interpolate import PchipInterpolator  # slow to import, and needed only here

        times = np.union1d(sample.quantiles(sample.times, np.arange(1, 16) / 16), [0, 1])
        shares = np.add(*sample.shares(sample.times, times))
        shares = (shares - shares[0]) / (shares[-1] - shares[0])
        fine = np.unique(np.linspace(times[:-1], times[1:], 17))
        even = _EVEN_SHARE * fine
        return Warp(fine, even + (1 - _EVEN_SHARE) * PchipInterpolator(times, shares)(fine))

    def __call__(self, times: Array) -> Array:
        return np.interp(times, self.times, self.positions)


def is_uneven(times: Array, start: float, stop: float) -> bool:
    """Does some ninth of the domain, which is a knot interval of the paper's fit, have less than a
    tenth of its share of the times?"""
    return bool(np.histogram(times, 9, (start, stop))[0].min() < len(times) / 90)


def few_visits(sample: Observations) -> Array | None:
    """The times of the two or three visits about which nearly all observations fall, if they do."""
    ordered = np.sort(sample.times)
    reach = max(1, len(ordered) // 50)  # a gap may hold this many unscheduled observations
    gaps = ordered[reach:] - ordered[:-reach]
    cuts = list[float]()
    visits = None
    while len(cuts) + 1 < MOST_FEW_VISITS and gaps.max() > 0:
        at = int(np.argmax(gaps))
        cuts = sorted([*cuts, (ordered[at] + ordered[at + reach]) / 2])
        gaps[max(at - reach, 0) : at + reach + 1] = 0
        visit = np.searchsorted(cuts, sample.times)
        if len(np.unique(visit)) <= len(cuts):
            break
        centres = np.array([np.median(sample.times[visit == v]) for v in range(len(cuts) + 1)])
        apart = np.minimum(np.diff(centres, prepend=-np.inf), np.diff(centres, append=np.inf))
        near = np.abs(sample.times - centres[visit]) <= 0.15 * apart[visit]
        repeated = (np.diff(visit) == 0) & (np.diff(sample.owners) == 0)
        if near.mean() >= 0.9 and repeated.mean() <= 0.05:
            visits = centres
    return visits
