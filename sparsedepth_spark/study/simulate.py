"""`sparsedepth simulate`: simulated observations as Parquet, generated in parallel."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from ..engines.base import Engine
from ..errors import InputError
from ..io import folder
from ..io.files import Files
from .generators import CURVES, OBSERVATIONS, Simulation

MARK = "_simulation.json"  # Parquet readers pass over a name that begins with an underscore
_CHUNKS_A_FILE = 10


def simulate(
    engine: Engine, simulation: Simulation, output: str, truth: str | None, overwrite: bool
) -> None:
    def observations(index: int) -> pa.Table:
        table = simulation.chunk(index).observations()
        return table.take(np.random.default_rng([simulation.seed, index]).permutation(len(table)))

    targets = [(engine.files(output), observations, OBSERVATIONS)]
    if truth is not None:
        place = engine.files(truth)
        if place.holds(targets[0][0]) or targets[0][0].holds(place):
            raise InputError("--truth and --output must be separate folders")
        targets.append((place, lambda index: simulation.chunk(index).curves(), CURVES))
    for place, _, _ in targets:
        _check_replaceable(place, overwrite)
    for place, table_of, schema in targets:
        _write(engine, simulation, place, table_of, schema)


def _check_replaceable(place: Files, overwrite: bool) -> None:
    if place.exists() and (place.names() or not place.is_folder()):
        ours = place.is_folder() and (place / MARK).exists()
        if not ours or any(
            n not in (MARK, f".{MARK}.crc", folder.STAGING) and not folder.is_ours(n)
            for n in place.names()
        ):
            raise InputError(f"{place} holds files that `simulate` did not write: choose another")
        if not overwrite and not (place / folder.STAGING).exists():
            raise InputError(f"{place} already holds a simulation: give --overwrite to replace it")


def _write(
    engine: Engine,
    simulation: Simulation,
    place: Files,
    table_of: Callable[[int], pa.Table],
    schema: pa.Schema,
) -> None:
    """A simulation can be made again, so an earlier one is simply deleted."""
    chunks = simulation.chunks
    staged = place / folder.STAGING
    tasks = min(chunks, max(engine.parallelism, -(-chunks // _CHUNKS_A_FILE)))
    shares = [range(task, chunks, tasks) for task in range(tasks)]
    place.delete()
    place.make()
    (place / MARK).write(folder.versioned(asdict(simulation)))
    tables = engine.spread(shares).flat_map(lambda share: map(table_of, share))
    engine.save(tables, schema, str(staged))
    staged.move(place)
