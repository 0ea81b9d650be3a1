"""The likeliest explanation of each subject: its noise level, its wrong values and any change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.censoring import CensoredData
from ..model.thresholds import CURRENT, Thresholds
from .changes import Changes, find_changes
from .contamination import decontaminate
from .ep import ExpectationPropagation, Posterior
from .noise_levels import LeaveOneOutErrors

_LEVEL_ROUNDS = 2
_MOVED = 0.2  # of a log level


class SubjectPosterior(NamedTuple):
    cells: CensoredData  # with the subjects' levels, and without the changes' shifts
    posterior: Posterior
    kept: Array  # (N): the observations that it is from
    suspect: Array  # (N): see `Decontaminated`
    changes: Changes


def subject_posterior(
    cells: CensoredData, solver: ExpectationPropagation, limits: Thresholds = CURRENT
) -> SubjectPosterior:
    family, data = solver.family, cells.data
    if not family.level_spread:
        return _at_their_levels(cells, solver, limits)
    levels = np.full(len(data), np.exp(family.usual_level + family.level_spread**2 / 2))
    whole = latest = _at_their_levels(cells.at_levels(levels), solver, limits)
    subjects = np.arange(len(data))
    for _ in range(_LEVEL_ROUNDS):
        found = LeaveOneOutErrors.of(latest.cells, latest.posterior, solver).levels(family)
        moved = np.abs(np.log(found / levels[subjects])) > _MOVED
        if not len(subjects := subjects[moved]):
            break
        levels[subjects], rows = found[moved], data.rows(subjects)[0]
        latest = _at_their_levels(whole.cells.take(subjects), solver, limits)
        whole.posterior.put(rows, subjects, latest.posterior)
        whole.kept[rows], whole.suspect[rows] = latest.kept, latest.suspect
        changes = whole.changes
        changes.run[rows], changes.size[subjects], changes.sd[subjects] = latest.changes
    return whole


def _at_their_levels(
    cells: CensoredData, solver: ExpectationPropagation, limits: Thresholds
) -> SubjectPosterior:
    found = decontaminate(cells, solver, solver.family.wrong, limits)
    changes = Changes.none(cells.data)
    if solver.family.changes:
        changes = find_changes(cells, found, solver, limits)
    return SubjectPosterior(cells, found.posterior, found.kept, found.suspect, changes)
