"""Two classes of 150 subjects that are alike, or differ in one known way."""

import numpy as np
import pandas as pd

from sparsedepth_spark.stats import Array

ALIKE = ("equal schedules", "other schedules", "skewed", "counts")
HARD = ("overdispersed", "small arms", "rare events")
DIFFERENT = ("level", "shape", "spread")
_SDS = np.array([0.8, 0.45, 0.35, 0.2])  # of the components; a curve's own sd is about 1
_NOISE = 0.3


def _components(times: Array) -> Array:
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(times, [1, 2, 3]))
    return np.column_stack([np.ones(len(times)), waves]) * _SDS


def alike_classes(case: str, seed: int, subjects: int = 30_000) -> pd.DataFrame:
    """Classes with one distribution, which the model only comes near."""
    random = np.random.default_rng([seed, 99, HARD.index(case)])
    labels, visits = np.arange(subjects) % 2, random.integers(3, 9, subjects)
    if case == "overdispersed":  # seen 1 to 3 times, against 8 to 14
        visits = np.where(labels, random.integers(8, 15, subjects), random.integers(1, 4, subjects))
    elif case == "small arms":  # eleven of 20, beside a large one
        labels = np.minimum(np.arange(subjects) // 20, 11)
    ids = np.arange(subjects).repeat(visits)
    times, (level, slope) = random.random(len(ids)), random.normal(size=(2, subjects))[:, ids]
    curves = 0.8 * level + 0.6 * slope * (times - 0.5) + 0.3 * times
    values = {
        "overdispersed": random.poisson(random.gamma(1, 2 * np.exp(curves))),
        "small arms": random.poisson(0.08 * np.exp(curves)),
        "rare events": 1 * (curves + random.normal(size=len(ids)) > 3.2),
    }[case]
    return pd.DataFrame({"id": ids, "time": times, "value": values, "label": labels[ids]})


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
