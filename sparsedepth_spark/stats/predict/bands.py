"""Bands about curves, and the bounds that both keep to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from .. import Array
from ..model.transforms import Link, Transform

Bounds = tuple[float | None, float | None]

_CACHE_VALUES = 25_000  # worked on at a time, so that temporaries stay in cache


def clip(values: Array, bounds: Bounds) -> Array:
    """Hold values to the bounds, in place."""
    return values if bounds == (None, None) else np.clip(values, *bounds, out=values)


def tighter(one: Bounds, other: Bounds) -> Bounds:
    lowers, uppers = (
        [end for end in ends if end is not None] for ends in zip(one, other, strict=True)
    )
    return max(lowers, default=None), min(uppers, default=None)


def reach_of(alpha: float) -> float:
    """The half-width of 100(1 - α)% limits, in standard deviations."""
    return float(ndtri(1 - alpha / 2))


def with_bands(estimate: Array, sd: Array, alpha: float, bounds: Bounds) -> Array:
    """Layers (G, 3, n): the estimate, then its lower and upper 100(1 - α)% limits."""
    layers = np.empty((len(estimate), 3, estimate.shape[1]))
    layers[:, 0] = estimate
    np.multiply(sd, reach_of(alpha), out=layers[:, 2])
    np.subtract(estimate, layers[:, 2], out=layers[:, 1])
    layers[:, 2] += estimate
    return clip(layers, bounds)


@dataclass(frozen=True)
class Units:
    """The way back from the modelled scale to the data's own units, within the user's bounds."""

    transform: Transform
    bounds: Bounds
    # An exponential turns a modest extrapolation into an absurd one. So beyond this range, the
    # fitted values', a curve is drawn in and stays within the range's width of it. Its order among
    # the curves, and so its depth, is kept.
    taper: tuple[float, float] | None = None
    is_score: bool = False  # that range is then a scale, which nothing leaves
    exempt: Array | bool = False  # (n): subjects that were themselves seen beyond it
    # The bounds are the family's floor and ceiling, which the modelled curve passes through. Its
    # band is then about the curve itself, and not about what is left of it within the bounds.
    latent: bool = False
    averaged: bool = False  # see `FpcaModel`

    def of_belief(self, mean: Array, variance: Array) -> Array:
        """The modelled estimate of a curve that is believed to have this mean and variance."""
        link = self.transform
        return link.averaged(mean, variance) if self.averaged and isinstance(link, Link) else mean

    def middle(self, estimate: Array, sd: Array) -> Array:
        """The mean of that belief, about which limits are symmetric."""
        link = self.transform
        return (
            link.median(estimate, sd**2) if self.averaged and isinstance(link, Link) else estimate
        )

    def sparing(self, exempt: Array) -> Units:
        return replace(self, exempt=exempt)

    @cached_property
    def _ends(self) -> list[tuple[float, float] | None]:
        """On each side, the tighter of the bound and the transform's end, as `Transform.ends`."""
        ends = []
        for inner, bound, end in zip((max, min), self.bounds, self.transform.ends, strict=True):
            candidates = [] if end is None else [end]
            if bound is not None:
                candidates.append((bound, float(self.transform.forward(np.array(bound)))))
            ends.append(inner(candidates, default=None))
        return ends

    @property
    def modelled_bounds(self) -> Bounds:
        lower, upper = (None if end is None else end[1] for end in self._ends)
        return lower, upper

    def held(self, estimate: Array) -> Array:
        """The modelled estimate that bands are put about, in place."""
        return estimate if self.latent else clip(estimate, self.modelled_bounds)

    def restore(self, modelled: Array) -> Array:
        """What lies at a bound comes back as exactly that bound."""
        if self.transform.name == "none":
            if self.bounds == (None, None) and self.taper is None:
                return modelled
            return self._tapered(clip(modelled.copy(), self.bounds))
        values = self.transform.inverse(modelled)
        lower, upper = self._ends
        assert lower is not None and upper is not None
        np.clip(values, lower[0], upper[0], out=values)
        values[modelled <= lower[1]] = lower[0]
        values[modelled >= upper[1]] = upper[0]
        return self._tapered(values)

    def _tapered(self, values: Array) -> Array:
        """In place."""
        if self.taper is not None:
            low, high = self.taper
            beyond = ((values < low) | (values > high)) & np.logical_not(self.exempt)
            edge = np.clip(values[beyond], low, high)
            excess = 0 if self.is_score else values[beyond] - edge
            values[beyond] = edge + excess / (1 + np.abs(excess) / (high - low))
        return values

    def with_spread(self, estimate: Array, sd: Array) -> tuple[Array, Array]:
        """The estimate, and the root mean square distance from it by three-point Gauss-Hermite."""
        if self.transform.name == "none" and not self.latent:
            return self.restore(estimate), sd
        centre, spread = np.empty((2, *estimate.shape))
        step = max(_CACHE_VALUES * len(estimate) // max(estimate.size, 1), 1)
        for rows in (slice(start, start + step) for start in range(0, len(estimate), step)):
            centre[rows], spread[rows] = self._with_spread(estimate[rows], sd[rows])
        return centre, spread

    def _with_spread(self, estimate: Array, sd: Array) -> tuple[Array, Array]:
        centre = self.restore(estimate)
        reach = np.sqrt(3) * sd
        middle = self.middle(estimate, sd)
        below, above = (self.restore(end) - centre for end in (middle - reach, middle + reach))
        with np.errstate(over="ignore", under="ignore"):  # far faster than `np.hypot`
            spread = np.sqrt(below * below + above * above)
        if (extreme := (spread < 1e-150) | (spread > 1e150)).any():
            spread[extreme] = np.hypot(below[extreme], above[extreme])
        spread /= np.sqrt(6)
        if self.averaged:  # the third point is then at a distance too
            spread = np.hypot(spread, np.sqrt(2 / 3) * (self.restore(middle) - centre))
        return centre, spread

    def band(self, estimate: Array, sd: Array, sds: Array | None = None) -> tuple[Array, Array]:
        """The pointwise 95% limits, or those at so many `sds` for each curve."""
        reach = (reach_of(0.05) if sds is None else sds) * sd
        middle = self.middle(estimate, sd)
        ends = middle - reach, middle + reach
        if self.averaged:  # a very skewed belief has its mean beyond its own limits
            ends = np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)
        return self.restore(ends[0]), self.restore(ends[1])


def path_length(correlations: Array) -> Array:
    """See `simultaneous_reach`. The correlations are of each time with the next (last axis)."""
    return np.arccos(correlations).sum(axis=-1)


def simultaneous_reach(length: Array, alpha: float = 0.05) -> Array:
    """The half-width, in sds, of 100(1 - α)% bands that hold whole curves.

    A Gaussian curve's standardised error is a point that moves on a sphere. With ℓ the length of
    its path, it leaves ±c somewhere with a probability of at most 2Φ(-c) + (ℓ/π) exp(-c²/2), which
    is nearly exact for small probabilities (Hotelling's tube formula; Sun and Loader 1994).
    """
    reach = np.full(len(length), reach_of(alpha))
    for _ in range(5):  # Newton's method on the log probability, which is nearly a parabola
        density = np.exp(-(reach**2) / 2)
        missed = 2 * ndtr(-reach) + length / np.pi * density
        slope = density * (np.sqrt(2 / np.pi) + length / np.pi * reach)
        reach += np.log(missed / alpha) * missed / slope
    return reach
