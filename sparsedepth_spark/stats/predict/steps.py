"""A change as a part of its subject's curve: a step, as sharp as the splines allow.

A suspect last visit may be a wrong value or the start of a change. The curve then goes half of the
way to it, and the band covers both.
"""

import numpy as np

from .. import Array
from ..families.contamination import implausible_for_any_subject
from ..families.ep import ExpectationPropagation
from ..families.posterior import SubjectPosterior
from ..model.basis import ORDER, Basis
from ..model.thresholds import Thresholds

_FAR = 1e6  # a time before, or after, all others
_FELT = 0.1  # a spline with this value at the run's last visit has the whole step
_WRONG = 4.5  # the z at which a value with Gaussian noise is left out
_REACH = 1.645  # the band's sds that cover what the curve leaves of the step


def ends_in_doubt(solved: SubjectPosterior, solver: ExpectationPropagation) -> Array:
    """The subjects whose last visit is left out, or is suspect and only a heavy tail keeps it."""
    cells, posterior, kept, suspect, changes = solved
    found = (cells.data.counts > 1) & (changes.size == 0)
    found[found] = suspect[cells.data.offsets[1:][found] - 1]
    if found.any():
        last = cells.data.offsets[1:][found] - 1
        variance = (
            posterior.variance[last] + solver.noises(cells)[last] + cells.observation_variance[last]
        )
        is_far = (cells.data.values[last] - posterior.mean[last]) ** 2 > _WRONG**2 * variance
        found[found] = (is_far & (solver.family.tail > 0) | ~kept[last]) & np.isfinite(
            cells.outlier_log_density[last]
        )
    return found


def steps_of(
    solved: SubjectPosterior, solver: ExpectationPropagation, limits: Thresholds
) -> Array | None:
    """A row a subject: the times of the visit before its run, of the run's first and last, and of
    the visit after; then the step's size, its sd and its probability. Zeros where there is none."""
    cells, posterior, kept, _, changes = solved
    data, (run, size, sd) = cells.data, (column.copy() for column in changes)
    probability, last = 1.0 * (size != 0), data.offsets[1:] - 1
    if len(open_ := np.flatnonzero(ends_in_doubt(solved, solver))):
        part = cells.take(open_)
        implausible = implausible_for_any_subject(part, solver, solver.family.wrong, limits)
        open_ = open_[~implausible[part.data.offsets[1:] - 1]]
        rows = last[open_]
        run[rows], probability[open_] = True, 0.5
        left = 1 - kept[rows] * posterior.leverage[rows]
        size[open_] = (data.values[rows] - posterior.mean[rows]) * left
    if not len(starts := data.first_of(run)):
        return None
    subjects, steps = data.owners[starts], np.zeros((len(data), 7))
    ends = data.greatest(run * np.arange(len(run)))[subjects].astype(int)
    before = np.where(starts > data.offsets[subjects], data.times[starts - 1], -_FAR)
    after = np.where(ends < last[subjects], data.times.take(ends + 1, mode="clip"), _FAR)
    when = before, data.times[starts], data.times[ends], after
    steps[subjects] = np.column_stack([*when, size[subjects], sd[subjects], probability[subjects]])
    return steps


def applied(
    steps: Array, coefficients: Array, band: Array, basis: Basis, limits: Thresholds
) -> None:
    """Add them to the subjects' coefficients (M, n) and bands."""
    subjects = np.flatnonzero(steps[:, -1])
    before, first, last, after, size, sd, probability = steps[subjects].T
    spacing = 1 / (basis.size - ORDER + 1)
    middles = (np.arange(basis.size)[:, None] - 1) * spacing
    rise = np.clip((middles - before) / np.maximum(first - before, 1e-12), 0, 1)
    fall = np.clip((after - middles) / np.maximum(after - last, 1e-12), 0, 1)
    shape = np.maximum(rise * fall, (after == _FAR) * (basis.matrix(last).T > _FELT))
    touched = np.maximum(shape, (middles > first - 2 * spacing) & (middles < last + 2 * spacing))
    felt = np.where(middles > before, basis.matrix(before.clip(0, 1)).T, 1)
    shape *= (before == -_FAR) | (felt <= limits.felt_before)
    doubt = np.abs(size) * (touched - probability * shape) / _REACH + sd * shape
    coefficients[:, subjects] += probability * size * shape
    band[:, subjects] += doubt[basis.band[0]] * doubt[basis.band[1]]
