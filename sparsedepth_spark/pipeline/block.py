"""The units of work: some thousands of subjects, before and after prediction."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..stats import Array, hashing
from ..stats.observations import Observations

MOST_SUBJECTS = 21_000  # three layers of them can be indexed in 16 bits
MOST_GRID_VALUES = 2_000_000
MOST_OBSERVATIONS = 500_000  # or one subject, if that has more
CARRIED_BYTES = 200  # about, a subject, of what a ranked block holds
DESCRIBED = "covariates", "level", "visits"  # the columns of `FpcaModel.described`
CURVES = "curve", "curve_sd", "path_length", *DESCRIBED  # all that curves are made from
ASIDE = -1  # a key that is no block's name
CHANGED = "a block's ranks are incomplete: the input changed during the run"


def subjects_per_block(grid_size: int | None) -> int:
    return min(MOST_SUBJECTS, MOST_GRID_VALUES // (grid_size or 1))


def sample_size(points: int) -> int:
    """How many subjects' curves come to the driver, for α*, cut points and fences."""
    return min(32_768, 8_000_000 // points)


@dataclass(frozen=True)
class Observed:
    ids: pa.Array
    data: Observations
    stamps: pa.Array | None = None  # each observation's time as given, unless `data` says it all
    # For each observation, the values that it is the mean of, if there are several.
    rows: pa.Array | None = None
    # A row a subject, which its `Block` takes over: the `origin` that was taken off its times, its
    # `label`, and with several measures its `home`.
    columns: dict[str, Any] = field(default_factory=dict)

    def plus(self, **columns: Any) -> Observed:
        given = {name: column for name, column in columns.items() if column is not None}
        return replace(self, columns=self.columns | given)

    @property
    def keys(self) -> Array:
        return self.data.keys

    @property
    def buckets(self) -> Array | None:
        """Those of the subjects' clusters, if they have any."""
        clusters = self.columns.get("cluster")
        return None if clusters is None else (clusters % np.uint64(hashing.BUCKETS)).astype(int)

    def take(self, subjects: Array) -> Observed:
        """Some subjects, by position, or by a mask."""
        chosen = np.flatnonzero(subjects) if subjects.dtype == bool else subjects
        stamps, rows = (
            None if of is None else of.take(self.data.rows(chosen)[0])
            for of in (self.stamps, self.rows)
        )
        columns = {name: column.take(chosen) for name, column in self.columns.items()}
        return Observed(self.ids.take(chosen), self.data.take(chosen), stamps, rows, columns)


@dataclass(frozen=True)
class Block:
    """Subjects with named arrays, whose last axis is the subject."""

    ids: pa.Array
    keys: Array
    columns: dict[str, Array]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    @property
    def span(self) -> Array | None:
        """Each subject's first and last grid point, where subjects start or end."""
        return self.columns.get("span")

    @property
    def name(self) -> int:
        """A number made from the block's subjects, in their order. Should a retry form other
        blocks, ranks therefore fail to find their block, and never find a wrong one."""
        return int.from_bytes(hashlib.blake2b(self.keys.tobytes()).digest()[:8], "big") >> 1

    def plus(self, **columns: Array | None) -> Block:
        given = {name: column for name, column in columns.items() if column is not None}
        return Block(self.ids, self.keys, self.columns | given)

    def without(self, *names: str) -> Block:
        return Block(self.ids, self.keys, {n: c for n, c in self.columns.items() if n not in names})

    def having(self, *names: str) -> Block:
        return self.without(*(set(self.columns) - set(names)))

    def take(self, subjects: Array) -> Block:
        """Some subjects, by position."""
        columns = {name: column.take(subjects, axis=-1) for name, column in self.columns.items()}
        return Block(self.ids.take(subjects), self.keys[subjects], columns)

    def sample(self, size: int, total: int) -> Block:
        return self.take(np.flatnonzero(hashing.in_sample(self.keys, size, total)))

    @staticmethod
    def join(blocks: Sequence[Block]) -> Block:
        """The blocks' subjects in the order of their hashes, which no partitioning changes."""
        joined = Block(
            pa.concat_arrays([block.ids for block in blocks]),
            np.concatenate([block.keys for block in blocks]),
            {n: np.concatenate([block[n] for block in blocks], axis=-1) for n in blocks[0].columns},
        )
        return joined.take(np.argsort(joined.keys, kind="stable"))


def block_among(items: list[Any]) -> tuple[Block, list[Any]]:
    """The one block of a group, and what was sent to it."""
    blocks = [item for item in items if isinstance(item, Block)]
    if len(blocks) != 1:
        raise RuntimeError(CHANGED)
    return blocks[0], [item for item in items if not isinstance(item, Block)]
