"""The passes that take a fit from the pilot sample to every subject and every row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ...engines.base import Blocks
from ...stats import hashing
from ...stats.fit.parameters import Prior
from ...stats.fit.terms.learning import Learned, Learner
from ...stats.observations import Observations
from ...stats.predict.model import SingleFit
from ...stats.sums import NamedSums
from ..block import Observed

_FIRST_PASS = 10  # times the pilot serves for the first step, if that is under a quarter of all


@dataclass(frozen=True)
class WholeTable:
    """The whole table, and the sample that a fit starts from."""

    subjects: Blocks[Observed]
    total: int
    pilot: Observations
    learner: Learner
    is_in_pilot: bool  # every row is

    def learned(self, model: SingleFit, prior: Prior | None = None, **more: Any) -> Learned:
        """Fits the terms to the whole table, and with a `prior` the rest of the model too."""
        return self.learner.learned(model, self.pilot, self.over, self.total, prior, **more)

    def over(self, sums_of: Callable[[Observations], NamedSums], is_first: bool) -> NamedSums:
        """One pass. The first is over only some subjects, where that saves much."""
        total = self.total
        has_covariates = bool(self.learner.columns.named)
        some = _FIRST_PASS * len(self.pilot)
        size = some if is_first and total > 4 * some and not has_covariates else total

        def block_sums(block: Observed) -> NamedSums:
            data = replace(block.data, label=block.columns.get("class"))
            return sums_of(
                data if size == total else data.take(hashing.in_sample(data.keys, size, total))
            )

        return self.subjects.map(block_sums).sum() + NamedSums(is_whole=size == total)


def warnings_of(converged: bool) -> Iterator[str]:
    if not converged:
        yield (
            "the fit has not converged, so curves, effects and p-values may be off. Covariates "
            "that say much the same, or categories of one subject each, slow it: leave some out"
        )
