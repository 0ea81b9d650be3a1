"""Any verb for each group, gathered into one result."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import pyarrow as pa

from ...engines.base import Blocks, Engine, Keyed, Partial, union_of
from ...engines.memory import MemoryBlocks
from ...errors import InputError, Unfittable
from ...io import folder
from ...settings import Settings
from ...stats.predict.model import Limits
from ..outputs import tables
from ..prefixed import OK, PrefixedRows, PrefixedTable
from ..record import of_alerts
from ..result import MODELS, VALUES, Computed, Progress, Result, computed
from ..task import ANSWER, Task, Verb
from .models import model_of
from .outcome import KEYED, Totals, name_of, rows_about
from .routing import Group, Routes

_MOST_SHOWN = 20  # of the groups' own warnings
_TABLES = (*folder.TABLES, MODELS, ANSWER)


def for_each_group(task: Task) -> Result:
    engine, sources, settings, progress = task.engine, task.sources, task.settings, task.progress
    work = _Work(task.verb, replace(settings, by=None), task.limits)
    items = defaultdict(list)
    with progress.stage("find groups"):
        routes = Routes.of(engine, sources, task.model, settings)
    totals = []
    if (small := routes.small(work.whole)) is not None:
        with progress.stage("small groups"):
            kept, total = small.keep()
        totals.append(total)
        for name in total.schemas:
            of_table = kept.under(_TABLES.index(name))
            # An answer's size follows the question's, which is not counted.
            items[name].append(
                of_table if name == ANSWER else of_table.compact(total.bytes_of(name))
            )
    for number, large in enumerate(routes.large(), 1):
        with progress.stage(f"large group {number}"):
            pieces, total = work(engine, large)
        totals.append(total)
        for name, blocks in pieces.items():
            items[name].append(blocks)

    total = reduce(Totals.__add__, totals)
    progress.warn(*_warnings(task.verb, total, ANSWER in items))
    names = [sources[0].layout.labels[role] for role in sources[0].layout.by]
    leading = routes.values.rename_columns(names).schema
    parts: tables.Parts = {
        name: (
            union_of(blocks),
            PrefixedTable(pa.schema([]) if name in KEYED else leading, total.schemas[name]),
        )
        for name, blocks in items.items()
    }
    if MODELS in parts:
        parts[VALUES] = (
            parts["groups"][0].map(lambda piece: piece.values.rename_columns(names)),
            tables.Ready(leading),
        )
    facts = total.facts(task.verb)
    if settings.since is not None:
        facts["alerts"] = of_alerts(total.counts)
    summary = {"by": names, "groups": total.listed}
    return Result(engine, settings, progress, facts, computed(engine, parts), None, summary)


def _warnings(verb: Verb, total: Totals, is_answer: bool) -> Iterator[str]:
    counts = total.counts
    if counts["groups_not_ranked"]:
        some = "; ".join(f"{name_of(e['values'])}: {e['status']}" for e in total.failed)
        if not verb.scores and counts["groups_not_ranked"] == counts["n_groups"]:
            raise InputError(f"none of the {counts['n_groups']:,} groups can be fitted ({some})")
        yield (
            f"groups without depths: {counts['groups_not_ranked']:,}, with "
            f"{counts['subjects_not_ranked']:,} subjects ({some})"
        )
    # An answer has no table of groups to hold their warnings.
    shown = [
        f"{name_of(group['values'])}: {said}"
        for group in total.told
        for said in group["alert_warnings"]
    ]
    for group in total.listed if is_answer else ():
        others = (said for said in group["warnings"] if said not in group["alert_warnings"])
        shown += (f"{name_of(group['values'])}: {said}" for said in others)
    yield from shown[:_MOST_SHOWN]
    if len(shown) > _MOST_SHOWN:
        yield f"and more warnings, of {counts['groups_with_warnings']:,} groups in all"
    if counts["groups_with_warnings"] and not is_answer:
        yield f"groups with warnings of their own, in groups/: {counts['groups_with_warnings']:,}"


@dataclass(frozen=True)
class _Work:
    """One group's, on whichever engine it is given."""

    verb: Verb
    settings: Settings
    limits: Limits

    def __call__(
        self, engine: Engine, group: Group
    ) -> tuple[dict[str, Blocks[PrefixedRows]], Totals]:
        model = None if group.model is None else model_of(group.model.to_pylist()[0])
        task = Task(
            self.verb,
            engine,
            group.sources,
            self.settings,
            Progress(quiet=True),
            model,
            self.limits,
        )
        try:
            result = self.verb.compute(task)
            status = result.facts.get("status", OK)
        except Unfittable as error:
            prefix = "" if self.verb.scores else "not fitted: "
            result = self.verb.unranked(task)
            status = f"{prefix}{error}"
        parts = {
            name: (table.blocks, table.table)
            for name, table in result.tables.items()
            # A job's tables are never asked for again, as those of a model in Python may be.
            if isinstance(table, Computed)
            and (self.settings.output is None or self.settings.writes(name))
        }
        if ANSWER not in parts:
            parts |= tables.small(engine, rows_about(group, result, status))
        pieces = {
            n: b.map(partial(PrefixedRows, group.values, table)) for n, (b, table) in parts.items()
        }
        schemas = {name: table.schema for name, (_, table) in parts.items()}
        return pieces, Totals.of(group, result, status, schemas)

    def whole(self, engine: Engine, group: Group) -> Iterator[Keyed | Partial]:
        pieces, total = self(engine, group)
        yield Partial(total)
        for name, blocks in pieces.items():
            assert isinstance(blocks, MemoryBlocks)
            yield from (Keyed(_TABLES.index(name), piece) for piece in blocks)
