"""What is settled before any fit: the grid, the scale of the values, and who enters the fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array
from ..observations import Observations
from .basis import ORDER, Basis
from .censoring import CensoredData
from .family import Counts, Family, Hurdle, Measured
from .schedule import Warp
from .terms import Terms
from .thresholds import CURRENT, Thresholds
from .transforms import Link, Log, NormalScores, Transform

LARGEST_LATTICE = 201
DEFAULT_GRID = 51
MOST_FITTED = 200  # no subject gives a sample, or the moments, more observations than this
GROSS_REACH = 5  # a value is gross this many widths of the bulk beyond it


@dataclass(frozen=True)
class Design:
    """Times are mapped to [0, 1] and modelled values centred and scaled, or an offset would cancel
    every digit of the moments."""

    grid: Array
    basis: Basis
    centre: float
    scale: float
    plausible: tuple[float, float]  # a value outside this range is gross
    transform: Transform = field(default_factory=Transform)
    warp: Warp | None = None  # None for equally spaced knots
    family: Family = field(default_factory=Measured)
    thresholds: Thresholds = CURRENT
    terms: Terms | None = None

    @property
    def unit_grid(self) -> Array:
        return np.linspace(0, 1, len(self.grid))

    @property
    def grid_positions(self) -> Array:
        return self.positions(self.unit_grid)

    @property
    def has_covariates(self) -> bool:
        return self.terms is not None and bool(self.terms.named)

    def unit(self, times: Array) -> Array:
        """Times as shares of the domain."""
        return (times - self.grid[0]) / (self.grid[-1] - self.grid[0])

    def positions(self, unit_times: Array) -> Array:
        """Where the splines are read."""
        return unit_times if self.warp is None else self.warp(unit_times)

    def standardise(self, data: Observations) -> Observations:
        values = _adjusted(self._standard(data.values), self.offsets(data))
        return replace(data, times=self.places(data.times), values=values)

    def cells(self, data: Observations) -> CensoredData:
        """A measurement is itself adjusted. A count cannot be, so under a link the mean moves."""
        said = self.family.read(data, self._standard)
        places = self.places(data.times)
        splines = self.basis.sparse(places)
        moved = self.offsets(data, splines)
        shifts = None
        if not isinstance(self.transform, Link):
            guess, lower, upper = (_adjusted(values, moved) for values in said[:3])
            said = said._replace(guess=guess, lower=lower, upper=upper)
        elif moved is not None:
            shifts = moved[0]
        placed = replace(data, times=places, values=said.guess)
        counted = bool(self.family.counted)
        noisiness = self.noisiness(data, places)
        cells = CensoredData(placed, self.basis, *said[1:], counted, noisiness, shifts)
        return cells.with_splines(splines)

    def noisiness(self, data: Observations, places: Array | None = None) -> Array:
        """The factor of each row's noise variance, for its time, its weight and its categories."""
        places = self.places(data.times) if places is None else places
        factors = self.family.noisiness(places, data.sizes)
        return factors if self.terms is None else factors * self.terms.noisiness(data)

    def as_values(self, curve: Array, data: Observations) -> Array:
        """From a curve at these rows, in its own units, to the means of their values."""
        trials = self.family.trials(data)
        return curve if trials is None else curve * trials

    def observation_variance(self, data: Observations, curve: Array) -> Array:
        """What counting or rounding adds to the noise of these rows, where the curve is so high."""
        expected = replace(data, values=self.as_values(curve, data), sides=None)
        return self.cells(expected).observation_variance

    def offsets(
        self, data: Observations, splines: csr_matrix | None = None
    ) -> tuple[Array, Array] | None:
        """For each row, the a and s for which its standardised curve is a + s·adjusted. The rows'
        `splines` are worked out if they are needed and not given."""
        has_terms = self.terms is not None and bool(self.terms.each)
        exposure = data.exposure if isinstance(self.family, Counts) else None
        if not has_terms and exposure is None:
            return None
        shifts = np.zeros(len(data.times))
        spreads = np.ones(len(data.times))
        if self.terms is not None and has_terms:
            shifts, spreads = self.terms.at(
                data, lambda: self.splines(data.times) if splines is None else splines
            )
        if data.level is not None:
            shifts += data.level[data.owners, 0]
        return shifts if exposure is None else shifts + np.log(exposure), spreads

    def unadjusted(self, data: Observations, means: Array) -> tuple[Array, Array | float]:
        """From means of the rows' cells: those on the modelled scale, and the factor of any sd."""
        moved = None if isinstance(self.transform, Link) else self.offsets(data)
        if moved is None:
            return self.centre + self.scale * means, 1.0
        return self.centre + self.scale * (moved[0] + moved[1] * means), moved[1]

    def places(self, times: Array) -> Array:
        """The positions of times. Outside the domain the clock runs on at the pace of equal
        knots."""
        unit_times = self.unit(times)
        inside = np.clip(unit_times, 0, 1)
        return self.positions(inside) + (unit_times - inside)

    def splines(self, times: Array) -> csr_matrix:
        """b(t) at each of these times, (N, M)."""
        return self.basis.sparse(self.places(times))

    def _standard(self, values: Array) -> Array:
        modelled = self.transform.forward(values)
        with np.errstate(over="ignore"):  # a gross value's square must stay finite
            return np.clip((modelled - self.centre) / self.scale, -1e100, 1e100)

    def under(self, family: Family, noise: float) -> Design:
        """The design with the family as it was estimated, whose link may depend on the noise."""
        family = replace(family, noise=noise) if isinstance(family, Hurdle) else family
        return replace(self, family=family, transform=family.link(noise) or self.transform)

    def on_grid(self, coefficients: Array) -> Array:
        """Curves (G, n) on the modelled scale, from standardised coefficients (M, n)."""
        curves = self.basis.evaluate(self.grid_positions, coefficients)
        curves *= self.scale
        curves += self.centre
        return curves

    def gross(self, data: Observations) -> Array:
        """Which subjects have a gross value that their covariates do not explain."""
        is_gross = data.outside(self.plausible)
        if self.has_covariates and is_gross.any() and not isinstance(self.transform, Link):
            low, high = self._standard(np.array(self.plausible))
            is_gross[is_gross] = self.standardise(data.take(is_gross)).outside((low, high))
        return is_gross

    def for_fit(self, data: Observations, most: int | None = None) -> Observations:
        """The data without the gross subjects, and thinned to `most` observations each."""
        return data.take(~self.gross(data), most)


@dataclass(frozen=True)
class Designer:
    """Makes the design for any family, scale, knots and number of splines, from one sample."""

    sample: Observations
    grid: Array
    value_range: tuple[float, float]  # of all subjects
    keep_gross: bool
    _scales: dict[tuple[Family, str], Design] = field(default_factory=dict)

    def design(self, family: Family, scale: str, knots: str, size: int) -> Design:
        if (family, scale) not in self._scales:
            self._scales[family, scale] = self._scaled(family, scale)
        warp = None if knots == "equal" else self._warp
        return replace(self._scales[family, scale], basis=Basis(size), warp=warp)

    @cached_property
    def _warp(self) -> Warp:
        unit_times = (self.sample.times - self.grid[0]) / (self.grid[-1] - self.grid[0])
        return Warp.of(replace(self.sample, times=unit_times))

    def _scaled(self, family: Family, name: str) -> Design:
        if (link := family.link(1)) is not None:
            low, high = bulk(self.sample, family.read(self.sample, link.forward).guess)
            plausible = family.plausible(
                np.inf if self.keep_gross else high + GROSS_REACH * (high - low)
            )
            return Design(self.grid, Basis(ORDER), 0.0, 1.0, plausible, link, family=family)
        transform = Transform()
        if name == "log":
            transform = Log.of(self.sample, self.value_range[0])
        elif name == "normal" and family.step:
            transform = NormalScores.of_rounded(self.sample, family.step)
        elif name == "normal" and np.ptp(self.sample.values) > 0:
            transform = NormalScores.of(self.sample)
        values = transform.forward(self.sample.values)
        low, high = bulk(self.sample, values)
        plausible = -np.inf, np.inf
        if low == high:
            low, high = transform.forward(np.array(self.value_range))
        elif not self.keep_gross:
            reach = GROSS_REACH * (high - low)
            plausible = tuple(transform.inverse(np.array([low - reach, high + reach])).tolist())
        centre = float(np.median(values))
        return Design(
            self.grid, Basis(ORDER), centre, high - low, plausible, transform, family=family
        )


def lattice_size(times: Array | None, start: float, stop: float) -> int:
    """The points of the coarsest regular lattice on the domain that holds these distinct times,
    or the default where there is none."""
    if times is not None and len(times) <= LARGEST_LATTICE:
        for intervals in range(1, LARGEST_LATTICE):
            steps = (times - start) / (stop - start) * intervals
            nearest = np.rint(steps)
            if np.abs(steps - nearest).max() < 0.01 and np.all(np.diff(nearest) > 0):
                return intervals + 1
    return DEFAULT_GRID


def bulk(sample: Observations, of: Array) -> tuple[float, float]:
    """The 5% and 95% quantiles of a row quantity, each subject weighing the same.

    Where they coincide, as with counts that are nearly all zero, the outer quantiles that differ.
    """
    for tail in (0.05, 0.01, 0.001):
        low, high = sample.quantiles(of, np.array([tail, 1 - tail]))
        if high > low:
            return float(low), float(high)
    return float(of.min()), float(of.max())


def most_fitted(sample: Observations) -> int:
    """How many of a subject's observations the moments use.

    J observations make J² pairs, so a few very dense subjects would otherwise be the covariance.
    """
    return int(np.clip(2 * np.quantile(sample.counts, 0.99), 25, MOST_FITTED))


def _adjusted(values: Array, offsets: tuple[Array, Array] | None) -> Array:
    return values if offsets is None else (values - offsets[0]) / offsets[1]
