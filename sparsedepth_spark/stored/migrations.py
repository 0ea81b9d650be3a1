"""Models of formats 1 to 5, as format 6 would store them. They then score by today's code."""

import math
from typing import Any

import numpy as np
from scipy.special import digamma, polygamma

from ..stats.anomaly.calibration import SURVIVAL
from ..stats.model.family import RARELY, t_variance

_THRESHOLDS = {
    **{"surprising": 0.01, "ordinary": 0.1, "one_sided": 0.7, "flat": 1e-3, "quietest": 1 / 3},
    **{"longest_tail": 25, "apart": 7, "veto": 8, "wild_score": 7, "mismatched": math.log(1e3)},
}
# Formats 1 and 2 have no family, nor has a named Gaussian estimator in format 3.
_GAUSSIAN = {
    **{"tail": 0.0, "wrong": 0.0, "widening": 1.0, "places": (), "log_factors": (), "pinned": True},
    **{"step": 0.0, "floor": -math.inf, "ceiling": math.inf, "origin": 0.0, "limited": False},
    "level_spread": 0.0,
}
# Before format 6 a heavy tail was a share of the noise with three times the sd. For each such
# share, 1/ν of the nearest Student t.
_SHARES, _TAILS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3), (0.0, 0.11, 0.17, 0.23, 0.28, 0.29)
_OF_LEVELS = 0.8  # what it adds to -log p that a visit has no say in its own level, at an sd of 1
_UNKNOWN_ROWS = 1_000  # so few that the far tail of visits is not trusted
_OF_MORE_TESTS = 0.3  # what the tests that their calibration lacks add to -log p, under the model


def upgraded(description: dict[str, Any], arrays: dict[str, Any], version: int) -> tuple[Any, Any]:
    if version < 4:
        description, arrays = _as_format_4(description, arrays)
    for prefix in ("", "reference_") if version < 5 else ():
        described, more = _terms(prefix, description, arrays)
        description = description | {f"{prefix}terms": described}
        arrays = arrays | more
    return _as_format_6(description, arrays) if version < 6 else (description, arrays)


def _as_format_6(description: dict[str, Any], arrays: dict[str, Any]) -> tuple[Any, Any]:
    description = description | {"is_score": False}
    arrays = dict(arrays)
    if description["law"] == "published":
        description["law"] = "measured"
        _with_screen_as_reference(description, arrays)
    for prefix in ("", "reference_") if "reference_means" in arrays else ("",):
        spread = _with_student_tails(prefix, description[f"{prefix}law"], arrays)
    arrays["calibration_quantiles"] = arrays["calibration_quantiles"] + _OF_LEVELS * min(spread, 1)
    arrays["judge_step_freedom"] = 15.0
    arrays["judge_rows"] = _UNKNOWN_ROWS
    arrays["judge_stretches"] = np.ones(len(arrays["judge_starts"]))
    return description, arrays


def _with_screen_as_reference(description: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The paper's fits were judged by a Gaussian fit of their own. Format 1 had no calibration, and
    gets that of its model, with a cautious tail."""
    of_design = "transform", "law", "term", "standardisation", "plausible"
    for table in (description, arrays):
        table |= {
            f"reference_{name}": entry
            for name, entry in table.items()
            if name.startswith(of_design)
        }
    arrays |= {
        f"reference_{n}": arrays[f"screen_{n}"] for n in ("means", "loadings", "noise_variances")
    }
    arrays["reference_law_wrong"] = RARELY
    null = {"freedom": 200.0, "scale": 1.0, "starts": [1], "most_visits": [np.inf], "ties": 0.05}
    arrays |= {f"judge_{name}": value for name, value in null.items()}
    arrays |= {"judge_step_sd": 1.0, "judge_of_last_visit": 1.0}
    if "calibration_starts" not in arrays:
        quantiles = (_OF_MORE_TESTS - np.log(SURVIVAL))[None]
        null = {
            "starts": [1],
            "quantiles": quantiles,
            "scales": [1.0],
            "shapes": [0.1],
            "caution": 0.1,
        }
        arrays |= {f"calibration_{name}": value for name, value in null.items()}
    arrays["calibration_quantiles"] = arrays["calibration_quantiles"] + _OF_MORE_TESTS


def _with_student_tails(prefix: str, law: str, arrays: dict[str, Any]) -> float:
    """The mixtures of noises and of noise levels become Student t's that are like them. A link's
    noise has no levels now. Returns the sd of the levels' logarithms."""
    tail = float(np.interp(arrays[f"{prefix}law_tail"], _SHARES, _TAILS))
    spread = float(arrays[f"{prefix}law_level_spread"]) * (law == "measured")
    halves = np.geomspace(1e4, 0.5, 200)  # of ν; the logarithms of the levels keep their moments
    half = float(np.interp(spread**2, polygamma(1, halves), halves))
    scale_tail = 0.5 / half if spread else 0.0
    level = np.exp(digamma(half) + arrays[f"{prefix}law_usual_level"]) / half if spread else 1.0
    tails = {
        "tail": tail,
        "step_tail": 0.0,
        "scale_tail": scale_tail,
        "precision": 0.0,
        "grain": 0.0,
        "inflation": 1.0,
        "weighted": 0.0,
        "usual_weight": 1.0,
    }
    arrays |= {f"{prefix}law_{name}": value for name, value in tails.items()}
    for fits in (prefix,) if prefix else ("", "draw_", "class_"):
        if (name := f"{fits}noise_variances") in arrays:
            arrays[name] = arrays[name] * level / t_variance(tail)
    return spread


def _terms(prefix: str, description: dict[str, Any], arrays: dict[str, Any]) -> tuple[Any, Any]:
    """Format 4 has one table of effects, whose first row is a constant and whose last column is
    log s; and a mean for each day."""
    size = arrays["means"].shape[1]
    terms = list[tuple[Any, ...]]()
    if (table := arrays.get(f"{prefix}effects_table")) is not None:
        covariates = description[f"{prefix}covariates"]
        start = 0
        for column, (name, knots, levels, logged) in enumerate([("", [], [], False), *covariates]):
            rows = table[start : start + len(knots) + 1]
            start = start + len(knots) + 1
            described: Any = (
                name,
                levels,
                logged,
                "subject" if column else "constant",
                max(column - 1, 0),
                0.0,
            )
            terms.append((described, knots, np.pad(rows[:, :-1], ((0, 0), (1, 0))), rows[:, -1:]))
    if (days := arrays.get(f"{prefix}daily_days")) is not None:
        means = np.append(arrays[f"{prefix}daily_means"], 0)[:, None]
        described = "day", [], False, "day", 0, float(arrays[f"{prefix}daily_width"])
        terms.append((described, days, means, means[:, :0]))
    more = {"terms_shapes": np.c_[np.ones(size), np.eye(size)]}
    more["terms_centre"] = arrays.get(f"{prefix}effects_centre", np.zeros(size))
    for number, (_, knots, mean, log_sd) in enumerate(terms):
        tables = {"knots": np.array(knots), "mean": mean, "log_sd": log_sd}
        tables["variance"] = np.zeros(len(mean) + 1)
        more |= {f"term_{number}_{name}": table for name, table in tables.items()}
    return [term[0] for term in terms], {prefix + name: array for name, array in more.items()}


def _as_format_4(description: dict[str, Any], arrays: dict[str, Any]) -> tuple[Any, Any]:
    family = description.get("law")
    lacking: dict[str, Any] = {f"threshold_{name}": limit for name, limit in _THRESHOLDS.items()}
    lacking |= {f"law_{name}": value for name, value in _GAUSSIAN.items()}
    lacking |= {"judge_step_sd": 1.0, "judge_of_last_visit": 1.0}
    if family is None:  # format 1 judges by the fit of its curves
        lacking |= {f"screen_{n}": arrays[n][:1] for n in ("means", "loadings", "noise_variances")}
        lacking["suspect_limit"] = 3.5
    later = {
        "law": family or "published",
        "averaged": False,
        "repeats": "wild" if family else "none",
    }
    return {"transform": "none", "taper": None} | description | later, lacking | arrays


def upgraded_settings(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """Before format 4, the measures of a Stata or SPSS file were its codes."""
    are_codes = version < 4 and settings.get("measure_col")
    return settings | {"value_labels": "codes"} if are_codes else settings
