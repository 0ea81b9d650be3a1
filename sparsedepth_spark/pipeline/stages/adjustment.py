"""What is counted and said of covariates and exposure."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...engines.base import Blocks
from ...errors import InputError
from ...io import cells
from ...stats import Array
from ...stats.diagnostics import sampling
from ...stats.fpca.design import Design
from ...stats.observations import Observations
from .block import Observed
from .tally import Tally

_OUTCOMES = {
    "missing": "have none, and are compared with others that have none, or else with everyone",
    "changing": "have more than one, of which the earliest is used",
    "unseen": "have a category that the fit did not see, and are taken to be average in it",
    "outside": "are far outside the fitted range, and are taken to be at its edge",
}


def check(tally: Tally, design: Design) -> None:
    """That new data's covariates are of the fitted kinds."""
    fitted = design.effects.covariates if design.effects else ()
    for own, (name, census) in zip(fitted, tally.covariates.items(), strict=False):
        if own.levels is None and census.word is not None and not cells.is_number(census.word):
            raise InputError(
                f"the covariate {name!r} was fitted as a number, but holds {census.word!r}: give "
                "--missing if that is a code"
            )


def described(
    subjects: Blocks[Observed], tally: Tally, design: Design
) -> tuple[dict[str, Any], list[str]]:
    """For `run.json`, and the warnings."""
    if (effects := design.effects) is None or not tally.covariates:
        return {}, []

    def unknown(block: Observed) -> Array:
        values: Any = block.data.covariates
        return np.array(
            [own.unknown(values[:, n]).sum() for n, own in enumerate(effects.covariates)]
        )

    facts, said = {}, []
    each = effects.covariates, tally.covariates.items(), subjects.map(unknown).sum().tolist()
    for own, (name, census), strange in zip(*each, strict=True):
        counts = {why: census.subjects[why] for why in _OUTCOMES}
        counts["outside" if own.levels is None else "unseen"] = strange
        facts[name] = {"kind": "number" if own.levels is None else "category", **counts}
        said += [
            f"the covariate {name!r}: {n:,} subjects {_OUTCOMES[why]}"
            for why, n in counts.items()
            if n
        ]
    return {"covariates": facts}, said


def of_gaps(pilot: Observations, design: Design) -> Iterator[str]:
    if design.family.counted and pilot.exposure is None and (size := sampling.with_gaps(pilot)):
        yield (
            f"counts go with the time since the last visit (a correlation of {size:.2f}). If they "
            "are of events since then, give --exposure-col a column of that time"
        )
