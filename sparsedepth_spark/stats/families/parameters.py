"""A family's own parameters, from how well each observation is predicted by its subject's others.

With the cavities held, the sum of the observations' log likelihoods has the gradient of the whole
likelihood in the noise, its tail, its change with time and the share of wrong values. So it is
maximised on a grid.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .. import Array
from ..kernels.constants import WIDE
from ..model.censoring import CensoredData
from ..model.family import RARELY, Family, Hurdle
from .tilted import core_variance, of_cell, of_count, with_hurdle

_TAILS = (0.02, 0.05, 0.1, 0.2, 0.3)
_TO_WIDE = 4  # steps of the grid from the core's sd to the tail's
_STEPS = np.arange(-3, 4)
# The share of wrong values is that of the values which look wrong if this many are. Its maximum
# likelihood estimate would stand in for any misfit, and call ordinary values wrong.
_PRESUMED = 0.002
_MOST_WRONG = 0.15
_MAYBE_TAIL = 0.01  # so many of the values that are called wrong may be the end of the tail
_PLACES = (0.03, 0.2, 0.4, 0.6, 0.8, 0.97)  # quantiles of time, between which the noise is a line
_WIDEST = 6.0  # log factor of its variance
_FIRST_PROFILE = 3  # times what a tail must gain
_STEEPEST = 2.0  # a hurdle's slope, for each sd of the noise; a steeper one is a floor
_MOST_ROWS = 8_000
# Any addition must gain this much log likelihood, and this much more an observation.
_CLEARLY, _PER_OBSERVATION = 5.0, 0.002
# Less noise must gain this much an observation. Where it gains next to nothing it would else drift
# to none, with the curves taking it up and running through every point.
_SLIGHT = 5e-4


def complexity_penalty(observations: float) -> float:
    """The log likelihood by which a richer family is clearly better."""
    return _CLEARLY + _PER_OBSERVATION * observations


def estimate(
    family: Family,
    cells: CensoredData,
    mean: Array,
    variance: Array,
    noise: float,
    by_time: bool = True,
) -> tuple[Family, float]:
    """The family and the noise's variance that best predict, given these cavities."""
    rows = np.flatnonzero(np.isfinite(cells.outlier_log_density))[:_MOST_ROWS]  # of a hash sample
    if family.fixed_noise is not None or not len(rows):
        return family, noise
    tails = [0.0, *_TAILS] if not family.pinned else list(_TAILS) if family.tail else [0.0]
    steps = np.arange(_STEPS[0], _STEPS[-1] + 1 + _TO_WIDE * (tails[-1] > 0))
    now, times = core_variance(noise, family.tail), cells.data.times[rows]
    cores = now * WIDE ** (2 * steps / _TO_WIDE)
    total = variance[rows].clip(0) + cores[:, None] * family.noisiness(times)
    ratios = _likelihood_ratios(cells, rows, mean[rows], total)

    places = np.array(family.places) if family.places else np.unique(np.quantile(times, _PLACES))
    nearest = np.searchsorted((places[1:] + places[:-1]) / 2, times)
    stretches = (nearest[:, None] == np.arange(len(places))).astype(float)
    penalty = complexity_penalty(len(rows))

    def peaks(tail: float) -> Iterator[tuple[float, float, Family]]:
        mixed = ratios[: len(_STEPS)]
        mixed = (1 - tail) * mixed + tail * ratios[_TO_WIDE:] if tail else mixed
        blamed = _PRESUMED / (_PRESUMED + (1 - _PRESUMED) * mixed)
        wrong = np.clip(blamed.mean(axis=1, keepdims=True), RARELY, _MOST_WRONG)
        by_stretch = np.log(wrong + (1 - wrong) * mixed) @ stretches
        heights = by_stretch.sum(axis=1)
        height, core, at = _peak(cores, heights)
        if (
            tail == family.tail
            and core < now
            and height < heights[-_STEPS[0]] + _SLIGHT * len(rows)
        ):
            core = now
        found = replace(family, tail=tail, wrong=float(wrong[at, 0]))
        yield height - penalty * (tail > 0), core, found
        if by_time and not family.pinned:
            each = np.array([_peak(cores, own)[:2] for own in by_stretch.T])
            # Half the step, as for the noise itself.
            logs = np.log(family.noisiness(places)) + np.log(each[:, 1] / core) / 2
            factors = tuple(np.clip(logs, -_WIDEST, _WIDEST).tolist())
            found = replace(found, places=tuple(places.tolist()), log_factors=factors)
            required = penalty * (tail > 0) + (
                _CLEARLY if family.places else _FIRST_PROFILE * penalty
            )
            yield each[:, 0].sum() - required, core, found

    _, core, family = max(
        (peak for tail in tails for peak in peaks(tail)), key=lambda peak: peak[0]
    )
    if isinstance(family, Hurdle):
        family = _with_hurdle(family, cells, rows, mean[rows], variance[rows].clip(0), noise)
    return family, core / core_variance(1, family.tail)


def _with_hurdle(
    family: Hurdle, cells: CensoredData, rows: Array, mean: Array, variance: Array, noise: float
) -> Hurdle:
    """The family with its hurdle refitted: a probit regression on the curve, whose slope may not be
    negative."""
    from scipy.optimize import minimize

    lower, upper = cells.lower[rows], cells.upper[rows]
    amount = of_cell(lower, upper, mean, variance + noise)

    def loss(point: Array) -> float:
        hurdle = point[0] - point[1] * family.usual, point[1]
        return -with_hurdle(amount, lower == upper, mean, variance, *hurdle).log_z.mean()

    start = family.intercept + family.slope * family.usual, family.slope
    found = minimize(loss, start, bounds=[(-10, 10), (0, _STEEPEST / noise**0.5)]).x
    level, slope = np.round(found, 4).tolist()  # so that rounding in the sums decides nothing
    return replace(family, intercept=level - slope * family.usual, slope=slope, noise=noise)


def _likelihood_ratios(cells: CensoredData, rows: Array, mean: Array, variances: Array) -> Array:
    """Each observation's likelihood at each variance, over that of a wrong value."""
    given = np.broadcast_arrays(cells.lower[rows], cells.upper[rows], mean, variances)
    lower, upper, means, total = (array.ravel() for array in given)
    tilted = of_count(lower, means, total) if cells.counted else of_cell(lower, upper, means, total)
    return np.exp(
        np.maximum(tilted.log_z.reshape(variances.shape) - cells.outlier_log_density[rows], -200)
    )


def with_limits(
    family: Family, cells: CensoredData, mean: Array, variance: Array, noise: float
) -> Family:
    """Two Gaussians are only near to a real heavy tail, so its 95% limits are read off the data."""
    if not family.tail:
        return family
    sizes = np.abs(
        family.z(cells, mean, variance.clip(0) + noise * family.noisiness(cells.data.times))
    )
    reach = np.quantile(sizes, 0.95 * (1 - max(family.wrong - _MAYBE_TAIL, 0)))
    return replace(family, widening=float(np.clip(reach / ndtri(0.975), 1, 2)))


def _peak(variances: Array, heights: Array) -> tuple[float, float, int]:
    """The greatest height, its variance, and the nearest grid point. It interpolates between the
    grid's points by a parabola in the cube root of the precision, in which a Gaussian likelihood is
    nearly one."""
    at = int(np.argmax(heights))
    if at in (0, len(heights) - 1):
        return float(heights[at]), float(variances[at]), at
    x = (variances[at - 1 : at + 2] / variances[at]) ** (-1 / 3) - 1
    slopes = (heights[[at - 1, at + 1]] - heights[at]) / x[[0, 2]]
    curvature = min((slopes[0] - slopes[1]) / (x[0] - x[2]), -1e-300)
    best = (curvature * x[0] - slopes[0]) / (2 * curvature)
    return float(heights[at] - curvature * best**2), float(variances[at] * (1 + best) ** -3), at
