"""Taking each group's rows to where it is worked on. Every row is read once and shuffled once.

Small groups are dealt into tasks, and each is worked on whole by a memory engine inside its task. A
large one is worked on by the job's own engine, one after another. The work is the same function.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Engine, Keyed, Partial, Source, union_of
from ...engines.memory import MemoryEngine
from ...errors import InputError
from ...io.columns import ids
from ...io.columns.layout import Layout
from ...io.columns.rows import split
from ...settings import Settings
from ...stats import Array
from .keys import KEY, GroupCensus, keyed
from .models import GroupModels

SMALL = 300_000  # observations in a group that one task takes whole, on a grid of up to 200 points
_PART = 600_000  # observations in a task of a large group
_GROUPS_A_TASK = 32
_FIXED_COST = 5_000  # of fitting any group, in observations


class Group(NamedTuple):
    key: int
    values: pa.Table  # one row
    sources: list[Source]
    model: pa.Table | None  # its row among the stored models


class Shape(NamedTuple):
    """What a task needs to know of a source."""

    layout: Layout
    schema: pa.Schema

    @staticmethod
    def of(source: Source) -> Shape:
        whole = source.layout
        roles = [role for role in whole.positions if role not in whole.by]
        positions = {role: whole.positions[role] for role in roles}
        layout = replace(whole, positions=positions, warnings=())
        return Shape(layout, pa.schema([source.schema.field(role) for role in roles]))


@dataclass(frozen=True)
class Routes:
    """The sources' rows with their keys, and then the models if there are any."""

    engine: Engine
    settings: Settings
    shapes: list[Shape]
    inputs: list[Blocks[pa.Table]]
    census: GroupCensus
    values: pa.Table

    @staticmethod
    def of(
        engine: Engine,
        sources: Sequence[Source],
        models: GroupModels | None,
        settings: Settings,
    ) -> Routes:
        inputs = []
        counts = []
        for source in sources:
            layout = source.layout
            with_keys = source.ungrouped().map(partial(keyed, layout=layout))
            kept, count = with_keys.keep_with(partial(GroupCensus.of, layout=layout))
            inputs.append(kept)
            is_earlier = settings.since is not None and source is not sources[0]  # alerts
            counts += [] if count is None or is_earlier else [count]
        if not counts:
            raise InputError("the input has no rows")
        census = reduce(GroupCensus.__add__, counts)
        values = census.typed(sources[0].layout.from_text)
        inputs += [] if models is None else [models.keyed_for(census)]
        return Routes(engine, settings, list(map(Shape.of, sources)), inputs, census, values)

    @property
    def _is_large(self) -> Array:
        return self.census.sizes > SMALL * 200 // max(self.settings.grid_size or 0, 200)

    def small(self, work: Callable[[Engine, Group], Iterable[Any]]) -> Blocks[Any] | None:
        """What `work` yields for each small group."""
        chosen = np.flatnonzero(~self._is_large)
        if not len(chosen):
            return None
        costs = self.census.sizes[chosen] + _FIXED_COST
        tasks = max(
            16 * self.engine.parallelism, int(costs.sum()) // (_GROUPS_A_TASK * _FIXED_COST)
        )
        tasks = min(tasks, len(chosen))
        homes = np.full(len(self.census.keys), -1)
        homes[chosen[np.argsort(-costs, kind="stable")]] = np.arange(len(chosen)) % tasks
        keys = self.census.keys
        values = self.values
        shapes = self.shapes

        def carry_out(sent: Iterator[tuple[int, pa.Table]]) -> Iterator[Any]:
            pieces = list(sent)
            engine = MemoryEngine(workers=1)
            by_group = defaultdict[int, dict[int, pa.Table]](dict)
            for slot in {slot for slot, _ in pieces}:
                rows = pa.concat_tables([table for where, table in pieces if where == slot])
                for key, table in split(rows, rows[KEY].to_numpy()):
                    by_group[key][slot] = table
            for key, tables in sorted(by_group.items()):
                sources = [
                    engine.source(
                        tables.get(slot, schema.empty_table()).select(schema.names), layout
                    )
                    for slot, (layout, schema) in enumerate(shapes)
                ]
                row = values.take([keys.searchsorted(key)])
                yield from work(engine, Group(key, row, sources, tables.get(len(shapes))))

        return self._sent(homes, lambda home, slot, rows: [Keyed(home, (slot, rows))]).deal(
            carry_out, tasks
        )

    def large(self) -> Iterator[Group]:
        chosen = np.flatnonzero(self._is_large)
        slots = len(self.inputs)
        if not len(chosen):
            return
        homes = np.full(len(self.census.keys), -1)
        homes[chosen] = np.arange(len(chosen))

        def address(home: int, slot: int, table: pa.Table) -> list[Any]:
            key = home * slots + slot
            return [Keyed(key, table), Partial(Counter({key: len(table)}))]

        sorted_out, rows = self._sent(homes, address).keep()
        for home, place in enumerate(chosen.tolist()):
            first = home * slots
            size = int(self.census.sizes[place])
            sources = [
                self._source(sorted_out.under(first + slot), rows[first + slot], size, shape)
                for slot, shape in enumerate(self.shapes)
            ]
            stored = first + len(self.shapes)
            model = None
            if slots > len(self.shapes) and rows[stored]:
                (model,) = sorted_out.under(stored).collect()
            yield Group(int(self.census.keys[place]), self.values.take([place]), sources, model)

    def _sent(
        self, homes: Array, address: Callable[[int, int, pa.Table], list[Any]]
    ) -> Blocks[Any]:
        keys = self.census.keys

        def send(table: pa.Table, slot: int) -> Iterator[Any]:
            given = table[KEY].to_numpy()
            places = np.minimum(keys.searchsorted(given), len(keys) - 1)
            for home, rows in split(table, np.where(keys[places] == given, homes[places], -1)):
                yield from address(home, slot, rows)

        sent = [
            blocks.flat_map(partial(send, slot=slot)) for slot, blocks in enumerate(self.inputs)
        ]
        return union_of(sent)

    def _source(self, tables: Blocks[pa.Table], rows: int, size: int, shape: Shape) -> Source:
        cores = self.engine.parallelism
        layout = shape.layout
        parts = self.settings.partitions or cores * -(-size // (_PART * cores))
        tables = tables.map(lambda table: table.select(shape.schema.names))

        def send(table: pa.Table) -> Iterator[Keyed]:
            hashes = ids.row_keys(ids.checked(table["id"], layout.labels["id"]), 0)
            return (
                Keyed(*piece) for piece in split(table, (hashes % np.uint64(parts)).astype(int))
            )

        def grouped() -> Blocks[pa.Table]:
            return tables.flat_map(send).deal(lambda pieces: [pa.concat_tables(pieces)], parts)

        return Source(layout, rows, grouped, lambda *_: tables, shape.schema)
