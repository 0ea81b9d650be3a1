"""Curves with a serial part."""

import numpy as np
import pandas as pd

from sparsedepth_spark.stats import Array

TIMES = np.linspace(0, 1, 201)


def wandering(
    subjects: int, visits: int, noise: float, freedom: float | None = None, seed: int = 0
) -> tuple[pd.DataFrame, Array]:
    """Rows, and the true curves at `TIMES`: a line of each subject's own, and an Ornstein-Uhlenbeck
    process with an sd of 0.7 and a reach of 0.3. With a `freedom` its steps are Student's t."""
    random, shape = np.random.default_rng(seed), (subjects, len(TIMES))
    serial, decay = random.normal(size=shape), np.exp(-TIMES[1] / 0.3)
    if freedom:
        serial[:, 1:] = random.standard_t(freedom, shape)[:, 1:] * np.sqrt(1 - 2 / freedom)
    for point in range(1, len(TIMES)):
        serial[:, point] = decay * serial[:, point - 1] + np.sqrt(1 - decay**2) * serial[:, point]
    level, slope = random.normal(size=(2, subjects, 1))
    truth = 10 + np.sin(4 * TIMES) + level + slope * TIMES + 0.7 * serial
    points = np.sort(np.argsort(random.random(shape), axis=1)[:, :visits], axis=1).ravel()
    ids = np.arange(subjects).repeat(visits)
    values = random.normal(truth[ids, points], noise)
    return pd.DataFrame({"id": ids, "time": TIMES[points], "value": values}), truth
