"""Input to `depth`: curves that are already on a common grid."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa

from ...engines.base import Blocks, Keyed, Source
from ...errors import InputError, Unfittable
from ...io.columns import ids
from ...io.columns.layout import Layout
from ...io.columns.rows import naming_subject, reader, unpack_lists
from ...settings import MOST_GRID_POINTS, Settings
from ...stats import Array
from ...stats.depth.presence import ABSENT, lacking
from ..block import Block, Observed, sample_size, subjects_per_block
from .cleaning import Ingester, ingest, text_ids_are_integers
from .tally import Tally, span

FEWEST_SUBJECTS = 3
_MOST_GAPS = 1.5  # for each value. Curves with more are sparse, unless they start and end
_IDS_A_GROUP = 2_000_000


def read_curves(source: Source, settings: Settings) -> tuple[Blocks[Block], Tally, Array, Block]:
    """Blocks with the column `values` (G, n), their tally, the grid, and a sample of them."""
    layout = source.layout
    if settings.layout == "array" and set(layout.positions) == {"id", "value"} and source.rows:
        read = source.ungrouped().flat_map(partial(_from_lists, layout=layout, settings=settings))
        tally, sampled = _tally_and_sample(read, source.rows)
        blocks = read.flat_map(lambda item: [item] if isinstance(item, Block) else [])
        _check_dense(tally, settings)
        grid = np.linspace(*settings.domain, len(tally.times)) if settings.domain else tally.times
        return blocks, tally, grid, Block.join(sampled)

    subjects, tally = ingest(source, Ingester(layout, settings, settings.domain, None))
    _check_dense(tally, settings)
    points = len(tally.times)
    blocks = subjects.map(lambda observed: _from_observations(observed, tally.times))
    sampled = blocks.map(lambda block: block.sample(sample_size(points), tally.subjects)).collect()
    return blocks, tally, tally.times, Block.join(sampled)


def _tally_and_sample(of_input: Blocks[Block | Tally], rows: int) -> tuple[Tally, list[Block]]:
    """Tally and sample the curves, and shuffle their ids alone to find any that is repeated."""
    groups = 1 + rows // _IDS_A_GROUP

    def send(item: Block | Tally) -> Iterator[Keyed]:
        if isinstance(item, Tally):
            yield Keyed(item.observations % groups, item)
            return
        yield Keyed(item.name % groups, item.sample(sample_size(len(item["values"])), rows))
        owners = item.keys % np.uint64(groups)
        yield from (
            Keyed(int(owner), item.ids.filter(pa.array(owners == owner)))
            for owner in np.unique(owners)
        )

    def check(items: list[Any]) -> Iterator[Any]:
        if subjects := [item for item in items if isinstance(item, pa.Array)]:
            values, counts = pa.concat_arrays(subjects).value_counts().flatten()
            if repeated := values.filter(pa.array(counts.to_numpy() > 1))[:1].to_pylist():
                raise InputError(
                    f"subject {repeated[0]!r} has several rows; --layout array takes one"
                )
        yield from (item for item in items if not isinstance(item, pa.Array))

    seen = of_input.flat_map(send).regroup(check, 16 * rows).collect()
    tallies = [item for item in seen if isinstance(item, Tally)]
    return sum(tallies[1:], tallies[0]), [item for item in seen if isinstance(item, Block)]


def _gaps(tally: Tally) -> int:
    return tally.subjects * len(tally.times) - tally.observations


def present(curves: Blocks[Block], tally: Tally, settings: Settings) -> Array | None:
    """How many subjects are present at each grid point. None if everyone is, throughout."""
    if not _gaps(tally):
        return None
    if "extremal" in (settings.depths or ()):
        raise InputError("--depths extremal takes no curves with gaps")
    return curves.map(lambda block: np.sum(block["values"] != ABSENT, axis=1)).sum()


def with_thin(sample: Block, curves: Blocks[Block], present: Array | None, total: int) -> Block:
    """The sample, and any other subjects who have few beside them at some time."""
    if present is None or len(sample) == total or not (thin := lacking(present, total) > 0).any():
        return sample
    known = sample.keys

    def others(block: Block) -> Block:
        is_thin = np.any(block["values"][thin] != ABSENT, axis=0)
        return block.take(np.flatnonzero(is_thin & ~np.isin(block.keys, known)))

    return Block.join([sample, *curves.map(others).collect()])


def gap_warnings(tally: Tally, settings: Settings) -> Iterator[str]:
    if (gaps := _gaps(tally)) and not settings.has_spans:
        yield (
            f"{gaps:,} of the {tally.subjects:,} × {len(tally.times):,} values are missing. At "
            "each time, subjects are ranked among those that have a value; `run` would estimate it"
        )


def _check_dense(tally: Tally, settings: Settings) -> None:
    grid = tally.times
    tally.require(FEWEST_SUBJECTS)
    if len(grid) > MOST_GRID_POINTS:
        _not_dense(f"there are more than the {MOST_GRID_POINTS:,} distinct times that it takes")
    if (gaps := _gaps(tally)) > _MOST_GAPS * tally.observations and not settings.has_spans:
        _not_dense(f"{gaps:,} of the {tally.subjects:,} × {len(grid):,} values are missing")


def _not_dense(finding: str) -> NoReturn:
    raise Unfittable(
        f"`depth` needs curves on one grid, with few gaps, but {finding}. "
        "For sparse or irregular observations use `run`"
    )


def _from_observations(observed: Observed, grid: Array) -> Block:
    data = observed.data
    curves = np.full((len(observed.data), len(grid)), ABSENT)
    curves[data.owners, grid.searchsorted(data.times)] = data.values
    return _block(observed.ids, data.keys, curves)


def _block(subjects: pa.Array, keys: Array, curves: Array) -> Block:
    counts: Array = np.count_nonzero(curves != ABSENT, axis=1).astype(np.int64)
    return Block(subjects, keys, {"n_obs": counts, "values": np.ascontiguousarray(curves.T)})


def _from_lists(table: pa.Table, layout: Layout, settings: Settings) -> Iterator[Block | Tally]:
    """A row is already a whole curve, so nothing is shuffled or sorted."""
    subjects = ids.checked(table["id"], layout.labels["id"])
    elements, lengths = unpack_lists(table, "value", layout)
    with naming_subject(table):
        values, _, sides = reader("value", layout, settings).values(elements)
    named = subjects.is_valid().to_numpy(zero_copy_only=False)
    usable = named & (lengths > 0)
    dropped = Counter(missing_id=int(np.sum(~named)), empty_row=int(np.sum(named & ~usable)))
    if not usable.all():
        values = values[np.repeat(usable, lengths)]
        subjects = subjects.filter(pa.array(usable))
        lengths = lengths[usable]
    points = int(lengths.max(initial=0))
    value_range = span(values[None])
    if np.any(lengths != points):
        short = int(np.argmin(lengths))
        _not_dense(f"subject {subjects[short].as_py()!r} has {lengths[short]} of {points} values")
    curves = values.reshape(len(subjects), points)
    if len(values) and not np.isfinite(value_range).all():
        if (is_faulty := np.isinf(curves).any(axis=1) | np.isnan(curves).all(axis=1)).any():
            faulty = subjects[int(np.argmax(is_faulty))].as_py()
            _not_dense(f"subject {faulty!r} has an infinite value, or none at all")
        curves = np.nan_to_num(curves, nan=ABSENT)
        values = values[~np.isnan(values)]
        value_range = span(values[None])
        dropped["missing_value"] = curves.size - len(values)

    yield Tally(
        subjects.type,
        text_ids_are_integers(subjects, layout),
        "number",
        subjects=len(subjects),
        observations=len(values),
        dropped=+dropped,
        bounded=int(np.count_nonzero(sides)),
        value_range=value_range,
        times=np.arange(min(points, MOST_GRID_POINTS + 1), dtype=np.float64),
    )
    step = max(1, subjects_per_block(points))
    for start in range(0, len(subjects), step):
        batch = subjects.take(np.arange(start, min(start + step, len(subjects))))
        yield _block(batch, ids.keys(batch, settings.seed), curves[start : start + step])
