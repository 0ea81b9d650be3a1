"""The passes that take a fit from the pilot sample to every subject and every row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ...engines.base import Blocks
from ...stats import hashing
from ...stats.fit.terms.learning import Learned, Learner
from ...stats.fit.terms.regression import NamedSums
from ...stats.model.design import Design
from ...stats.model.fits import Fits
from ...stats.observations import Observations
from ..block import Observed
from .pooling import PILOT

_FIRST_PASS = 10  # times the pilot serves for the first step, if that is under a quarter of all


@dataclass(frozen=True)
class WholeTable:
    """The whole table, and the sample that a fit starts from."""

    subjects: Blocks[Observed]
    total: int
    pilot: Observations
    learner: Learner

    def learned(
        self, design: Design, fits: Fits, penalty: float | None = None, **more: Any
    ) -> Learned:
        """Fits the terms to the whole table. With the loadings' `penalty` the covariance is fitted
        too, unless the pilot had all the subjects, and lacked only some of their rows."""
        penalty = penalty if self.total > PILOT else None
        given = self.pilot, self._over, self.total, penalty
        return self.learner.learned(design, fits, *given, **more)

    def _over(self, sums_of: Callable[[Observations], NamedSums], is_first: bool) -> NamedSums:
        total, has_covariates = self.total, bool(self.learner.columns.named)
        some = _FIRST_PASS * len(self.pilot)
        size = some if is_first and total > 4 * some and not has_covariates else total

        def own(block: Observed) -> NamedSums:
            data = replace(block.data, label=block.columns.get("class"))
            return sums_of(
                data if size == total else data.take(hashing.in_sample(data.keys, size, total))
            )

        return self.subjects.map(own).sum() + NamedSums(is_whole=size == total)


def facts_of(*each: Learned | None) -> dict[str, Any]:
    """The passes and their convergence, for `run.json`."""
    found = [own for own in each if own is not None]
    return {
        "passes": sum(own.passes for own in found),
        "converged": all(own.converged for own in found),
    }


def warnings_of(learned: Learned | None) -> Iterator[str]:
    if learned is not None and not learned.converged:
        yield (
            f"the fit has not converged in {learned.passes} passes over the table, so effects and "
            "p-values may be off. Covariates that say much the same, or categories of one subject "
            "each, slow it down: leave some out"
        )
