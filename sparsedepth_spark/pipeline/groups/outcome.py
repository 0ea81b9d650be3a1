"""What one group's work leaves behind, and the sums over all groups."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ...io.columns.rows import finer
from ...stored import store
from ..prefixed import GROUPS, OK, SIZES, row_about
from ..record import alert_counts
from ..result import MODELS, Result
from ..task import Verb
from .keys import KEY
from .routing import Group

LISTED = 200  # groups in the report
_SKETCHED_POINTS = 40
_MODEL_BYTES, _CURVE_BYTES, _VISIT_BYTES = 1 << 20, 500, 24  # about
_COUNTS: tuple[str, ...] = (
    *SIZES,
    "rows_read",
    "rows_averaged",
    "rows_bounded",
    "rows_censored",
    "discoveries",
    "subjects_without_observations",
    "gross_subjects",
)
# These two are the program's own, and are found by key: JSON as in the files of the same names.
KEYED = {
    "summaries": pa.schema([(KEY, pa.int64()), ("run", pa.binary()), ("summary", pa.binary())]),
    MODELS: pa.schema([(KEY, pa.int64()), ("model", pa.binary()), ("arrays", pa.binary())]),
}


def rows_about(group: Group, result: Result, status: str) -> dict[str, pa.Table]:
    """The group's row of `summaries/`, of the models, and of `groups/` unless it has rows there."""
    record = result.record
    documents = (json.dumps(part).encode() for part in (record, result.summary or {}))
    by_table = {"summaries": [group.key, *documents]}
    if result.model is not None:
        by_table[MODELS] = [group.key, *store.encode(result.model, result.settings)]
    keyed = {
        n: pa.table([[cell] for cell in cells], schema=KEYED[n]) for n, cells in by_table.items()
    }
    return keyed if "groups" in result.tables else {"groups": row_about(result, status), **keyed}


@dataclass(frozen=True)
class Totals:
    counts: Counter[str]
    dropped: Counter[str]
    error_bound: float
    time_kind: str | None
    schemas: dict[str, pa.Schema]
    listed: list[dict[str, Any]]  # the largest groups, for the report
    failed: list[dict[str, Any]]  # the largest without depths
    told: list[dict[str, Any]]  # the largest whose new visits share or lack something

    @staticmethod
    def of(group: Group, result: Result, status: str, schemas: dict[str, pa.Schema]) -> Totals:
        record = result.record
        counts = Counter({name: record.get(name) or 0 for name in _COUNTS})
        counts.update(n_groups=1, groups_with_warnings=int(bool(record["warnings"])))
        counts.update(sketched=int((record.get("ranks") or {}).get("method") == "sketch"))
        counts.update(alert_counts(record))
        if status != OK:
            counts.update(groups_not_ranked=1, subjects_not_ranked=record["n_subjects"])
        values = [column[0].as_py() for column in group.values.columns]
        entry = {
            "values": [None if value is None else str(value) for value in values],
            "status": status,
            **{name: record.get(name) for name in (*SIZES, "alpha", "time_kind", "warnings")},
            "fit": {
                name: value
                for name, value in (record.get("fit") or {}).items()
                if name in GROUPS.names
            },
            **{name: record[name] for name in ("comparison",) if name in record},
            "alerts": [_briefly(alert) for alert in (result.summary or {}).get("alerts", ())[:3]],
            "alert_warnings": (record.get("alerts") or {}).get("warnings", []),
            "curves": _thinned(record["grid"], (result.summary or {}).get("curves")),
        }
        bound = (record.get("ranks") or {}).get("error_bound", 0.0)
        dropped = Counter(record["rows_dropped"])
        failed = [entry] * (status != OK)
        told = [entry] * bool(entry["alert_warnings"])
        return Totals(counts, dropped, bound, record["time_kind"], schemas, [entry], failed, told)

    def __add__(self, other: Totals) -> Totals:
        schemas = self.schemas | other.schemas
        for name in self.schemas.keys() & other.schemas.keys():
            pairs = zip(self.schemas[name], other.schemas[name], strict=True)
            schemas[name] = pa.schema([(a.name, finer(a.type, b.type)) for a, b in pairs])
        return Totals(
            self.counts + other.counts,
            self.dropped + other.dropped,
            max(self.error_bound, other.error_bound),
            self.time_kind or other.time_kind,
            schemas,
            _largest(self.listed + other.listed, LISTED),
            _largest(self.failed + other.failed, 3),
            _largest(self.told + other.told, LISTED),
        )

    def bytes_of(self, table: str) -> int:
        """Roughly, as it is kept."""
        if table in (*KEYED, "groups"):
            return self.counts["n_groups"] * _MODEL_BYTES
        return (
            self.counts["n_subjects"] * _CURVE_BYTES + self.counts["n_observations"] * _VISIT_BYTES
        )

    def facts(self, verb: Verb) -> dict[str, Any]:
        """The facts for `run.json`. What differs by group is null here, and stands in `groups/`."""
        names = (*_COUNTS, "n_groups", "groups_not_ranked", "subjects_not_ranked")
        method = "sketch" if self.counts["sketched"] or verb.scores else "exact"
        return {
            "verb": verb.name,
            **{name: self.counts[name] for name in names},
            "rows_dropped": dict(sorted(self.dropped.items())),
            "time_kind": self.time_kind,
            "ranks": {"method": method, "error_bound": self.error_bound},
            **dict.fromkeys(("grid", "alpha", *verb.of_each_group)),
        }


def name_of(values: list[str | None]) -> str:
    return ", ".join("(null)" if value is None else value for value in values)


def _briefly(alert: dict[str, Any]) -> dict[str, Any]:
    names = "id", "status", "reason", "time", "value", "course", "onset", "p_value"
    return {name: alert[name] for name in names}


def _largest(entries: list[dict[str, Any]], most: int) -> list[dict[str, Any]]:
    return sorted(entries, key=lambda e: (-e["n_subjects"], name_of(e["values"])))[:most]


def _thinned(grid: list[float], curves: dict[str, list[float]] | None) -> dict[str, Any] | None:
    if curves is None:
        return None
    points = np.unique(np.linspace(0, len(grid) - 1, _SKETCHED_POINTS).astype(int))
    return {
        name: np.take(curve, points).tolist() for name, curve in {"grid": grid, **curves}.items()
    }
