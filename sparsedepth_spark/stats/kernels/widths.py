"""How a subject's log likelihood, and the widths of its weights, change with the variances.

The sites and the weights are held. The smoother runs once as it is, and once after a small change
to each of σ², the steps' variance and the reach. `shock_width_slope` in `predict/posterior.py`
defines a width.
"""

from typing import Any

import numpy as np

from .. import Array
from ..compiled import LANES
from ..jit import inline, kernel
from . import constants as c
from .kalman import (
    INNOVATION,
    LOG_Z,
    PHI,
    SITE_TERM,
    SITE_WEIGHT,
    fill,
    pad,
    run_filter,
    run_smoother,
    score_squares,
)
from .lanes import greater, load, splat, store, zeros

# Columns of `work` that are free here. They keep, from the first run, the slopes of a visit's two
# widths in the shares that are shown of its shocks, and its innovation's variance.
_OF_NOISE, _OF_STEP, _VARIANCE = LOG_Z, SITE_TERM, SITE_WEIGHT


@inline
def _width_slope(tail: Any, shown: Any) -> Any:
    one, hidden = splat(1.0), splat(1.0) - shown
    unseen = splat(4.0) * tail * tail * hidden * hidden * hidden * hidden * hidden
    less = one / (one + tail * shown * (shown + unseen * hidden))
    of_freedom = tail * less * (splat(0.5) + tail * less / splat(6.0))
    return of_freedom * (splat(2.0) * shown + unseen * (one - splat(7.0) * shown))


@inline
def _linearised(work: Array, scale: Any, tails: Array, is_first: bool) -> tuple[Any, Any]:
    """The sum of the widths and that of the innovations' log precisions, both to first order about
    the first run and up to a constant."""
    widths = precisions = splat(0.0)
    for j in range(len(work)):
        noise = load(work, (j, c.NOISE)) * load(work, (j, c.NOISE_FACTOR)) * scale
        of_noise = noise / (load(work, (j, c.VARIANCE)) + noise + load(work, (j, c.EXTRA)))
        step = load(work, (j, c.STEP)) * load(work, (j, c.STEP_FACTOR)) * scale
        of_step, precision = step * load(work, (j, c.STEP_CURVATURE)), load(work, (j, INNOVATION))
        if is_first:
            kept = load(work, (j, c.KEPT))
            store(work, (j, _OF_NOISE), kept * _width_slope(splat(tails[0]), of_noise))
            store(work, (j, _OF_STEP), _width_slope(splat(tails[1] * (j > 0)), of_step))
            store(work, (j, _VARIANCE), kept / greater(precision, splat(1e-300)))
        widths += load(work, (j, _OF_NOISE)) * of_noise + load(work, (j, _OF_STEP)) * of_step
        precisions += load(work, (j, _VARIANCE)) * precision
    return widths, precisions


@inline
def _multiply(work: Array, column: int, factor: float) -> None:
    for j in range(len(work)):
        store(work, (j, column), load(work, (j, column)) * splat(factor))


@kernel
def nudged(
    visits: Array,
    subjects: Array,
    phi: Array,
    offsets: Array,
    order: Array,
    tails: Array,
    further: Array,
    found: Array,
) -> None:
    """Fill in `found` (4, 2, n): each run's log likelihood and widths, up to a constant. `further`
    (2, N) has the decays and the steps' variances at the longer reach."""
    rank = phi.shape[1]
    room = zeros((offsets[order[0] + 1] - offsets[order[0]], PHI + 2 * rank + 1, LANES))
    system, state = zeros((rank, rank + 1, LANES)), zeros((2, rank + 1, LANES))
    lanes = zeros((4, LANES))
    for begin in range(0, len(order), LANES):
        members = order[begin : begin + LANES]
        work = room[: offsets[members[0] + 1] - offsets[members[0]]]
        pad(work, offsets[members[-1] + 1] - offsets[members[-1]] if len(members) == LANES else 0)
        lanes[:] = 1
        for lane, i in enumerate(members):
            fill(work, lane, visits, phi, offsets[i], offsets[i + 1] - offsets[i])
            lanes[0, lane], lanes[1, lane] = subjects[c.SCALE, i], subjects[c.ODDNESS, i]
        scale, oddness = load(lanes, (0,)), load(lanes, (1,))
        for run in range(4):
            if run in (1, 2):
                _multiply(work, c.NOISE, np.exp(c.NUDGE if run == 1 else -c.NUDGE))
            if run == 2:
                _multiply(work, c.STEP, np.exp(c.NUDGE))
            for lane, i in enumerate(members[: LANES * (run == 3)]):
                for j in range(offsets[i + 1] - offsets[i]):
                    work[j, c.DECAY, lane] = further[0, offsets[i] + j]
                    work[j, c.STEP, lane] = further[1, offsets[i] + j]
            run_filter(work, system, state, scale, oddness)
            squares = run_smoother(work, system, state)[0]
            squares += score_squares(system, state[0]) / oddness
            widths, precisions = _linearised(work, scale, tails, run == 0)
            store(lanes, (2,), splat(0.5) * (precisions - squares))
            store(lanes, (3,), widths)
            for lane, i in enumerate(members):
                found[run, 0, i], found[run, 1, i] = lanes[2, lane], lanes[3, lane]
                for k in range(rank):
                    found[run, 0, i] += np.log(system[k, k, lane])
