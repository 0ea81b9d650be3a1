"""Every output column of the paper's estimator and of the stored models, on 200 subjects.

`fixtures/snapshots/` has the input, and what release 82d8a44 made of it. The subjects include
outliers, wrong values, stuck sensors and rows of one time, so that each reason occurs.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from sparsedepth_spark import SparseDepth, load

FIXTURES = Path(__file__).parent / "fixtures"
FOLDER = FIXTURES / "snapshots"
_ALL = {"bands": True, "depths": ["fraiman_muniz", "half_region", "extremal"], "intervals": True}

# The column of the input that holds the values, and the settings.
FITTED = {
    "moments": ("plain", {"estimator": "moments", **_ALL}),
    "by": ("plain", {"estimator": "moments", "by": "site"}),
}

# The folder, and the columns that its values are taken from, by group or measure.
STORED = {
    "format-1": ("format-1/output", None, {None: "plain"}),
    "format-2": ("format-2/output", None, {None: "counts"}),
    "format-2-by": ("format-2/by-site", "site", {0: "counts", 1: "rounded"}),
    "format-3": ("format-3/output", None, {None: "counts"}),
    "format-3-by": ("format-3/by-kind", "kind", None),
    "format-3-labelled": ("format-3/labelled", None, {None: "shifted"}),
    "format-3-joint": ("format-3/joint", "measure", {"a": "shifted", "b": "other"}),
}
_KINDS = {"binary": "binary", "counts": "counts", "heavy": "plain", "rounded": "rounded"}


def tables_of(case):
    rows = pd.read_parquet(FOLDER / "rows.parquet")
    return _fitted(rows, *FITTED[case]) if case in FITTED else _scored(rows, *STORED[case])


def _fitted(rows, column, settings):
    rows = rows.assign(value=rows[column]).dropna(subset="value")
    model = SparseDepth(bootstrap=5, grid_size=4, **settings).fit(rows)
    found = {name: getattr(model, name) for name in ("depth", "curves", "observations", "scores")}
    return found | _answers(model, rows[rows["id"] < 40])


def _scored(rows, folder, heading, columns):
    model = load(FIXTURES / folder, engine="memory", scores=heading != "measure")
    stop = model.get_params()["domain"][1]
    rows = pd.concat(
        rows.assign(value=rows[column], time=stop * rows["time"], **{heading or "unused": name})
        for name, column in (columns or _KINDS).items()
    ).dropna(subset="value")
    if heading not in (None, "measure"):  # each subject is in one group
        rows = rows[rows["id"] % rows[heading].nunique() == pd.factorize(rows[heading])[0]]
    return _answers(model, rows)


def _answers(model, rows):
    at = rows.drop_duplicates("id")
    return {
        "transform": model.transform(rows),
        "predict": model.predict(rows, at),
        "forecast": model.predict(rows, at, noise=True),
    }


def columns_of(tables):
    """As plain arrays, in an order of rows that no engine decides."""
    found = {}
    for name, table in tables.items():
        leading = list(table.columns[: table.columns.get_loc("id") + 1])
        table = table.sort_values(leading + [own for own in ("time", "value") if own in table])
        for column, cells in table.items():
            found[f"{name}.{column}"] = _plain(cells)
    return found


def _plain(cells):
    if cells.dtype != object:
        return cells.to_numpy(float)
    if any(isinstance(cell, np.ndarray) for cell in cells):
        return np.concatenate(list(cells.dropna()))
    return cells.map(str).to_numpy(str)
