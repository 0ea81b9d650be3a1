"""Study designs unlike the paper's, with known curves: skewed values, odd schedules, cycles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparsedepth_spark.stats import Array

Random = np.random.Generator


class DrawnStudy(NamedTuple):
    rows: pd.DataFrame
    grid: Array
    truth: Array  # (n, G)

    def dots(self) -> Array:
        """Each subject's observations joined by straight lines, level beyond the ends."""
        subjects = self.rows.sort_values("time").groupby("id")
        return np.array([np.interp(self.grid, own["time"], own["value"]) for _, own in subjects])


class StudyDesign(NamedTuple):
    times: Callable[[Random], Array]  # one subject's
    curve: Callable[[Array, Array], Array]  # of the times, and three standard normal scores
    noise: float
    link: Callable[[Array], Array] = lambda values: values
    points: int = 51

    def study(self, subjects: int, seed: int) -> DrawnStudy:
        random = np.random.default_rng(seed)
        scores = random.standard_normal((subjects, 3))
        visits = [np.unique(self.times(random)) for _ in scores]
        times = np.concatenate(visits)
        clean = np.concatenate([self.curve(t, xi) for t, xi in zip(visits, scores, strict=True)])
        values = self.link(clean + self.noise * random.standard_normal(len(times)))
        ids = np.repeat(np.arange(subjects), [len(t) for t in visits])
        grid = np.linspace(times.min(), times.max(), self.points)
        truth = self.link(np.array([self.curve(grid, xi) for xi in scores]))
        return DrawnStudy(pd.DataFrame({"id": ids, "time": times, "value": values}), grid, truth)


def _at_random(stop: float, fewest: int, most: int) -> Callable[[Random], Array]:
    return lambda random: random.uniform(0, stop, random.integers(fewest, most + 1))


def _planned(days: list[float], jitter: float = 0, missed: float = 0) -> Callable[[Random], Array]:
    def times(random: Random) -> Array:
        kept = np.r_[True, random.random(len(days) - 1) >= missed]
        return (np.array(days) * (1 + jitter * random.standard_normal(len(days))))[kept]

    return times


def _line(t: Array, xi: Array) -> Array:
    return xi[0] + 0.1 * xi[1] * (t - 5) + 0.3 * xi[2] * np.sin(t / 2)


def _dose(t: Array, xi: Array) -> Array:
    peak = np.exp(4 + 0.3 * xi[1]) * t / 4 * np.exp(1 - t / 4)
    return np.log(np.exp(1 + 0.3 * xi[0]) + peak)


def _recovery(t: Array, xi: Array) -> Array:
    return 40 + 5 * xi[0] + (20 + 4 * xi[1]) * -np.expm1(-t / 45)


def _cycle(t: Array, xi: Array) -> Array:
    return 10 + xi[0] + (3 + 0.7 * xi[1]) * np.sin(2 * np.pi * t)


def _phases(t: Array, xi: Array) -> Array:
    return 0.5 * xi[0] + xi[1] * np.sin(2 * np.pi * t) + xi[2] * np.cos(2 * np.pi * t)


DESIGNS = {
    "log-normal": StudyDesign(_at_random(10, 2, 6), _line, 0.25, lambda z: np.exp(2 * z)),
    "heavy tails of both signs": StudyDesign(
        _at_random(10, 2, 6), _line, 0.2, lambda z: np.sinh(2 * z)
    ),
    "counts with zeros": StudyDesign(
        _at_random(10, 3, 8), _line, 0.3, lambda z: np.floor(np.exp(z + 0.5))
    ),
    "ceiling": StudyDesign(
        _at_random(10, 3, 8), _line, 0.3, lambda z: np.minimum(90 + 15 * z, 100)
    ),
    "dosing schedule": StudyDesign(
        _planned([0, 1, 2, 4, 8, 24, 72, 168, 720], 0.05, 0.15), _dose, 0.08, np.exp
    ),
    "late visits": StudyDesign(
        lambda r: np.r_[0, r.lognormal(4, 1.1, r.integers(2, 6))], _recovery, 1.5
    ),
    "two visits": StudyDesign(_planned([0, 10], 0.03), _line, 0.1),
    "three visits": StudyDesign(_planned([0, 0.5, 10], 0, 0.05), _line, 0.1, points=21),
    "twelve cycles": StudyDesign(_at_random(12, 8, 16), _cycle, 0.4, points=201),
    "cycles in any phase": StudyDesign(_at_random(5, 6, 12), _phases, 0.3, points=101),
}
