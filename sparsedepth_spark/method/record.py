"""The facts of `run.json` that every verb has."""

from typing import Any

from ..core import Array
from ..engines.base import Source
from ..stages.group import Tally

_LINKS = {"counts": "log rates", "binary": "the probit scale"}
_SEEN_AS = {
    "step": "rounded in steps of",
    "floor": "with a floor at",
    "ceiling": "with a ceiling at",
}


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


def fit_in_words(fit: dict[str, Any]) -> str:
    """What `fit` of `run.json` says was chosen."""
    scale = {"none": "the values as they are", "log": "logarithms", "normal": "normal scores"}
    scale |= {"none": _LINKS.get(fit.get("family", ""), scale["none"])}
    knots = "equally spaced" if fit["knots"] == "equal" else "at quantiles of time"
    tried = len(fit["candidates"])
    return (
        f"{fit['estimator']} on {scale[fit['transform']]}, with "
        f"{fit['basis_size']} splines, knots {knots}"
        + (f" (chosen among {tried} on held-out subjects)" if tried > 1 else "")
    )


def law_in_words(fit: dict[str, Any]) -> str:
    """How an observation is taken to come from its curve. Format 2 knew one way."""
    family, law = fit.get("family", "gaussian"), fit.get("law") or {}
    said = {
        "counts": "Poisson counts about the curve, which is their rate, with any overdispersion",
        "binary": "yes or no, and the curve is the probability of yes",
    }.get(family)
    if said is None:
        parts = [
            "the curve plus " + ("heavy-tailed" if law.get("tail_share") else "Gaussian") + " noise"
        ]
        if law.get("noise_ratio", 1) > 1:
            parts[0] += f" whose size changes {law['noise_ratio']:.2g}-fold over time"
        for name, words in _SEEN_AS.items():
            parts += [] if law.get(name) is None else [f"{words} {law[name]:.6g}"]
        said = ", ".join(parts)
    return f"{family}: {said}"
