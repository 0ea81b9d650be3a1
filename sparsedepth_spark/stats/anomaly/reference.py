"""The reference model: fitted to the ordinary subjects alone, and calibrated on them.

The unusual widen any fit that they are in, and so mask themselves and each other. As for the
minimum covariance determinant (Rousseeuw and Van Driessen 1999), the fit is concentrated on the
least surprising three quarters, and then takes back everyone who is not a discovery.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..estimation.ep_em import EpEmState
from ..estimation.likelihood_tuning import FIRST_RANK
from ..families.noise_levels import LeaveOneOutErrors
from ..fit.candidates import CandidateFits, to_compare_on
from ..fit.choice import choose
from ..fit.terms.learning import Learner, read_as
from ..model.design import Design, Designer, most_fitted
from ..model.family import SELDOM
from ..observations import Observations
from ..predict.centiles import shape_counts, shape_of
from ..predict.pseudo_observations import PseudoObservations
from ..predict.scores import used_loadings
from . import flatness
from .calibration import MOST_UNUSUAL, Calibration, discoveries, set_aside
from .null import NullDistribution
from .scorer import AnomalyEvidence, AnomalyScorer, Reference

_SEARCHED = 3_000  # subjects
_FEWEST = 40  # in a smaller sample nobody can be told from the rest
_SHORT = 15  # different values; on so short a scale nobody is far enough off to mask anyone
_CORES = (0.75, 0.95)  # the second is for a sample of two kinds
_CONCENTRATIONS, _MOST_ROUNDS = 3, 6
_FIRST_ROUNDS = 5  # of a fit that starts afresh
_MIN_TAIL_SHAPE = 1e-3
_LONGEST_TAIL = 16.0  # see `Thresholds`; a subject's own level takes up the rest
_MUCH_WRONG = 0.015


def for_subjects(seen: PseudoObservations) -> Design:
    """The fitted design, with each subject allowed a noise level of its own and a change."""
    # A heavy tail would make a noisy subject look like a quiet one with a few wild values.
    plain = replace(seen.solver, family=replace(seen.design.family, tail=0.0))
    posterior = plain.solve(seen.cells, seen.solved.kept)
    family = LeaveOneOutErrors.of(seen.cells, posterior, plain).family(seen.design.family)
    if family.level_spread and family.wrong > _MUCH_WRONG:  # some were only noisy subjects' values
        suspect = replace(seen, design=replace(seen.design, family=family)).solved.suspect
        family = replace(family, wrong=float(np.clip(suspect.mean(), _MUCH_WRONG, family.wrong)))
    limits = replace(seen.design.thresholds, longest_tail=_LONGEST_TAIL)
    return replace(seen.design, family=replace(family, changes=SELDOM), thresholds=limits)


def statistic(
    seen: PseudoObservations, null: NullDistribution, known: AnomalyEvidence | None = None
) -> tuple[Array, Array]:
    """What is calibrated, and the subjects that it is calibrated on: not those with a value that no
    noise reaches, however many have one. `known` saves working out the parts again."""
    surprise = null.surprise(seen)[0] if known is None else known.surprise
    of_flatness = flatness.p_values(seen, null.ties) if known is None else known.flatness
    is_plain = seen.data.greatest(np.abs(seen.z)) < seen.design.thresholds.longest_tail
    return np.maximum(surprise, -np.log(of_flatness)), is_plain


@dataclass(frozen=True)
class Scored:
    """A sample under one reference."""

    scorer: AnomalyScorer
    surprise: Array
    p_values: Array

    @staticmethod
    def of(reference: Reference, data: Observations, ordinary: Array) -> Scored:
        seen = reference.read(data)
        null = NullDistribution.of(seen, ordinary)
        surprise, plain = statistic(seen, null)
        plain |= plain.mean() < 0.5
        calibration = Calibration.of(surprise[plain], data.counts[plain])
        if not seen.cells.exact:  # a body of ties says nothing of the tail, so the model bounds it
            calibration = replace(
                calibration, min_tail_shape=max(calibration.min_tail_shape, _MIN_TAIL_SHAPE)
            )
        p_values = calibration.p_values(surprise, data.counts)
        return Scored(AnomalyScorer(null, calibration, reference), surprise, p_values)

    @property
    def found(self) -> int:
        return int(np.count_nonzero(discoveries(self.p_values)))


@dataclass(frozen=True)
class ReferenceSearch:
    curves: Reference  # the fit to everyone
    sample: Observations  # in the order of the keys
    designer: Designer
    learner: Learner
    scales: Sequence[str]  # those that the settings allow, the best for everyone first
    penalty: float
    is_whole: bool  # the sample is everyone

    def __call__(self) -> AnomalyScorer:
        """The curves' own model serves unless another shows clearly more."""
        data = self.sample.take(slice(_SEARCHED), most_fitted(self.sample))
        own = Scored.of(self.curves, data, np.ones(len(data), dtype=bool))
        is_short = len(np.unique(data.values)) < _SHORT and not self.curves.design.family.counted
        best = own if is_short or len(data) < _FEWEST else self._search(data, own)
        reference = best.scorer.reference or self.curves
        if len(data.times) < len(self.sample.times):
            best = Scored.of(reference, self.sample, np.ones(len(self.sample), dtype=bool))
        ordinary = ~discoveries(best.p_values)
        scorer = Scored.of(reference, self.sample, ordinary).scorer
        scorer = replace(
            scorer, shape=shape_of(shape_counts(reference.read(self.sample), ordinary))
        )
        if reference is self.curves:
            return replace(scorer, reference=None)
        # Those who were set aside are judged by a fit that has not seen them, and the others not.
        calibration = replace(
            scorer.calibration, min_tail_shape=2 * scorer.calibration.min_tail_shape
        )
        reference = reference._replace(design=read_as(reference.design, in_sample=False))
        return replace(scorer, calibration=calibration, reference=reference)

    def _search(self, data: Observations, own: Scored) -> Scored:
        # Normal scores would close the gap before the unusual, so they wait until those are known.
        first = next((name for name in self.scales if name != "normal"), "normal")
        for core in _CORES:
            fitter = _Refit.on(self._design(first, self.designer), data, self)
            for _ in range(_CONCENTRATIONS):
                fitter = fitter.to(fitter.least_surprising(core))
            fitter, found = fitter.reweighted()
            # The unusual pull the effects towards them, even where they hide nobody yet.
            is_masked, is_pulled = _shows_more(found, own), not fitter.inside.all()
            scales = self.scales if is_masked else [fitter.design.transform.name]
            if (is_masked or is_pulled) and (design := self._best_scale(fitter, scales)):
                fitter, found = _Refit.on(design, data, self, fitter.inside).reweighted()
            if found.found <= MOST_UNUSUAL * len(data) + own.found:
                return found if _shows_more(found, own) or _corrects(found, own) else own
        return own

    def _design(self, scale: str, designer: Designer, learner: Learner | None = None) -> Design:
        """The design on this scale. On the scale of the main fit, that fit's effects are kept,
        unless there is a `learner` and the sample is the whole table."""
        design = self.curves.design
        plain = {"usual_level": 0.0, "level_spread": 0.0, "level_weights": (), "changes": 0.0}
        design = replace(design, family=replace(design.family, **plain))  # type: ignore[arg-type]
        if len(self.scales) > 1 and (scale == "normal" or scale != design.transform.name):
            scaled = designer.design(design.family, scale, "equal", design.basis.size)
            design = replace(scaled, warp=design.warp)
        elif learner is None or not self.is_whole:
            return design
        return (learner or self.learner)(design, designer.sample.take(slice(_SEARCHED)))

    def _best_scale(self, fitter: _Refit, scales: Sequence[str]) -> Design | None:
        """The design that suits the ordinary subjects best, with their covariates' effects. None if
        that is the design in use."""
        ordinary, now = fitter.data.take(fitter.inside), fitter.design.transform.name
        names, best = sorted(scales, key=lambda name: (name == "normal", name != now)), 0
        if len(names) > 1:
            some, rough = to_compare_on(ordinary), replace(self.learner, is_rough=True)
            designer = replace(self.designer, sample=some, _scales={})
            trials = CandidateFits(some, (None, None), None)
            designs = (self._design(name, designer, rough) for name in names)
            best = choose([trials.score("likelihood", own) for own in designs])
        if not (best or (fitter.design.has_covariates and self.is_whole)):
            return None
        return self._design(
            names[best], replace(self.designer, sample=ordinary, _scales={}), self.learner
        )


def _corrects(found: Scored, own: Scored) -> bool:
    """The refit has 50% to 90% as many discoveries as the main fit."""
    return own.found / 2 <= found.found < 0.9 * own.found


def _shows_more(found: Scored, own: Scored) -> bool:
    """The refit's sum of -log p over its discoveries is a tenth more than the main fit's."""
    new, old = (-np.log(one.p_values[discoveries(one.p_values)]).sum() for one in (found, own))
    return bool(new > 1.1 * old)


@dataclass(frozen=True)
class _Refit:
    design: Design
    data: Observations
    state: EpEmState
    penalty: float
    inside: Array  # the subjects that it was fitted to

    @staticmethod
    def on(
        design: Design, data: Observations, search: ReferenceSearch, inside: Array | None = None
    ) -> _Refit:
        inside = np.ones(len(data), dtype=bool) if inside is None else inside
        cells, (usual, fit) = design.cells(data.take(inside)), search.curves
        state = EpEmState.first(cells, design.family, max(int(fit.components[0]), FIRST_RANK))
        if design.transform is usual.transform and design.terms is usual.terms:
            used = used_loadings(fit)
            loadings = np.hstack([used, 0.1 * state.fit.loadings[0][:, used.shape[1] :]])
            state = replace(state, fit=replace(fit, loadings=loadings[None]))
        else:
            state = state.after(cells, search.penalty, _FIRST_ROUNDS)
        return _Refit(design, data, state, search.penalty, inside)

    def to(self, inside: Array) -> _Refit:
        cells = self.design.cells(self.data.take(inside))
        return replace(self, state=self.state.after(cells, self.penalty, 2), inside=inside)

    @property
    def _fitted(self) -> Reference:
        noise = float(self.state.fit.noise_variances[0])
        return Reference(self.design.under(self.state.family, noise), self.state.fit)

    def least_surprising(self, share: float) -> Array:
        """Subjects whose values are all the same do not count towards the share, or a fit to rare
        events would be concentrated on those who have none."""
        data, seen = self.data, self._fitted.read(self.data)
        surprise = NullDistribution.of(seen, self.inside).surprise(seen)[0].round(6)
        varied = data.greatest(data.values) > -data.greatest(-data.values)
        if not self.design.family.is_discrete and self.design.family.bounds == (None, None):
            varied[:] = True
        return surprise <= np.quantile(surprise[varied], share) if varied.any() else ~varied

    def reweighted(self) -> tuple[_Refit, Scored]:
        """Refits until the subjects that are set aside stay the same."""
        fitter = self
        for _ in range(_MOST_ROUNDS):
            fitted = fitter._fitted
            design = for_subjects(fitted.read(self.data.take(fitter.inside)))
            found = Scored.of(fitted._replace(design=design), self.data, fitter.inside)
            inside = ~set_aside(found.p_values)
            settled = np.sum(inside != fitter.inside) <= 0.05 * np.sum(~inside)
            if settled or inside.all():
                break
            fitter = fitter.to(inside)
        return fitter, found
