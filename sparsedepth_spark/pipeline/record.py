"""`run.json`: its type, and the facts that every verb has."""

from collections import Counter
from typing import Any, TypedDict

from ..engines.base import Source
from ..stats import Array
from .ingest.tally import Tally

_ALERTS = "subjects", "new", "continuing", "silent", "refit"


class RunRecord(TypedDict, total=False):
    """docs/output.md says what each key means. None of them ever goes away."""

    version: str
    verb: str
    status: str
    settings: dict[str, Any]
    warnings: list[str]
    timings: dict[str, float]

    n_subjects: int
    n_observations: int
    rows_read: int
    rows_dropped: dict[str, int]
    rows_averaged: int
    rows_bounded: int
    rows_censored: int
    subjects_without_observations: int
    gross_subjects: int
    time_kind: str | None
    grid: Any  # a list of times; null where each group or measure has its own, like those below

    fit: dict[str, Any] | None
    components: int
    eigenvalues: list[float]
    noise_variance: float
    likelihood: dict[str, Any] | None
    replicates_repaired: dict[str, int]
    replicates_used: dict[str, Any] | None
    interval_subjects: int | None
    alpha: float | None
    rho: dict[str, Any] | None

    ranks: dict[str, Any]
    outliers: int
    shape_outliers: int
    subjects_to_look_at: int
    discoveries: int
    drift: float | None
    n_reference: int

    alerts: dict[str, Any]
    covariates: dict[str, Any]
    contrasts: list[dict[str, Any]]
    kinds: dict[str, Any]
    comparison: dict[str, Any]
    measures: dict[str, Any]  # each one's own record
    n_groups: int
    groups_not_ranked: int
    subjects_not_ranked: int


def of_input(verb: str, tally: Tally, source: Source, grid: Array) -> dict[str, Any]:
    return {
        "verb": verb,
        "n_subjects": tally.subjects,
        "n_observations": tally.observations,
        "rows_read": source.rows,
        "rows_dropped": dict(sorted(tally.dropped.items())),
        "rows_averaged": tally.averaged,
        "rows_bounded": tally.bounded,
        "rows_censored": tally.censored,
        "subjects_without_observations": tally.empty_subjects,
        "time_kind": tally.time_kind,
        "grid": grid.tolist(),
    }


def of_ranking(alpha: float | None, accuracy: dict[str, Any], flags: Array) -> dict[str, Any]:
    return {
        "alpha": alpha,
        "ranks": accuracy,
        "outliers": int(flags[0]),
        "shape_outliers": int(flags[1]),
        "subjects_to_look_at": int(flags[2]),
    }


def alert_counts(record: Any) -> Counter[str]:
    """What is added up over groups or measures."""
    alerts = record.get("alerts") or {}
    return Counter({f"alerts_{name}": int(alerts.get(name, 0)) for name in _ALERTS})


def of_alerts(counts: Counter[str]) -> dict[str, Any]:
    totals = {name: counts[f"alerts_{name}"] for name in _ALERTS}
    return totals | {"refit": totals["refit"] > 0, "shared_shift": None, "drift": None}
