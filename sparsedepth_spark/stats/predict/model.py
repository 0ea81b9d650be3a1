"""From observations to curves and their uncertainty.

All is on the modelled scale, where curves are ranked; `Units` maps it back.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .. import Array
from ..depth.presence import points_of
from ..model.basis import ORDER, ordered_product
from ..model.coding import TIME, VISIT
from ..model.design import Design
from ..model.family import t_variance
from ..model.fits import Fits
from ..model.transforms import Link
from ..observations import Observations
from . import borrowed, curves
from .bands import (
    Bounds,
    Units,
    clip,
    path_length,
    reach_of,
    simultaneous_reach,
    tighter,
    with_bands,
)
from .components import Components
from .levels import read_by
from .pseudo_observations import PseudoObservations
from .scores import conditionals

# Which rows of one subject and time stay apart: none, those far apart, those that differ, or all.
NONE, WILD, DIFFERING, ALL = "none", "wild", "differing", "all"
_PARTS = 100_000  # subjects times wanted times, of which the whole distribution is held at once
_PATH_STEPS = 4  # a knot interval, at the least, over which a simultaneous band must hold
_LARGEST = 1e18  # of a standardised curve, so that its square fits in single precision


class SingleFit(NamedTuple):
    """A model with no replicates."""

    design: Design
    fit: Fits

    def read(self, data: Observations) -> PseudoObservations:
        return read_by(data, self.design, self.fit)

    def read_again(self, seen: PseudoObservations) -> PseudoObservations:
        """`read`, of what was read before a step of the solver. The cells stay as they were, but
        for their noise, unless they move with a link or with uncertain effects."""
        again = self.read(seen.data)
        is_still = again.data.level is None and seen.data.level is None
        if not (is_still and self.design.transform is seen.design.transform):
            return again
        cells = replace(
            seen.cells, noisiness=self.design.noisiness(seen.data, seen.cells.data.times)
        )
        return again.with_cells(cells.with_splines(seen.cells.splines), seen.spreads)


class Limits(NamedTuple):
    kind: str  # of a band, or `noise` for the limits of a new observation
    alpha: float = 0.05


@dataclass(frozen=True)
class FpcaModel:
    design: Design
    fits: Fits  # the sample's own fit, then the bootstrap replicates
    bounds: Bounds  # the user's, in the data's units
    taper: tuple[float, float] | None = None  # see `Units`
    # Under a link, the estimate is the mean of the rate or probability, and not its median, which
    # for rare events is far less.
    averaged: bool = False
    repeats: str = WILD
    is_score: bool = False  # see `Units`

    @cached_property
    def units(self) -> Units:
        units = units_of(self.design, self.bounds)
        return replace(units, taper=self.taper, is_score=self.is_score, averaged=self.averaged)

    @property
    def centile_bounds(self) -> Bounds:
        """The user's, and the ends of a score's scale."""
        return tighter(self.bounds, self.taper) if self.is_score and self.taper else self.bounds

    @property
    def own(self) -> SingleFit:
        """The fit to the sample itself."""
        return SingleFit(self.design, self.fits[:1])

    @cached_property
    def components(self) -> Components:
        return Components.of(self.fits[:1], self.design)

    @cached_property
    def _grid_splines(self) -> Array:
        return self.design.basis.matrix(self.design.grid_positions)

    @property
    def replicates(self) -> Fits:
        """The fits that predictions average over: the sample's own only without a bootstrap."""
        return self.fits[1:] if len(self.fits) > 1 else self.fits

    def read(self, data: Observations) -> PseudoObservations:
        """The observations as pseudo-observations, solved under the whole sample's fit, once for
        all the replicates."""
        return read_by(data, self.design, self.fits[:1])

    def predict(self, working: Observations) -> tuple[Array, Array]:
        """From working observations: the subjects' standardised curves and their sds, (G, n).

        They are in single precision, which halves what is stored and shuffled, unless the model is
        the paper's."""
        times = self.design.grid_positions
        mean, variance = curves.on_grid(working, self.replicates, self.design.basis, times)
        if working.borrowed is not None:
            for batch, parts in self._parts(working, times):
                shift, change = borrowed.added(working.borrowed[batch], parts)
                mean[batch] += shift
                variance[batch] = np.maximum(variance[batch] + change, 0)
        variance *= self.design.family.inflation
        mean = self.units.of_belief(mean, variance)
        sd = np.sqrt(variance, out=variance)
        if not self.design.family.wrong:
            return mean.T.copy(), sd.T.copy()
        mean, sd = (clip(part, (-_LARGEST, _LARGEST)).astype(np.float32) for part in (mean, sd))
        return mean.T.copy(), sd.T.copy()

    def _parts(
        self, working: Observations, times: Array
    ) -> Iterator[tuple[slice, curves.CurveParts]]:
        """Under the sample's own fit, by batches of subjects."""
        fit = self.fits[:1]
        step = max(1, _PARTS // len(times))
        fit = replace(fit, loadings=fit.used_loadings[None])
        for start in range(0, len(working), step):
            batch = slice(start, start + step)
            yield batch, curves.parts(working.take(batch), fit, self.design.basis, times)

    def path_lengths(self, working: Observations) -> Array:
        """What simultaneous bands need of each subject; see `simultaneous_reach`."""
        steps = _PATH_STEPS * (self.design.basis.size - ORDER + 1)
        times = max(self.design.grid_positions, np.linspace(0, 1, steps + 1), key=len)
        each = [path_length(parts.correlations[0]) for _, parts in self._parts(working, times)]
        return np.concatenate([np.empty(0), *each])

    def scores(self, data: Observations) -> Array:
        """(K, n): those of the smooth part, under the whole sample's fit."""
        fit = self.fits[:1]
        each = conditionals(self.read(data).working, fit, self.design.basis)
        scores = np.vstack([given.mean for _, given in each])
        return ordered_product(self.components.projection @ fit.used_loadings, scores.T)

    def beyond(self, data: Observations) -> Array:
        """Which subjects were seen outside the range at which curves start to taper."""
        return data.outside(self.taper or (-np.inf, np.inf))

    def _modelled(self, standardised: Array) -> Array:
        modelled = np.multiply(standardised, self.design.scale, dtype=np.float64)
        modelled += self.design.centre
        return modelled

    def estimate(self, curve: Array) -> Array:
        """From what `predict` gives to the modelled scale, within the bounds."""
        return clip(self._modelled(curve), self.units.modelled_bounds)

    def with_sd(self, curve: Array, sd: Array) -> tuple[Array, Array]:
        """The estimates that bands are put about, and their standard deviations."""
        sd = np.multiply(sd, self.design.scale, dtype=np.float64)
        return self.units.held(self._modelled(curve)), sd

    def layers(self, curve: Array, sd: Array, alpha: float | None) -> Array:
        """What is ranked, (G, L, n): the estimates, with their bands if there is an α."""
        if alpha is None:
            return self.estimate(curve)[:, None]
        return with_bands(*self.with_sd(curve, sd), alpha, self.units.modelled_bounds)

    def described(self, data: Observations) -> dict[str, Array]:
        """What curves need to know of subjects that were read, with the subject on the last axis.
        A visit's covariates hold until the next visit, and the first visit's before it."""
        design = self.design
        columns = {}
        if data.covariates is not None:
            columns["covariates"] = data.covariates.transpose(1, 2, 0)
        if data.span is not None:
            columns["span"] = points_of(data.span, design.grid)
        if design.terms is None or not design.terms.named:
            return columns
        columns["level"] = np.zeros((2, len(data))) if data.level is None else data.level.T
        if (terms := design.terms.having(VISIT)).each:
            given = data.visit_covariates
            columns["visits"] = np.zeros((len(design.grid), len(data)))
            for shifts, time, rows in zip(
                columns["visits"], design.grid, data.latest(design.grid), strict=True
            ):
                at = Observations.single(
                    np.full(len(rows), time),
                    visit_covariates=None if given is None else given[rows],
                )
                shifts[:] = terms.at(at, partial(design.splines, at.times))[0]
        return columns

    def whole(self, curve: Array, sd: Array, described: Mapping[str, Array]) -> tuple[Array, Array]:
        """`with_sd` of the subjects' own curves, from their adjusted ones."""
        estimate, sd = self.with_sd(curve, sd)
        if self.design.terms is None:
            return estimate, sd
        shifts, spreads = self.offsets_on_grid(described, curve.shape[1])
        level = described.get("level", np.zeros((2, 1)))
        doubt = self._doubt(level.T, sd, self._grid_splines[:, None])
        return self._moved(self._modelled(curve), sd, shifts + level[0], spreads, doubt)

    def moved_on_grid(self, adjusted: Array, described: Mapping[str, Array]) -> Array:
        """Adjusted curves (G, k), as they would be for the covariates of one subject."""
        return self._moved(adjusted, 0 * adjusted, *self.offsets_on_grid(described, 1))[0]

    def with_detail(self, adjusted: Array) -> Array:
        """Adjusted curves (G, k), for average covariates on an average day."""
        terms = self.design.terms
        if terms is None or not (terms := terms.having(TIME)).each:
            return adjusted
        return replace(self, design=replace(self.design, terms=terms)).moved_on_grid(adjusted, {})

    def typical(self, adjusted: Array) -> Array:
        """`with_detail`, in the data's units."""
        return self.units.restore(self.with_detail(adjusted))

    def offsets_on_grid(self, described: Mapping[str, Array], size: int) -> tuple[Array, Array]:
        if (terms := self.design.terms) is None:
            return np.zeros(1), np.ones(1)
        given = described["covariates"].transpose(2, 0, 1) if "covariates" in described else None
        # Without covariates all subjects have the same offsets, and one column serves.
        subjects = Observations.single(np.zeros(1 if given is None else size), covariates=given)
        shifts, spreads = terms.on_grid(subjects, self.design.grid, self._grid_splines)
        return shifts + described.get("visits", 0), spreads

    def _doubt(self, level: Array | None, sd: Array, splines: Array) -> Array | float:
        """The variance that uncertain effects add. Observations remove it twice as fast as they
        do the curve's own, since a curve takes up an error in its level."""
        if level is None or not level.any():
            return 0.0
        prior = curve_variance(self.design, self.fits, splines) * self.design.scale**2
        left = np.minimum(sd**2 / np.maximum(prior, 1e-300), 1)
        return level[:, 1] * (left * self.design.scale) ** 2

    def _moved(
        self, estimate: Array, sd: Array, shifts: Array, spreads: Array, doubt: Array | float = 0.0
    ) -> tuple[Array, Array]:
        units = self.units
        centre = self.design.centre
        if (
            spreads.shape[1:] == (1,)
            and np.all(spreads == 1)
            and not (self.averaged or np.any(doubt))
        ):
            return units.held(estimate + self.design.scale * shifts), sd
        middle = spreads * (units.middle(estimate, sd) - centre)
        middle += centre + self.design.scale * shifts
        variance = np.square(spreads * sd)
        variance += doubt
        return units.held(units.of_belief(middle, variance)), np.sqrt(variance)

    def adjusted(self, curve: Array) -> Array:
        """(G, n): what is ranked, in standard deviations of the curves from their mean."""
        design = self.design
        fit = self.fits[:1]
        sd = design.scale * np.sqrt(curve_variance(design, fit, self._grid_splines))[:, None]
        mean = self.units.of_belief(design.on_grid(fit.means.T), sd**2)
        return (self.estimate(curve) - mean) / np.maximum(sd, 1e-9 * design.scale)

    def at(
        self, seen: PseudoObservations, subjects: Array, wanted: Observations, limits: Limits
    ) -> tuple[Array, Array, Array]:
        """In the data's units, the estimate of each of these subjects' curves at its own wanted
        row, and its limits."""
        design = self.design
        times = wanted.times
        working = seen.working
        units = self.units.sparing(self.beyond(seen.data)[subjects])
        places = design.places(times)
        mean, variance = curves.at(working, self.replicates, design.basis, subjects, places)
        if working.borrowed is not None:
            shift, change = self._borrowed_at(working, subjects, places)
            mean = mean + shift
            variance = np.maximum(variance + change, 0)
        variance = variance * design.family.inflation
        mean = self._modelled(units.of_belief(mean, variance))
        sd = design.scale * np.sqrt(variance)
        noise = self.replicates.noise_variances.mean() * t_variance(design.family.tail)
        noise *= design.family.inflation
        if design.family.scale_tail:
            noise = noise * seen.posterior.scale[subjects]
        if (moved := design.offsets(wanted)) is not None:
            doubt = self._doubt(wanted.level, sd, design.splines(times))
            mean, sd = self._moved(mean, sd, *moved, doubt)
            variance = (sd / design.scale) ** 2
            noise = noise * moved[1] ** 2
        estimate = units.held(mean)
        reach = reach_of(limits.alpha)
        middle = design.as_values(units.restore(estimate), wanted)
        if limits.kind != "noise":
            sds = np.array(reach)
            if limits.kind == "simultaneous":
                sds = simultaneous_reach(self.path_lengths(working), limits.alpha)[subjects]
            lower, upper = units.band(estimate, sd, sds)
            return middle, design.as_values(lower, wanted), design.as_values(upper, wanted)
        # A heavy tail widens the outer limits alone.
        widening = design.family.widening ** np.clip(reach / reach_of(0.05) * 3 - 2, 0, 2)
        scores = reach * widening * np.array([[-1], [1]])
        centre = units.middle(estimate, sd)
        lower, upper = quantiles(design, units, scores, centre, variance, noise, wanted)
        return middle, lower, upper

    def _borrowed_at(self, working: Observations, subjects: Array, places: Array) -> Array:
        """What borrowing adds to the means and the variances, between the points of a fine grid."""
        assert working.borrowed is not None
        times = np.union1d(self.design.grid_positions, np.linspace(0, 1, 101))
        each = self._parts(working, times)
        added = np.hstack([borrowed.added(working.borrowed[batch], parts) for batch, parts in each])
        position = np.interp(places, times, np.arange(len(times)))
        left = np.minimum(position.astype(int), len(times) - 2)
        share = position - left
        return (1 - share) * added[:, subjects, left] + share * added[:, subjects, left + 1]


def curve_variance(design: Design, fit: Fits, splines: Array) -> Array:
    """The variance of anybody's standardised curve, where the splines have these values."""
    smooth = np.sum((splines @ fit.loadings[0]) ** 2, axis=-1)
    return smooth + fit.serial.variance * design.family.step_factor


def units_of(design: Design, bounds: Bounds) -> Units:
    """The way back to the data's units, within the user's bounds, and the family's."""
    family_bounds = design.family.bounds
    latent = family_bounds != (None, None) or isinstance(design.transform, Link)
    return Units(design.transform, tighter(bounds, family_bounds), latent=latent)


def limit_scores(design: Design) -> Array:
    """The normal scores of an observation's lower 95% limit, its median and its upper limit."""
    return reach_of(0.05) * design.family.widening * np.arange(-1, 2)


def quantiles(
    design: Design,
    units: Units,
    scores: Array,
    mean: Array,
    variance: Array,
    noise: float | Array,
    wanted: Observations,
) -> Array:
    """The quantiles of new observations, at normal scores (levels, 1). The mean is on the modelled
    scale, and the variances on the standardised one."""
    family = design.family
    sd = np.sqrt(variance + noise * design.noisiness(wanted))
    trials = family.trials(wanted)
    limits = family.quantiles(scores, mean, design.scale * sd, units.restore, trials)
    return limits if trials is not None else clip(limits, units.bounds)
