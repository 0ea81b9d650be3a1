"""Signs that a sample is not what the model takes it for: visits that follow the values, and values
that wrap around."""

import numpy as np

from .. import Array
from ..observations import Observations
from ..predict.survivors import usual_wait, waits

_STRETCHES = 12  # of time, within each of which values are ranked
_CLEAR, _SIGNIFICANT_Z = 0.25, 4.0  # a correlation, and the same in standard errors
_PERIODS = (2 * np.pi, 12, 24, 360, 366, 1_440, 2_400, 86_400)
_FEWEST_WRAPS, _FEWEST_VALUES = 10, 12


def informative_visits(sample: Observations) -> dict[str, float]:
    """The clear correlations of a subject's level with its visits' `number` and the `last` one."""
    edges = np.quantile(sample.times, np.arange(1, _STRETCHES) / _STRETCHES)
    stretch = np.searchsorted(edges, sample.times)
    centiles = np.empty(len(sample.times))
    for in_stretch in (stretch == number for number in np.unique(stretch)):
        centiles[in_stretch] = _ranks(sample.values[in_stretch]) / in_stretch.sum()
    level = sample.totals(centiles) / sample.counts
    least = max(_CLEAR, _SIGNIFICANT_Z / np.sqrt(len(sample)))
    habits = {"number": sample.counts, "last": sample.times[sample.offsets[1:] - 1]}
    correlations = {name: _correlation(_ranks(habit), level) for name, habit in habits.items()}
    return {name: size for name, size in correlations.items() if abs(size) > least}


def late_level(sample: Observations, z: Array) -> float:
    """The mean z of the last visits in time, if it is clearly not 0. The model then has the later
    course of those who left, whose values lay on the other side. It must be so both among visits
    and among subjects, since visits that follow the values move only one of those."""
    early, late = np.quantile(sample.times, [0, 0.99])
    is_late = sample.times > (early + late) / 2
    if sample.totals(is_late).astype(bool).sum() < _FEWEST_VALUES:
        return 0.0
    of_visits = _clear_mean(sample, z, is_late)
    of_subjects = _clear_mean(sample, z, is_late * waits(sample, usual_wait(sample)))
    return of_subjects if of_visits * of_subjects > 0 else 0.0


def _clear_mean(sample: Observations, z: Array, weights: Array) -> float:
    counts, sums = sample.totals(weights), sample.totals(weights * z.clip(-3, 3))
    mean = sums.sum() / counts.sum()
    error = np.linalg.norm(sums - mean * counts) / counts.sum()
    return float(mean) if abs(mean) > max(_CLEAR, _SIGNIFICANT_Z * error) else 0.0


def with_gaps(sample: Observations) -> float | None:
    """The correlation of values with the gap before them, if it is clearly positive. Each gap is
    set against those that end at about its time, so that a trend is not taken for one."""
    rows = np.flatnonzero(sample.places > 0)
    if len(rows) < _FEWEST_VALUES:
        return None
    rows = rows[np.argsort(sample.times[rows], kind="stable")]
    stretches = np.array_split(rows, min(_STRETCHES, len(rows) // _FEWEST_VALUES))
    gaps = np.diff(sample.times, prepend=0).round(9)
    correlation = _correlation(
        *(
            np.concatenate([_ranks(of[rows]) / len(rows) for rows in stretches])
            for of in (gaps, sample.values)
        )
    )
    return (
        correlation if correlation > max(_CLEAR / 2, _SIGNIFICANT_Z / np.sqrt(len(rows))) else None
    )


def _ranks(values: Array) -> Array:
    """The ranks from 1/2, with ties at their average. SciPy's statistics are slow to import."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / 2


def _correlation(one: Array, other: Array) -> float:
    return float(np.corrcoef(one, other)[0, 1]) if min(one.std(), other.std()) > 1e-9 else 0.0


def period(sample: Observations) -> float | None:
    """The period of values that wrap around, as hours of the day do. From one visit to the next,
    subjects then go from one end of the range to the other far more often than halfway."""
    low, high = sample.quantiles(sample.values, np.array([0.005, 0.995]))
    matching = next((length for length in _PERIODS if 0.85 * length <= high - low <= length), None)
    if matching is None or len(np.unique(sample.values)) < _FEWEST_VALUES:
        return None
    steps = np.abs(np.diff(sample.values))[np.diff(sample.owners) == 0] / matching
    wraps, halfway = np.sum(steps > 0.8), np.sum((steps > 0.4) & (steps < 0.6))
    return float(matching) if wraps > max(2 * halfway, _FEWEST_WRAPS, 0.02 * len(steps)) else None
