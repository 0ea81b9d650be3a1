"""Any few subjects of a result, in the form in which `summary.json` holds those it shows."""

from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..io.columns import cells
from ..pipeline.lookup import one_measure
from ..pipeline.prefixed import OK
from ..pipeline.result import Result

MOST_SUBJECTS = 100


def portraits(result: Result, ids: Any) -> list[dict[str, Any]]:
    wanted = _listed(result, ids)
    tables = _rows(result, wanted, "depth", "curves", "observations")
    return [_portrait(one, tables) or _absent(one) for one in wanted]


def joint_portraits(result: Result, ids: Any) -> list[dict[str, Any]]:
    """The subjects' portraits, each with those of its `measures`."""
    wanted = _listed(result, ids)
    names = [name for name, facts in result.facts["measures"].items() if facts["status"] == OK]
    each = {
        n: _rows(one_measure(result, n), wanted, "depth", "curves", "observations") for n in names
    }
    depths = _rows(result, wanted, "depth")
    return [
        (_portrait(one, depths) or _absent(one))
        | {
            "measures": {
                name: portrait for name in each if (portrait := _portrait(one, each[name]))
            }
        }
        for one in wanted
    ]


def _absent(subject: Any) -> NoReturn:
    raise InputError(f"the model has no subject {subject!r}")


def _listed(result: Result, ids: Any) -> list[Any]:
    several = isinstance(ids, Iterable) and not isinstance(ids, str | bytes)
    wanted = [getattr(one, "as_py", lambda one=one: one)() for one in (ids if several else [ids])]
    if not 0 < len(wanted) <= MOST_SUBJECTS:
        raise InputError(f"give 1 to {MOST_SUBJECTS} ids to plot, not {len(wanted):,}")
    if "curves" not in result.tables:
        raise result.lacking("curves")
    return wanted


def _rows(result: Result, wanted: list[Any], *names: str) -> dict[str, pa.Table]:
    try:
        subjects = pa.array(wanted)
    except pa.ArrowException as error:
        raise InputError(f"the ids must be of one type: {error}") from None
    return {
        name: table.rows(subjects, result.settings.seed)
        for name, table in result.tables.items()
        if name in names
    }


def _portrait(subject: Any, tables: dict[str, pa.Table]) -> dict[str, Any] | None:
    def its_rows(table: pa.Table) -> pa.Table:
        same = [one == subject or str(one) == str(subject) for one in table["id"].to_pylist()]
        return table.filter(pa.array(same, pa.bool_()))

    rows = {name: its_rows(table) for name, table in tables.items()}
    if not len(rows["depth"]):
        return None
    curves = rows["curves"].to_pylist()[0] if "curves" in rows else {}
    portrait = rows["depth"].to_pylist()[0] | curves | {"id": str(subject)}
    if (seen := rows.get("observations")) is None:
        return portrait | {"times": [], "values": []}
    given = seen["elapsed" if "elapsed" in seen.column_names else "time"]
    times = cells.Reader("the time").times(cells.flat(given))[0]
    sizes = (np.array(seen[name]) for name in ("exposure", "trials") if name in seen.column_names)
    exposure = next(sizes, 1)
    return portrait | {
        "times": times,
        "values": np.array(seen["value"]) / exposure,  # curves are rates
        "suspect": np.array(seen["suspect"]),
    }
