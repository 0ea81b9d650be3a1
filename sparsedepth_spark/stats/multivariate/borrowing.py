"""What each measure's own fit says of some subjects, and what each then borrows from the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import Array
from ..observations import Observations
from ..predict import borrowed
from ..predict.model import FpcaModel
from ..predict.precision import Precision
from ..predict.scores import conditionals
from .combination import DepthPooling
from .coupling import Coupled, Coupling, Evidence, components_for, is_clear

_CLEARLY = 1.64  # standard errors, by which borrowing must help
_POINTS = np.linspace(0.05, 0.95, 10)  # of the domain, at which a sample's depths are taken


@dataclass(frozen=True)
class MeasureScores:
    """One measure's scores, for all the subjects of a block. One that lacks it has the prior."""

    mean: Array  # (n, K)
    covariance: Array  # (n, K, K)
    usable: Array  # (n)
    loadings: Array
    mismatched: float  # see `Thresholds`

    @staticmethod
    def of(fpca: FpcaModel, parts: Sequence[Observations], keys: Array) -> MeasureScores:
        """`keys` are those of all the subjects, ascending."""
        loadings = fpca.fits.used_loadings
        usable = np.zeros(len(keys), dtype=bool)
        mean = np.zeros((len(keys), loadings.shape[1]))
        covariance = np.tile(np.eye(loadings.shape[1]), (len(keys), 1, 1))
        for data in (part.take(part.counts > 0) for part in parts if len(part.times)):
            places = keys.searchsorted(data.keys)
            working = fpca.read(data).working
            usable[places] = ~fpca.design.gross(data)
            for batch, given in conditionals(working, fpca.fits[:1], fpca.design.basis):
                mean[places[batch]], covariance[places[batch]] = given.mean, given.covariance
        limits = fpca.design.thresholds
        usable &= np.abs(mean).max(axis=1) < limits.wild_score
        return MeasureScores(mean, covariance, usable, loadings, limits.mismatched)

    def joined(self, coupled: Coupled, measure: int) -> tuple[Array, Array]:
        """The change to the scores' mean, and their new covariance."""
        rank = min(self.mean.shape[1], coupled.pull.shape[2])
        # A measure that was left out of the evidence cannot be corrected by it.
        trust = (coupled.trust(self.mismatched) * (self.usable | ~self.mean.any(axis=1)))[
            :, None, None
        ]
        leading = self.covariance[:, :, :rank]
        shift = trust * leading @ coupled.pull[:, measure, :rank, None]
        change = trust * leading @ coupled.gain[:, measure, :rank, :rank] @ leading.swapaxes(1, 2)
        return shift[..., 0], self.covariance + change

    def borrowing(self, coupled: Coupled, measure: int, takers: Array) -> Array:
        """The rows of `Observations.borrowed`, for the subjects of a mask."""
        shift, after = self.joined(coupled, measure)
        return borrowed.packed(shift, self.covariance, after) * takers[:, None]


def fit_coupling(
    fpcas: Sequence[FpcaModel], sample: Sequence[Observations]
) -> tuple[Coupling, DepthPooling]:
    """Estimates the coupling from each measure's observations of a sample of subjects."""
    keys = np.unique(np.concatenate([observed.keys for observed in sample]))
    apart = [
        MeasureScores.of(fpca, [observed], keys)
        for fpca, observed in zip(fpcas, sample, strict=True)
    ]
    coupling, held_out = Coupling.of(evidence_of(apart, components_for(len(fpcas))))
    borrows = []
    curves = []
    for measure, (fpca, data, of_measure) in enumerate(zip(fpcas, sample, apart, strict=True)):
        places = keys.searchsorted(data.keys)
        joined = of_measure.joined(held_out, measure)
        borrows.append(is_clear(_gains(fpca, data, places, of_measure, *joined), _CLEARLY))
        rows = fpca.design.basis.matrix(fpca.design.positions(_POINTS)) @ of_measure.loadings
        curves.append(np.where(of_measure.usable, (rows @ of_measure.mean.T).round(9), np.nan))
    return replace(coupling, borrows=np.array(borrows)), DepthPooling.of(np.array(curves))


def _gains(
    fpca: FpcaModel,
    data: Observations,
    places: Array,
    measure_scores: MeasureScores,
    shift: Array,
    after: Array,
) -> Array:
    """How much nearer each subject's visits are predicted in the data's units, if it borrows.

    That measures are correlated does not settle this: a subject's own visits may say it all.
    """
    if not len(data):
        return np.empty(0)
    seen = fpca.read(data).working
    fit = fpca.fits[:1]
    subjects = places[seen.owners]
    splines = fpca.design.basis.matrix(seen.times)
    rows = splines @ measure_scores.loadings
    residuals = seen.values - splines @ fit.means[0]
    precision = Precision.of_shocks(seen, fit)
    weighted = precision.times(np.column_stack([rows, residuals]))
    errors = []
    for mean, covariance in (
        (measure_scores.mean, measure_scores.covariance),
        (measure_scores.mean + shift, after),
    ):
        explained = np.einsum(
            "jk,jkl,jl->j", weighted[:, :-1], covariance[subjects], weighted[:, :-1]
        )
        pull = weighted[:, -1] - np.sum(weighted[:, :-1] * mean[subjects], axis=1)
        errors.append(pull / (precision.diagonal - explained).clip(1e-12))
    modelled = fpca.design.centre + fpca.design.scale * (seen.values - [0 * residuals, *errors])
    value, alone, borrowing = fpca.units.restore(modelled)
    return seen.totals(np.abs(value - alone) - np.abs(value - borrowing)) / seen.counts.clip(1)


def evidence_of(measures: Sequence[MeasureScores], components: int) -> Evidence:
    shape = len(measures[0].mean), len(measures), components
    scores, effective_parameters = np.zeros(shape), np.zeros((*shape, components))
    for place, of_measure in enumerate(measures):
        rank = min(of_measure.mean.shape[1], components)
        scores[:, place, :rank] = of_measure.mean[:, :rank]
        effective_parameters[:, place, :rank, :rank] = (
            np.eye(rank) - of_measure.covariance[:, :rank, :rank]
        )
    return Evidence(scores, effective_parameters).only(
        np.column_stack([scores.usable for scores in measures])
    )
