"""What the input held, added up over its parts."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa

from ...errors import InputError, Unfittable
from ...io.columns.covariates import Census
from ...io.columns.labels import Labels
from ...io.columns.rows import finer
from ...settings import MOST_GRID_POINTS, Settings
from ...stats import Array

_NO_RANGE = (np.inf, -np.inf)
NO_REPEATS = np.empty((0, 4))
_MOST_REPEATS = 500
_ADDED = (
    "subjects",
    "empty_subjects",
    "seen_twice",
    "observations",
    "averaged",
    "dropped",
    "not_positive",
    "bounded",
    "censored",
    "without_origin",
    "habits",
    "with_new",
    "clustered",
)


@dataclass(frozen=True)
class Tally:
    """What the input held."""

    id_type: pa.DataType
    ids_are_integers: bool = True  # text ids of a CSV file that are all written as integers
    time_kind: str | None = None
    subjects: int = 0  # with an observation
    empty_subjects: int = 0
    seen_twice: int = 0
    observations: int = 0
    averaged: int = 0  # rows merged into another of the same subject and time
    dropped: Counter[str] = field(default_factory=Counter)
    time_range: tuple[float, float] = _NO_RANGE
    value_range: tuple[float, float] = _NO_RANGE
    times: Array = field(default_factory=lambda: np.empty(0))  # distinct; only the first, if many
    not_positive: int = 0  # observations
    stamp_type: pa.DataType | None = None  # in which times are given back
    repeats: Array = field(default_factory=lambda: NO_REPEATS)  # see `cleaning._repeats`
    bounded: int = 0  # values such as <0.5 that were taken at their limit
    look_dated: bool = False
    censored: int = 0  # such values that were taken as somewhere beyond it
    without_origin: int = 0  # rows, which are among those dropped for a missing time
    labels: Labels | None = None
    habits: Counter[str] = field(default_factory=Counter)  # see `Reader.habits`
    covariates: dict[str, Census] = field(default_factory=dict)
    with_new: int = 0  # subjects that have a new row
    is_dated: bool = False  # what --since is compared with
    clustered: int = 0  # subjects that name a cluster

    def __add__(self, other: Tally) -> Tally:
        if len({self.time_kind, other.time_kind} - {None}) > 1:
            raise InputError("the time column mixes dates and numbers")
        covariates = other.covariates | {
            name: census + other.covariates.get(name, Census())
            for name, census in self.covariates.items()
        }
        return Tally(
            id_type=self.id_type,
            ids_are_integers=self.ids_are_integers and other.ids_are_integers,
            time_kind=self.time_kind or other.time_kind,
            time_range=span(np.array([self.time_range, other.time_range]).T),
            value_range=span(np.array([self.value_range, other.value_range]).T),
            times=np.union1d(self.times, other.times)[: MOST_GRID_POINTS + 1],
            stamp_type=finer(self.stamp_type, other.stamp_type),
            repeats=first_repeats(np.vstack([self.repeats, other.repeats])),
            look_dated=self.look_dated and other.look_dated,
            labels=self.labels + other.labels if self.labels and other.labels else None,
            covariates=covariates,
            is_dated=self.is_dated or other.is_dated,
            **{name: getattr(self, name) + getattr(other, name) for name in _ADDED},
        )

    @property
    def output_id_type(self) -> pa.DataType:
        return pa.int64() if self.ids_are_integers else self.id_type

    @property
    def warnings(self) -> tuple[str, ...]:
        dated = (
            "the times look like dates such as 20240131, but were read as plain numbers, which "
            "leaves gaps between months and years: give --date-order ymd"
        )
        unplaced = f"{self.without_origin:,} rows were dropped, as their --origin-col is empty"
        partial = (
            f"{self.habits['month']:,} dates name a month and no day, and were read as its first "
            "day, which may be a month early: write in the day, or the 15th if it is not known"
        )
        said = (
            (dated, self.look_dated and self.observations),
            (unplaced, self.without_origin),
            (partial, self.habits["month"] and self.habits["day"]),
            ("names such as Week 2 were read as times in days, from Baseline", self.habits["days"]),
        )
        return tuple(text for text, holds in said if holds)

    def zone(self, settings: Settings) -> str | None:
        """The zone by which the times are put into days. Those without one are local already."""
        return settings.timezone if self.habits["instants"] else None

    def when(self, time: float) -> str:
        """A time as messages show it."""
        if self.time_kind == "date" and -719_162 <= time < 2_932_897:  # the years 1 to 9999
            return (datetime(1970, 1, 1) + timedelta(days=time)).date().isoformat()
        return f"{time:.10g}"

    def require(self, least: int) -> None:
        """Refuse a sample that cannot be ranked."""
        if self.subjects < least:
            why = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
            raise Unfittable(
                f"too few subjects: {self.subjects} with a usable observation, and at least "
                f"{least} are needed"
                + (f" (rows dropped: {why})" if why else "")
                + (
                    f"; {self.without_origin:,} rows have no --origin-col"
                    if self.without_origin
                    else ""
                )
            )
        if self.value_range[0] == self.value_range[1]:
            raise Unfittable(f"the values are constant: every one is {self.value_range[0]:g}")


def span(ends: Array) -> tuple[float, float]:
    """The least of the first row and the greatest of the last."""
    return float(ends[0].min(initial=np.inf)), float(ends[-1].max(initial=-np.inf))


def first_repeats(repeats: Array) -> Array:
    return repeats[np.lexsort(repeats.T[::-1])[:_MOST_REPEATS]]
