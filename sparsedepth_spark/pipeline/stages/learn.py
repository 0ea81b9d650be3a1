"""Step 3b: the passes that take a fit from the pilot sample to every subject and every row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...engines.base import Blocks
from ...stats import Array, hashing
from ...stats.anomaly.calibration import SurpriseCounts, discoveries, set_aside
from ...stats.anomaly.reference import statistic
from ...stats.anomaly.scorer import AnomalyScorer, Reference
from ...stats.fits import Fits
from ...stats.fpca.design import Design
from ...stats.fpca.pseudo_observations import PseudoObservations
from ...stats.mixed.centiles import shape_counts, shape_of
from ...stats.mixed.learning import Learned, Learner, read_as
from ...stats.mixed.regression import NamedSums
from ...stats.observations import Observations
from .block import Observed
from .fit import PILOT

_FIRST_PASS = 10  # times the pilot serves for the first step, if that is under a quarter of all
_NEVER_ORDINARY = 1e-6  # a p-value, whether or not the pilot has one so small
_FEW_UNUSUAL = 0.01  # so small a share hardly widens a fit


@dataclass(frozen=True)
class Everyone:
    """The whole table, and the sample that a fit starts from."""

    subjects: Blocks[Observed]
    total: int
    pilot: Observations
    learner: Learner

    def learned(
        self, design: Design, fits: Fits, penalty: float | None = None, **more: Any
    ) -> Learned:
        """With the loadings' `penalty` the covariance is fitted too, unless the pilot had all the
        subjects, and lacked only some of their rows."""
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

    def screened(
        self, scorer: AnomalyScorer, curves: Reference, penalty: float
    ) -> tuple[AnomalyScorer, Learned | None]:
        """The pilot's scorer, with its reference fitted to all the ordinary subjects, and its
        p-values and centiles calibrated on everyone."""
        reference, learned = scorer.reference, None
        p_values = _p_values(scorer, (reference or curves).read(self.pilot))
        aside, listed = (
            p_values[rule(p_values)].max(initial=_NEVER_ORDINARY)
            for rule in (set_aside, discoveries)
        )
        is_alike = (
            reference is not None
            and reference.design.transform.name == curves.design.transform.name
        )
        if is_alike and self.total > PILOT and np.mean(p_values <= aside) < _FEW_UNUSUAL:
            reference = None
        if reference is not None:
            learned = self.learned(
                *reference, penalty, ordinary=partial(_is_ordinary, scorer, aside)
            )
            reference = Reference(learned.design, learned.fits)
        design, fit = reference or curves
        count = partial(_counts, scorer, Reference(read_as(design, in_sample=True), fit), listed)
        sums = self.subjects.map(count).sum()
        calibration = scorer.calibration
        if 2 * sums["surprise"].counts.sum() > self.total:
            calibration = replace(sums["surprise"].calibration(), caution=calibration.caution)
        shape = shape_of(sums["shape"])
        return replace(scorer, calibration=calibration, reference=reference, shape=shape), learned


def _p_values(scorer: AnomalyScorer, seen: PseudoObservations) -> Array:
    return scorer.calibration.p_values(statistic(seen, scorer.null)[0], seen.data.counts)


def _is_ordinary(scorer: AnomalyScorer, cut: float, seen: PseudoObservations) -> Array:
    return _p_values(scorer, seen) > cut


def _counts(scorer: AnomalyScorer, reference: Reference, cut: float, block: Observed) -> NamedSums:
    seen = reference.read(block.data)
    (surprise, plain), visits = statistic(seen, scorer.null), seen.data.counts
    plain &= ~reference.design.gross(seen.data)
    ordinary = plain & (scorer.calibration.p_values(surprise, visits) > cut)
    counts = SurpriseCounts.of(surprise[plain], visits[plain])
    return NamedSums(surprise=counts, shape=shape_counts(seen, ordinary))


def facts_of(*each: Learned | None) -> dict[str, Any]:
    """For `run.json`."""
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
