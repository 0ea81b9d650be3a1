"""The likelihood estimator's tuning and bootstrap, shared among tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..model.design import Design
from ..model.fits import Fits
from .likelihood_tuning import (
    FIRST_RANK,
    PENALTIES,
    RANK_STEP,
    LikelihoodEstimator,
    PenaltyFit,
    choose,
)

MOST_COMPONENTS = 24


class Tuned(NamedTuple):
    design: Design  # with its family as estimated
    estimator: LikelihoodEstimator
    chosen: PenaltyFit
    fits: Fits


@dataclass(frozen=True)
class Tuner:
    each: Callable[[Callable[[Any], Any], Any], list[Any]]  # `map`, in tasks
    parallelism: int
    pve: float
    bootstrap: int
    first_penalty: float | None = None  # where a search starts; by default all are tried

    def tune(self, estimator: LikelihoodEstimator) -> list[PenaltyFit]:
        """More components are tried for as long as all are in use and held-out subjects gain."""
        size = estimator.basis.size
        rank, most = min(FIRST_RANK, size), min(size, MOST_COMPONENTS)
        tried = self.penalised(estimator, rank)
        chosen = tried[choose(tried)]
        while chosen.rank == rank < most and estimator.pruned(chosen, self.pve).rank == rank:
            rank = min(rank + RANK_STEP, most)
            tried += self.trials(estimator, [chosen.penalty], rank)
            chosen = tried[choose(tried)]
        return tried

    def penalised(self, estimator: LikelihoodEstimator, rank: int) -> list[PenaltyFit]:
        """Every penalty; or the first, and then the neighbours of the best until it has both."""
        if self.first_penalty is None:
            return self.trials(estimator, PENALTIES, rank)
        tried: dict[float, PenaltyFit] = {}
        at = PENALTIES.index(self.first_penalty)
        while wanted := [own for own in PENALTIES[max(at - 1, 0) : at + 2] if own not in tried]:
            tried |= zip(wanted, self.trials(estimator, wanted, rank), strict=True)
            at = PENALTIES.index(list(tried)[choose(list(tried.values()))])
        return list(tried.values())

    def trials(
        self, estimator: LikelihoodEstimator, penalties: Sequence[float], rank: int
    ) -> list[PenaltyFit]:
        found = self.each(lambda own: estimator.trials(own.tolist(), rank), self._shares(penalties))
        return [trial for share in found for trial in share]

    def bootstrapped(
        self, design: Design, estimator: LikelihoodEstimator, tried: list[PenaltyFit]
    ) -> Tuned:
        count, pve = self.bootstrap, self.pve
        shares = self._shares(np.arange(count + 1))
        fits = Fits.join(
            self.each(lambda own: estimator.replicates(tried, own, count, pve), shares)
        )
        return Tuned(design, estimator, tried[choose(tried)], fits)

    def _shares(self, items: Any) -> list[Any]:
        return np.array_split(items, min(self.parallelism, len(items)))
