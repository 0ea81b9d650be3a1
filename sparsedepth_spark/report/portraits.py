"""Any few subjects of a result, in the form in which `summary.json` holds those it shows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..io import cells
from ..method.result import Result

MOST_SUBJECTS = 100


def portraits(result: Result, ids: Any) -> list[dict[str, Any]]:
    several = isinstance(ids, Iterable) and not isinstance(ids, str | bytes)
    wanted = [getattr(one, "as_py", lambda one=one: one)() for one in (ids if several else [ids])]
    if not 0 < len(wanted) <= MOST_SUBJECTS:
        raise InputError(f"give 1 to {MOST_SUBJECTS} ids to plot, not {len(wanted):,}")
    if "curves" not in result.tables:
        raise result.lacking("curves")
    try:
        subjects = pa.array(wanted)
    except pa.ArrowException as error:
        raise InputError(f"the ids must be of one type: {error}") from None
    found = {
        name: table.rows(subjects, result.settings.seed)
        for name, table in result.tables.items()
        if name in ("depth", "curves", "observations")
    }
    return [_portrait(one, found) for one in wanted]


def _portrait(subject: Any, found: dict[str, pa.Table]) -> dict[str, Any]:
    def its_rows(table: pa.Table) -> pa.Table:
        same = [one == subject or str(one) == str(subject) for one in table["id"].to_pylist()]
        return table.filter(pa.array(same, pa.bool_()))

    rows = {name: its_rows(table) for name, table in found.items()}
    if not len(rows["depth"]):
        raise InputError(f"the model has no subject {subject!r}")
    portrait = rows["depth"].to_pylist()[0] | rows["curves"].to_pylist()[0] | {"id": str(subject)}
    if (seen := rows.get("observations")) is None:
        return portrait | {"times": [], "values": []}
    given = seen["elapsed" if "elapsed" in seen.column_names else "time"]
    times = cells.Reader("the time").times(cells.flat(given))[0]
    return portrait | {
        "times": times,
        "values": np.array(seen["value"]),
        "suspect": np.array(seen["suspect"]),
    }
