"""p-values, and what lies behind them, under a reference model of the ordinary subjects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import Array
from ..kernels import constants as c
from ..model.thresholds import Thresholds
from ..predict.model import SingleFit
from ..predict.pseudo_observations import PseudoObservations
from . import flatness
from .calibration import Calibration, pareto_p_values, to_six_digits
from .null import NullDistribution

_MOSTLY = 0.8  # of a subject's surprise, which a step must have to be its reason
_FAR_OUT = 4.0  # sds of the population
_FEW_ROWS = 200  # which say nothing of the far tail of visits


class Visits(NamedTuple):
    """For each observation, what its subject's other unsuspected ones say of it."""

    expected: Array  # on the modelled scale
    variance: Array  # of that, standardised
    z: Array
    suspect: Array
    step: Array  # the z of a lasting change since the visit before; NaN at a first visit


class Findings(NamedTuple):
    """What the anomaly model finds for each subject."""

    p_value: Array
    lean: Array  # from -1, if all observations are equally far below the mean, to 1
    by_visit: Array  # it has suspect observations, and without them is ordinary
    flat: Array  # it varies far less than the noise allows
    changed: Array  # it left its own course
    suspect_z: Array  # the greatest size among its suspect observations
    when: Array  # the time of that change, or else of its most suspect visit; or NaN


class AnomalyEvidence(NamedTuple):
    """For each subject, all that its findings need but the calibration."""

    visits: Array
    surprise: Array  # see `NullDistribution.surprise`
    without_suspects: Array  # the same
    of_wrong: Array  # see `NullDistribution.of_wrong`
    flatness: Array  # the p-value of varying so little
    lean: Array
    by_visit: Array  # it has a suspect visit, and others
    ends_in_doubt: Array
    changed: Array
    suspect_z: Array
    when: Array


@dataclass(frozen=True)
class AnomalyScorer:
    null: NullDistribution
    calibration: Calibration
    reference: SingleFit | None = None  # None where the curves' own model is one
    shape: Array | None = None  # see `Centiles`

    def read(self, curves: PseudoObservations) -> PseudoObservations:
        """The same subjects under the reference."""
        return curves if self.reference is None else self.reference.read(curves.data)

    def findings(self, curves: PseudoObservations) -> Findings:
        seen = self.read(curves)
        return self.judged(self.evidence(curves, seen), seen.design.thresholds)

    def evidence(self, curves: PseudoObservations, seen: PseudoObservations) -> AnomalyEvidence:
        """The statistics of subjects under the curves' fit, and as `read` gives them."""
        data = seen.data
        shown = curves if curves.design.family.wrong else seen
        if shown is not seen:  # so that a long subject is held under one fit at a time
            shown.lighten()
        posterior = seen.posterior
        surprise = self.null.surprise(seen)
        rest = surprise.without_wrong
        # A reason of `visit` needs a visit to show.
        by_visit = (data.totals(seen.suspect & shown.suspect) > 0) & (data.counts > 1)
        # Where a suspect visit was kept, the others are judged again without it.
        if (doubted := by_visit & (data.totals(seen.suspect & posterior.kept) > 0)).any():
            others = data.take(doubted).where(~seen.suspect[data.rows(doubted)[0]])
            rest[doubted] = self.null.surprise(replace(seen, data=others)).overall
        variance = posterior.variance + seen.smoother.noise_variance(seen.cells, posterior)
        centred = posterior.mean + seen.z * np.sqrt(variance) - posterior.visits[c.CENTRE]
        size = np.sqrt(np.maximum(data.totals(centred**2) * data.counts, 1e-300))

        sizes = np.abs(shown.z).clip(0, 1e30) * shown.suspect
        worst = data.greatest(sizes) * (data.counts > 1)
        when = np.full(len(data), np.nan)
        rows = data.first_of(shown.suspect & (sizes == worst[data.owners]))
        when[data.owners[rows]] = data.times[rows]
        changed = (surprise.of_step > _MOSTLY * surprise.overall) & (surprise.of_step > 0)
        steps = data.first_of(surprise.step_rows)
        changed &= steps < data.offsets[1:] - 1  # two visits show it
        changed &= ~(shown.suspect[steps - 1] | shown.suspect[steps])
        if changed.any():  # a subject that is far out on both sides of its step is high or low
            sides = seen.marginal_z[steps[changed] - np.array([[1], [0]])]
            changed[changed] = (sides.min(axis=0) < _FAR_OUT) & (sides.max(axis=0) > -_FAR_OUT)
        when[changed] = data.times[steps[changed]]
        has_left = _has_left(seen) & ~changed
        when[has_left] = data.times[data.offsets[1:][has_left] - 2]
        return AnomalyEvidence(
            visits=data.counts,
            surprise=surprise.overall,
            without_suspects=rest,
            of_wrong=self.null.of_wrong(seen, _without_suspects(seen)[2]),
            flatness=flatness.p_values(seen, self.null.ties),
            lean=data.totals(centred) / size,
            by_visit=by_visit,
            ends_in_doubt=shown.ends_in_doubt,
            changed=changed | has_left,
            suspect_z=worst.astype(np.float32),
            when=when,
        )

    def judged(self, evidence: AnomalyEvidence, limits: Thresholds) -> Findings:
        """The findings, in which the calibration has turned the statistics into p-values."""
        visits = evidence.visits
        by_visit = evidence.by_visit.copy()
        p_values = self.calibration.p_values(evidence.surprise, visits)
        p_values = np.minimum(p_values, self._of_wrong_alone(evidence.of_wrong))
        without = self.calibration.p_values(evidence.without_suspects[by_visit], visits[by_visit])
        by_visit[by_visit] = without > np.clip(5 * p_values[by_visit], limits.surprising / 10, 0.05)
        of_flatness = self.calibration.p_values(-np.log(evidence.flatness), visits)
        flat = (of_flatness < p_values) | (of_flatness < limits.flat)
        p_values = np.minimum(p_values, of_flatness)
        # A suspect last visit is one chance, and not one of many: nothing has followed it.
        is_open = evidence.ends_in_doubt
        by_visit |= is_open & (p_values >= limits.surprising)
        p_values = np.where(is_open, np.minimum(p_values, self.null.of_last_visit), p_values)
        return Findings(
            p_values,
            evidence.lean,
            by_visit,
            flat,
            evidence.changed,
            evidence.suspect_z,
            evidence.when,
        )

    def _of_wrong_alone(self, surprise: Array) -> Array:
        """A wrong value is one that the tail of the visits does not reach, so it need not hide in
        the tail of the other tests. Its test stands alone, at a third of the level."""
        shape = max(self.calibration.min_tail_shape, _FEW_ROWS / self.null.rows)
        return to_six_digits(3 * pareto_p_values(surprise, shape))

    def visits(self, curves: PseudoObservations) -> Visits:
        """The paper's model suspects no value, so its visits are judged by the reference."""
        seen = curves if curves.design.family.wrong else self.read(curves)
        data = seen.data
        mean, variance, z = _without_suspects(seen)
        step = np.where(data.places > 0, seen.step_z, np.nan)
        return Visits(seen.design.unadjusted(data, mean)[0], variance, z, seen.suspect, step)


def _without_suspects(seen: PseudoObservations) -> tuple[Array, Array, Array]:
    """Each visit's expected value, its variance and its z.

    The weights of a subject's other visits were found beside the suspect one, and may lean away
    from it. So what is expected of it is found afresh without it. A gross subject's curve is not
    one of the model's, and it keeps its weights."""
    data = seen.data
    posterior = seen.posterior
    z = seen.z.copy()
    mean, variance = posterior.mean.copy(), posterior.variance.copy()
    doubted = seen.suspect & posterior.kept
    if (some := (data.totals(doubted) > 0) & ~seen.design.gross(data)).any():
        rows = data.rows(some)[0]
        part = seen.cells.take(some)
        chosen = doubted[rows]
        density = np.where(chosen, np.inf, part.outlier_log_density)
        alone = seen.smoother.solve(replace(part, outlier_log_density=density))
        total = alone.variance + seen.smoother.noise_variance(part, alone)
        mean[rows[chosen]] = alone.mean[chosen]
        variance[rows[chosen]] = alone.variance[chosen]
        z[rows[chosen]] = seen.design.family.z(part, alone.mean, total)[chosen].clip(-1e100, 1e100)
    return mean, variance, z


def _has_left(seen: PseudoObservations) -> Array:
    """Whose last two values agree, and are both left out since nobody could have them."""
    has_left = seen.data.counts > 3
    last = seen.data.offsets[1:][has_left] - np.array([[1], [2]])
    one, other = seen.z[last]
    has_left[has_left] = ~seen.posterior.kept[last].any(axis=0) & (
        np.abs(one - other) < np.abs(one) / 3
    )
    return has_left
