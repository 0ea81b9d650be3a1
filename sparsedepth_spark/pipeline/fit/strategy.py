"""The steps of a fit in which a family of observations differs from the published fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...errors import Unfittable
from ...settings import Settings
from ...stats.anomaly.findings import AnomalyModel
from ...stats.anomaly.reference import ReferenceSearch
from ...stats.anomaly.scorer import Reference
from ...stats.anomaly.whole_sample import scorer_for
from ...stats.estimation.ep_em import FIRST_PENALTY, EpEmState
from ...stats.estimation.likelihood_tuning import LikelihoodEstimator, choose
from ...stats.estimation.tolerances import EM
from ...stats.estimation.tuner import Tuned, Tuner
from ...stats.fit.candidates import CandidateFits, CandidateScore
from ...stats.fit.moments import Moments
from ...stats.fit.terms.learning import Learner
from ...stats.fit.validation import VALIDATION_SUBJECTS
from ...stats.model.design import Designer
from ...stats.model.detection import families_for, with_mostly_zeros
from ...stats.model.family import Family, Measured
from ...stats.model.schedule import few_visits
from ...stats.model.transforms import Link
from ...stats.observations import Observations
from ...stats.predict.model import DIFFERING, WILD, FpcaModel
from ...stats.published import PublishedStrategy


@dataclass(frozen=True)
class FamilyStrategy:
    settings: Settings

    trials = CandidateFits
    shows_modes = True  # normal scores would close a gap between two modes, and hide it
    may_split_ties = False  # see `alpha.only_splits_ties`
    few_visits_mean = "Limits of a visit hold, but the curves' own bands say little"

    def families(self, pilot: Observations) -> Sequence[Family]:
        settings, linked = self.settings, self.settings.transform in ("auto", "none")
        if settings.estimator == "moments" and settings.family == "auto":
            return [Measured(pinned=False)]
        try:
            families = families_for(pilot, str(settings.family), linked)
        except ValueError as need:
            raise Unfittable(f"--family {settings.family} {need}") from None
        if settings.estimator != "auto":
            return families
        families = (
            with_mostly_zeros(pilot, families) if linked and settings.family == "auto" else families
        )
        return [replace(family, automatic=True) for family in families]

    def suits_quantile_knots(self, pilot: Observations, times: int) -> bool:
        """Between two or three visits a curve is to be straight in time."""
        return few_visits(pilot) is None

    def repeats(self, family: Family) -> str:
        """Which rows of one subject and time stay apart, if those of the sample were averaged."""
        return DIFFERING if family.automatic and family.is_discrete else WILD

    def tuned(
        self, tuner: Tuner, data: Observations, moments: Moments, candidate: CandidateScore
    ) -> Tuned:
        """Tunes and bootstraps the likelihood fit, starting from the chosen candidate."""
        design, cells = candidate.design, candidate.design.cells(data)

        def settle(
            state: EpEmState, penalty: float, rounds: int
        ) -> tuple[EpEmState, LikelihoodEstimator]:
            def task(state: EpEmState) -> tuple[EpEmState, LikelihoodEstimator]:
                state = state.after(cells, penalty, rounds)
                return state, state.estimator(cells)

            return tuner.each(task, [state])[0]

        if design.family.automatic and len(data) > VALIDATION_SUBJECTS:
            # So many subjects tell the penalties apart, and no replicate would pick a distant one.
            tuner = replace(tuner, first_penalty=candidate.penalty)
        converged = candidate.converged or EpEmState.first(cells, design.family)
        converged, estimator = settle(converged, candidate.penalty, EM.rounds)
        tried = tuner.tune(estimator)
        best = tried[choose(tried)]
        # The noise takes up what the curves leave, so it changes with their penalty and rank.
        grown = best.rank > converged.fit.loadings.shape[2]
        if grown or (estimator.data.weights is not None and best.penalty != candidate.penalty):
            again = settle(replace(converged, fit=best.fit), best.penalty, EM.rounds)
            if grown or abs(np.log(again[0].fit.noise_variances / best.fit.noise_variances)) > 0.1:
                converged, estimator = again
                tried = tuner.penalised(estimator, best.rank)
        if design.family.automatic and isinstance(design.transform, Link):
            best = tried[choose(tried)]
            converged, estimator = settle(converged, best.penalty, EM.linked_rounds)
            best = best._replace(fit=converged.fit, inflation=1.0)
            fits, by_fold = estimator.about(best, tuner.bootstrap, tuner.pve)
            found = Tuned(design, estimator, best._replace(by_fold=by_fold), fits)
        else:
            found = tuner.bootstrapped(design, estimator, tried)
        return found._replace(
            design=design.under(converged.family, float(found.fits.noise_variances[0]))
        )

    def screening(
        self,
        fpca: FpcaModel,
        sample: Observations,
        penalty: float | None,
        designer: Designer,
        learner: Learner,
        scales: Sequence[str],
        is_whole: bool,
    ) -> Callable[[], AnomalyModel]:
        """A task that fits the model behind the p-values."""
        if not fpca.design.family.automatic:
            return partial(scorer_for, fpca.read(sample))
        curves = Reference(fpca.design, fpca.fits[:1])
        return ReferenceSearch(
            curves, sample, designer, learner, scales, penalty or FIRST_PENALTY, is_whole
        )


Strategy = FamilyStrategy | PublishedStrategy


def strategy_for(settings: Settings) -> Strategy:
    return PublishedStrategy() if settings.as_published else FamilyStrategy(settings)
