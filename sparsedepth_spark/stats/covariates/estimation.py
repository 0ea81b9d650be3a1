"""Effects by generalised least squares under the subjects' covariance, in turn with that.

Each term has a prior variance of its own, found by Fellner and Schall's updates (Wood and Fasiolo
2017). They shrink a term that is of no use to nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_diag, csr_matrix

from .. import Array
from ..estimation.ep_em import FIRST_PENALTY, EpEmState
from ..estimation.likelihood_tuning import waves
from ..families.family import RARELY
from ..fpca.design import Design, most_fitted
from ..fpca.pseudo_observations import PseudoObservations
from ..fpca.scores import conditionals
from ..observations import Observations
from . import daily
from .coding import Covariate, features
from .effects import Effects

_ROUNDS, _UPDATES = 3, 15
_FOR_COVARIANCE = 2_000  # subjects; it only weights the regression, which has them all
_TIME_WAVES = 4
_MOST_CHANGING = 13  # levels of a category whose effects may change with time
_WIDEST = 1.5  # log s
_FURTHEST = 5.0  # a subject's mean squared z counts for no more, so that the unusual widen little
_CLEARLY = 10.0  # the χ² by which a term must beat twice its degrees of freedom to move the spread


@dataclass(frozen=True)
class Adjuster:
    # Each covariate's name, and if it is a category its texts by their hashes.
    named: Mapping[str, Mapping[float, str] | None]
    by_day: bool  # a mean for each day may be tried
    is_dated: bool
    is_rough: bool = False  # effects or daily means are left at their first guess, to compare fits

    def __call__(
        self, design: Design, sample: Observations, classes: Array | None = None
    ) -> Design:
        """With effects that are fitted to this sample; at equal `classes`, if those are given."""
        design, plain = replace(design, effects=None, daily=None), ~design.gross(sample)
        if not ((self.named or self.by_day) and plain.any()):
            return design
        data = sample.take(plain, most_fitted(sample))
        if self.by_day:
            design = replace(design, daily=daily.proposed(data, design.cells(data), self.is_dated))
        if not (self.named or (design.daily and not self.is_rough)):
            return design
        regression = self._regression(data, design, None if classes is None else classes[plain])
        some = data.take(slice(_FOR_COVARIANCE))
        state = EpEmState.first(design.cells(some), replace(design.family, wrong=RARELY))
        for _ in range(1 if self.is_rough and design.daily is None else _ROUNDS):
            state = state.after(design.cells(some), FIRST_PENALTY, 2)
            seen = PseudoObservations(data, replace(design, family=state.family), state.fit)
            if regression is not None:
                design = replace(design, effects=regression.of_mean(seen))
            if design.daily is not None:
                sites = seen.account.posterior
                values = sites.natural_mean / sites.precision.clip(1e-300)
                weights = sites.precision * (1 - sites.leverage)
                errors = np.where(weights > 0, values - sites.mean, 0)
                design = replace(
                    design, daily=daily.improved(design.daily, data.times, errors, weights)
                )
        if regression is not None and design.family.link(1) is None:
            state = state.after(design.cells(some), FIRST_PENALTY, 2)
            seen = PseudoObservations(data, replace(design, family=state.family), state.fit)
            design = replace(design, effects=regression.of_spread(seen))
        return design

    def _regression(
        self, data: Observations, design: Design, classes: Array | None
    ) -> _Regression | None:
        if data.covariates is None or not self.named:
            return None
        covariates = tuple(
            Covariate.of(name, data.covariates[:, place], texts)
            for place, (name, texts) in enumerate(self.named.items())
        )
        rows = features(covariates, data.covariates)
        shares, start = np.asarray(rows.mean(axis=0)).ravel(), 1
        blocks, terms = [np.ones((1, 1))], [np.zeros(1, dtype=int)]
        for own in covariates:
            each, start = own.terms(shares[start : start + own.size]), start + own.size
            blocks.append(np.hstack([np.empty((own.size, 0)), *each]))
            terms += [np.full(term.shape[1], len(terms) + k) for k, term in enumerate(each)]
        free = (
            np.ones((len(data), 1)) if classes is None else classes[:, None] == np.unique(classes)
        )
        basis = csr_matrix(block_diag(blocks))[:, 1:]
        return _Regression(covariates, rows, basis, np.concatenate(terms)[1:] - 1, 1.0 * free)


def inflation(design: Design, data: Observations, classes: Array) -> float:
    """1 / (1 - R²), for the class that the covariates tell best."""
    if design.effects is None or data.covariates is None:
        return 1.0
    rows = features(design.effects.covariates, data.covariates)
    members = 1.0 * (classes[:, None] == np.unique(classes))
    members -= members.mean(axis=0)
    found, _, rank, _ = np.linalg.lstsq((rows.T @ rows).toarray(), rows.T @ members, rcond=1e-9)
    left = np.sum((members - rows @ found) ** 2, axis=0) / max(len(data) - rank, 1)
    return float(np.clip(np.max(members.var(axis=0) / left.clip(1e-300)), 1, 1e6))


@dataclass(frozen=True)
class _Regression:
    covariates: tuple[Covariate, ...]
    rows: csr_matrix  # see `features`
    basis: csr_matrix  # from the terms' coefficients to those rows
    terms: Array  # of each coefficient
    free: Array  # (n, k): columns whose effects are fitted with no prior, and then left out

    def of_mean(self, seen: PseudoObservations) -> Effects:
        design, size = seen.design, seen.design.basis.size
        times = waves(size, _TIME_WAVES) / np.maximum(np.arange(_TIME_WAVES), 1)
        each = conditionals(seen.working, seen.fit, design.basis)
        scores, information = map(
            np.concatenate, zip(*(own.along(times, design.basis) for _, own in each), strict=True)
        )
        if design.effects is not None:  # which the observations were rid of
            now = (self.rows @ design.effects.table[:, :-1]) @ np.linalg.pinv(times).T
            scores += np.einsum("nqr,nr->nq", information, now)
        table = self._solved(scores, information)[0] @ times.T
        return Effects(np.pad(table, ((0, 0), (0, 1))), seen.fit.means[0], self.covariates)

    def of_spread(self, seen: PseudoObservations) -> Effects:
        """A Gamma regression of each subject's mean squared distance from the mean curve."""
        assert seen.design.effects is not None
        data, kept = seen.data, seen.account.kept
        squares = data.totals(kept * np.minimum(seen.marginal_z**2, 4 * _FURTHEST))
        squares /= data.totals(kept).clip(1) * max(squares.sum() / kept.sum(), 1e-9)
        logs, table = np.zeros(len(data)), np.zeros((self.rows.shape[1], 1))
        for _ in range(_ROUNDS):
            ratios = np.minimum(squares * np.exp(-2 * logs), _FURTHEST)
            precision = np.full((len(data), 1, 1), 4 / max(ratios.var(), 1e-9))
            values = logs + (ratios / ratios.mean() - 1) / 2
            table, gain = self._solved(precision[:, 0] * values[:, None], precision)
            table = table.clip(-_WIDEST, _WIDEST) * (gain > _CLEARLY)
            logs = (self.rows @ table)[:, 0]
        whole = np.hstack([seen.design.effects.table[:, :-1], table])
        return Effects(whole, seen.fit.means[0], self.covariates)

    def _solved(self, scores: Array, information: Array) -> tuple[Array, float]:
        """From each subject's score (n, Q) and information (n, Q, Q) for Q functions of time: the
        table, centred on the sample, and its χ² less twice its degrees of freedom."""
        from scipy.sparse import hstack

        count, free = scores.shape[1], self.free.shape[1]
        rows = csr_matrix(hstack([self.free, self.rows]))
        basis = csr_matrix(block_diag([np.eye(free), self.basis]))
        terms = np.r_[np.full(free, -1), self.terms]

        def block(weights: Array) -> Array:
            return (basis.T @ (rows.T @ rows.multiply(weights[:, None])) @ basis).toarray()

        changing = (terms < 0) | (np.bincount(terms + 1)[terms + 1] <= _MOST_CHANGING)
        used = [changing | (q == 0) for q in range(count)]
        upper = {(q, r): block(information[:, q, r]) for q in range(count) for r in range(q + 1)}
        system = np.block(
            [
                [upper[max(q, r), min(q, r)][np.ix_(used[q], used[r])] for r in range(count)]
                for q in range(count)
            ]
        )
        target = (basis.T @ (rows.T @ scores)).T[np.array(used)]
        # A term's level and its change with time have a variance each; 0 marks what is free.
        groups = np.where(terms < 0, 0, 2 * terms + 1 + (np.arange(count)[:, None] > 0))
        groups = groups[np.array(used)]
        unit = information[:, 0, 0].mean()
        precisions = np.where(groups > 0, unit, 1e-6 * unit)
        for _ in range(_UPDATES):
            inverse = np.linalg.inv(system + np.diag(precisions))
            found, freedom = inverse @ target, 1 - precisions * np.diag(inverse)
            better = np.bincount(groups, freedom) / np.bincount(groups, found**2).clip(1e-300)
            precisions = np.where(
                groups > 0, better.clip(1e-3 * unit, 1e9 * unit)[groups], precisions
            )
        is_free = groups == 0
        alone = np.linalg.lstsq(system[np.ix_(is_free, is_free)], target[is_free], rcond=None)[0]
        explained = found @ (2 * target - system @ found) - alone @ target[is_free]
        coefficients = np.zeros((count, len(terms)))
        coefficients[np.array(used)] = found
        table = self.basis @ coefficients[:, free:].T
        table[0] = -np.asarray(self.rows.mean(axis=0)).ravel() @ table
        return table, float(explained - 2 * freedom[~is_free].sum())
