"""Models of formats 1 to 4, as format 5 would store them. These numbers are theirs for good."""

import math
from typing import Any

import numpy as np

_THRESHOLDS = {
    **{"surprising": 0.01, "ordinary": 0.1, "one_sided": 0.7, "flat": 1e-3, "quietest": 1 / 3},
    **{"longest_tail": 25, "odd_curve": math.log(0.1), "nobodys": 10, "outvoted": 3},
    **{"doubtful": -2, "apart": 7, "veto": 8, "wild_score": 7, "mismatched": math.log(1e3)},
}
# Formats 1 and 2 have no family, nor has a named Gaussian estimator in format 3.
_GAUSSIAN = {
    **{"tail": 0.0, "wrong": 0.0, "widening": 1.0, "places": (), "log_factors": (), "pinned": True},
    **{"step": 0.0, "floor": -math.inf, "ceiling": math.inf, "origin": 0.0, "limited": False},
    **{"automatic": False, "usual_level": 0.0, "level_spread": 0.0, "changes": 0.0},
    "level_weights": (),
}


def upgraded(description: dict[str, Any], arrays: dict[str, Any], version: int) -> tuple[Any, Any]:
    if version < 4:
        description, arrays = _as_format_4(description, arrays)
    if version < 5:
        arrays = arrays | {"threshold_felt_before": math.inf}
    for prefix in ("", "reference_") if version < 5 else ():
        described, more = _terms(prefix, description, arrays)
        description, arrays = description | {f"{prefix}terms": described}, arrays | more
    return description, arrays


def _terms(prefix: str, description: dict[str, Any], arrays: dict[str, Any]) -> tuple[Any, Any]:
    """Format 4 has one table of effects, whose first row is a constant and whose last column is
    log s; and a mean for each day."""
    size, terms = arrays["means"].shape[1], list[tuple[Any, ...]]()
    if (table := arrays.get(f"{prefix}effects_table")) is not None:
        covariates, start = description[f"{prefix}covariates"], 0
        for column, (name, knots, levels, logged) in enumerate([("", [], [], False), *covariates]):
            rows, start = table[start : start + len(knots) + 1], start + len(knots) + 1
            own: Any = (
                name,
                levels,
                logged,
                "subject" if column else "constant",
                max(column - 1, 0),
                0.0,
            )
            terms.append((own, knots, np.pad(rows[:, :-1], ((0, 0), (1, 0))), rows[:, -1:]))
    if (days := arrays.get(f"{prefix}daily_days")) is not None:
        means = np.append(arrays[f"{prefix}daily_means"], 0)[:, None]
        own = "day", [], False, "day", 0, float(arrays[f"{prefix}daily_width"])
        terms.append((own, days, means, means[:, :0]))
    more = {"terms_shapes": np.c_[np.ones(size), np.eye(size)]}
    more["terms_centre"] = arrays.get(f"{prefix}effects_centre", np.zeros(size))
    for number, (_, knots, mean, log_sd) in enumerate(terms):
        tables = {"knots": np.array(knots), "mean": mean, "log_sd": log_sd}
        tables["variance"] = np.zeros(len(mean) + 1)
        more |= {f"term_{number}_{name}": table for name, table in tables.items()}
    return [own[0] for own in terms], {prefix + name: own for name, own in more.items()}


def _as_format_4(description: dict[str, Any], arrays: dict[str, Any]) -> tuple[Any, Any]:
    family = description.get("law")
    lacking: dict[str, Any] = {f"threshold_{name}": own for name, own in _THRESHOLDS.items()}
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
