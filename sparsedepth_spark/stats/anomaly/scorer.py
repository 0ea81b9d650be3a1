"""p-values and suspect visits under the model that gives the curves, whatever its law.

No model is exact, and a subject seen 400 times would show that where one seen 4 times cannot. So a
subject's visits count for no more than twice those that are usual in its stratum of the
calibration, and a single visit is judged by the tails that the sample's own visits have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, stdtr

from .. import Array
from ..fpca.pseudo_observations import PseudoObservations
from . import flatness
from .calibration import Calibration, chi_squared, strata, stratum_of, to_six_digits
from .findings import Findings, Visits

_FREEDOMS = np.array([3, 4, 5, 7, 10, 15, 25, 50, 200])
_SCALES = np.exp(np.linspace(-1.2, 0.4, 65))
_EDGES = np.array([0, 1.5, 2, 2.5, 3, 3.5, 4, 5])  # of |z|; wrong values lie beyond the last
_PLAUSIBLE = 2.0  # a tail is ruled out if it loses more log likelihood than this


@dataclass(frozen=True)
class NullDistribution:
    freedom: float  # of the Student t law of z
    scale: float
    starts: Array  # of the strata
    most_visits: Array  # that count, in each
    ties: float  # the share of values that equal the one before

    def surprise(self, seen: PseudoObservations, z: Array) -> tuple[Array, Array]:
        """-log of the least of three p-values: of all the observations, of the curve, and of the
        worst observation. Then the same without the observations that were left out."""
        data, (posterior, kept, _) = seen.data, seen.decontaminated
        # Wallace's normal score of a Student t, squared; it may only excuse a value.
        sizes = np.abs(z) / self.scale
        squares = (self.freedom - 0.5) * np.log1p(sizes**2 / self.freedom)
        np.minimum(squares, z * z, out=squares)
        squares += np.maximum(sizes - seen.design.thresholds.longest_tail, 0)
        leverage, scores = posterior.leverage, posterior.score_squares.copy()
        left = kept * (1 - leverage)
        learnt = data.totals(leverage)

        worth = np.minimum(self.most_visits[stratum_of(self.starts, data.counts)] / data.counts, 1)
        if (dense := worth < 1).any():
            rows, part = data.rows(dense)[0], seen.cells.take(dense)
            each = worth[dense][part.data.owners]
            fainter = seen.solver.given(
                part, each * posterior.precision[rows], each * posterior.natural_mean[rows]
            )
            scores[dense], learnt[dense] = fainter.score_squares, part.data.totals(fainter.leverage)

        distance = scores + worth * data.totals(squares * left)
        freedom = np.maximum(learnt + worth * data.totals(left), 1)
        whole = np.maximum(chi_squared(distance, freedom), chi_squared(scores, learnt.clip(1)))

        def with_worst(squares: Array) -> Array:
            worst = -log_ndtr(-np.sqrt(data.greatest(squares))) - np.log(2 * data.counts)
            return np.maximum(whole, worst)

        found = with_worst(squares)
        return found, found.copy() if kept.all() else with_worst(squares * kept)


@dataclass(frozen=True)
class AnomalyScorer:
    null: NullDistribution
    calibration: Calibration

    fit = None

    @staticmethod
    def of(sample: PseudoObservations) -> AnomalyScorer:
        counts, z = sample.data.counts, _z(sample)
        starts = strata(counts)
        stratum = stratum_of(starts, counts)
        usual = np.array([np.median(counts[stratum == s]) for s in range(len(starts))])
        null = NullDistribution(*_student(z), starts, 2 * usual, flatness.tie_share(sample))
        return AnomalyScorer(null, Calibration.of(null.surprise(sample, z)[0], counts))

    def findings(self, seen: PseudoObservations) -> Findings:
        data, z, (posterior, kept, suspect) = seen.data, _z(seen), seen.decontaminated
        surprise, rest = self.null.surprise(seen, z)
        p_values = self.calibration.p_values(surprise, data.counts)
        by_visit = (data.totals(suspect) > 0) & (data.counts > 1)
        # Where a suspect visit was kept, the others are judged again without it.
        if (doubted := by_visit & (data.totals(suspect & kept) > 0)).any():
            others = replace(seen, data=data.take(doubted).where(~suspect[data.rows(doubted)[0]]))
            rest[doubted] = self.null.surprise(others, _z(others))[0]
        without = self.calibration.p_values(rest[by_visit], data.counts[by_visit])
        limits = seen.design.thresholds
        by_visit[by_visit] = without > np.clip(5 * p_values[by_visit], limits.surprising / 10, 0.05)

        latent = posterior.mean + z * np.sqrt(posterior.variance + seen.solver.noises(seen.cells))
        centred = latent - posterior.centre
        size = np.sqrt(np.maximum(data.totals(centred**2) * data.counts, 1e-300))
        of_flatness = flatness.p_values(seen, self.null.ties)
        flat = of_flatness < limits.flat
        p_values[flat] = np.minimum(p_values[flat], to_six_digits(of_flatness[flat]))
        return Findings(p_values, data.totals(centred) / size, by_visit, flat)

    def visits(self, seen: PseudoObservations) -> Visits:
        return Visits(seen.decontaminated.posterior.mean, _z(seen), seen.decontaminated.suspect)


def _z(seen: PseudoObservations) -> Array:
    """A value that its law cannot give is as far out as can be."""
    posterior, cells = seen.decontaminated.posterior, seen.cells
    z = seen.design.family.z(
        cells, posterior.mean, posterior.variance + seen.solver.noises(seen.cells)
    )
    impossible = np.isinf(cells.chance)
    z[impossible] = np.copysign(1e3, z[impossible])
    return np.clip(z, -1e100, 1e100)


def _student(z: Array) -> tuple[float, float]:
    """The heaviest Student t that these scores do not rule out, and its scale.

    Only the shares in a few ranges count, and the bulk is one range, since the scores of discrete
    values are far from continuous there.
    """
    counts = np.histogram(np.abs(z), _EDGES)[0]
    tails = stdtr(_FREEDOMS[:, None, None], -_EDGES / _SCALES[:, None])
    shares = -np.diff(tails, axis=2) / (tails[..., :1] - tails[..., -1:])
    fits = np.log(np.maximum(shares, 1e-300)) @ counts - np.log(_SCALES) ** 2 / 0.2
    heaviest = int(np.argmax(fits.max(axis=1) >= fits.max() - _PLAUSIBLE))
    return float(_FREEDOMS[heaviest]), float(_SCALES[np.argmax(fits[heaviest])])
