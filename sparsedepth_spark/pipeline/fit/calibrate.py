"""In a table that is larger than the pilot, the reference is fitted to all the ordinary subjects,
and the p-values and centiles are calibrated on everyone while their curves are predicted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...engines.base import Engine
from ...stats import Array
from ...stats.anomaly.calibration import SurpriseCounts, discoveries, set_aside
from ...stats.anomaly.reference import statistic
from ...stats.anomaly.scorer import AnomalyEvidence, AnomalyScorer
from ...stats.fit.parameters import Prior
from ...stats.fit.start import first_model
from ...stats.fit.terms.learning import Learned, read_as
from ...stats.model.thresholds import Thresholds
from ...stats.predict.centiles import shape_counts, shape_of
from ...stats.predict.levels import as_fitted
from ...stats.predict.model import SingleFit
from ...stats.predict.pseudo_observations import PseudoObservations
from ...stats.sums import NamedSums
from ..block import Block
from .learn import WholeTable
from .pooling import PILOT

_NEVER_ORDINARY = 1e-6  # a p-value, whether or not the pilot has one so small
_FEW_UNUSUAL = 0.01  # so small a share hardly widens a fit
_COLUMNS = tuple(f"evidence_{name}" for name in AnomalyEvidence._fields)


@dataclass(frozen=True)
class Calibrator:
    scorer: AnomalyScorer  # with the pilot's calibration
    reference: SingleFit  # the scorer's, or else the fit of the curves
    listed: float  # the greatest p-value of a discovery in the pilot
    total: int

    @staticmethod
    def of(
        engine: Engine,
        everyone: WholeTable,
        scorer: AnomalyScorer,
        curves: SingleFit,
        prior: Prior,
    ) -> tuple[Calibrator, Learned | None]:
        """A calibrator from the pilot's scorer. Any passes that fitted the reference are returned
        too."""
        rows = round(everyone.total * everyone.pilot.counts.mean())
        scorer = replace(scorer, null=replace(scorer.null, rows=rows))
        reference = scorer.reference
        learned = None
        # In a task, where the kernels are loaded already.
        (p_values,) = engine.each(
            lambda pilot: _p_values(scorer, (reference or curves).read(pilot)), [everyone.pilot]
        )
        aside, listed = (
            p_values[rule(p_values)].max(initial=_NEVER_ORDINARY)
            for rule in (set_aside, discoveries)
        )
        is_alike = (reference or curves).design.transform.name == curves.design.transform.name
        if is_alike and everyone.total > PILOT and np.mean(p_values <= aside) < _FEW_UNUSUAL:
            reference = None
        if reference is not None:
            is_ordinary = partial(_is_ordinary, scorer, aside)
            if not is_alike:  # the prior's units are those of the scale
                first = first_model(reference.design, everyone.pilot, False)[1]
                prior = replace(prior, within=first.within, noise=first.noise)
            learned = everyone.learned(reference, prior, ordinary=is_ordinary)
            reference = learned.model._replace(
                design=read_as(learned.model.design, in_sample=False)
            )
        scorer = replace(scorer, reference=reference)
        return Calibrator(scorer, reference or curves, listed, everyone.total), learned

    def counted(self, block: Block, curves: PseudoObservations) -> tuple[Block, NamedSums]:
        """The block with its subjects' evidence, and their part of the histograms."""
        scorer = self.scorer
        seen = scorer.read(curves)
        evidence = scorer.evidence(curves, seen)
        known: AnomalyEvidence | None = evidence
        if seen.data.level is not None:  # these subjects have drawn uncertain effects their way
            seen = as_fitted(seen)
            known = None
        surprise, plain = statistic(seen, scorer.null, known)
        visits = seen.data.counts
        plain &= ~seen.design.gross(seen.data)
        ordinary = plain & (scorer.calibration.p_values(surprise, visits) > self.listed)
        counts = SurpriseCounts.of(surprise[plain], visits[plain])
        block = block.plus(**dict(zip(_COLUMNS, evidence, strict=True)))
        return block, NamedSums(surprise=counts, shape=shape_counts(seen, ordinary))

    def calibrated(self, sums: NamedSums) -> AnomalyScorer:
        calibration = self.scorer.calibration
        if 2 * sums["surprise"].counts.sum() > self.total:
            calibration = replace(
                sums["surprise"].calibration(), min_tail_shape=calibration.min_tail_shape
            )
        return replace(self.scorer, calibration=calibration, shape=shape_of(sums["shape"]))


def with_findings(block: Block, scorer: AnomalyScorer, limits: Thresholds) -> Block:
    """The block with its findings, in place of the evidence that `Calibrator.counted` left."""
    evidence = AnomalyEvidence._make(map(block.columns.get, _COLUMNS))
    return block.without(*_COLUMNS).plus(**scorer.judged(evidence, limits)._asdict())


def _p_values(scorer: AnomalyScorer, seen: PseudoObservations) -> Array:
    return scorer.calibration.p_values(statistic(seen, scorer.null)[0], seen.data.counts)


def _is_ordinary(scorer: AnomalyScorer, cut: float, seen: PseudoObservations) -> Array:
    return _p_values(scorer, seen) > cut
