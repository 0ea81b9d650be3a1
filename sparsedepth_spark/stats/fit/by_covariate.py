"""Whether the centiles hold for each value of each covariate, at each time. Pooled over those, a
chart that is too high for boys and too low for girls looks right."""

import numpy as np

from .. import Array
from ..model.coding import Covariate
from ..model.design import Design
from ..observations import Observations

_STRETCHES, _PARTS = 8, 4  # of time, and of a number
_FEWEST = 20  # subjects
_BEYOND_CHANCE, _MATTERS = 4.5, 0.3  # standard errors, and sds


def worst_covariate(data: Observations, design: Design, z: Array) -> tuple[str | None, float]:
    """The covariate whose values lie furthest off in some stretch of time, and their mean z there.
    It is taken from everyone's then, which dropout may have moved."""
    worst: tuple[str | None, float] = None, 0.0
    if design.terms is None:
        return worst
    stretches = _parts(data.times, _STRETCHES)
    z = z.clip(-4, 4)
    z = z - (np.bincount(stretches, z) / np.bincount(stretches).clip(1))[stretches]
    for covariate in (term.covariate for term in design.terms.named):
        cells = _groups(covariate, data) * _STRETCHES + stretches
        pairs, which = np.unique(cells * len(data) + data.owners, return_inverse=True)
        of_subjects = np.bincount(which, z) / np.bincount(which)
        cells = pairs // len(data)
        counts = np.bincount(cells)
        means = np.bincount(cells, of_subjects) / counts.clip(1)
        errors = np.sqrt(np.bincount(cells, (of_subjects - means[cells]) ** 2)) / counts.clip(1)
        is_off = np.abs(means) > np.maximum(_BEYOND_CHANCE * errors, _MATTERS)
        means *= is_off & (counts >= _FEWEST)
        if abs(furthest := float(means[np.abs(means).argmax()])) > abs(worst[1]):
            worst = covariate.name, furthest
    return worst


def _groups(covariate: Covariate, data: Observations) -> Array:
    values = covariate.values(data)
    if covariate.levels is None:
        groups = _parts(values, _PARTS)
    else:
        groups = np.unique(values, return_inverse=True)[1]
    return groups[data.owners] if covariate.by_subject else groups


def _parts(values: Array, count: int) -> Array:
    """About equal ones. Missing values go with the last."""
    ordered = np.sort(values)
    return ordered[len(values) * np.arange(1, count) // count].searchsorted(values)
