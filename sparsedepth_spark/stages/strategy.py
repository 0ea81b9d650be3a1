"""The steps of a fit in which a family of observations differs from the published fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.curves.fitting.likelihood_tuning import PENALTIES, Estimator, choose
from ..core.curves.fitting.moments import Moments
from ..core.curves.fitting.settling import Settled
from ..core.curves.fitting.tuner import Tuned, Tuner
from ..core.curves.judging.findings import Screening
from ..core.curves.judging.surprise import Judge
from ..core.curves.judging.trials import Trials, Verdict
from ..core.curves.laws.detection import laws_for, with_mostly_zeros
from ..core.curves.laws.families import Law, Measured
from ..core.curves.observations import Observations
from ..core.curves.predicting.reconstruction import DIFFERING, WILD, Reconstruction
from ..core.curves.schedule import few_visits
from ..core.curves.transform import Link
from ..errors import Unfittable
from ..legacy.published import PublishedStrategy
from ..settings import Settings

_ROUNDS, _LINKED_ROUNDS = 12, 20


@dataclass(frozen=True)
class FamilyStrategy:
    settings: Settings

    trials = Trials
    shows_modes = True  # normal scores would close a gap between two modes, and hide it
    may_split_ties = False  # see `alpha.only_splits_ties`
    few_visits_mean = "Limits of a visit hold, but the curves' own bands say little"

    def laws(self, pilot: Observations) -> Sequence[Law]:
        settings, linked = self.settings, self.settings.transform in ("auto", "none")
        if settings.estimator == "moments" and settings.family == "auto":
            return [Measured(pinned=False)]
        try:
            laws = laws_for(pilot, str(settings.family), linked)
        except ValueError as need:
            raise Unfittable(f"--family {settings.family} {need}") from None
        if settings.estimator != "auto":
            return laws
        laws = with_mostly_zeros(pilot, laws) if linked and settings.family == "auto" else laws
        return [replace(law, automatic=True) for law in laws]

    def suits_quantile_knots(self, pilot: Observations, times: int) -> bool:
        """Between two or three visits a curve is to be straight in time."""
        return few_visits(pilot) is None

    def repeats(self, law: Law) -> str:
        """Where the sample's rows of one time, if it had any, were averaged."""
        return DIFFERING if law.automatic and law.is_discrete else WILD

    def tuned(self, tuner: Tuner, data: Observations, moments: Moments, verdict: Verdict) -> Tuned:
        """It goes on from what the choice of fit found."""
        design, cells = verdict.design, verdict.design.cells(data)

        def settle(state: Settled, penalty: float, rounds: int) -> tuple[Settled, Estimator]:
            def task(state: Settled) -> tuple[Settled, Estimator]:
                state = state.after(cells, penalty, rounds)
                return state, state.estimator(cells)

            return tuner.each(task, [state])[0]

        settled = verdict.settled or Settled.first(cells, design.law)
        settled, estimator = settle(settled, verdict.penalty, _ROUNDS)
        tried = tuner.tune(estimator)
        best = tried[choose(tried)]
        # The noise takes up what the curves leave, so it changes with their penalty and rank.
        grown = best.rank > settled.fit.loadings.shape[2]
        if grown or (estimator.data.weights is not None and best.penalty != verdict.penalty):
            again = settle(replace(settled, fit=best.fit), best.penalty, _ROUNDS)
            if grown or abs(np.log(again[0].fit.noise_variances / best.fit.noise_variances)) > 0.1:
                settled, estimator = again
                tried = tuner.trials(estimator, PENALTIES, best.rank)
        if design.law.automatic and isinstance(design.transform, Link):
            best = tried[choose(tried)]
            settled, estimator = settle(settled, best.penalty, _LINKED_ROUNDS)
            best = best._replace(fit=settled.fit, inflation=1.0)
            fits, by_fold = estimator.about(best, tuner.bootstrap, tuner.pve)
            found = Tuned(design, estimator, best._replace(by_fold=by_fold), fits)
        else:
            found = tuner.bootstrapped(design, estimator, tried)
        return found._replace(
            design=design.under(settled.law, float(found.fits.noise_variances[0]))
        )

    def screening(
        self, method: Reconstruction, sample: Observations, penalty: float | None
    ) -> Callable[[], Screening]:
        """To be run as a task."""
        return partial(Judge.of, method.read(sample))


Strategy = FamilyStrategy | PublishedStrategy


def strategy_for(settings: Settings) -> Strategy:
    return PublishedStrategy() if settings.as_published else FamilyStrategy(settings)
