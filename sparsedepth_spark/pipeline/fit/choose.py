"""Settle the grid, and choose the model's design on a sample."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...engines.base import Engine
from ...errors import Unfittable
from ...settings import MOST_GRID_POINTS, Settings
from ...stats import Array
from ...stats.diagnostics.bimodality import Modes, two_modes
from ...stats.fit import choice
from ...stats.fit.candidates import Candidate, to_compare_on
from ...stats.fit.choice import Choice, Options
from ...stats.fit.start import Start, start_for
from ...stats.fit.terms.learning import Learner
from ...stats.model.coding import DAY, SUBJECT, VISIT
from ...stats.model.design import Design, Designer, bulk, lattice_size, most_fitted
from ...stats.model.detection import families_for, with_mostly_zeros
from ...stats.model.family import Family, Measured
from ...stats.model.schedule import few_visits, is_uneven
from ...stats.observations import Observations
from ..ingest.adjustment import learner_for
from ..ingest.tally import Tally

STRAY_REACH = 20  # the observed times may span this many widths of their bulk


@dataclass(frozen=True)
class Chosen:
    choice: Choice
    tried: dict[Choice, Candidate]
    sample: Observations  # that they were compared on
    modes: Modes | None
    designer: Designer
    learner: Learner

    @property
    def candidate(self) -> Candidate:
        return self.tried[self.choice]

    @property
    def scales(self) -> list[str]:
        """The scales that were tried with the chosen family: the chosen one, and then the best."""
        alike = (option for option in self.tried if option.family == self.choice.family)
        ordered = sorted(alike, key=lambda option: round(self.tried[option].loss, 12))
        return list(dict.fromkeys(option.transform for option in (self.choice, *ordered)))

    def facts(self, estimator: str) -> list[dict[str, Any]]:
        """The fits that were tried, for `run.json`."""
        return [
            {"estimator": estimator, **tried.facts, "loss": candidate.loss, "wild": candidate.wild}
            for tried, candidate in self.tried.items()
        ]


def choose_fit(engine: Engine, pilot: Observations, tally: Tally, settings: Settings) -> Chosen:
    """All from the pilot sample, which neither row order nor partitioning changes."""
    if settings.transform == "log" and tally.not_positive:
        raise Unfittable(
            f"--transform log needs positive values, but {tally.not_positive:,} of the "
            f"{tally.observations:,} are zero or negative: --transform normal takes any"
        )
    grid = _grid(pilot, tally, settings)
    exposure = 1 if pilot.exposure is None else pilot.exposure
    modes = two_modes(replace(pilot, values=pilot.values / exposure))
    options = _options(pilot, tally, grid, settings, modes)
    designer = Designer(pilot, grid, tally.value_range, settings.keep_gross)
    sample = to_compare_on(pilot.take(slice(None), most_fitted(pilot)))

    learner = _with_days(learner_for(pilot, tally, settings), tally, grid, settings)
    rough = replace(learner, is_rough=True)
    days = learner.columns.having(DAY)
    plainest = designer.design(*options.ordered[-1][:3], options.sizes[0])
    if not (
        days.wide
        and replace(rough, columns=days).finds_terms(
            start_for(plainest, options.serial[-1], sample), sample
        )
    ):
        rough = replace(rough, columns=learner.columns.having(SUBJECT, VISIT))
    else:
        # The days follow the mean, and splines only subjects' own cycles. The most take several
        # times as long to fit, and so are tried only where subjects are seen often.
        most = max(choice.SIZES[1], np.median(sample.counts) / 2, options.sizes[0])
        options = replace(options, sizes=[size for size in options.sizes if size <= most])

    tried: dict[Choice, Candidate] = {}
    while wanted := options.next_to_try(tried):
        best = options.best(tried) if tried else None
        attempts = [_Attempt.of(option, designer, tried, best) for option in wanted]
        tried |= zip(wanted, engine.each(partial(_judged, rough, sample), attempts), strict=True)
    tried = {option: tried[option] for option in options.ordered if option in tried}
    return Chosen(options.best(tried), tried, sample, modes, designer, learner)


class _Attempt(NamedTuple):
    design: Design
    has_serial: bool
    neighbour: Start | None
    turns: int  # with this one

    @staticmethod
    def of(
        option: Choice, designer: Designer, tried: dict[Choice, Candidate], best: Choice | None
    ) -> "_Attempt":
        """A fit goes on from where it was, or else starts from the best so far."""
        design = designer.design(*option[:-1])
        if (earlier := tried.get(option)) is not None:
            return _Attempt(design, option.serial, earlier.optimum.start, earlier.turns + 1)
        if best is None or best.family != option.family:
            return _Attempt(design, option.serial, None, 1)
        return _Attempt(design, option.serial, tried[best].optimum.start, 1)


def _judged(learner: Learner, sample: Observations, attempt: _Attempt) -> Candidate:
    """The criterion does not count the terms. Those of many categories would favour whichever fit
    shrinks them least, so all fits on one scale share them."""
    design, neighbour = attempt.design, attempt.neighbour
    if neighbour is not None and attempt.turns > 1:  # it is this fit, as its last turn left it
        start = neighbour
    else:
        start = start_for(design, attempt.has_serial, sample, neighbour)
    is_same_scale = neighbour and neighbour.model.design.transform.name == design.transform.name
    if not (is_same_scale and learner.columns.having(SUBJECT).wide):
        start = learner(start, sample)
    return Candidate.of(start, sample, attempt.turns)


def _with_days(learner: Learner, tally: Tally, grid: Array, settings: Settings) -> Learner:
    """The paper's model has no mean for each day."""
    if settings.estimator == "moments" or settings.is_papers_model:
        return learner
    if tally.time_kind == "date":
        return replace(learner, columns=learner.columns.with_days(None, grid, tally.zone(settings)))
    if len(tally.times) > MOST_GRID_POINTS:  # times that hardly repeat are no days
        return learner
    return replace(learner, columns=learner.columns.with_days(tally.times, grid))


def _families(pilot: Observations, settings: Settings) -> list[Family]:
    if settings.is_papers_model:
        return [Measured(wrong=0.0)]
    if settings.estimator == "moments" and settings.family == "auto":
        return [Measured(pinned=False)]
    linked = settings.transform in ("auto", "none") and pilot.sizes is None
    try:
        families = families_for(pilot, str(settings.family), linked)
    except ValueError as need:
        raise Unfittable(f"--family {settings.family} {need}") from None
    if pilot.sizes is not None:
        usual = float(np.median(pilot.sizes))
        return [replace(family, weighted=0.5, usual_weight=usual) for family in families]
    return with_mostly_zeros(pilot, families) if linked and settings.family == "auto" else families


def is_discrete(unaveraged: Observations, settings: Settings) -> bool:
    """Are rows of one time to stay apart in the fit?"""
    return _families(unaveraged, settings)[0].is_discrete


def _options(
    pilot: Observations,
    tally: Tally,
    grid: Array,
    settings: Settings,
    modes: Modes | None,
) -> Options:
    transforms = [str(settings.transform)]
    if settings.transform == "auto":
        transforms = [name for name in choice.TRANSFORMS if name != "log" or not tally.not_positive]
        if modes or settings.kinds:  # normal scores would close the gap between them
            transforms.remove("normal")
    scales = [
        (family, name)
        for family in _families(pilot, settings)
        for name in (["none"] if family.link(1) else transforms)
    ]
    knots = [str(settings.knots)]
    if settings.knots == "auto":
        # Where times are uneven, equal knots are the departure: curves wander where knots have no
        # data, and there no observation can show it.
        uneven = is_uneven(pilot.times, grid[0], grid[-1])
        uneven &= few_visits(pilot) is None  # between those a curve is to be straight in time
        knots = list(choice.KNOTS[:: -1 if uneven else 1])
    most = choice.MOST_BY_MOMENTS if settings.estimator == "moments" else choice.SIZES[-1]
    given = settings.basis_size
    sizes = [given] if isinstance(given, int) else choice.sizes_for(len(tally.times), most)
    can_wander = settings.estimator != "moments" and not settings.is_papers_model
    return Options(scales, knots, sizes, [False, True] if can_wander else [False])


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
