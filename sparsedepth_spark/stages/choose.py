"""Step 2: settle the grid, and choose the estimator and its design on held-out subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array
from ..core.curves.design import Design, Designer, bulk, lattice_size, most_fitted
from ..core.curves.judging import choice
from ..core.curves.judging.choice import Choice
from ..core.curves.judging.held_out import Trials, Verdict
from ..core.curves.observations import Observations
from ..core.curves.schedule import few_visits, is_uneven
from ..core.depths.depth import Map
from ..engines.base import Engine
from ..errors import Unfittable
from ..settings import Settings
from .group import Tally

STRAY_REACH = 20  # the observed times may span this many widths of their bulk


@dataclass(frozen=True)
class Chosen:
    choice: Choice
    design: Design
    verdict: Verdict
    visits: Array | None  # where there are only two or three
    tried: dict[Choice, Verdict]

    @property
    def facts(self) -> dict[str, Any]:
        """`fit` in `run.json`."""
        check = self.verdict.check
        return {
            **self.choice._asdict(),
            "check": None if check is None else check._asdict(),
            "candidates": [
                {**tried._asdict(), "loss": float(verdict.losses.mean()), "wild": verdict.wild}
                for tried, verdict in self.tried.items()
            ],
        }


def choose_fit(engine: Engine, pilot: Observations, tally: Tally, settings: Settings) -> Chosen:
    """All from the pilot sample, which neither row order nor partitioning changes."""
    if settings.transform == "log" and tally.not_positive:
        raise Unfittable(
            f"--transform log needs positive values, but {tally.not_positive:,} of the "
            f"{tally.observations:,} are zero or negative: --transform normal takes any"
        )
    grid = _grid(pilot, tally, settings)
    options = choice.candidates(
        settings.estimator,
        str(settings.transform),
        str(settings.knots),
        settings.basis_size or "auto",
        not tally.not_positive,
        len(tally.times),
        len(tally.times) > 9 and is_uneven(pilot.times, grid[0], grid[-1]),
        tally.subjects > 2 * len(pilot),
    )
    designer = Designer(pilot, grid, tally.value_range, settings.keep_gross)
    designs = designer.designs(option[1:] for option in options)
    visits = few_visits(pilot)
    followed = visits if settings.estimator == "auto" else None
    trials = Trials(
        pilot.take(slice(None), most_fitted(pilot)), settings.bounds, settings.pve, followed
    )

    each: Map = engine.each if len(options) > 1 else map
    pairs = zip((option.estimator for option in options), designs, strict=True)
    verdicts = list(each(lambda pair: trials.verdict(*pair), pairs))
    best = choice.choose(verdicts)
    tried = dict(zip(options, verdicts, strict=True))
    return Chosen(options[best], designs[best], verdicts[best], visits, tried)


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
