"""p-values, and what lies behind them, under a reference model of the ordinary subjects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.design import Design
from ..model.fits import Fits
from ..model.thresholds import Thresholds
from ..observations import Observations
from ..predict.levels import read_by
from ..predict.pseudo_observations import PseudoObservations
from ..predict.steps import ends_in_doubt
from . import flatness
from .calibration import Calibration, to_six_digits
from .findings import Findings, Visits
from .null import NullDistribution


class Reference(NamedTuple):
    design: Design
    fit: Fits

    def read(self, data: Observations) -> PseudoObservations:
        return read_by(data, self.design, self.fit)


class AnomalyEvidence(NamedTuple):
    """For each subject, all that its findings need but the calibration."""

    visits: Array
    surprise: Array  # see `NullDistribution.surprise`
    without_suspects: Array  # the same
    flatness: Array  # the p-value of varying so little
    lean: Array
    by_visit: Array  # it has a suspect visit, and others
    ends_in_doubt: Array | None = None
    changed: Array | None = None
    suspect_z: Array | None = None


@dataclass(frozen=True)
class AnomalyScorer:
    null: NullDistribution
    calibration: Calibration
    reference: Reference | None = None  # None where the curves' own model is one
    shape: Array | None = None  # see `Centiles`
    # So under a named estimator, and in models of format 3, whose calibration leaves flatness out.
    tests_flatness_apart: bool = False

    fit = None

    def read(self, curves: PseudoObservations) -> PseudoObservations:
        """The same subjects under the reference."""
        return curves if self.reference is None else self.reference.read(curves.data)

    def findings(self, curves: PseudoObservations) -> Findings:
        seen = self.read(curves)
        return self.judged(self.evidence(curves, seen), seen.design.thresholds)

    def evidence(self, curves: PseudoObservations, seen: PseudoObservations) -> AnomalyEvidence:
        """The statistics of subjects under the curves' fit, and as `read` gives them."""
        data, (cells, posterior, kept, suspect, changes) = seen.data, seen.solved
        surprise, rest = self.null.surprise(seen)
        # A reason of `visit` needs a visit to show.
        by_visit = (data.totals(suspect & curves.solved.suspect) > 0) & (data.counts > 1)
        # Where a suspect visit was kept, the others are judged again without it.
        if (doubted := by_visit & (data.totals(suspect & kept) > 0)).any():
            others = replace(seen, data=data.take(doubted).where(~suspect[data.rows(doubted)[0]]))
            rest[doubted] = self.null.surprise(others)[0]
        latent = posterior.mean + seen.z * np.sqrt(posterior.variance + seen.solver.noises(cells))
        centred = latent - posterior.centre + changes.shifts(data)
        size = np.sqrt(np.maximum(data.totals(centred**2) * data.counts, 1e-300))
        of_flatness = flatness.p_values(seen, self.null.ties)
        lean = data.totals(centred) / size
        found = AnomalyEvidence(data.counts, surprise, rest, of_flatness, lean, by_visit)
        if not seen.design.family.changes:
            return found
        worst = data.greatest(np.abs(curves.z).clip(0, 1e30) * curves.solved.suspect)
        return found._replace(
            ends_in_doubt=ends_in_doubt(curves.solved, curves.solver),
            changed=_changed(seen) | _changed(curves),
            suspect_z=(worst * (data.counts > 1)).astype(np.float32),
        )

    def judged(self, evidence: AnomalyEvidence, limits: Thresholds) -> Findings:
        """The findings, in which the calibration has turned the statistics into p-values."""
        visits, by_visit = evidence.visits, evidence.by_visit.copy()
        p_values = self.calibration.p_values(evidence.surprise, visits)
        without = self.calibration.p_values(evidence.without_suspects[by_visit], visits[by_visit])
        by_visit[by_visit] = without > np.clip(5 * p_values[by_visit], limits.surprising / 10, 0.05)
        p_values, flat = self.with_flatness(p_values, evidence.flatness, visits, limits)
        if (is_open := evidence.ends_in_doubt) is not None:
            # A suspect last visit is one chance, and not one of many: nothing has followed it.
            by_visit |= is_open & (p_values >= limits.surprising)
            p_values = np.where(is_open, np.minimum(p_values, self.null.of_last_visit), p_values)
        return Findings(p_values, evidence.lean, by_visit, flat, *evidence[-2:])

    def with_flatness(
        self, p_values: Array, of_flatness: Array, visits: Array, limits: Thresholds
    ) -> tuple[Array, Array]:
        """The p-values of everything, and who is flat."""
        if self.tests_flatness_apart:
            flat = of_flatness < limits.flat
            return np.where(flat, np.minimum(p_values, to_six_digits(of_flatness)), p_values), flat
        own = self.calibration.p_values(-np.log(of_flatness), visits)
        return np.minimum(p_values, own), (own < p_values) | (own < limits.flat)

    def visits(self, seen: PseudoObservations) -> Visits:
        """The sites of a subject's other visits were found beside the suspect one, and may lean
        far away from it. Where that is two sds or more, what is expected of it is found afresh
        without it. A gross subject's curve is not one of the model's, so it keeps its sites."""
        cells, posterior, kept, suspect, changes = seen.solved
        expected, z = posterior.mean.copy(), seen.z.copy()
        if (some := (seen.data.totals(suspect) > 0) & ~seen.design.gross(seen.data)).any():
            rows = seen.data.rows(some)[0]
            part = cells.shifted(changes.shifts(seen.data)).take(some)
            alone = seen.solver.solve(part, (kept & ~suspect)[rows])
            variance = alone.variance.clip(0) + seen.solver.noises(part)
            is_off = suspect[rows] & ((alone.mean - expected[rows]) ** 2 > 4 * variance)
            expected[rows[is_off]] = alone.mean[is_off]
            z[rows[is_off]] = seen.design.family.z(part, alone.mean, variance)[is_off].clip(
                -1e100, 1e100
            )
        return Visits(expected, z, suspect)


def _changed(seen: PseudoObservations) -> Array:
    """Who has changed: subjects where the step explains most of the subject, as it would not of a
    steep line. Those too whose last two values are left out, as nobody could have them, and
    agree."""
    data, solved, (_, size, sd) = seen.data, seen.solved, seen.solved.changes
    left = data.totals(np.minimum(seen.z**2, 1e12)) + solved.posterior.score_squares
    found, long = (size != 0) & ((left - 2 * data.counts) * sd**2 < size**2 / 5), data.counts > 3
    last = data.offsets[1:][long] - np.array([[1], [2]])
    one, other = seen.z[last]
    found[long] |= ~solved.kept[last].any(axis=0) & (np.abs(one - other) < np.abs(one) / 3)
    return found
