"""The fit of a named estimator with Gaussian noise, which takes every value as it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ..core import Array
from ..core.curves.design import Design
from ..core.curves.fits import Fits
from ..core.curves.fitting.likelihood_tuning import Estimator
from ..core.curves.fitting.moment_fit import fit_replicates
from ..core.curves.fitting.moments import Moments
from ..core.curves.fitting.tuner import Tuned, Tuner
from ..core.curves.judging.choice import MOST_BY_MOMENTS
from ..core.curves.judging.findings import Screening
from ..core.curves.judging.trials import Trials, Verdict
from ..core.curves.laws.families import Law, Measured
from ..core.curves.observations import Observations
from ..core.curves.predicting.reconstruction import NONE, Reconstruction
from .screening import Screen

_PENALTY = 1.6  # of the screen's fit, where no likelihood fit has tuned one


@dataclass(frozen=True)
class PlainGaussian(Measured):
    wrong: float = 0.0

    takes_limits = False
    facts = None


class PublishedTrials(Trials):
    def by_likelihood(self, design: Design, data: Observations, folds: Array) -> Verdict:
        return self.best(design, self.gaussian(design, data, folds)[1])

    def with_estimated_law(self, design: Design, by_fold: list[Fits]) -> Design:
        return design


class PublishedStrategy:
    """`FamilyStrategy` says what each part is."""

    trials = PublishedTrials
    shows_modes = False
    may_split_ties = True
    few_visits_mean = "Curves may smooth real changes away; --estimator auto keeps them"

    def laws(self, pilot: Observations) -> Sequence[Law]:
        return [PlainGaussian()]

    def suits_quantile_knots(self, pilot: Observations, times: int) -> bool:
        return times > 9

    def repeats(self, law: Law) -> str:
        return NONE

    def tuned(self, tuner: Tuner, data: Observations, moments: Moments, verdict: Verdict) -> Tuned:
        design, start = verdict.design, None
        if design.basis.size <= MOST_BY_MOMENTS:
            start, _ = fit_replicates(moments, [0], design.basis, tuner.pve)
        estimator = Estimator.of(design.standardise(data), design.basis, start)
        return tuner.bootstrapped(design, estimator, tuner.tune(estimator))

    def screening(
        self, method: Reconstruction, sample: Observations, penalty: float | None
    ) -> Callable[[], Screening]:
        design, rank = method.design, int(method.fits.components[0])
        return partial(
            Screen.of, design.standardise(sample), design.basis, rank, penalty or _PENALTY
        )
