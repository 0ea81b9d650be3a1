"""The hot loop of `families/ep.py`, which defines it in NumPy.

`LANES` subjects of like length are swept together. Rows past a subject's last have no weight, and
a subject that has settled is left as it is, so none depends on those beside it.
"""

import math
from typing import Any

import numpy as np

from .. import Array
from ..compiled import LANES
from ..jit import inline, kernel
from .constants import (
    EP,
    FAR,
    LEAST_CURVATURE,
    NEWTON_STEPS,
    NODES,
    WIDE,
)
from .lanes import if_less, load, splat, sqrt, store, zeros
from .tilted import of_exact, tilt

BRAKE, SHORTEST_STEP = EP.brake, EP.shortest_step
FAINTEST, FIRST_DOUBT = EP.faintest, EP.first_doubt
# Numba's disk cache notices changes to this file alone, so one to these, to `lanes.py` or to
# `tilted.py` must touch it too.
assert (BRAKE, FAINTEST, FIRST_DOUBT, SHORTEST_STEP) == (0.6, 1e-6, 0.01, 0.2)
assert (FAR, LEAST_CURVATURE, NEWTON_STEPS, len(NODES), WIDE) == (20, 0.2, 5, 9, 3)
assert LANES == 8

# The columns of `work` (rows, columns, LANES). The site; the posterior; the cavity; what the
# likelihood makes of that; and the site's next change. The loadings at the row's time come last.
_CENTRE, _CORE, _PRECISION, _NATURAL, _MEAN, _VARIANCE, _REST, _SHIFT = range(8)
_OUTER, _SPREAD, _SLOPE, _CURVATURE, _Z_SQUARED, _MORE, _FURTHER, _PHI = range(8, 16)


@inline
def _max(left: Any, right: Any) -> Any:
    return if_less(left, right, right, left)


@inline
def _abs(value: Any) -> Any:
    return _max(value, splat(0.0) - value)


@inline
def _fill(
    work: Array, lane: int, rows: Any, own: Any, columns: Array, scale: float, given: Any
) -> None:
    """Put the rows `own`, a start and a stop, in a lane."""
    (_, first, splines, _, _), (core, precision, natural_mean, centre) = rows, given
    rank = columns.shape[1] - 1
    for j in range(own[1] - own[0]):
        at = np.uint64(own[0] + j)
        a = np.uint64(first[at])
        b, c, d = a + np.uint64(1), a + np.uint64(2), a + np.uint64(3)
        for k in range(rank + 1):
            value = (splines[at, 0] * columns[a, k] + splines[at, 1] * columns[b, k]) + (
                splines[at, 2] * columns[c, k] + splines[at, 3] * columns[d, k]
            )
            if k < rank:
                work[j, _PHI + k, lane] = value * scale
            else:
                centre[at] += value
        work[j, _CENTRE, lane], work[j, _CORE, lane] = centre[at], core[at]
        work[j, _PRECISION, lane], work[j, _NATURAL, lane] = precision[at], natural_mean[at]


@inline
def _factorise(work: Array, system: Array) -> None:
    """Leaves U in `system`, with U'U = I + Φ'TΦ and its diagonal inverted, and then the scores."""
    rank, zero, one = len(system), splat(0.0), splat(1.0)
    for k in range(rank):
        for other in range(k, rank + 1):
            entry = zero
            for j in range(len(work)):
                phi, precision = load(work, (j, _PHI + k)), load(work, (j, _PRECISION))
                if other < rank:
                    entry += precision * phi * load(work, (j, _PHI + other))
                else:
                    entry += phi * (
                        load(work, (j, _NATURAL)) - precision * load(work, (j, _CENTRE))
                    )
            for p in range(k):
                entry -= load(system, (p, k)) * load(system, (p, other))
            entry = (
                one / sqrt(_max(entry, zero) + one) if other == k else entry * load(system, (k, k))
            )
            store(system, (k, other), entry)
    for k in range(rank - 1, -1, -1):
        score = load(system, (k, rank))
        for other in range(k + 1, rank):
            score -= load(system, (k, other)) * load(system, (other, rank))
        store(system, (k, rank), score * load(system, (k, k)))


@inline
def _squared_root(system: Array, row: Array) -> Any:
    """x'(U'U)⁻¹x, for the x in `row`, which it overwrites."""
    squares = splat(0.0)
    for k in range(len(system)):
        entry = load(row, (k,))
        for p in range(k):
            entry -= load(system, (p, k)) * load(row, (p,))
        entry = entry * load(system, (k, k))
        store(row, (k,), entry)
        squares += entry * entry
    return squares


@inline
def _cavities(work: Array, system: Array, row: Array) -> None:
    for j in range(len(work)):
        mean, precision = load(work, (j, _CENTRE)), load(work, (j, _PRECISION))
        for k in range(len(system)):
            mean += load(work, (j, _PHI + k)) * load(system, (k, len(system)))
            store(row, (k,), load(work, (j, _PHI + k)))
        variance = _squared_root(system, row)
        rest = _max(splat(1.0) - precision * variance, splat(1e-12))
        shift = variance * (precision * mean - load(work, (j, _NATURAL))) / rest
        store(work, (j, _MEAN), mean)
        store(work, (j, _VARIANCE), variance)
        store(work, (j, _REST), rest)
        store(work, (j, _SHIFT), shift)
        store(work, (j, _OUTER), mean + shift)
        store(work, (j, _SPREAD), variance / rest)


@inline
def _tilt_lane(work: Array, lane: int, rows: Any, own: Any, family: Any, log_z: Array) -> None:
    lower, upper, is_plain = rows[3], rows[4], not family[2] and math.isnan(family[3])
    for j in range(own[1] - own[0]):
        at, core = np.uint64(own[0] + j), work[j, _CORE, lane]
        outer, spread, squared = work[j, _OUTER, lane], work[j, _SPREAD, lane], 1.0
        if is_plain and lower[at] == upper[at]:
            exact = of_exact(lower[at] - outer, spread, core, family[1])
            log_z[at], slope, curvature, squared = exact
        else:
            log_z[at], slope, curvature = tilt(lower[at], upper[at], outer, spread, core, family)
        work[j, _SLOPE, lane], work[j, _CURVATURE, lane] = slope, curvature
        work[j, _Z_SQUARED, lane] = squared


@inline
def _changes(work: Array, is_first: bool) -> Any:
    """Finds each site's next change, and returns their size."""
    change = zero = splat(0.0)
    for j in range(len(work)):
        spread, core = load(work, (j, _SPREAD)), load(work, (j, _CORE))
        precision, doubt = load(work, (j, _PRECISION)), load(work, (j, _VARIANCE))
        most = splat(1.0) / (spread + core)
        curvature = _max(load(work, (j, _CURVATURE)), splat(FAINTEST) * most)
        curvature = if_less(most, curvature, most, curvature)
        left = _max(splat(1.0) - curvature * spread, core * most)
        pull = (load(work, (j, _SLOPE)) + curvature * load(work, (j, _OUTER))) / left
        more, further = curvature / left - precision, pull - load(work, (j, _NATURAL))
        if is_first:
            doubt = _max(doubt, splat(FIRST_DOUBT) / precision)
        size = _abs(further - more * load(work, (j, _MEAN))) * sqrt(doubt) + _abs(more) * doubt
        change += if_less(zero, precision, size, zero)
        store(work, (j, _MORE), if_less(zero, precision, more, zero))
        store(work, (j, _FURTHER), if_less(zero, precision, further, zero))
    return change


@inline
def _move(work: Array, step: Any) -> None:
    for j in range(len(work)):
        for site, change in ((_PRECISION, _MORE), (_NATURAL, _FURTHER)):
            now = load(work, (j, site))
            store(
                work,
                (j, site),
                if_less(splat(0.0), step, now + step * load(work, (j, change)), now),
            )


@inline
def _steps(work: Array, system: Array, row: Array, later: Array) -> None:
    """Leaves the z of a step from each row on in place of its next change."""
    score = weight = splat(0.0)
    later[:] = 0
    for j in range(len(work) - 1, -1, -1):
        precision = load(work, (j, _PRECISION))
        for k in range(len(system)):
            store(later, (k,), load(later, (k,)) + precision * load(work, (j, _PHI + k)))
            store(row, (k,), load(later, (k,)))
        score += load(work, (j, _NATURAL)) - precision * load(work, (j, _MEAN))
        weight += precision
        least = splat(1e-9) * weight + splat(1e-300)
        store(work, (j, _MORE), score / sqrt(_max(weight - _squared_root(system, row), least)))


@inline
def _finish(work: Array, lane: int, own: Any, system: Array, found: Any) -> tuple[float, float]:
    """Writes out a lane's rows, and returns its subject's evidence and squared scores."""
    precision, natural_mean, mean, variance, log_z, _, step_z, _, _ = found
    total, squares, inverse_root, count = 0.0, 0.0, 1.0, own[1] - own[0]
    for k in range(len(system)):
        squares += system[k, len(system), lane] * system[k, len(system), lane]
        inverse_root *= system[k, k, lane]
    rests = 1.0  # a product, which saves logarithms
    for j in range(count):
        at = np.uint64(own[0] + j)
        precision[at], natural_mean[at] = work[j, _PRECISION, lane], work[j, _NATURAL, lane]
        mean[at], variance[at] = work[j, _OUTER, lane], work[j, _SPREAD, lane]
        step_z[at] = work[j, _MORE, lane]
        log_z[at] += math.log(work[j, _Z_SQUARED, lane]) / 2
        if precision[at] > 0:
            total += log_z[at] + work[j, _SHIFT, lane] ** 2 / max(variance[at], 1e-300) / 2
            rests *= work[j, _REST, lane]
        if rests < 1e-200 or j == count - 1:
            total, rests = total - math.log(rests) / 2, 1.0
    return total + math.log(inverse_root) - squares / 2, squares


@kernel
def propagate(
    rows: Any,
    order: Array,
    columns: Array,
    scales: Array,
    family: Any,
    sweeps: int,
    tolerance: float,
    found: Any,
) -> None:
    """Fill in a `Posterior`, whose sites hold the start and whose centre any shifts, for the
    subjects in `order`, which go from the fewest rows to the most."""
    offsets, rank, given = rows[0], columns.shape[1] - 1, (family[0], found[0], found[1], found[5])
    room = zeros((offsets[order[-1] + 1] - offsets[order[-1]], _PHI + rank, LANES))
    system, row, later = zeros((rank, rank + 1, LANES)), zeros((rank, LANES)), zeros((rank, LANES))
    state = zeros((3, LANES))
    step, before, change = state[0], state[1], state[2]  # a step of 0 has settled

    for begin in range(0, len(order), LANES):
        subjects = order[begin : begin + LANES]
        work = room[: offsets[subjects[-1] + 1] - offsets[subjects[-1]]]
        for j in range(offsets[subjects[0] + 1] - offsets[subjects[0]], len(work)):
            for column in range(_PHI + rank):
                store(work, (j, column), splat(0.0))
        step[:], before[:] = 0, np.inf
        for lane, i in enumerate(subjects):
            _fill(work, lane, rows, (offsets[i], offsets[i + 1]), columns, scales[i], given)
            step[lane] = 1

        for sweep in range(sweeps + 1):
            _factorise(work, system)
            _cavities(work, system, row)
            for lane, i in enumerate(subjects):
                if step[lane]:
                    _tilt_lane(work, lane, rows, (offsets[i], offsets[i + 1]), family, found[4])
            if sweep == sweeps:
                break
            store(state, (2,), _changes(work, sweep == 0))
            moving = 0
            for lane in range(len(subjects)):
                if change[lane] <= tolerance:
                    step[lane] = 0
                elif change[lane] >= before[lane]:
                    step[lane] = max(step[lane] * BRAKE, SHORTEST_STEP)
                before[lane], moving = change[lane], moving + (step[lane] > 0)
            if not moving:
                break
            _move(work, load(state, (0,)))

        _steps(work, system, row, later)
        for lane, i in enumerate(subjects):
            found[7][i], found[8][i] = _finish(
                work, lane, (offsets[i], offsets[i + 1]), system, found
            )
