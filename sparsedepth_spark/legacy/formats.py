"""Models of formats 1 to 3, as format 4 would store them. These numbers are theirs for good."""

import math
from typing import Any

_THRESHOLDS = {
    **{"surprising": 0.01, "ordinary": 0.1, "one_sided": 0.7, "flat": 1e-3, "quietest": 1 / 3},
    **{"longest_tail": 25, "odd_curve": math.log(0.1), "nobodys": 10, "outvoted": 3},
    **{"doubtful": -2, "apart": 7, "veto": 8, "wild_score": 7, "mismatched": math.log(1e3)},
}
# Formats 1 and 2 have no law, nor has a named Gaussian estimator in format 3.
_GAUSSIAN = {
    **{"tail": 0.0, "wrong": 0.0, "widening": 1.0, "places": (), "log_factors": (), "pinned": True},
    **{"step": 0.0, "floor": -math.inf, "ceiling": math.inf, "origin": 0.0, "limited": False},
    **{"automatic": False, "usual_level": 0.0, "level_spread": 0.0, "changes": 0.0},
    "level_weights": (),
}


def upgraded(description: dict[str, Any], arrays: dict[str, Any]) -> tuple[Any, Any]:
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


def upgraded_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """The measures of a Stata or SPSS file were its codes."""
    return settings | {"value_labels": "codes"} if settings.get("measure_col") else settings
