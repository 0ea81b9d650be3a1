"""Subjects that left their own course: a run of visits that are all off by the same amount.

Each such visit would be a wrong value on its own, but together they vouch for each other. The run
is taken for a change where that is a likelier hypothesis than any of `contamination.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.censoring import CensoredData
from ..model.thresholds import Thresholds
from ..observations import Observations
from .contamination import (
    Decontaminated,
    implausible_for_any_subject,
    log_likelihood_if_wrong,
    search,
)
from .ep import ExpectationPropagation

_LEAST_TRIED, _LEAST = 3.5, 5.0  # the z of a step
_ANY_SIZE = -2.0  # the log density of a change's size, on the standardised scale
_GROSS = 5.5  # widths of the bulk from the mean curve


class Changes(NamedTuple):
    run: Array  # (N): the observations that are shifted
    size: Array  # (n): by how much; 0 for a subject that kept its course
    sd: Array  # (n): of that

    @staticmethod
    def none(data: Observations) -> Changes:
        return Changes(np.zeros(len(data.times), dtype=bool), *np.zeros((2, len(data))))

    def shifts(self, data: Observations) -> Array:
        return self.run * self.size[data.owners]


def find_changes(
    cells: CensoredData, found: Decontaminated, solver: ExpectationPropagation, limits: Thresholds
) -> Changes:
    """Finds the changes, and updates `found` for the subjects that have one."""
    data, changes = cells.data, Changes.none(cells.data)
    stepped = data.greatest(np.abs(found.posterior.step_z) * _splits(data)) > _LEAST_TRIED
    subjects = np.flatnonzero((stepped | (data.totals(found.suspect) > 0)) & (data.counts > 2))
    if not len(subjects):
        return changes
    rows, part = data.rows(subjects)[0], cells.take(subjects)
    usable = np.isfinite(part.outlier_log_density)
    usable &= np.abs(part.data.values - found.posterior.centre[rows]) < _GROSS
    implausible = implausible_for_any_subject(part, solver, solver.family.wrong, limits)
    later = _from_likeliest_step(part, usable, solver)
    # Only a lasting change may go where nobody has been: a run in another unit comes back.
    runs = [later, ~later & ~implausible, _longest(part.data, ~found.kept[rows]) & ~implausible]

    each = part.take(np.tile(np.arange(len(subjects)), len(runs)))
    kept, if_wrong = np.tile(usable, len(runs)), log_likelihood_if_wrong(each, solver.family.wrong)
    tried = _sized(each, np.concatenate(runs) & kept, kept, solver)
    shifted, everyone = each.shifted(tried.shifts(each.data)), np.arange(len(each.data))
    posterior = solver.solve(shifted, kept)
    free = np.tile(implausible, len(runs)) & ~tried.run
    search(shifted, everyone, solver, posterior, kept, free, if_wrong, limits.outvoted)

    log_evidence = posterior.evidence + each.data.totals(np.where(kept, 0, if_wrong))
    log_evidence += np.log(solver.family.changes * np.sqrt(2 * np.pi) * tried.sd) + _ANY_SIZE
    inside, outside = (each.data.totals(kept & side) for side in (tried.run, ~tried.run))
    log_evidence[
        (np.minimum(inside, outside) < 2) | (np.abs(tried.size) < _LEAST * tried.sd)
    ] = -np.inf
    best = (
        log_evidence.reshape(len(runs), -1).argmax(axis=0) * len(subjects)
        + everyone[: len(subjects)]
    )
    wins = log_evidence[best] > found.log_evidence[subjects]
    subjects, best = subjects[wins], best[wins]
    rows, source = data.rows(subjects)[0], each.data.rows(best)[0]
    found.posterior.put(rows, subjects, posterior.take(source, best))
    found.kept[rows], found.suspect[rows] = kept[source], ~kept[source]
    changes.run[rows] = tried.run[source]
    changes.size[subjects], changes.sd[subjects] = tried.size[best], tried.sd[best]
    return changes


def _splits(data: Observations) -> Array:
    """The observations with two before them and one after."""
    place = data.places
    return (place >= 2) & (place <= data.counts[data.owners] - 2)


def _from_likeliest_step(
    cells: CensoredData, usable: Array, solver: ExpectationPropagation
) -> Array:
    """The rows from each subject's likeliest step on. The noise is taken to be Gaussian, since a
    heavy tail would play the step down."""
    data, precision = cells.data, usable / (solver.noises(cells) + cells.observation_variance)
    sizes = np.abs(solver.given(cells, precision, precision * data.values).step_z) * _splits(data)
    onsets = data.greatest(data.places * (sizes == data.greatest(sizes)[data.owners]))
    return data.places >= onsets[data.owners]


def _longest(data: Observations, rows: Array) -> Array:
    """Each subject's longest run of these rows."""
    number = np.cumsum(~rows | (data.places == 0))
    lengths = np.bincount(number, rows)[number] * rows
    longest = rows & (lengths == data.greatest(lengths)[data.owners])
    return longest & (number == data.greatest(number * longest)[data.owners])


def _sized(cells: CensoredData, run: Array, kept: Array, solver: ExpectationPropagation) -> Changes:
    """The size of each run's shift, by generalised least squares, as the score is linear in the
    size."""
    data, precision = cells.data, kept / (solver.noises(cells) + cells.observation_variance)

    def score(size: float) -> Array:
        given = solver.given(cells.shifted(size * run), precision, precision * data.values)
        return data.totals(run * precision * (data.values - given.mean) * (1 - given.leverage))

    at_zero = score(0.0)
    information = np.maximum(at_zero - score(1.0), 1e-6)
    return Changes(run, at_zero / information, information**-0.5)
