"""Two classes of 150 subjects that are alike, or differ in one known way."""

import numpy as np
import pandas as pd

from sparsedepth_spark.core import Array

ALIKE = ("equal schedules", "other schedules", "skewed", "counts")
DIFFERENT = ("level", "shape", "spread")
_SDS = np.array([0.8, 0.45, 0.35, 0.2])  # of the components; a curve's own sd is about 1
_NOISE = 0.3


def _components(times: Array) -> Array:
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(times, [1, 2, 3]))
    return np.column_stack([np.ones(len(times)), waves]) * _SDS


def two_classes(case: str, seed: int, size: int = 150) -> pd.DataFrame:
    """Unless schedules are equal, `control` is seen 2 to 4 times, and `treated` 8 to 12 times and
    earlier. The differences are all under those unequal schedules."""
    random = np.random.default_rng([seed, (*ALIKE, *DIFFERENT).index(case)])
    treated = np.arange(2 * size) >= size
    often = treated & (case != "equal schedules")
    visits = np.where(often, random.integers(8, 13, 2 * size), random.integers(2, 5, 2 * size))
    subjects = np.repeat(np.arange(2 * size), visits)
    times = random.random(len(subjects)) ** np.where(often[subjects], 2, 1)
    own = np.sum(_components(times) * random.normal(size=(2 * size, 4))[subjects], axis=1)
    change = {"level": 0.5, "shape": 0.5 * np.sin(2 * np.pi * times), "spread": 0.4 * own}
    curves = 1 + np.sin(3 * times) + own + treated[subjects] * change.get(case, 0)
    values = curves + _NOISE * random.normal(size=len(times))
    if case == "skewed":
        values = np.exp(values)
    elif case == "counts":
        values = random.poisson(np.exp(0.7 * curves)).astype(float)
    labels = np.where(treated[subjects], "treated", "control")
    return pd.DataFrame({"id": subjects, "time": times, "value": values, "label": labels})
