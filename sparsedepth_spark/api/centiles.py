"""`SparseDepth.centiles`: a table's rows, each with the centiles of its own model."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from ..errors import InputError
from ..io import local
from ..io.columns.layout import find_layout
from ..pipeline.ingest.adjustment import warnings_of
from ..pipeline.lookup import one_model
from ..pipeline.outputs.forecast import Forecaster
from ..pipeline.result import Result
from ..settings import Settings
from ..stored.curve_model import CurveModel

_NUMBER = "__row__"


def at_rows(
    result: Result, settings: Settings, at: pa.Table, levels: Sequence[float]
) -> tuple[pa.Table, list[str]]:
    """A time outside the domain gets nulls. Also returns the warnings."""
    shares = np.atleast_1d(np.asarray(levels, dtype=float)) / 100
    if not (len(shares) and np.all((shares > 0) & (shares < 1))):
        raise InputError(f"levels must be centiles between 0 and 100, not {levels!r}")
    plain = replace(
        settings.for_new_data, layout="long", origin_col=None, align="none", id_col=_NUMBER
    )
    plain = replace(plain, measure_col=settings.measure_heading, measures=None, since=None)
    numbered = at.append_column(_NUMBER, pa.array(np.arange(len(at))))
    layout = find_layout(numbered.column_names, plain, valued=False)
    table = local.select(numbered, layout)
    chart = np.full((len(shares), len(at)), np.nan)
    leading = [*layout.by, *{"measure"} & layout.positions.keys()]
    groups: dict[tuple[object, ...], list[int]] = {}
    for row, values in enumerate(table.select(["id", *leading]).to_pylist()):
        groups.setdefault(tuple(values.values())[1:], []).append(row)
    counts = Counter[tuple[str, str]]()
    for values, rows in groups.items():
        model = one_model(result, values)
        group_rows = table.take(rows)
        assert isinstance(model, CurveModel)
        forecaster = Forecaster(model, layout, plain)
        counts += forecaster.strange(group_rows, with_missing=True)
        wanted, usable = forecaster.wanted(group_rows, forecaster.times(group_rows))
        chart[:, np.array(rows)[usable]] = model.centiles.at(wanted.take(usable), ndtri(shares))
    for share, column in zip(shares, chart, strict=True):
        at = at.append_column(f"p{100 * share:.10g}", pa.array(column, from_pandas=True))
    return at, list(warnings_of(counts, "rows"))
