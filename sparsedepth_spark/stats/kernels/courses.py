"""Follows each subject visit by visit, against the forecast that its own past favours.

A forecast is a *base* plus a *correction*. The base is nothing, or the median value at the same
time of earlier periods. The correction is the last departure from that base, which suits a series
that wanders, the median of the last 7 or 21, which suits a steady one, or a line through those,
whose slope is drawn to zero, which suits one that drifts.

A large departure opens an *incident*. Its visits stay out of the forecasts and of their errors, so
a failure is measured against the time before it. One that lasts becomes the subject's course.
`constants.py` has the layout of the arrays.
"""

import math
from typing import Any

import numpy as np

from .. import Array
from ..jit import inline, kernel
from . import constants as c

_KINDS, _LAST, _FEW, _MANY, _LINE = 4, 0, 1, 2, 3  # of correction
_FEW_VISITS, _MANY_VISITS = 7, 21
_CYCLES, _TRUSTED = 6, 3  # earlier periods that give a base, and from how many it stands alone
_GOES_ON, _WORSENS = 2.5, 4.0  # sds at which an incident goes on, and by which it is another
_OF_LONGER = 1.2  # a step of several visits is one of many, and feels more of any misfit
_HEAD_START, _BUILDS = 2.0, 1.5  # sds
_WARM_UP = 3  # visits before an incident can open
_CLIPPED, _CLIPPED_LOSS = 3.0, 10.0  # sds: of an error in the sd, and in the choice of forecast
_OFTEN = 2.5  # sds. A departure that the subject has made three times is no further than this
_USUAL_SCATTER = 1.5  # sds. Beyond it, this time of the period is a noisier one for the subject
_MEAN_TO_SD = math.sqrt(math.pi / 2)

# The rows of `trail`: a visit's value as its subject's course sees it, and whether it may serve
# corrections, and bases; then the variance of the line's level, and the sd of its slope.
_OWN, _IN_COURSE, _IN_BASE, _DOUBT, _SLOPE_SD = range(5)
_SLOPE, _SCATTER = _KINDS, _KINDS + 1  # further rows of `corrections`
# The rows of `record`, for each forecast: its loss, the sum and the number of its errors' sizes,
# and then its three largest errors.
_LOSS, _SIZES, _COUNT, _LARGEST = range(4)
_THIRD_LARGEST = _LARGEST + 2


@inline
def _insert(ordered: Array, count: int, value: float) -> None:
    while count > 0 and ordered[count - 1] > value:
        ordered[count] = ordered[count - 1]
        count -= 1
    ordered[count] = value


@inline
def _median(ordered: Array, count: int) -> float:
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else 0.0


@inline
def _scatter(ordered: Array, count: int) -> float:
    """How far a base's values lie from their median. The furthest may be a failure."""
    if count < _TRUSTED:
        return 0.0
    middle = _median(ordered, count)
    low, high = middle - ordered[0], ordered[count - 1] - middle
    return max(min(low, high), middle - ordered[1], ordered[count - 2] - middle)


@inline
def _link(clock: Array, period: float, slack: float, earlier: Array) -> None:
    """Each visit's visit one period before, or -1."""
    i = 0
    for j in range(len(clock)):
        wanted = clock[j] - period
        while i + 1 < j and abs(clock[i + 1] - wanted) <= abs(clock[i] - wanted):
            i += 1
        earlier[j] = i if i < j and abs(clock[i] - wanted) <= slack else -1


@inline
def _slide(window: Array, size: int, old: float, new: float) -> None:
    """Take one value out of a window, which is in order and padded with infinity, and put one in.
    It has no branches to mispredict."""
    lower = -math.inf
    for k in range(size):
        rest = window[k] if window[k] < old else window[k + 1]
        window[k], lower = max(lower, min(rest, new)), rest


@inline
def _correct(trail: Array, base: Array, j: int, run: int, windows: Array, found: Array) -> None:
    """The medians of one base's departures, from the course before visit j, whose last `run` visits
    are in a row. `windows` has those departures as they were at the visit before."""
    for kind in range(_LINE):
        size = 1 if kind == _LAST else _FEW_VISITS if kind == _FEW else _MANY_VISITS
        window, count = windows[kind], min(run, size)
        if run > size or 0 < run == j:
            old = trail[_OWN, j - 1 - size] - base[j - 1 - size] if run > size else math.inf
            _slide(window, size, old, trail[_OWN, j - 1] - base[j - 1])
        else:
            for k in range(size + 1):
                window[k] = math.inf
            count, i = 0, j - 1
            while i >= 0 and count < size:
                if trail[_IN_COURSE, i] > 0:
                    count += 1
                    _slide(window, count, math.inf, trail[_OWN, i] - base[i])
                i -= 1
        found[kind, j] = _median(window, count)


@inline
def _line(trail: Array, base: Array, clock: Array, j: int, drift: float) -> Any:
    """The level and the slope, at visit j, of a ridge regression on the course before it. `drift`
    is the sd of a slope, in sds of the noise. The rest is the variance of that level, and the sd
    of that slope."""
    count = times = squares = values = products = 0.0
    for i in range(j - 1, -1, -1):
        if trail[_IN_COURSE, i] > 0:
            time, value = (clock[i] - clock[j]) * drift, trail[_OWN, i] - base[i]
            count, times, squares = count + 1, times + time, squares + time * time
            values, products = values + value, products + time * value
            if count == _MANY_VISITS:
                break
    if count == 0:
        return 0.0, 0.0, 1.0, drift
    of_slope = 1 / (1 + squares - times * times / count)
    slope = of_slope * (products - times * values / count)
    level = (values - slope * times) / count
    variance = 1 / count + of_slope * (times / count) ** 2
    return level, slope * drift, variance, drift * math.sqrt(of_slope)


@inline
def _forecast(room: Any, clock: Array, j: int, run: int, drift: float) -> None:
    """All the bases and corrections of visit j. With no earlier period, a base is the level."""
    trail, bases, corrections, earlier, matches, (ordered, windows) = room
    _correct(trail, bases[0], j, run, windows[0], corrections[0])
    for period in range(1, len(bases)):
        count, i = 0, earlier[period, j]
        while i >= 0 and count < _CYCLES:
            if trail[_IN_BASE, i] > 0:
                _insert(ordered, count, trail[_OWN, i])
                count += 1
            i = earlier[period, i]
        level = corrections[0, _MANY, j] if j else trail[_OWN, j]
        matches[period], bases[period, j] = count, _median(ordered, count) if count else level
        corrections[period, _SCATTER, j] = _scatter(ordered, count)
        _correct(trail, bases[period], j, run, windows[period], corrections[period])
    for period in range(len(bases)):
        level, slope, variance, slope_sd = _line(trail, bases[period], clock, j, drift)
        corrections[period, _LINE, j], corrections[period, _SLOPE, j] = level, slope
        trail[_DOUBT, j], trail[_SLOPE_SD, j] = variance, slope_sd


@inline
def _favoured(losses: Array, sd: float) -> int:
    """The forecast with the least loss. The steadiest has a small head start."""
    best = _LINE
    for forecast in range(len(losses)):
        if losses[forecast] < losses[best] - sd * (_HEAD_START if best == _LINE else 0.0):
            best = forecast
    return best


@inline
def _youth(trail: Array, j: int) -> float:
    """How many times as large errors are than the noise, after few visits or a long gap."""
    return math.sqrt(1 + trail[_DOUBT, j])


@inline
def _departure(room: Any, clock: Array, forecast: int, first: int, j: int) -> float:
    """That of visit j from the course before the visit `first`."""
    trail, bases, corrections = room[0], room[1], room[2]
    period, kind = forecast // _KINDS, forecast % _KINDS
    slope = corrections[period, _SLOPE, first] if kind == _LINE else 0.0
    course = corrections[period, kind, first] + slope * (clock[j] - clock[first])
    return trail[_OWN, j] - bases[period, j] - course


@inline
def _step(room: Any, clock: Array, forecast: int, first: int, j: int) -> tuple[float, float]:
    """The mean departure of the visits from `first` to j, and its sd in sds of the noise."""
    trail, length, total, later = room[0], j - first + 1, 0.0, 0.0
    for i in range(first, j + 1):
        total += _departure(room, clock, forecast, first, i)
        later += clock[i] - clock[first]
    doubt = math.sqrt(trail[_DOUBT, first]) + later / length * trail[_SLOPE_SD, first]
    return total / length, math.sqrt(1 / length + doubt * doubt)


@inline
def _likeliest_step(
    room: Any, visits: Array, found: Array, j: int, forecast: int, spreads: Array, sizes: Array
) -> None:
    """A step of several visits, if it beats the latest visit alone. Earlier visits add up only with
    a latest one that goes their way."""
    for first in range(j - 1, max(j - c.STEPS, 0), -1):
        if room[0][_IN_COURSE, first] == 0:
            break
        mean, spread = _step(room, visits[c.CLOCK], forecast, first, j)
        sd = found[c.SD, first] * visits[c.SPREAD, j]
        z = mean / (sd * spread * spreads[j - first])
        sizes[0, j - first] += min(abs(z), _CLIPPED)
        sizes[1, j - first] += 1
        if abs(z) > _OF_LONGER * abs(found[c.STEP_Z, j]):
            latest = _departure(room, visits[c.CLOCK], forecast, first, j)
            if latest * math.copysign(1, z) > sd and found[c.LATEST_Z, j] * z > 0:
                found[c.STEP_Z, j] = z / _OF_LONGER
                found[c.ONSET, j] = first


@inline
def _carry_on(
    room: Any, visits: Array, found: Array, j: int, forecast: int, spreads: Array, onset: int
) -> None:
    """An open incident goes on, unless the subject is back, or has failed anew."""
    clock, direction = visits[c.CLOCK], math.copysign(1, found[c.STEP_Z, j - 1])
    unit = direction * found[c.SD, onset] * visits[c.SPREAD, j]
    size = max(_step(room, clock, forecast, onset, j - 1)[0] / unit, 0.0)
    previous = _departure(room, clock, forecast, onset, j - 1) / unit
    latest = _departure(room, clock, forecast, onset, j) / unit
    if min(_GOES_ON, size / 2) < latest < max(size, previous) + max(size, _WORSENS):
        mean, spread = _step(room, clock, forecast, onset, j)
        spread *= spreads[min(j - onset, c.STEPS - 1)]
        if forecast % _KINDS == _LAST:  # its later wandering adds no evidence of the jump
            mean = min(_departure(room, clock, forecast, onset, onset) / unit, latest) * unit
            spread = _youth(room[0], onset)
        changes = 0.0  # a subject that has become erratic is less surely anywhere
        for i in range(onset + 1, j + 1):
            before = _departure(room, clock, forecast, onset, i - 1)
            of_departure = abs(_departure(room, clock, forecast, onset, i) - before)
            changes += min(abs(room[0][_OWN, i] - room[0][_OWN, i - 1]), of_departure)
        sd = max(abs(unit), changes / (j - onset) / 2)
        found[c.STEP_Z, j], found[c.ONSET, j] = mean / sd / spread, onset


@inline
def _learn(
    room: Any, record: Array, j: int, sd: float, spread: float, age: int, chosen: int
) -> None:
    """Adds the visit's errors to each forecast's record. `age` is its place in an incident, or -1.
    An incident teaches little, but a cycle must be able to win by foreseeing it."""
    trail, bases, corrections, _, matches, _ = room
    unit = _youth(trail, j)
    for forecast in range(record.shape[1]):
        period, kind = forecast // _KINDS, forecast % _KINDS
        size = abs(trail[_OWN, j] - bases[period, j] - corrections[period, kind, j]) / unit
        if age < _TRUSTED:
            record[_LOSS, forecast] += min(size, _CLIPPED_LOSS * sd)
        if age > 0 or (period > 0 and matches[period] == 0):
            continue
        if age < 0 or forecast != chosen:
            reach = _CLIPPED if record[_COUNT, forecast] >= _WARM_UP else _CLIPPED_LOSS
            record[_SIZES, forecast] += min(size, reach * sd)
            record[_COUNT, forecast] += 1
        if period > 0 and matches[period] < _TRUSTED:  # its base may hold a failure
            size = min(size, abs(trail[_OWN, j] - corrections[0, _FEW, j]) / unit)
        size /= spread
        for place in range(_LARGEST, _THIRD_LARGEST + 1):
            if size > record[place, forecast]:
                size, record[place, forecast] = record[place, forecast], size


@inline
def _follow(visits: Array, found: Array, room: Any, record: Array, fleet: Any, sizes: Any) -> None:
    trail, bases, corrections, _, matches, _ = room
    periods, slack, usual, prior, longest, spreads, drift = fleet
    own, clock = trail[_OWN], visits[c.CLOCK]
    carried = floors = 0.0  # what the subject has not shared; the sum of its visits' floors
    chosen, onset, run = _MANY, -1, 0
    for j in range(len(clock)):
        own[j] = visits[c.READING, j] + carried
        trail[_IN_COURSE, j] = trail[_IN_BASE, j] = 1
        run = run + 1 if j and trail[_IN_COURSE, j - 1] > 0 else 0
        _forecast(room, clock, j, run, drift)
        if j == 0:
            found[c.EXPECTED, j], found[c.SD, j], floors = math.nan, usual, visits[c.FLOOR, j]
            continue

        # No forecast may win by absorbing a step that is building up.
        if abs(found[c.STEP_Z, j - 1]) < _BUILDS if onset < 0 else j - onset < _TRUSTED:
            chosen = _favoured(record[_LOSS], found[c.SD, j - 1])
        period, errors = chosen // _KINDS, record[_COUNT, chosen]
        sd = (_MEAN_TO_SD * record[_SIZES, chosen] + prior * usual) / (errors + prior)
        sd = max(sd, record[_THIRD_LARGEST, chosen] / _OFTEN, floors / j)
        sd = max(sd, corrections[period, _SCATTER, j] / (_USUAL_SCATTER * visits[c.SPREAD, j]))
        if onset >= 0:  # whose first visits may have been learned before it opened
            sd = found[c.SD, onset]
        floors += visits[c.FLOOR, j]

        error = own[j] - bases[period, j] - corrections[period, chosen % _KINDS, j]
        optional = visits[c.OPTIONAL, j]
        course = _departure(room, clock, chosen, onset, j - 1) if 0 <= onset < j - 1 else 0.0
        unshared = min(max(course - error, min(optional, 0.0)), max(optional, 0.0))
        carried += unshared
        own[j] += unshared
        error += unshared
        plain_error = own[j] - corrections[0, _FEW, j]
        if period > 0 and matches[period] < _TRUSTED and abs(plain_error) < abs(error):
            error = plain_error  # so few periods may hold an earlier failure
        is_settled = abs(found[c.STEP_Z, j - 1]) < _GOES_ON / 2 or visits[c.REPEATS, j] > longest
        is_idle = visits[c.REPEATS, j] > 1 and onset < 0 and is_settled
        error *= not is_idle

        unit = _youth(trail, j) * visits[c.SPREAD, j]
        found[c.EXPECTED, j] = own[j] - error - carried
        found[c.SD, j], found[c.ERRORS, j], found[c.ONSET, j] = sd, errors, j
        found[c.LATEST_Z, j] = found[c.STEP_Z, j] = error / (sd * unit)
        if is_idle:
            continue
        if onset >= 0:
            _carry_on(room, visits, found, j, chosen, spreads, onset)
        elif chosen % _KINDS != _LAST:  # a wandering series has all of a step in one visit
            _likeliest_step(room, visits, found, j, chosen, spreads, sizes)

        began = int(found[c.ONSET, j])
        opens = began != onset and abs(found[c.STEP_Z, j]) > c.OPENS and j > _WARM_UP
        onset = began if opens or began == onset else -1
        age = 0 if opens else -1 if onset < 0 else j - onset
        _learn(room, record, j, sd, visits[c.SPREAD, j], age, chosen)
        if onset < 0:
            continue
        # What is over within the shortest period may be part of a cycle.
        is_brief = len(periods) == 0 or clock[j] - clock[onset] < periods[0] - slack
        for i in range(onset, j + 1):
            trail[_IN_COURSE, i], trail[_IN_BASE, i] = 0, is_brief
        if j - onset >= longest:
            is_wandering = chosen % _KINDS == _LAST
            carried -= error if is_wandering else _step(room, clock, chosen, j - 2, j)[0]
            onset = -1


@kernel
def follow(offsets: Array, visits: Array, fleet: Any, found: Array, step_sizes: Array) -> None:
    """Fills `found`, which starts at zero. `step_sizes` gains, for each length, the sum and the
    number of the sizes of steps."""
    periods, slack = fleet[0], fleet[1]
    most, bases = np.max(offsets[1:] - offsets[:-1]), 1 + len(periods)
    earlier = np.zeros((bases, most), np.int64)
    forecasts = np.zeros((bases, most)), np.zeros((bases, _SCATTER + 1, most))
    trail, matches = np.zeros((5, most)), np.zeros(bases, np.int64)
    ordered = np.zeros(_CYCLES), np.zeros((bases, _LINE, _MANY_VISITS + 1))
    room = trail, forecasts[0], forecasts[1], earlier, matches, ordered
    record = np.zeros((_THIRD_LARGEST + 1, _KINDS * bases))
    for subject in range(len(offsets) - 1):
        start, stop = offsets[subject], offsets[subject + 1]
        for place, period in enumerate(periods):
            _link(visits[c.CLOCK, start:stop], period, slack, earlier[place + 1])
        record[:] = 0
        _follow(visits[:, start:stop], found[:, start:stop], room, record, fleet, step_sizes)
