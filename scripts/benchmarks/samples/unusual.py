"""Samples in which it is known who is unusual. Each has the columns id, time, value and planted."""

import numpy as np
import pandas as pd


def panel(subjects: int, visits: int, seed: int) -> pd.DataFrame:
    """Lines whose levels have an sd of 1. `true` is the line, and `noise` a standard normal."""
    random = np.random.default_rng([31, seed])
    ids = np.repeat(np.arange(subjects), visits)
    times = np.sort(random.random((subjects, visits)), axis=1).ravel()
    level, slope = random.normal(size=(2, subjects))[:, ids]
    true, noise = 20 + times + level + 0.5 * slope * (times - 0.5), random.normal(size=len(ids))
    columns = {"id": ids, "time": 100 * times, "true": true, "noise": noise, "planted": False}
    return pd.DataFrame(columns | {"value": true + 0.25 * noise})


def shifted(subjects: int, share: float, seed: int, by: float = 9) -> pd.DataFrame:
    rows = panel(subjects, 6, seed)
    planted = rows["id"] < share * subjects
    return rows.assign(value=rows["value"] + by * planted, planted=planted)


def noisy_fifth(subjects: int, seed: int, visits: int = 8) -> pd.DataFrame:
    rows = panel(subjects, visits, seed)
    return rows.assign(value=rows["true"] + rows["noise"] * np.where(rows["id"] % 5, 0.15, 0.6))


def unequal_noise(subjects: int, seed: int) -> pd.DataFrame:
    rows = panel(subjects, 15, seed)
    levels = 0.2 * np.exp(0.7 * np.random.default_rng(seed).normal(size=subjects))
    return rows.assign(value=rows["true"] + rows["noise"] * levels[rows["id"]])


def wider_kind(subjects: int, seed: int) -> pd.DataFrame:
    """Three correlated measures, in all of which 15% of the subjects are higher and wider."""
    random = np.random.default_rng([32, seed])
    other, common, parts = random.random(subjects) < 0.15, random.normal(size=subjects), []
    for measure in range(3):
        rows = panel(subjects, 4, 3 * seed + measure)
        ids = rows["id"].to_numpy()
        own = 0.8 * common[ids] + 0.6 * (rows["value"] - 20)
        parts.append(
            rows.assign(value=20 + np.where(other[ids], 3 + 2 * own, own), measure=measure)
        )
    return pd.concat(parts)


def clinic_like(subjects: int, seed: int = 0) -> pd.DataFrame:
    """Skewed whole numbers with heavy-tailed noise, 2 to 5 early visits, and tenfold slips."""
    random = np.random.default_rng([33, seed])
    ids = np.repeat(np.arange(subjects), random.integers(2, 6, subjects))
    times = random.beta(1.2, 3, len(ids))
    level, slope, wave = random.normal(size=(3, subjects))[:, ids]
    logs = 3.9 + 0.1 * times + 0.25 * level + 0.2 * slope * (times - 0.3)
    logs += 0.05 * wave * np.sin(6 * times) + 0.07 * random.standard_t(4, len(ids))
    slips = random.random(len(ids)) < 0.002
    values = np.maximum(np.round(np.exp(logs) * np.where(slips, 10, 1)), 1)
    planted = (np.bincount(ids, slips) > 0)[ids]
    return pd.DataFrame(
        {"id": ids, "time": np.round(5000 * times), "value": values, "planted": planted}
    )
