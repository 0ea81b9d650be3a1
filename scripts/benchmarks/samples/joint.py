"""Subjects with several measures whose levels are correlated."""

import numpy as np
import pandas as pd


def correlated(
    size: int,
    seed: int,
    planted: int = 0,
    lacking: float = 0,
    measures: str = "ab",
    rho: float = 0.9,
) -> pd.DataFrame:
    """Each measure is a level of sd 1, a slope of its own, and noise, seen 2 to 6 times. The first
    subjects are `planted` 1.5 sd high in the first measure and as low in the second. Of the rest,
    a share is `lacking` all measures but one."""
    random, count = np.random.default_rng(seed), len(measures)
    levels = rho**0.5 * random.normal(size=(size, 1)) + (1 - rho) ** 0.5 * random.normal(
        size=(size, count)
    )
    levels[:planted, :2] = 1.5, -1.5
    lone = (random.random(size) < lacking) & (np.arange(size) >= planted)
    only, parts = random.integers(count, size=size), []
    for place, name in enumerate(measures):
        subjects = np.repeat(
            np.arange(size), random.integers(2, 7, size) * (~lone | (only == place))
        )
        times, slopes = random.random(len(subjects)), 0.6 * random.normal(size=size)
        curves = (
            np.sin(2 * times + place) + levels[subjects, place] + slopes[subjects] * (times - 0.5)
        )
        values = 10**place * (5 + curves + 0.3 * random.normal(size=len(times)))
        parts.append(
            pd.DataFrame({"id": subjects, "measure": name, "time": times, "value": values})
        )
    return pd.concat(parts, ignore_index=True)
