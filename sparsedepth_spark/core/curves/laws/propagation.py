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

from ... import Array
from .. import kernels
from ..conditional import GaussianConditional
from ..fits import Fits
from .cells import Cells
from .families import Law
from .tilted import Tilted, core_variance, tilt

MOST_SWEEPS = 40
TOLERANCE = 0.03  # of the sites' changes to the curve, in its own sds, and to its variance
# A step is shortened by this whenever the last one did not help, as parallel sites can overshoot.
BRAKE, SHORTEST_STEP = 0.6, 0.2
# The first sites are only guesses. They are judged as if the curve had at least this share of their
# own variance, or a curve that is known too well to move would never replace them.
FIRST_DOUBT = 0.01
FAINTEST = 1e-6  # a site has at least this share of the precision that an exact value would have


class Posterior(NamedTuple):
    precision: Array  # (N): of each site; 0 for an observation that is left out
    pull: Array  # (N): the precision times the site's value
    mean: Array  # (N): of the cavity
    variance: Array  # (N): of the cavity, without noise
    log_z: Array  # (N): the log likelihood of the observation, given the subject's others
    centre: Array  # (N): the mean curve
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


@dataclass(frozen=True)
class Solver:
    fit: Fits  # one
    law: Law

    @property
    def noise(self) -> float:
        return float(self.fit.noise_variances[0])

    def noises(self, cells: Cells) -> Array:
        """The noise's variance at each observation."""
        return self.noise * self.law.noisiness(cells.data.times)

    @cached_property
    def _columns(self) -> Array:
        """[L μ]."""
        loadings = self.fit.loadings[0][:, : max(self.fit.components[0], 1)]
        return np.ascontiguousarray(np.column_stack([loadings, self.fit.means[0]]))

    def solve(self, cells: Cells, kept: Array, spread: Array | None = None) -> Posterior:
        """From the `kept` observations. `spread` (n) multiplies the covariance of each curve."""
        precision = kept / (self.noises(cells) + cells.vagueness)
        sweeps = MOST_SWEEPS if self.law.tail or not cells.exact else 0
        return self._run(cells, precision, precision * cells.data.values, spread, sweeps)

    def given(self, cells: Cells, precision: Array, pull: Array) -> Posterior:
        """From these sites, as they are."""
        return self._run(cells, precision.copy(), pull.copy(), None, 0)

    def _run(
        self, cells: Cells, precision: Array, pull: Array, spread: Array | None, sweeps: int
    ) -> Posterior:
        subjects = len(cells.data)
        found = Posterior(precision, pull, *np.empty((4, len(pull))), *np.empty((2, subjects)))
        scales = np.ones(subjects) if spread is None else np.sqrt(spread)
        tail = float(self.law.tail)
        law = (
            core_variance(self.noises(cells), tail),
            tail,
            bool(cells.counted),
            *map(float, self.law.hurdle),
        )
        if (compiled := kernels.load("laws")) is None:
            _reference(cells, self._columns, scales, law, sweeps, found)
        else:
            # Copies are writable, which spares Numba a second compilation.
            given = (cells.data.offsets, *cells.splines, cells.lower, cells.upper, self._columns)
            *rows, columns = (np.require(array, requirements=["C", "W"]) for array in given)
            compiled.propagate(tuple(rows), columns, scales, law, sweeps, tuple(found))
        return found


def _reference(
    cells: Cells,
    columns: Array,
    scales: Array,
    law: tuple[Any, ...],
    sweeps: int,
    found: Posterior,
) -> None:
    data, (precision, pull) = cells.data, found[:2]
    owners, kept = data.owners, precision > 0
    evaluated = cells.basis.matrix(data.times) @ columns
    phi, found.centre[:] = evaluated[:, :-1] * scales[owners, None], evaluated[:, -1]
    step, before = np.ones(len(data)), np.full(len(data), np.inf)
    for sweep in range(sweeps + 1):
        given = GaussianConditional.of_rows(data, phi, precision, pull - precision * found.centre)
        mean, variance = given.at(phi, owners)
        mean += found.centre
        rest = np.maximum(1 - precision * variance, 1e-12)
        found.mean[:] = mean + variance * (precision * mean - pull) / rest
        found.variance[:] = variance / rest
        tilted = tilt(cells.lower, cells.upper, found.mean, found.variance, *law)
        wanted, wanted_pull = _site(tilted, found.mean, found.variance, law[0])

        more, further = np.where(kept, [wanted - precision, wanted_pull - pull], 0)
        doubt = np.maximum(variance, 0 if sweep else FIRST_DOUBT / np.where(kept, precision, 1))
        changes = np.abs(further - more * mean) * np.sqrt(doubt) + np.abs(more) * doubt
        change = data.totals(changes)
        if sweep == sweeps or np.all(change <= TOLERANCE):
            break
        step = np.where(change < before, step, np.maximum(step * BRAKE, SHORTEST_STEP))
        moving, before = np.where(change > TOLERANCE, step, 0)[owners], change
        precision += moving * more
        pull += moving * further

    shift = (mean - found.mean) ** 2 / np.maximum(found.variance, 1e-300)
    terms = np.where(kept, tilted.log_z + (shift - np.log(rest)) / 2, 0)
    found.log_z[:], found.score_squares[:] = tilted.log_z, np.sum(given.mean**2, axis=1)
    volume = np.linalg.slogdet(given.precision)[1]
    found.evidence[:] = data.totals(terms) - (volume + found.score_squares) / 2


def _site(tilted: Tilted, mean: Array, variance: Array, core: Array) -> tuple[Array, Array]:
    """The precision and pull that turn the cavity into the tilted law, in mean and variance."""
    most = 1 / (variance + core)
    bend = np.clip(tilted.bend, FAINTEST * most, most)
    rest = np.maximum(1 - bend * variance, core * most)
    return bend / rest, (tilted.slope + bend * mean) / rest
