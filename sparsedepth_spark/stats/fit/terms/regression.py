"""The terms, by generalised least squares: the sums of some subjects, and a step from all the sums.

A step solves the dense columns together with one wide covariate: the one that gains the most. Wide
covariates take turns, since the sums between two of them would grow with the table.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import Array
from ...kernels import constants as c
from ...model.basis import STRAIGHT, Coverage
from ...model.coding import DAY, TIME, Covariate
from ...model.terms import Term, Terms
from ...observations import Observations
from ...predict.precision import Precision, by_level
from ...sums import NamedSums
from ..objective import Residuals
from .columns import Columns, Dense
from .priors import FREE, Solution
from .rows import raw_residuals, scaled
from .wide import Equations, WideEquations

_MOST_CROSS = 4_000_000  # sums between a wide covariate and the dense columns
MOST_WHOLE = 1_500  # days
_CLEAR = 20.0  # the evidence that the days, or the detail of the mean, need
_FEWEST_EVENTS = 1_000  # or as much information, without which one event makes a spike
_CLEAR_SPREAD = 10.0  # that a covariate needs to move the spread
_LEAST_DAILY = 0.05  # the days' variance, as a share of that of a visit given its subject's others
_FEWEST_FOR_SPREAD = 20  # subjects of a category. The distances of fewer mirror each other
_FURTHEST = 10.0  # a squared z counts for no more, so that the unusual widen the spread little
_WIDEST = 3.0  # log s


class Step(NamedTuple):
    terms: Terms
    mean: Array  # (M): the change to μ
    size: float  # of the change, in squared standard errors
    freedom: float
    inflation: float = 1.0  # of the variance of the classes' differences, by the covariates


@dataclass(frozen=True)
class Regression:
    """The regression of the mean. Its first columns are μ's, and then any classes', which are not
    kept."""

    columns: Columns
    terms: Terms
    mean: Array  # (M): μ as it is now
    coverage: Coverage
    classes: Array | None = None  # the share of each

    table = "mean"

    def sums(self, rows: Residuals, weights: Array) -> NamedSums:
        """`weights` are the subjects'."""
        data = rows.seen.data
        leading = rows.splines @ self._mixed_form
        if self.classes is not None:
            members = data.label[:, None] == np.arange(len(self.classes))  # type: ignore[index]
            leading = np.hstack([leading, (members - self.classes)[data.owners]])
        factors = np.sqrt(weights)[data.owners]
        by = factors / rows.seen.spreads
        sums = self._sums(rows, leading, raw_residuals(rows) * factors, rows.precision, by)
        posterior = rows.seen.likeliest
        leverage = posterior.leverage
        curvatures = posterior.visits[c.CURVATURE] * posterior.kept
        level = rows.precision.times(np.ones((len(curvatures), 1))).sum()
        sums += NamedSums(
            subjects=len(data), rows=len(curvatures), effective_parameters=leverage.sum()
        )
        exact = np.count_nonzero(rows.seen.cells.is_exact)
        return sums + NamedSums(level=level, visit=curvatures.sum(), exact=exact)

    def _sums(
        self, rows: Residuals, leading: Array, values: Array, precision: Precision, by: Array
    ) -> NamedSums:
        """`by` multiplies each row of the design."""
        data = rows.seen.data
        parts = [values[:, None], leading * by[:, None]]
        most = max(map(self._shapes_of, self.columns.wide), default=1)
        most = max([most, *(dense.shapes.max() + 1 for dense in self.columns.dense)])
        shapes = rows.splines @ self.terms.shapes[:, :most] * by[:, None]
        for block in self.columns.dense:
            effects = block.covariate.weights(block.covariate.values(data)) @ block.basis
            effects = effects[data.owners] if block.covariate.by_subject else effects
            parts.append(effects * shapes[:, block.shapes])
        both = np.hstack(parts)
        solved = precision.times(both)
        sums = NamedSums(dense=both[:, 1:].T @ solved) + self._of_scores(data, both, solved[:, 0])
        for number, wide in enumerate(self.columns.wide):
            weights = wide.weights(wide.values(data))
            coupled = solved[:, : 1 + self._coupled(wide)]
            if self._is_solved_whole(wide, rows):
                weights = scaled(weights, by)
                sums["cross", number] = (weights.T @ coupled)[:, None]
                sums["own", number] = precision.between(weights)
                continue
            changing = shapes[:, : self._shapes_of(wide)]
            if wide.by_subject:
                weights = weights[data.owners]
                coupled = np.hstack([precision.times(changing), coupled])
            effects = by_level(
                weights.indices, wide.size, changing * weights.data[:, None], coupled
            )
            if wide.by_subject:
                sums["own", number], sums["cross", number] = np.split(
                    effects, [effects.shape[1]], 2
                )
            else:
                sums["own", number] = precision.blocks_between(weights, changing)
                sums["cross", number] = effects
        return sums

    def _is_solved_whole(self, wide: Covariate, rows: Residuals) -> bool:
        """Beside a serial part a day is known only against its neighbours, which the diagonal of
        the information does not say."""
        wanders = rows.seen.fit.serial.variance > 0
        return wide.role == TIME or (wide.role == DAY and wanders and wide.size <= MOST_WHOLE)

    def _of_scores(self, data: Observations, columns: Array, pulls: Array) -> NamedSums:
        """Any further sums, from the values beside the design, and V⁻¹ times the values."""
        return NamedSums()

    def _shapes_of(self, wide: Covariate) -> int:
        return min(self.columns.shapes_of(wide), self.terms.shapes.shape[1])

    def step(self, sums: NamedSums) -> Step:
        """The best step. Its size includes what the wide covariates that must wait their turn would
        have gained."""
        dense = self._equations(sums, len(self._priors))
        change = (solution := dense.solved()).coefficients - dense.now
        plain = self._stepped(
            solution, float(change @ dense.information @ change), dense.information
        )
        each = (self._with_wide(sums, number) for number in range(len(self.columns.wide)))
        steps = [plain, *(step for step in each if step is not None)]
        sizes = [round(step.size, 6) for step in steps]
        # One that is solved together with all the dense columns is never worse than they alone.
        is_joint = any(self._coupled(wide) == len(dense.now) for wide in self.columns.wide)
        first = int(len(steps) > 1 and is_joint)
        best = steps[first + int(np.argmax(sizes[first:]))]
        return best._replace(size=max(sizes[0], sum(sizes[1:])))

    def _equations(self, sums: NamedSums, width: int) -> Equations:
        both = sums["dense"][:width]
        unit = self._unit(sums)
        return Equations(
            both[:, 1 : 1 + width], both[:, 0], self._now[:width], self._priors[:width], unit
        )

    def _wide_equations(self, sums: NamedSums, number: int) -> WideEquations:
        covariate = self.columns.wide[number]
        both = sums["cross", number]
        now = getattr(self.terms.of(covariate) or Term.none(covariate), self.table)
        now = np.pad(now, ((0, 0), (0, both.shape[1] - now.shape[1])))
        return WideEquations(covariate, sums["own", number], both[..., 1:], both[..., 0], now)

    def _with_wide(self, sums: NamedSums, number: int) -> Step | None:
        covariate = self.columns.wide[number]
        wide = self._wide_equations(sums, number)
        term = self.terms.of(covariate) or Term.none(covariate)
        dense = self._equations(sums, self._coupled(covariate))
        solution, after, evidence = wide.solved(dense)
        if (new := self._wide_term(term, after, solution, evidence, sums)) is None:
            return None
        size = wide.size(
            dense, solution.coefficients[: len(dense.now)] - dense.now, after - wide.now
        )
        if self.terms.of(covariate) is None:  # what it gains by chance must not win it the turn
            size = min(size, evidence)
            if size < _CLEAR and covariate.role == TIME:  # it would only restate μ
                return None
        step = self._stepped(solution, size, dense.information)
        return step._replace(terms=step.terms.with_term(new))

    def _wide_term(
        self, term: Term, after: Array, solution: Solution, evidence: float, sums: NamedSums
    ) -> Term | None:
        """The new term; none if the data do not call for it."""
        role = term.covariate.role
        if self.terms.of(term.covariate) is None:
            share = solution.usual_prior * sums["visit"] / sums["rows"] if role == DAY else 1
            is_faint = role == TIME and sums["visit"] < _FEWEST_EVENTS
            if evidence < _CLEAR or share < _LEAST_DAILY or is_faint:
                return None
        if role == TIME:
            return replace(term, mean=after)
        variance = np.append(solution.level_variances[:, 0], solution.usual_prior)
        return replace(term, mean=after, variance=variance)

    def _stepped(self, solution: Solution, size: float, information: Array) -> Step:
        terms = self.terms
        splines = len(self.mean)
        for dense, span in self._spans(len(information)):
            level = dense.basis * (dense.shapes == 0)
            variance = np.einsum("ij,jk,ik->i", level, solution.covariance[span, span], level)
            table = dense.table(solution.coefficients[span])
            unknown = 1 / solution.precisions[span.start]
            if dense.covariate.levels is None:  # a missing number could be anyone's
                unknown = dense.shares @ table[:, 0] ** 2
            term = replace(
                terms.of(dense.covariate) or Term.none(dense.covariate),
                mean=table,
                variance=np.append(variance, unknown).clip(0),
            )
            terms = terms.with_term(term)
        change = self._mixed_form @ solution.coefficients[:splines] - self.mean
        step = Step(terms, change, size, solution.freedom)
        if self.classes is None:
            return step
        classes = slice(splines, self._leading)
        alone = np.linalg.inv(
            (information + np.diag(solution.precisions[: len(information)]))[classes, classes]
        )
        # The classes' columns add up to nothing, so only their contrasts are known.
        contrasts = np.eye(len(self.classes))[1:] - np.eye(len(self.classes))[0]
        with_them, without = (
            np.diag(contrasts @ m @ contrasts.T)
            for m in (solution.covariance[classes, classes], alone)
        )
        return step._replace(inflation=float(np.clip(np.max(with_them / without), 1, 1e6)))

    def _unit(self, sums: NamedSums) -> float:
        return max(sums["level"] / sums["subjects"], 1e-9)

    def _coupled(self, wide: Covariate) -> int:
        """How many dense columns are solved with it."""
        width = len(self._priors)
        return width if wide.size * self._shapes_of(wide) * width <= _MOST_CROSS else self._leading

    def _spans(self, width: int) -> Iterator[tuple[Dense, slice]]:
        start = self._leading
        for dense in self.columns.dense if width > start else ():
            yield dense, slice(start, start := start + len(dense.shapes))

    @cached_property
    def _differences(self) -> Array:
        """The map from μ's coefficients to its level, its slope, its bends, and its slopes beyond
        the data."""
        size = len(self.mean)
        coverage = self.coverage
        line = np.linspace(-1, 1, size)
        bends = coverage.bends * np.sqrt(1 + STRAIGHT * coverage.gaps)[:, None]
        free = np.full(size, 1 / size), line / (line @ line)
        return np.vstack([*free, bends, coverage.outer_slopes])

    @cached_property
    def _mixed_form(self) -> Array:
        return np.linalg.inv(self._differences)

    @property
    def _first(self) -> tuple[Array, Array]:
        """The leading columns' coefficients as they are now, and their priors."""
        classes = 0 if self.classes is None else len(self.classes)
        is_outer = np.arange(len(self.mean) - 2) >= len(self.coverage.gaps)
        priors = np.r_[FREE, FREE, is_outer.astype(int), np.full(classes, FREE)]
        return np.r_[self._differences @ self.mean, np.zeros(classes)], priors

    @property
    def _leading(self) -> int:
        return len(self._first[1])

    @cached_property
    def _now(self) -> Array:
        tables = (
            getattr(self.terms.of(dense.covariate) or Term.none(dense.covariate), self.table)
            for dense in self.columns.dense
        )
        return np.concatenate(
            [self._first[0], *map(Dense.coefficients, self.columns.dense, tables)]
        )

    @cached_property
    def _priors(self) -> Array:
        priors = self._first[1]
        for dense in self.columns.dense:
            priors = np.r_[priors, priors.max() + 1 + dense.priors]
        return priors


class SpreadRegression(Regression):
    """The regression of log s: a Gamma regression of the squared distances from the mean curve, in
    which each subject counts once. A level and a line in time are fitted too, and left to the
    covariance."""

    table = "log_sd"

    def sums(self, rows: Residuals, weights: Array) -> NamedSums:
        data = rows.seen.data
        kept = rows.seen.likeliest.kept
        shares = kept * (weights / data.totals(kept).clip(1))[data.owners]
        values = (np.minimum(rows.seen.marginal_z**2, _FURTHEST) - 1) / 2
        leading = rows.splines @ self.terms.shapes[:, :2]
        precision = Precision.independent(data, shares)
        sums = self._sums(rows, leading, values, precision, np.ones(len(values)))
        by_subject = data.totals(shares * values)
        return sums + NamedSums(
            subjects=shares.sum(), total=by_subject.sum(), squares=by_subject @ by_subject
        )

    def step(self, sums: NamedSums) -> Step:
        """The sums are first put in units of their own variance."""
        mean, squares = (sums[name] / max(sums["subjects"], 1e-9) for name in ("total", "squares"))
        ratio = max(1 + 2 * mean, 1e-3)  # of the squares to what the fit expects
        precision = ratio**2 / max(squares - mean**2, 1e-3 * ratio**2)
        scaled_sums = NamedSums(dense=sums["dense"] * precision, level=precision)
        for number in range(len(self.columns.wide)):
            weights = precision * (sums["own", number] >= _FEWEST_FOR_SPREAD)
            scaled_sums["own", number] = sums["own", number] * weights
            scaled_sums["cross", number] = sums["cross", number] * weights
        for name in ("dense", *(("cross", n) for n in range(len(self.columns.wide)))):
            scaled_sums[name][..., 0] /= ratio
        return super().step(scaled_sums)

    def _shapes_of(self, wide: Covariate) -> int:
        return 1

    def _unit(self, sums: NamedSums) -> float:
        return 10 * sums["level"]

    @property
    def _first(self) -> tuple[Array, Array]:
        return np.zeros(2), np.full(2, FREE)

    def _wide_term(
        self, term: Term, after: Array, solution: Solution, evidence: float, sums: NamedSums
    ) -> Term | None:
        if evidence < _CLEAR_SPREAD:
            return replace(term, log_sd=term.log_sd[:, :0]) if term.log_sd.size else None
        return replace(term, log_sd=after.clip(-_WIDEST, _WIDEST))

    def _stepped(self, solution: Solution, size: float, information: Array) -> Step:
        terms = self.terms
        moved = 0.0
        for dense, span in self._spans(len(information)):
            term = terms.of(dense.covariate) or Term.none(dense.covariate)
            # A term that is in needs less to stay, or one on the edge would come and go.
            is_clear = solution.evidence(span) > _CLEAR_SPREAD / (1 + bool(term.log_sd.size))
            table = dense.table(solution.coefficients[span]).clip(-_WIDEST, _WIDEST)
            terms = terms.with_term(replace(term, log_sd=table if is_clear else table[:, :0]))
            change = is_clear * solution.coefficients[span] - self._now[span]
            moved += change @ information[span, span] @ change
        return Step(terms, np.zeros(len(self.mean)), moved, 0.0)
