"""With covariates: one pass gives `effects/` and `contrasts/`, with their confidence intervals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...stats import Array
from ...stats.fit.terms.inference import Inferred
from ...stats.model.design import Design
from ...stats.predict.model import SingleFit
from ...stats.sums import NamedSums
from ..block import Observed
from ..fit.learn import WholeTable

_NAMES = [("covariate", pa.string()), ("category", pa.string())]
EFFECTS = pa.schema(
    _NAMES + [(name, pa.float64()) for name in ("number", "effect", "lower", "upper", "sd_ratio")]
)
CONTRASTS = pa.schema(
    [*_NAMES, ("reference", pa.string())]
    + [(name, pa.float64()) for name in ("estimate", "lower", "upper", "p_value")]
)
NO_TABLES = {"effects": EFFECTS.empty_table(), "contrasts": CONTRASTS.empty_table()}
_DRAWN_LEVELS = 12
_PRINTED, _PRINTED_EACH = 6, 3  # contrasts


class Effects(NamedTuple):
    tables: dict[str, pa.Table]
    first: list[dict[str, Any]]  # contrasts, for run.json
    drawn: dict[str, dict[str, list[Any]]]  # by covariate, for summary.json: rows of its table


def estimated(everyone: WholeTable, model: SingleFit) -> Effects:
    if not model.design.has_covariates:
        return Effects(NO_TABLES, [], {})
    inferring = everyone.learner.inferring(model, everyone.pilot)

    def sums_of(block: Observed) -> NamedSums:
        return inferring(replace(block.data, label=block.buckets))

    inferred = list(inferring.regression.inferred(everyone.subjects.map(sums_of).sum()))
    inferred.sort(key=lambda one: (one.covariate.role, one.covariate.column))
    contrasts = [_contrasts(one, model.design.scale) for one in inferred]
    tables = {
        "effects": pa.concat_tables([_effects(one, model.design) for one in inferred]),
        "contrasts": pa.concat_tables(contrasts),
    }
    first = [row for table in contrasts for row in table[:_PRINTED_EACH].to_pylist()]
    return Effects(tables, first[:_PRINTED], {one.covariate.name: _drawn(one) for one in inferred})


def _rows(inferred: Inferred) -> Array:
    """A number's inner knots, or the categories that were fitted."""
    if inferred.covariate.levels is None:
        return np.arange(1, inferred.covariate.size - 2)
    return np.flatnonzero(inferred.counts[:-1])


def _table(schema: pa.Schema, size: int, columns: Sequence[Any]) -> pa.Table:
    """One value, or None, stands for a column of it."""
    filled = [
        [column] * size if column is None or isinstance(column, str) else column
        for column in columns
    ]
    return pa.table(filled, schema=schema).sort_by("category")


def _effects(inferred: Inferred, design: Design) -> pa.Table:
    covariate = inferred.covariate
    rows = _rows(inferred)
    term = None if design.terms is None else design.terms.of(covariate)
    assert term is not None
    names = covariate.levels and [covariate.levels[row] for row in rows]
    numbers = covariate.knots[rows] if names is None else None
    sizes = design.scale * np.array([inferred.effects.estimate, *inferred.effects.limits])
    ratios = np.exp(term.log_sd[rows, :1].sum(axis=1))
    return _table(EFFECTS, len(rows), [covariate.name, names, numbers, *sizes[:, rows], ratios])


def _contrasts(inferred: Inferred, scale: float) -> pa.Table:
    covariate, contrasts = inferred.covariate, inferred.contrasts
    numbers = np.array([contrasts.estimate, *contrasts.limits]) * scale
    numbers = np.vstack([numbers, contrasts.p_values])
    if covariate.levels is None or inferred.reference is None:
        return _table(CONTRASTS, 1, [covariate.name, None, None, *numbers])
    rows = np.setdiff1d(_rows(inferred), inferred.reference)
    names = [covariate.levels[row] for row in rows], covariate.levels[inferred.reference]
    return _table(CONTRASTS, len(rows), [covariate.name, *names, *numbers[:, rows]])


def _drawn(inferred: Inferred) -> dict[str, list[Any]]:
    """Of many categories, the largest."""
    rows = _rows(inferred)
    if inferred.covariate.levels is not None:
        rows = rows[np.argsort(-inferred.counts[rows], kind="stable")[:_DRAWN_LEVELS]]
    lower, upper = inferred.effects.limits
    return {"rows": rows.tolist(), "lower": lower[rows].tolist(), "upper": upper[rows].tolist()}
