"""The Kalman filter and the disturbance smoother, for `LANES` subjects at a time.

The state is the serial part and the sum of the jumps so far. The filter runs over the columns
[Φ, y], so the smooth part is a regression on its innovations. Going back, the smoother gives each
shock's slope and curvature, and so its leave-one-out z (de Jong and Penzer 1998).

`work` is (visits, columns, LANES). Its first columns are the rows of `visits` in `constants.py`.
"""

from typing import Any

import numpy as np

from .. import Array
from ..jit import inline
from . import constants as c
from .lanes import add_products, clear, factorise, greater, load, splat, store, whiten

# The site's precision, the innovation's, the share of the innovation that is left over, and the
# covariance of the curve with each part of the state after the visit.
PRECISION, INNOVATION, LEFT, OF_STEP, OF_JUMP = range(c.VISIT_ROWS, c.VISIT_ROWS + 5)
# For a visit that is not exact: its log likelihood, and the two parts of what corrects its site's.
LOG_Z, SITE_TERM, SITE_WEIGHT = range(OF_JUMP + 1, OF_JUMP + 4)
SURPRISE, PRIORITY = SITE_WEIGHT + 1, SITE_WEIGHT + 2  # see `search.py`
PHI = PRIORITY + 1  # the loadings at the visit's time; their innovations and the value's follow


@inline
def pad(work: Array, shortest: int) -> None:
    """The rows past the shortest subject's get no weight."""
    for j in range(shortest, len(work)):
        for column in range(work.shape[1]):
            store(work, (j, column), splat(1.0 * (column == c.EXTRA)))


@inline
def fill(work: Array, lane: int, visits: Array, phi: Array, start: int, count: int) -> None:
    for j in range(count):
        at = np.uint64(start + j)
        for row in range(c.MEAN):
            work[j, row, lane] = visits[row, at]
        for k in range(phi.shape[1]):
            work[j, PHI + k, lane] = phi[at, k]


@inline
def run_filter(work: Array, system: Array, state: Array, scale: Any, oddness: Any) -> None:
    """Leaves the innovations in `work`, and the scores' factorised equations in `system`."""
    rank, one = len(system), splat(1.0)
    serial, level = state[0], state[1]
    for k in range(rank):
        clear(system[k])
    clear(serial)
    clear(level)
    of_serial = of_both = of_level = splat(0.0)  # the state's covariance
    for j in range(len(work)):
        decay, innovations = load(work, (j, c.DECAY)), work[j, PHI + rank :]
        step = load(work, (j, c.STEP)) * load(work, (j, c.STEP_FACTOR)) * scale
        of_serial = decay * decay * of_serial + step
        of_both = decay * of_both
        of_level += load(work, (j, c.JUMP))
        noise = load(work, (j, c.NOISE)) * load(work, (j, c.NOISE_FACTOR)) * scale
        precision = load(work, (j, c.KEPT)) / (noise + load(work, (j, c.EXTRA)))
        with_serial, with_level = of_serial + of_both, of_both + of_level
        left = one / (one + precision * (with_serial + with_level))
        weight = precision * left
        for k in range(rank + 1):
            if k < rank:
                column = load(work, (j, PHI + k))
            else:
                column = load(work, (j, c.VALUE)) - load(work, (j, c.CENTRE))
            before = decay * load(serial, (k,))
            innovation = column - before - load(level, (k,))
            store(innovations, (k,), innovation)
            innovation = innovation * weight
            store(serial, (k,), before + with_serial * innovation)
            store(level, (k,), load(level, (k,)) + with_level * innovation)
        add_products(system, innovations, weight)
        of_serial -= with_serial * with_serial * weight
        of_both -= with_serial * with_level * weight
        of_level -= with_level * with_level * weight
        store(work, (j, PRECISION), precision)
        store(work, (j, INNOVATION), weight)
        store(work, (j, LEFT), left)
        store(work, (j, OF_STEP), with_serial * left)
        store(work, (j, OF_JUMP), with_level * left)
    factorise(system, one / oddness)


@inline
def run_smoother(work: Array, system: Array, state: Array) -> tuple[Any, Any]:
    """Leaves each visit's cavity in `work`, and the slopes and curvatures of its step and its jump.
    Returns the weighted squares of the innovations, and the scores' degrees of freedom."""
    rank, zero, one = len(system), splat(0.0), splat(1.0)
    serial, level = state[0], state[1]  # what the later visits pull the state by, in each column
    clear(serial)
    clear(level)
    of_serial = of_both = of_level = squares = freedom = zero  # the first three: their information
    for j in range(len(work) - 1, -1, -1):
        innovations, decay = work[j, PHI + rank :], load(work, (j, c.DECAY))
        precision, weight = load(work, (j, PRECISION)), load(work, (j, INNOVATION))
        left, with_serial, with_level = (
            load(work, (j, LEFT)),
            load(work, (j, OF_STEP)),
            load(work, (j, OF_JUMP)),
        )
        # In whitened scores the columns are independent, and their variances add.
        length, explained = whiten(system, innovations)
        error = load(innovations, (rank,)) - explained
        store(innovations, (rank,), error)
        squares += weight * error * error
        freedom += weight * length

        on_serial = of_serial * with_serial + of_both * with_level
        on_level = of_both * with_serial + of_level * with_level
        known = on_serial * with_serial + on_level * with_level
        variance = with_serial + with_level - known
        shared = weight + precision * precision * known
        of_serial += shared - splat(2.0) * precision * on_serial
        of_both += shared - precision * (on_serial + on_level)
        of_level += shared - splat(2.0) * precision * on_level

        step_curvature, cross, jump_curvature = of_serial, of_both, of_level
        residual = step_slope = jump_slope = zero
        for k in range(rank + 1):
            step_slope, jump_slope = load(serial, (k,)), load(level, (k,))
            residual = load(innovations, (k,)) * left
            residual -= with_serial * step_slope + with_level * jump_slope
            step_slope += precision * residual
            jump_slope += precision * residual
            store(serial, (k,), decay * step_slope)
            store(level, (k,), jump_slope)
            if k < rank:
                variance += residual * residual
                step_curvature -= step_slope * step_slope
                cross -= step_slope * jump_slope
                jump_curvature -= jump_slope * jump_slope
        of_serial = decay * decay * of_serial
        of_both = decay * of_both

        variance = greater(variance, zero)
        undone = one / greater(one - precision * variance, splat(1e-12))
        store(work, (j, c.MEAN), load(work, (j, c.VALUE)) - residual * undone)
        store(work, (j, c.VARIANCE), variance * undone)
        store(work, (j, c.STEP_SLOPE), step_slope)
        store(work, (j, c.STEP_CURVATURE), greater(step_curvature, zero))
        store(work, (j, c.JUMP_SLOPE), jump_slope)
        store(work, (j, c.JUMP_CURVATURE), greater(jump_curvature, zero))
        store(work, (j, c.CROSS), cross)
    return squares, freedom


@inline
def score_squares(system: Array, row: Array) -> Any:
    """The squared length of the scores' mean."""
    rank, squares = len(system), splat(0.0)
    for k in range(rank - 1, -1, -1):
        score = load(system, (k, rank))
        for other in range(k + 1, rank):
            score -= load(system, (k, other)) * load(row, (other,))
        score = score * load(system, (k, k))
        store(row, (k,), score)
        squares += score * score
    return squares
