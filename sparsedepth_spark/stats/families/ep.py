"""The solver: expectation propagation (Minka 2001), with all of a subject's visits in parallel.

Each observation is replaced by a *site*: the Gaussian one, with a precision of its own, that tells
the subject's curve what it does. All else then sees weighted Gaussian observations. The *cavity* is
what the subject's other sites say of the curve at that time, and so is also the leave-one-out
prediction. Exact values with Gaussian noise are their own sites, and take one pass.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import Array, kernels
from ..conditional import GaussianConditional
from ..kernels.constants import EP
from ..model.censoring import CensoredData
from ..model.family import Family
from ..model.fits import Fits
from .tilted import Tilted, core_variance, tilt


class Posterior(NamedTuple):
    precision: Array  # (N): of each site; 0 for an observation that is left out
    natural_mean: Array  # (N): the precision times the site's value
    mean: Array  # (N): of the cavity
    variance: Array  # (N): of the cavity, without noise
    log_z: Array  # (N): the log likelihood of the observation, given the subject's others
    centre: Array  # (N): the mean curve
    step_z: Array  # (N): the z of a shift in this site and all the later ones
    evidence: Array  # (n): the log likelihood of the subject
    score_squares: Array  # (n): its curve's squared Mahalanobis distance from the mean

    @property
    def leverage(self) -> Array:
        ratio = self.precision * self.variance
        return ratio / (1 + ratio)

    def put(self, rows: Array, subjects: Array, part: Posterior) -> None:
        for field, (whole, new) in enumerate(zip(self, part, strict=True)):
            whole[rows if field < _BY_ROW else subjects] = new

    def take(self, rows: Array, subjects: Array) -> Posterior:
        return Posterior(*(of[rows if i < _BY_ROW else subjects] for i, of in enumerate(self)))


_BY_ROW = Posterior._fields.index("evidence")
_LONGEST = 60_000  # rows of a subject in the kernel, which needs over a kilobyte for each


@dataclass(frozen=True)
class ExpectationPropagation:
    fit: Fits  # one
    family: Family
    is_rough: bool = False  # wrong values are searched for quickly; see `contamination.search`

    @property
    def noise(self) -> float:
        return float(self.fit.noise_variances[0])

    def noises(self, cells: CensoredData) -> Array:
        """The noise's variance at each observation."""
        noises = self.noise * self.family.noisiness(cells.data.times)
        return noises if cells.levels is None else noises * cells.levels.repeat(cells.data.counts)

    @cached_property
    def _columns(self) -> Array:
        """[L μ]."""
        loadings = self.fit.loadings[0][:, : max(self.fit.components[0], 1)]
        return np.ascontiguousarray(np.column_stack([loadings, self.fit.means[0]]))

    def are_sites(self, cells: CensoredData) -> bool:
        """Is each observation Gaussian as it is? An amount is not: it also passed the hurdle."""
        return cells.exact and not self.family.tail and bool(np.isnan(self.family.hurdle[0]))

    def solve(self, cells: CensoredData, kept: Array, spread: Array | None = None) -> Posterior:
        """The posterior from the `kept` observations. `spread` (n) multiplies the covariance of
        each curve."""
        precision = kept / (self.noises(cells) + cells.observation_variance)
        sweeps = 0 if self.are_sites(cells) else EP.most_sweeps
        return self._run(cells, precision, precision * cells.data.values, spread, sweeps)

    def given(self, cells: CensoredData, precision: Array, natural_mean: Array) -> Posterior:
        """The posterior from these sites, as they are."""
        return self._run(cells, precision.copy(), natural_mean.copy(), None, 0)

    def polished(self, cells: CensoredData, posterior: Posterior) -> Posterior:
        """The posterior after a few more sweeps. `solve` stops within a tolerance that suits one
        subject's curve, but such errors add up in a gradient over millions."""
        if self.are_sites(cells):
            return posterior
        sites = posterior.precision.copy(), posterior.natural_mean.copy()
        return self._run(cells, *sites, None, EP.polishing_sweeps, tolerance=0.0)

    def _run(
        self,
        cells: CensoredData,
        precision: Array,
        natural_mean: Array,
        spread: Array | None,
        sweeps: int,
        tolerance: float = EP.settled,
    ) -> Posterior:
        subjects = len(cells.data)
        found = Posterior(
            precision, natural_mean, *np.empty((5, len(natural_mean))), *np.empty((2, subjects))
        )
        found.centre[:] = 0 if cells.shifts is None else cells.shifts
        scales = np.ones(subjects) if spread is None else np.sqrt(spread)
        tail = float(self.family.tail)
        family: tuple[Any, ...] = (
            core_variance(self.noises(cells), tail),
            tail,
            bool(cells.counted),
            *map(float, self.family.hurdle),
        )
        compiled, counts = kernels.load("ep"), cells.data.counts
        is_short = counts <= (-1 if compiled is None else _LONGEST)
        if not is_short.all():
            rows, long = cells.data.rows(~is_short)[0], np.flatnonzero(~is_short)
            part, own = found.take(rows, long), (family[0][rows], *family[1:])
            _reference(cells.take(long), self._columns, scales[long], own, sweeps, tolerance, part)
            found.put(rows, long, part)
        if compiled is not None and is_short.any():
            order = np.argsort(counts.clip(0, _LONGEST + 1).astype(np.uint16), kind="stable")
            # Copies are writable, which spares Numba a second compilation.
            given = (cells.data.offsets, *cells.splines, cells.lower, cells.upper, self._columns)
            *arrays, columns = (own if own.flags.carray else own.copy() for own in given)
            compiled.propagate(
                tuple(arrays),
                order[: is_short.sum()],
                columns,
                scales,
                family,
                sweeps,
                tolerance,
                tuple(found),
            )
        return found


def _reference(
    cells: CensoredData,
    columns: Array,
    scales: Array,
    family: tuple[Any, ...],
    sweeps: int,
    tolerance: float,
    found: Posterior,
) -> None:
    data, (precision, natural_mean) = cells.data, found[:2]
    owners, kept = data.owners, precision > 0
    evaluated = cells.basis.matrix(data.times) @ columns
    phi = evaluated[:, :-1] * scales[owners, None]
    found.centre[:] += evaluated[:, -1]
    step, before = np.ones(len(data)), np.full(len(data), np.inf)
    for sweep in range(sweeps + 1):
        given = GaussianConditional.of_rows(
            data, phi, precision, natural_mean - precision * found.centre
        )
        mean, variance = given.at(phi, owners)
        mean += found.centre
        rest = np.maximum(1 - precision * variance, 1e-12)
        found.mean[:] = mean + variance * (precision * mean - natural_mean) / rest
        found.variance[:] = variance / rest
        tilted = tilt(cells.lower, cells.upper, found.mean, found.variance, *family)
        wanted, wanted_pull = _site(tilted, found.mean, found.variance, family[0])

        more, further = np.where(kept, [wanted - precision, wanted_pull - natural_mean], 0)
        doubt = np.maximum(variance, 0 if sweep else EP.first_doubt / np.where(kept, precision, 1))
        changes = np.abs(further - more * mean) * np.sqrt(doubt) + np.abs(more) * doubt
        change = data.totals(changes)
        if sweep == sweeps or np.all(change <= tolerance):
            break
        step = np.where(change < before, step, np.maximum(step * EP.brake, EP.shortest_step))
        moving, before = np.where(change > tolerance, step, 0)[owners], change
        precision += moving * more
        natural_mean += moving * further

    shift = (mean - found.mean) ** 2 / np.maximum(found.variance, 1e-300)
    terms = np.where(kept, tilted.log_z + (shift - np.log(rest)) / 2, 0)
    found.log_z[:], found.score_squares[:] = tilted.log_z, np.sum(given.mean**2, axis=1)
    volume = np.linalg.slogdet(given.precision)[1]
    found.evidence[:] = data.totals(terms) - (volume + found.score_squares) / 2

    each = np.column_stack([natural_mean - precision * mean, precision, precision[:, None] * phi])
    later = np.vstack([np.cumsum(own[::-1], 0)[::-1] for own in np.split(each, data.offsets[1:-1])])
    weight, explained = later[:, 1], given.at(later[:, 2:], owners)[1]
    found.step_z[:] = later[:, 0] / np.sqrt(np.maximum(weight - explained, 1e-9 * weight + 1e-300))


def _site(tilted: Tilted, mean: Array, variance: Array, core: Array) -> tuple[Array, Array]:
    """The precision and pull that give the cavity the tilted distribution's mean and variance."""
    most = 1 / (variance + core)
    curvature = np.clip(tilted.curvature, EP.faintest * most, most)
    rest = np.maximum(1 - curvature * variance, core * most)
    return curvature / rest, (tilted.slope + curvature * mean) / rest
