"""Which observations are wrong values: the likeliest of three hypotheses for a surprising subject.

Wrong values in a run vouch for each other, so leaving out the worst one at a time would blame the
good visit among them. One search therefore starts without the values that are implausible for any
subject, and another with all. The third hypothesis is that nothing is wrong and the curve is an odd
one, which keeps a true outlier from being tidied into an ordinary subject.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.censoring import CensoredData
from ..model.thresholds import CURRENT, Thresholds
from .ep import ExpectationPropagation, Posterior

_MOST_ROUNDS, _ROUGH_ROUNDS = 20, 3


class Decontaminated(NamedTuple):
    posterior: Posterior
    kept: Array  # (N): the observations that it is from
    suspect: Array  # (N): the others; or, where all are kept, the worst if it is doubtful
    log_evidence: Array  # (n): the log likelihood of the likeliest hypothesis


def decontaminate(
    cells: CensoredData, solver: ExpectationPropagation, wrong: float, limits: Thresholds = CURRENT
) -> Decontaminated:
    """`wrong` is the share of wrong values that is expected."""
    kept, data = np.isfinite(cells.outlier_log_density), cells.data
    whole = solver.solve(cells, kept)
    log_evidence = whole.evidence.copy()
    if_wrong = np.log(wrong) + np.where(kept, cells.outlier_log_density, -np.inf)
    odds = if_wrong - whole.log_z
    if not (odds > limits.doubtful).any():
        return Decontaminated(whole, kept, ~kept, log_evidence)

    worst = data.greatest(odds)
    if len(troubled := np.flatnonzero(worst > 0)):
        rows, part = data.rows(troubled)[0], cells.take(troubled)
        spread = np.clip(np.maximum(whole.score_squares / 2, worst + 8)[troubled], 4, 1e8)
        likeliest, kept[rows], log_evidence[troubled] = _likeliest_hypothesis(
            part, solver, wrong, spread, limits
        )
        # Whatever the hypothesis, the subject is judged by the model itself.
        whole.put(rows, troubled, solver.given(part, likeliest.precision, likeliest.natural_mean))

    suspect, owners = ~kept, data.owners
    doubted = (worst > limits.doubtful) & (data.totals(suspect) == 0)
    suspect[data.first_of(doubted[owners] & (odds == worst[owners]))] = True
    return Decontaminated(whole, kept, suspect, log_evidence)


def implausible_for_any_subject(
    cells: CensoredData, solver: ExpectationPropagation, wrong: float, limits: Thresholds
) -> Array:
    """The values that no subject could have, whatever its others."""
    alone = solver.solve(cells, np.zeros(len(cells.outlier_log_density), dtype=bool))
    return log_likelihood_if_wrong(cells, wrong) - alone.log_z > limits.implausible


def log_likelihood_if_wrong(cells: CensoredData, wrong: float) -> Array:
    """The log likelihood of each value if it is wrong."""
    return np.where(
        np.isfinite(cells.outlier_log_density), np.log(wrong) + cells.outlier_log_density, 0
    )


def _likeliest_hypothesis(
    cells: CensoredData,
    solver: ExpectationPropagation,
    wrong: float,
    spread: Array,
    limits: Thresholds,
) -> tuple[Posterior, Array, Array]:
    size, possible = len(cells.data), np.isfinite(cells.outlier_log_density)
    if_wrong, implausible = (
        log_likelihood_if_wrong(cells, wrong),
        implausible_for_any_subject(cells, solver, wrong, limits),
    )
    # A subject that has only such values is an odd one.
    implausible &= (cells.data.totals(possible & ~implausible) > 0)[cells.data.owners]

    # The second search would repeat the first for a subject that has no such value.
    everyone, twice = np.arange(size), np.flatnonzero(cells.data.totals(implausible) > 0)
    each = cells.take(subjects := np.r_[everyone, twice, everyone])
    searched, rows = size + len(twice), cells.data.rows(subjects)[0]
    is_second = (each.data.owners >= size) & (each.data.owners < searched)
    free, if_wrong = implausible[rows] & is_second, if_wrong[rows]
    kept = possible[rows] & ~free
    found = solver.solve(each, kept, np.r_[np.ones(searched), spread])
    search(each, np.arange(searched), solver, found, kept, free, if_wrong, limits.outvoted)

    log_evidence = found.evidence + each.data.totals(np.where(kept, 0, if_wrong))
    log_evidence[searched:] += limits.odd_curve
    places = np.array([everyone, everyone, searched + everyone])
    places[1, twice] = np.arange(size, searched)
    best = places[log_evidence[places].argmax(axis=0), everyone]
    rows = each.data.rows(best)[0]
    return found.take(rows, best), kept[rows], log_evidence[best]


def search(
    cells: CensoredData,
    subjects: Array,
    solver: ExpectationPropagation,
    found: Posterior,
    kept: Array,
    free: Array,
    if_wrong: Array,
    outvoted: float,
) -> None:
    """Leave out or take back the one observation that gains the most, while any does. It changes
    `found` and `kept`. The `free` ones need not be outvoted.

    A rough search takes a few rounds. In each it also leaves out the other observations that gain
    at least half as much, so a long run of wrong values goes at once."""
    part = cells.take(subjects)
    for _ in range(_ROUGH_ROUNDS if solver.is_rough else _MOST_ROUNDS):
        rows, data = cells.data.rows(subjects)[0], part.data
        odds, inside = if_wrong[rows] - found.log_z[rows], kept[rows]
        voters, dropped = data.totals(~free[rows]), data.totals(~inside & ~free[rows])
        room = outvoted * (dropped + 1) <= voters
        gains = np.where(inside, np.where(room[data.owners] | free[rows], odds, 0), -odds)
        gains[~np.isfinite(part.outlier_log_density)] = 0
        most = data.greatest(gains)
        if not (going_on := most > 0).any():
            break
        kept[rows[data.first_of((gains > 0) & (gains == most[data.owners]))]] ^= True
        if solver.is_rough:
            also = inside & kept[rows] & (2 * gains > most[data.owners]) & (gains > 0)
            number: Array = np.cumsum(also)
            number -= np.r_[0, number][data.offsets[:-1]][data.owners]
            also &= outvoted * (dropped[data.owners] + 1 + number) <= voters[data.owners]
            kept[rows[also]] = False
        subjects, rows = subjects[going_on], rows[going_on[data.owners]]
        part = part.take(going_on)
        found.put(rows, subjects, solver.solve(part, kept[rows]))
