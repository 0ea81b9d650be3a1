"""A pandas DataFrame or Series as an Arrow table, for either engine."""

from typing import Any

import pyarrow as pa

from ..errors import InputError
from ..settings import Settings
from .columns import ids
from .columns.layout import find_layout


def as_table(frame: Any, settings: Settings, valued: bool = True) -> pa.Table:
    """An Arrow table, with the index as columns. Only those that are used are converted, and can be
    at fault."""
    if frame.ndim == 1:
        frame = frame.to_frame(settings.value_col)
        if list(frame.index.names) == [None, None]:
            frame = frame.rename_axis([settings.id_col, settings.time_col])
    names = [str(name) for name in frame.columns]
    columns = [frame.iloc[:, index] for index in range(len(names))]
    for level, name in enumerate(frame.index.names):  # as pivot() and set_index() leave it
        if str(name) not in names and (name is not None or settings.layout == "wide"):
            names.append("__index_level_0__" if name is None else str(name))
            columns.append(frame.index.get_level_values(level).to_series())
    positions = find_layout(names, settings, valued=valued).positions
    roles = {position: role for role, position in positions.items()}
    arrays = [
        _to_arrow(column, roles.get(index, ""))
        if index in roles or settings.where
        else pa.nulls(len(frame), pa.bool_())
        for index, column in enumerate(columns)
    ]
    return pa.table(arrays, names)


def _plain(column: Any) -> Any:
    """A categorical's values, with the intervals of `pd.cut` as text."""
    if type(column.cat.categories).__name__ == "IntervalIndex":
        column = column.cat.rename_categories(list(map(str, column.cat.categories)))
    return column.astype(object)


def without_intervals(frame: Any) -> Any:
    kinds = {
        n: type(getattr(dtype, "categories", None)).__name__ for n, dtype in frame.dtypes.items()
    }
    cut = {name: _plain(frame[name]) for name, kind in kinds.items() if kind == "IntervalIndex"}
    return frame.assign(**cut) if cut else frame


def _to_arrow(column: Any, role: str) -> pa.Array:
    kind = type(column.dtype).__name__
    if kind == "CategoricalDtype" and "covariate" in role:  # which text is taken to be
        return ids.as_text(_to_arrow(_plain(column), ""))
    if kind == "SparseDtype":
        column = column.sparse.to_dense()
    elif kind == "PeriodDtype":
        column = column.dt.start_time
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        if role in ("id", "label") and len(set(map(type, column.dropna()))) > 1:
            raise InputError(
                f"the {role} column mixes types: make all {role}s text, or all numbers"
            ) from None
        return pa.array(column.map(str, na_action="ignore"), from_pandas=True)
