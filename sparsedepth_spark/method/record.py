"""The facts of `run.json` that every verb has."""

from typing import Any

from ..core import Array
from ..engines.base import Source
from ..stages.group import Tally


def of_input(verb: str, tally: Tally, source: Source, grid: Array) -> dict[str, Any]:
    return {
        "verb": verb,
        "n_subjects": tally.subjects,
        "n_observations": tally.observations,
        "rows_read": source.rows,
        "rows_dropped": dict(sorted(tally.dropped.items())),
        "rows_averaged": tally.averaged,
        "rows_bounded": tally.bounded,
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


def fit_in_words(fit: dict[str, Any]) -> str:
    """What `fit` of `run.json` says was chosen."""
    scale = {"none": "the values as they are", "log": "logarithms", "normal": "normal scores"}
    knots = "equally spaced" if fit["knots"] == "equal" else "at quantiles of time"
    tried = len(fit["candidates"])
    return (
        f"{fit['estimator']} on {scale[fit['transform']]}, with "
        f"{fit['basis_size']} splines, knots {knots}"
        + (f" (chosen among {tried} on held-out subjects)" if tried > 1 else "")
    )
