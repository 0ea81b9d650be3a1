"""The fit of a named estimator with Gaussian noise, which takes every value as it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from . import Array
from .anomaly.findings import AnomalyModel
from .anomaly.residual_screen import ResidualScreen
from .estimation.likelihood_tuning import LikelihoodEstimator
from .estimation.tuner import Tuned, Tuner
from .fit.candidates import CandidateFits, CandidateScore
from .fit.choice import MOST_BY_MOMENTS
from .fit.moment_fit import fit_replicates
from .fit.moments import Moments
from .model.design import Design
from .model.family import Family, Measured
from .model.fits import Fits
from .observations import Observations
from .predict.model import NONE, FpcaModel

_PENALTY = 1.6  # of the screen's fit, where no likelihood fit has tuned one


@dataclass(frozen=True)
class PlainGaussian(Measured):
    wrong: float = 0.0

    takes_limits = False
    facts = None


class PublishedCandidates(CandidateFits):
    def by_likelihood(self, design: Design, data: Observations, folds: Array) -> CandidateScore:
        return self.best(design, self.gaussian(design, data, folds)[1])

    def with_estimated_family(self, design: Design, by_fold: list[Fits]) -> Design:
        return design


class PublishedStrategy:
    """`FamilyStrategy` says what each part is."""

    trials = PublishedCandidates
    shows_modes = False
    may_split_ties = True
    few_visits_mean = "Curves may smooth real changes away; --estimator auto keeps them"

    def families(self, pilot: Observations) -> Sequence[Family]:
        return [PlainGaussian()]

    def suits_quantile_knots(self, pilot: Observations, times: int) -> bool:
        return times > 9

    def repeats(self, family: Family) -> str:
        return NONE

    def tuned(
        self, tuner: Tuner, data: Observations, moments: Moments, candidate: CandidateScore
    ) -> Tuned:
        design, start = candidate.design, None
        if design.basis.size <= MOST_BY_MOMENTS:
            start, _ = fit_replicates(moments, [0], design.basis, tuner.pve)
        estimator = LikelihoodEstimator.of(design.standardise(data), design.basis, start)
        return tuner.bootstrapped(design, estimator, tuner.tune(estimator))

    def screening(
        self, fpca: FpcaModel, sample: Observations, penalty: float | None, *_: object
    ) -> Callable[[], AnomalyModel]:
        design, rank = fpca.design, int(fpca.fits.components[0])
        return partial(
            ResidualScreen.of, design.standardise(sample), design.basis, rank, penalty or _PENALTY
        )
