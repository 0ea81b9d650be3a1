"""Exact ranks of a sample that is spread over blocks, in tasks of bounded size.

A *cell* is one range of values at one grid point. Each block sends each cell a packed `Piece`;
the cell ranks what it got and sends back a `Reply`; the block adds the count of the ranges below.
A range that is one heavily tied value is never sent: its count says everything.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import Array
from ..observations import offsets_of
from .depth import Counts
from .ranks import Ranks, rank_with_first
from .sketch import Sketch, locate

CHANGED = "a block's ranks are incomplete: the input changed during the run"


class Piece(NamedTuple):
    block: int
    point: int
    part: int  # which of the point's ranges
    places: Array  # where the values stand in the block's layers
    values: Array | None  # None in a range of one tied value
    estimates: int  # so many of the values, the first, are estimates


class Reply(NamedTuple):
    piece: Piece  # without its values
    plain: Ranks | None  # among the cell's estimates; None in a range of one tied value
    pooled: Ranks | None  # among all its values, where there are bands


@dataclass(frozen=True)
class Plan:
    """How each grid point's values are divided into ranges."""

    size: int  # subjects
    layers: int
    points: int
    cuts: Array
    part_of_slot: Array  # (G, slots)
    below: tuple[Array, ...]  # for each point (2, ranges + 1): estimates, and all values
    tied: tuple[Array, ...]  # for each point (ranges): is this one tied value?

    @property
    def cells(self) -> int:
        return sum(len(tied) for tied in self.tied)

    @staticmethod
    def from_sketch(sketch: Sketch, capacity: int) -> Plan:
        """Merge the sketch's slots into ranges of about `capacity` values at most."""
        parts, below, tied = [], [], []
        for counts in sketch.counts.swapaxes(0, 1):
            heavy = counts[1] > capacity // 4
            heavy[::2] = False
            sent = np.where(heavy, 0, counts[1])
            ranges = max(1, -(-int(sent.sum()) // capacity))
            share = (np.cumsum(sent) - sent) * ranges // (sent.sum() + 1)
            opens = np.r_[True, (np.diff(share) > 0) | heavy[1:] | heavy[:-1]]
            parts.append(np.cumsum(opens) - 1)
            totals = np.add.reduceat(counts, np.flatnonzero(opens), axis=1)
            below.append(np.stack([offsets_of(row) for row in totals]))
            tied.append(heavy[opens])
        part_of_slot = np.array(parts, dtype=np.min_scalar_type(max(map(len, tied))))
        layers = 3 if sketch.has_bands else 1
        return Plan(
            sketch.size, layers, len(parts), sketch.cuts, part_of_slot, tuple(below), tuple(tied)
        )

    def split(self, block: int, layers: Array) -> Iterator[Piece]:
        """The pieces of one block's layers (G, L, n)."""
        subjects = layers.shape[2]
        flat = layers.reshape(len(layers), -1)
        for point, slots in enumerate(locate(self.cuts, flat)):
            parts = self.part_of_slot[point].take(slots)
            order = np.argsort(parts, kind="stable")
            values = flat[point].take(order)
            edges = np.searchsorted(parts.take(order), np.arange(len(self.tied[point]) + 1))
            index = order.astype(np.min_scalar_type(len(order) - 1))
            for part in np.flatnonzero(np.diff(edges)).tolist():
                own = slice(edges[part], edges[part + 1])
                sent = None if self.tied[point][part] else values[own]
                estimates = int(np.count_nonzero(order[own] < subjects))
                yield Piece(block, point, part, index[own], sent, estimates)

    def gather(self, replies: list[Reply], subjects: int) -> Gathered:
        by_point = defaultdict(list)
        for reply in replies:
            by_point[reply.piece.point].append(reply)
        return Gathered(self, by_point, subjects)


def rank_cell(pieces: list[Piece], layers: int) -> Iterator[Reply]:
    """Rank the pieces of one cell among themselves."""
    sent = [piece.values for piece in pieces if piece.values is not None]
    if not sent:
        yield from (Reply(piece, None, None) for piece in pieces)
        return
    pairs = list(zip(sent, pieces, strict=True))
    runs = [own[: p.estimates] for own, p in pairs] + [own[p.estimates :] for own, p in pairs]
    edges = offsets_of([len(run) for run in runs])
    spans, estimates = list(map(slice, edges[:-1], edges[1:])), edges[len(pieces)]
    plain, pooled = rank_with_first(np.concatenate(runs)[None], estimates)
    for piece, first, bands in zip(pieces, spans, spans[len(pieces) :], strict=False):
        with_bands = _part(pooled, first, bands) if layers > 1 else None
        yield Reply(piece._replace(values=None), _part(plain, first), with_bands)


def _part(ranks: Ranks, *spans: slice) -> Ranks:
    below, tied = (
        None if row is None else np.concatenate([row[0, span] for span in spans]) for row in ranks
    )
    assert below is not None
    return Ranks(below, tied if tied is not None and tied.any() else None)


@dataclass(frozen=True)
class Gathered:
    """All the replies to one block."""

    plan: Plan
    replies: dict[int, list[Reply]]
    subjects: int

    def counts(self, points: slice) -> tuple[Counts, Counts | None]:
        """Counts in the whole sample: among the estimates (g, n), and among all layers (g, 3n)."""
        chosen = range(self.plan.points)[points]
        return self._counts(chosen, 0), self._counts(chosen, 1) if self.plan.layers > 1 else None

    def _counts(self, points: range, pooled: int) -> Counts:
        layers = self.plan.layers if pooled else 1
        size = layers * self.plan.size
        below, above = np.empty((2, len(points), layers * self.subjects))
        for row, point in enumerate(points):
            filled = 0
            for reply in self.replies[point]:
                piece, ranks = reply.piece, reply.pooled if pooled else reply.plain
                index = (piece.places if pooled else piece.places[: piece.estimates]).astype(int)
                start, stop = self.plan.below[point][pooled, piece.part : piece.part + 2]
                lower, higher = (0, 0) if ranks is None else ranks.counts(stop - start)
                below[row][index], above[row][index] = start + lower, size - stop + higher
                filled += len(index)
            if filled != below.shape[1]:
                raise RuntimeError(CHANGED)
        return below, above
