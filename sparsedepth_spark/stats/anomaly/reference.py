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
from ..fit.candidates import Candidate, to_compare_on, within_rows
from ..fit.choice import choose
from ..fit.parameters import Prior
from ..fit.parts import simplified, with_wrong_share
from ..fit.solver import MOST_STEPS, Optimum, maximise
from ..fit.start import Start, start_for, with_every_part
from ..fit.terms.learning import Learner, read_as
from ..model.design import Designer
from ..model.detection import families_for
from ..observations import Observations
from ..predict.centiles import shape_counts, shape_of
from ..predict.model import SingleFit
from ..predict.pseudo_observations import PseudoObservations
from . import flatness
from .calibration import MOST_UNUSUAL, Calibration, discoveries, set_aside
from .null import NullDistribution
from .scorer import AnomalyEvidence, AnomalyScorer

_SEARCHED_ROWS, _SEARCHED = 60_000, (3_000, 400)  # and the most and the fewest subjects
_CONCENTRATED_ROWS = 15_000
_FEWEST = 40  # in a smaller sample nobody can be told from the rest
_SHORT = 15  # different values; on so short a scale nobody is far enough off to mask anyone
_CORES = (0.75, 0.95)  # the second is for a sample of two kinds
_CONCENTRATIONS, _MOST_ROUNDS = 3, 6
_STEPS = 5  # of the solver, in each round
_MIN_TAIL_SHAPE = 1e-3


def statistic(
    seen: PseudoObservations, null: NullDistribution, known: AnomalyEvidence | None = None
) -> tuple[Array, Array]:
    """What is calibrated, and the subjects that it is calibrated on: not those with a value that no
    noise reaches, however many have one. `known` saves working out the parts again."""
    surprise = null.surprise(seen).overall if known is None else known.surprise
    of_flatness = flatness.p_values(seen, null.ties) if known is None else known.flatness
    is_plain = seen.data.greatest(seen.distance) < null.longest_tail(seen.design)
    return np.maximum(surprise, -np.log(of_flatness)), is_plain


@dataclass(frozen=True)
class Scored:
    """A sample under one reference."""

    scorer: AnomalyScorer
    surprise: Array
    p_values: Array

    @staticmethod
    def of(reference: SingleFit, data: Observations, ordinary: Array) -> Scored:
        seen = reference.read(data)
        null = NullDistribution.of(seen, ordinary)
        surprise, plain = statistic(seen, null)
        plain |= plain.mean() < 0.5
        calibration = Calibration.of(surprise[plain], data.counts[plain])
        # A body of ties says nothing of the tail, so the model bounds it.
        if not seen.cells.is_exact.all():
            calibration = replace(
                calibration, min_tail_shape=max(calibration.min_tail_shape, _MIN_TAIL_SHAPE)
            )
        p_values = calibration.p_values(surprise, data.counts)
        return Scored(AnomalyScorer(null, calibration, reference), surprise, p_values)

    @property
    def listed(self) -> int:
        return int(np.count_nonzero(discoveries(self.p_values)))


@dataclass(frozen=True)
class ReferenceSearch:
    curves: SingleFit  # the fit to everyone
    prior: Prior | None  # of that fit; None if it is the paper's, which cannot judge a subject
    sample: Observations  # in the order of the keys
    designer: Designer
    learner: Learner
    scales: Sequence[str]  # those that the settings allow, the best for everyone first
    is_whole: bool  # the sample is everyone

    def __call__(self) -> AnomalyScorer:
        """The curves' own model serves unless another shows clearly more."""
        data = within_rows(self.sample, _SEARCHED_ROWS, _SEARCHED)
        everyone = np.ones(len(data), dtype=bool)
        if self.prior is None:
            design = self.curves.design
            family = families_for(self.sample, "auto", linked=False)[0]
            first = start_for(replace(design, family=family), False, data)
            start = _Refit.of(first, data, everyone, MOST_STEPS)
            main = Scored.of(start.fitted, data, everyone)
        else:
            start = _Refit(
                with_every_part(self.curves, self.curves.design.places(data.times)),
                self.prior,
                data,
                everyone,
            )
            main = Scored.of(self.curves, data, everyone)
        is_short = len(np.unique(data.values)) < _SHORT and not self.curves.design.family.counted
        best = main if is_short or len(data) < _FEWEST else self._search(start, main)
        reference = best.scorer.reference or self.curves
        ordinary = ~discoveries(best.p_values)
        if len(data.times) < len(self.sample.times):
            surprise = statistic(reference.read(self.sample), best.scorer.null)[0]
            ordinary = ~discoveries(best.scorer.calibration.p_values(surprise, self.sample.counts))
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

    def _search(self, start: _Refit, main: Scored) -> Scored:
        data = start.data
        rough = replace(self.learner, is_rough=True)
        # Normal scores would close the gap before the unusual, so they wait until those are known.
        first = next((name for name in self.scales if name != "normal"), "normal")
        if len(self.scales) > 1 and first != start.model.design.transform.name:
            rescaled = self._on_scale(start, first, self.designer, rough)
            start = _Refit.of(rescaled, data, start.inside, 2 * _STEPS)
        for core in _CORES:
            fitter, refit = start.concentrated(core).reweighted()
            # The unusual pull the effects towards them, even where they hide nobody yet.
            is_masked = _shows_more(refit, main)
            is_pulled = not fitter.inside.all()
            scales = self.scales if is_masked else [fitter.model.design.transform.name]
            if (is_masked or is_pulled) and (better := self._best_scale(fitter, scales)):
                fitter, refit = _Refit.of(better, data, fitter.inside, 2 * _STEPS).reweighted()
            refit = _taken_back(fitter.fitted, data, refit)
            if refit.listed <= MOST_UNUSUAL * start.varied.sum() + main.listed:
                return refit if _shows_more(refit, main) or _corrects(refit, main) else main
        return main

    def _on_scale(self, fitter: _Refit, scale: str, designer: Designer, learner: Learner) -> Start:
        """A start on this scale, with terms that are fitted to the designer's sample. In a larger
        table, those on the fitter's own scale are the whole table's, and are kept."""
        start = Start(fitter.model, fitter.prior, is_near=True)
        design, fit = fitter.model
        sample = within_rows(designer.sample, _SEARCHED_ROWS, _SEARCHED)
        if len(self.scales) > 1 and (scale == "normal" or scale != design.transform.name):
            family = replace(design.family, log_factors=(), places=())
            scaled = designer.design(family, scale, "equal", design.basis.size)
            scaled = replace(scaled, warp=design.warp)
            start = start_for(scaled, fit.serial.variance > 0, sample, start)
        elif not self.is_whole:
            return start
        return start if design.terms is None else learner(start, sample)

    def _best_scale(self, fitter: _Refit, scales: Sequence[str]) -> Start | None:
        """The start on the scale that suits the ordinary subjects best, with their covariates'
        effects. None if that is the design in use."""
        design = fitter.model.design
        ordinary = fitter.data.take(fitter.inside)
        now = design.transform.name
        names = sorted(scales, key=lambda name: (name == "normal", name != now))
        best = 0
        if len(names) > 1:
            some = to_compare_on(ordinary)
            rough = replace(self.learner, is_rough=True)
            designer = replace(self.designer, sample=some, _scales={})
            starts = (self._on_scale(fitter, name, designer, rough) for name in names)
            best = choose([Candidate.of(start, some) for start in starts])
        if not (best or (design.has_covariates and self.is_whole)):
            return None
        designer = replace(self.designer, sample=ordinary, _scales={})
        return self._on_scale(fitter, names[best], designer, self.learner)


def _taken_back(reference: SingleFit, data: Observations, scored: Scored) -> Scored:
    """The tests' tails are fitted to all but the discoveries, for as long as those grow fewer. A
    tail that runs on from the bulk so comes back, and what lies beyond a gap does not."""
    for _ in range(_MOST_ROUNDS):
        ordinary = ~discoveries(scored.p_values)
        scored = Scored.of(reference, data, ordinary)
        if scored.listed >= 0.9 * np.sum(~ordinary):
            break
    return scored


def _is_settled(inside: Array, before: Array) -> bool:
    """So few subjects have changed sides that a refit would be much the same."""
    return bool(np.sum(inside != before) <= 0.05 * np.sum(~inside) + 0.002 * len(inside))


def _corrects(refit: Scored, main: Scored) -> bool:
    """The refit has 50% to 90% as many discoveries as the main fit."""
    return main.listed / 2 <= refit.listed < 0.9 * main.listed


def _shows_more(refit: Scored, main: Scored) -> bool:
    """The refit's sum of -log p over its discoveries is a tenth more than the main fit's."""
    new, old = (-np.log(one.p_values[discoveries(one.p_values)]).sum() for one in (refit, main))
    return bool(new > 1.1 * old)


@dataclass(frozen=True)
class _Refit:
    """A fit with every optional part, since the unusual may have called for one or hidden one."""

    model: SingleFit
    prior: Prior
    data: Observations
    inside: Array  # the subjects that it was fitted to
    optimum: Optimum | None = None

    @staticmethod
    def of(start: Start, data: Observations, inside: Array, steps: int) -> _Refit:
        optimum = maximise(
            start.model, start.prior, data.take(inside), start.is_near, steps, is_rough=True
        )
        return _Refit(optimum.model, optimum.prior, data, inside, optimum)

    def to(self, inside: Array) -> _Refit:
        """Where values are bounded the mean is held. Without the few who are off a floor at some
        time, it would sink there without end, and they would be infinitely surprising."""
        held = slice(self.model.design.basis.size) if self._is_bounded else None
        optimum = maximise(
            self.model, self.prior, self.data.take(inside), True, _STEPS, held, is_rough=True
        )
        return _Refit(optimum.model, optimum.prior, self.data, inside, optimum)

    @property
    def _is_bounded(self) -> bool:
        family = self.model.design.family
        return family.is_discrete or family.bounds != (None, None)

    @property
    def fitted(self) -> SingleFit:
        return self.model if self.optimum is None else simplified(with_wrong_share(self.optimum))

    @property
    def varied(self) -> Array:
        """Who counts towards a share of the subjects. Where values are bounded, those whose values
        are all the same do not, or a fit to rare events would be concentrated on who has none."""
        data = self.data
        return (data.greatest(data.values) > -data.greatest(-data.values)) | (not self._is_bounded)

    def least_surprising(self, share: float) -> Array:
        seen = self.model.read(self.data)
        varied = self.varied
        surprise = NullDistribution.of(seen, self.inside).surprise(seen).overall.round(6)
        return surprise <= np.quantile(surprise[varied], share) if varied.any() else ~varied

    def concentrated(self, share: float) -> _Refit:
        """The fit to this share of the subjects, the least surprising. It is only a start, so a
        part of a large sample serves."""
        some = within_rows(self.data, _CONCENTRATED_ROWS, _SEARCHED)
        fitter = replace(self, data=some, inside=self.inside[: len(some)])
        for _ in range(_CONCENTRATIONS):
            inside = fitter.least_surprising(share)
            if _is_settled(inside, fitter.inside):
                break
            fitter = fitter.to(inside)
        if len(some) == len(self.data):
            return fitter
        fitter = replace(fitter, data=self.data, inside=self.inside)
        return replace(fitter, inside=fitter.least_surprising(share))

    def reweighted(self) -> tuple[_Refit, Scored]:
        """Refits until the subjects that are set aside stay the same."""
        fitter = self
        for _ in range(_MOST_ROUNDS):
            scored = Scored.of(fitter.fitted, self.data, fitter.inside)
            inside = ~set_aside(scored.p_values)
            if _is_settled(inside, fitter.inside) or inside.all():
                break
            fitter = fitter.to(inside)
        return fitter, scored
