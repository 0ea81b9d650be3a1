"""`run`, `depth`, `score`, `transform` and `predict` for each group, gathered into one result."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import pyarrow as pa

from ..engines.base import Blocks, Engine, Keyed, Partial, Source
from ..engines.memory import MemoryBlocks
from ..engines.threads import one_blas_thread
from ..errors import InputError, Unfittable
from ..io import folder
from ..io.layout import plain
from ..method import pipeline
from ..method.result import MODELS, VALUES, Computed, Progress, Result, computed
from ..settings import LATER_COLUMNS, Settings
from ..stages import forecast, tables
from ..stages.group import Grouper, group
from . import alone
from .models import GroupModels, model_of
from .outcome import GROUPS, KEYED, OK, Led, Piece, Totals, name_of, rows_about
from .routing import Group, Routes

ANSWER = "answer"  # the one table of `transform` and of `predict`
_TABLES = (*folder.TABLES, MODELS, ANSWER)


def check_names(settings: Settings) -> None:
    """Before anything is read."""
    taken = {*tables.ALL_COLUMNS, *GROUPS.names, "batch", "batch_key"} - set(LATER_COLUMNS)
    reserved = {*tables.ALL_COLUMNS, "q_value", "difference", "batch", "batch_key"}
    if plain(settings.label_col or "") in reserved:
        raise InputError(f"--label-col {settings.label_col!r} names an output column: rename it")
    if plain(settings.measure_col or "") in taken:
        raise InputError(
            f"--measure-col {settings.measure_col!r} names an output column: rename it"
        )
    if settings.measures and "measure" in map(plain, settings.by or ()):
        raise InputError("--by cannot take 'measure', which --measures adds: rename it")
    for name in settings.by or ():
        for role in ("id", "time", "value"):
            if plain(name) == plain(getattr(settings, f"{role}_col")):
                raise InputError(f"--by cannot take {name!r}, which is the {role} column")
        if plain(name) in taken:
            raise InputError(f"--by cannot take {name!r}, the name of an output column: rename it")


def carry_out(
    engine: Engine,
    verb: str,
    sources: Sequence[Source],
    settings: Settings,
    progress: Progress,
    models: GroupModels | None = None,
    noise: bool = False,
) -> Result:
    check_names(settings)
    progress.warn(*sources[0].warnings, *sources[0].layout.warnings)
    work, found = _Work(verb, replace(settings, by=None), noise), defaultdict(list)
    with one_blas_thread():
        with progress.stage("find groups"):
            routes = Routes.of(engine, sources, models, settings)
        totals = []
        if (small := routes.small(work.whole)) is not None:
            with progress.stage("small groups"):
                kept, total = small.keep()
            totals.append(total)
            for name in total.schemas:
                own = kept.under(_TABLES.index(name))
                # An answer's size follows the question's, which is not counted.
                found[name].append(own if name == ANSWER else own.compact(total.bytes_of(name)))
        for number, large in enumerate(routes.large(), 1):
            with progress.stage(f"large group {number}"):
                pieces, total = work(engine, large)
            totals.append(total)
            for name, blocks in pieces.items():
                found[name].append(blocks)

    total = reduce(Totals.__add__, totals)
    progress.warn(*_warnings(verb, total))
    names = [sources[0].layout.labels[role] for role in sources[0].layout.by]
    leading = routes.values.rename_columns(names).schema
    parts: tables.Parts = {
        name: (
            reduce(lambda one, other: one.union(other), blocks),
            Led(pa.schema([]) if name in KEYED else leading, total.schemas[name]),
        )
        for name, blocks in found.items()
    }
    if MODELS in parts:
        parts[VALUES] = (
            parts["groups"][0].map(lambda piece: piece.values.rename_columns(names)),
            tables.Ready(leading),
        )
    facts = total.facts(verb)
    summary = {"by": names, "groups": total.listed}
    return Result(engine, settings, progress, facts, computed(engine, parts), None, summary)


def _warnings(verb: str, total: Totals) -> Iterator[str]:
    counts = total.counts
    if counts["groups_not_ranked"]:
        some = "; ".join(f"{name_of(e['values'])}: {e['status']}" for e in total.failed)
        if verb in ("run", "depth") and counts["groups_not_ranked"] == counts["n_groups"]:
            raise InputError(f"none of the {counts['n_groups']:,} groups can be fitted ({some})")
        yield (
            f"groups without depths: {counts['groups_not_ranked']:,}, with "
            f"{counts['subjects_not_ranked']:,} subjects ({some})"
        )
    if counts["groups_with_warnings"]:
        yield f"groups with warnings of their own, in groups/: {counts['groups_with_warnings']:,}"


@dataclass(frozen=True)
class _Work:
    """One group's, on whichever engine it is given."""

    verb: str
    settings: Settings
    noise: bool

    def __call__(self, engine: Engine, group: Group) -> tuple[dict[str, Blocks[Piece]], Totals]:
        try:
            result = self._result(engine, group)
            status = result.facts.get("status", OK)
        except Unfittable as error:
            prefix = "not fitted: " if self.verb in ("run", "depth") else ""
            result, status = self._unranked(engine, group), f"{prefix}{error}"
        parts = {
            name: (table.blocks, table.table)
            for name, table in result.tables.items()
            # A job's tables are never asked for again, as those of a model in Python may be.
            if isinstance(table, Computed)
            and (self.settings.output is None or self.settings.writes(name))
        }
        if ANSWER not in parts:
            parts |= tables.small(engine, rows_about(group, result, status))
        pieces = {n: b.map(partial(Piece, group.values, table)) for n, (b, table) in parts.items()}
        schemas = {name: table.schema for name, (_, table) in parts.items()}
        return pieces, Totals.of(group, result, status, schemas)

    def whole(self, engine: Engine, group: Group) -> Iterator[Keyed | Partial]:
        pieces, total = self(engine, group)
        yield Partial(total)
        for name, blocks in pieces.items():
            assert isinstance(blocks, MemoryBlocks)
            yield from (Keyed(_TABLES.index(name), piece) for piece in blocks)

    def _result(self, engine: Engine, group: Group) -> Result:
        model = None if group.model is None else model_of(group.model.to_pylist()[0])
        if (
            model is None
            and self.verb not in ("run", "depth")
            and not self.settings.measure_heading
        ):
            raise Unfittable("no model was fitted for this group")
        sources, settings = group.sources, self.settings
        if self.verb in ("transform", "predict"):
            return self._answer(
                *alone.answer(engine, self.verb, sources, settings, model, self.noise)
            )
        return alone.compute(engine, self.verb, sources[0], settings, Progress(quiet=True), model)

    def _answer(self, table: Computed, dropped: Mapping[str, int], subjects: int = 0) -> Result:
        facts = {"n_subjects": subjects, "rows_dropped": dropped, "time_kind": None, "grid": []}
        return Result(table.engine, self.settings, Progress(), facts, {ANSWER: table})

    def _unranked(self, engine: Engine, given: Group) -> Result:
        """Every subject keeps its rows, with nulls."""
        settings, source = self.settings, given.sources[0]
        if self.verb == "predict":
            at = given.sources[1]
            nulls = at.ungrouped().map(forecast.unanswered)
            return self._answer(Computed(engine, nulls, tables.Ready(forecast.schema_of(at))), {})
        scored = self.verb in ("score", "transform")
        domain = None if scored else settings.domain
        subjects, tally = group(source, Grouper(source.layout, settings, domain, None, scored))
        if self.verb != "transform":
            return pipeline.unranked(engine, self.verb, source, subjects, tally, settings)
        words = tables.label_words(settings, tally, None)
        table = tables.Table(tally.output_id_type, tables.scored_columns(settings), words=words)
        answer = Computed(engine, subjects.map(tables.unranked), table)
        return self._answer(answer, {}, tally.subjects + tally.empty_subjects)
