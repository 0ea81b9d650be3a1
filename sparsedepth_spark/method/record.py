"""The facts of `run.json` that every verb has."""

from collections.abc import Iterator
from typing import Any

from ..core import Array
from ..core.labels.comparison import TESTS
from ..engines.base import Source
from ..stages.group import Tally

_LINKS = {"counts": "log rates", "binary": "the probit scale", "hurdle": "log amounts"}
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
        "hurdle": "zero, or else a log-normal amount, and the curve is their mean",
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


def comparison_in_words(facts: dict[str, Any]) -> Iterator[str]:
    """What `comparison` of `run.json` says."""
    counts = ", ".join(f"{size:,} {name}" for name, size in facts["labels"].items())
    none = f"; {facts['unlabelled']:,} with none are ranked, but not compared"
    yield f"labels: {counts or 'none'}{none * bool(facts['unlabelled'])}"
    if not facts["tests"]:
        return
    mean, depth, either = (p_in_words(facts["tests"][name]["p_value"]) for name in TESTS)
    yield f"do they differ? in mean curve, p {mean}; in depth, p {depth}; in any way, p {either}"
    for own in facts["differences"]:
        level, spread = (size_in_words(own[name]) for name in ("mean", "spread"))
        yield f"{own['label']} against {own['from']}: mean {level}, central region's width {spread}"
    yield classifier_in_words(facts["classifier"])


def classifier_in_words(record: dict[str, Any]) -> str:
    """A record of format 3 has no ROC area."""
    area = f"with a ROC area of {record['roc_area']:.2f}, and " if "roc_area" in record else ""
    return (
        f"a held-out subject's label is told {area}in {record['accuracy']:.0%}, against "
        f"{record['baseline']:.0%} for always guessing the largest class"
    )


def p_in_words(p_value: float) -> str:
    return "< 1e-10" if p_value < 1e-10 else f"= {p_value:.2g}"


def size_in_words(size: dict[str, float]) -> str:
    return "{difference:+.3g} ({lower:+.3g} to {upper:+.3g})".format(**size)


def measure_in_words(facts: dict[str, Any]) -> str:
    """What one of the `measures` of `run.json` says."""
    if facts["status"] != "ok":
        return facts["status"]
    fit = (
        f"{facts['fit']['family']}, {fit_in_words(facts['fit'] | {'candidates': []})}; "
        if "fit" in facts
        else ""
    )
    return fit + ("borrows from the others" if facts["borrows"] else "stands alone")
