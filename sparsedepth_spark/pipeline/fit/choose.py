"""Settle the grid, and choose the estimator and its design on held-out subjects."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...engines.base import Engine
from ...errors import Unfittable
from ...settings import MOST_GRID_POINTS, Settings
from ...stats import Array
from ...stats.depth.depth import Map
from ...stats.diagnostics.bimodality import Modes, two_modes
from ...stats.fit import choice
from ...stats.fit.candidates import CandidateFits, CandidateScore, to_compare_on
from ...stats.fit.choice import Choice, Options
from ...stats.fit.terms.learning import Learner
from ...stats.model.coding import DAY, SUBJECT, VISIT
from ...stats.model.design import Design, Designer, bulk, lattice_size, most_fitted
from ...stats.model.schedule import is_uneven
from ...stats.observations import Observations
from ..ingest.adjustment import learner_for
from ..ingest.tally import Tally
from .pooling import is_whole
from .strategy import Strategy

STRAY_REACH = 20  # the observed times may span this many widths of their bulk


@dataclass(frozen=True)
class Chosen:
    choice: Choice
    tried: dict[Choice, CandidateScore]
    trials: CandidateFits
    modes: Modes | None
    designer: Designer
    learner: Learner

    @property
    def candidate(self) -> CandidateScore:
        return self.tried[self.choice]

    @property
    def scales(self) -> list[str]:
        """The scales that were tried with the chosen family: the chosen one, and then the best."""
        alike = (own for own in self.tried if own.family == self.choice.family)
        ordered = sorted(alike, key=lambda own: round(self.tried[own].losses.mean(), 12))
        return list(dict.fromkeys(own.transform for own in (self.choice, *ordered)))

    @property
    def candidates(self) -> list[dict[str, Any]]:
        """The fits that were tried, for `run.json`."""
        return [
            tried._replace(family=candidate.design.family).facts
            | {"loss": float(candidate.losses.mean()), "wild": candidate.wild}
            for tried, candidate in self.tried.items()
        ]


def choose_fit(
    engine: Engine, strategy: Strategy, pilot: Observations, tally: Tally, settings: Settings
) -> Chosen:
    """All from the pilot sample, which neither row order nor partitioning changes."""
    if settings.transform == "log" and tally.not_positive:
        raise Unfittable(
            f"--transform log needs positive values, but {tally.not_positive:,} of the "
            f"{tally.observations:,} are zero or negative: --transform normal takes any"
        )
    grid = _grid(pilot, tally, settings)
    modes = two_modes(pilot)
    options = _options(strategy, pilot, tally, grid, settings, modes)
    designer = Designer(pilot, grid, tally.value_range, settings.keep_gross)
    trials = strategy.trials(
        pilot.take(slice(None), most_fitted(pilot)), settings.bounds, settings.pve
    )

    learner = _with_days(learner_for(pilot, tally, settings), pilot, tally, grid, settings)
    rough, days = replace(learner, is_rough=True), learner.columns.having(DAY)
    plainest = designer.design(*options.ordered[-1][1:4], options.sizes[0])
    if replace(rough, columns=days)(plainest, trials.validation.data).terms is None:
        rough = replace(rough, columns=learner.columns.having(SUBJECT, VISIT))
    else:
        # The days follow the mean, and splines only subjects' own cycles. The most take several
        # times as long to fit, and so are tried only where subjects are seen often.
        most = max(choice.SIZES[1], np.median(trials.sample.counts) / 2, options.sizes[0])
        options = replace(options, sizes=[size for size in options.sizes if size <= most])
        trials = replace(trials, sample=to_compare_on(trials.sample))

    def judged(pair: tuple[str, Design]) -> CandidateScore:
        return trials.score(pair[0], rough(pair[1], trials.validation.data))

    tried: dict[Choice, CandidateScore] = {}
    each: Map = engine.each if len(options.ordered) > 1 else map
    while wanted := options.next_to_try(tried):
        pairs = [(option.estimator, designer.design(*option[1:])) for option in wanted]
        tried |= zip(wanted, each(judged, pairs), strict=True)
    tried = {option: tried[option] for option in options.ordered if option in tried}
    return Chosen(options.best(tried), tried, trials, modes, designer, learner)


def _with_days(
    learner: Learner, pilot: Observations, tally: Tally, grid: Array, settings: Settings
) -> Learner:
    """A named estimator keeps to its published model where that has seen the whole table."""
    is_published = is_whole(pilot, tally) and not settings.all_covariates
    if settings.estimator == "moments" or (settings.estimator == "likelihood" and is_published):
        return learner
    if tally.time_kind == "date":
        return replace(learner, columns=learner.columns.with_days(None, grid, tally.zone(settings)))
    if len(tally.times) > MOST_GRID_POINTS:  # times that hardly repeat are no days
        return learner
    return replace(learner, columns=learner.columns.with_days(tally.times, grid))


def is_discrete(
    strategy: Strategy, unaveraged: Observations, averaged: Observations, settings: Settings
) -> bool:
    """Are rows of one time to stay apart in the fit? A named estimator averages them if it can."""
    if settings.estimator != "auto":
        with suppress(Unfittable):
            strategy.families(averaged)
            return False
    return strategy.families(unaveraged)[0].is_discrete


def _options(
    strategy: Strategy,
    pilot: Observations,
    tally: Tally,
    grid: Array,
    settings: Settings,
    modes: Modes | None,
) -> Options:
    transforms = [str(settings.transform)]
    if settings.transform == "auto":
        transforms = [name for name in choice.TRANSFORMS if name != "log" or not tally.not_positive]
        if modes and strategy.shows_modes:
            transforms.remove("normal")
    scales = [
        (family, name)
        for family in strategy.families(pilot)
        for name in (["none"] if family.link(1) else transforms)
    ]
    knots = [str(settings.knots)]
    if settings.knots == "auto":
        # Where times are uneven, equal knots are the departure: curves wander where knots have no
        # data, and there no held-out observation can show it.
        uneven = is_uneven(pilot.times, grid[0], grid[-1])
        uneven &= strategy.suits_quantile_knots(pilot, len(tally.times))
        knots = list(choice.KNOTS[:: -1 if uneven else 1])
    most = choice.MOST_BY_MOMENTS if settings.estimator == "moments" else choice.SIZES[-1]
    given = settings.basis_size
    sizes = [given] if isinstance(given, int) else choice.sizes_for(len(tally.times), most)

    papers = []
    if (
        settings.estimator == "auto"
        and sizes[0] <= choice.MOST_BY_MOMENTS
        and is_whole(pilot, tally)
    ):
        papers = [
            Choice("moments", family, name, knots[0] if len(knots) == 1 else "equal", sizes[0])
            for family, name in scales[:1]
            if family.name == "gaussian"
        ]
    return Options(settings.estimator, scales, knots, sizes, papers)


def _grid(pilot: Observations, tally: Tally, settings: Settings) -> Array:
    start, stop = settings.domain or tally.time_range
    if settings.domain is None:
        early, late = bulk(pilot, pilot.times)
        if stop - start > STRAY_REACH * (late - early) > 0:
            raise Unfittable(
                f"times run from {tally.when(start)} to {tally.when(stop)}, but most lie "
                f"between {tally.when(early)} and {tally.when(late)}. There may be a stray "
                "time: give --domain A B with the range that you mean"
            )
    return np.linspace(start, stop, settings.grid_size or lattice_size(tally.times, start, stop))
