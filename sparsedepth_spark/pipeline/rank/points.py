"""A task's part of exact ranking: all subjects at a few grid points, in bounded memory.

A point is ranked by an external sample sort. Each *chunk* of subjects deals its values into ranges,
each range is sorted on its own, and each chunk takes its ranks back and adds to its sums.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby

import numpy as np

from ...engines.spool import Spool, Spooled
from ...stats import Array
from ...stats.depth import sketch
from ...stats.depth.depth import DepthScorer, Sums
from ...stats.depth.ranges import Ranges, bases, deal, paired, take_back
from ...stats.depth.ranks import Ranks, rank_with_first
from ...stats.observations import offsets_of

WHOLE = 4_000_000  # values at a grid point, up to which it is quicker to sort them at once
_SORTING_BYTES = 88  # a value, as measured, which that takes
_PIECE = 8_000  # values that a chunk gives a range, enough to be worth a read from disk

LayersAt = Callable[[slice, slice], Array]  # (g, L, n), of some blocks at some grid points


def working_bytes(layers: int) -> int:
    """About, for each subject: its values, their ranges, its ranks and its sums."""
    return 10 * layers + 40


def sums_by_block(
    scorer: DepthScorer,
    layers: int,
    lengths: list[int],
    layers_at: LayersAt,
    cuts: Array,
    counts: Array | None,
    spool: Spool,
) -> Iterator[Sums]:
    """The depths' sums of blocks with these numbers of subjects. The sketch's `counts` are filled
    in on the way."""
    if scorer.size * layers <= min(WHOLE, spool.memory / _SORTING_BYTES):

        def whole(points: slice) -> Array:
            layer_values = layers_at(slice(None), points)
            if counts is not None:
                counts[:, points] = sketch.count(cuts[points], layer_values)
            return layer_values

        yield from _split(scorer.sums_within(whole), lengths)
        return
    # Chunks and ranges grow alike, as the root of the sample, and so a piece keeps its size.
    number = math.ceil(math.sqrt(scorer.size * layers / _PIECE))
    homes = (offsets_of(lengths)[:-1] * number // scorer.size).tolist()
    edges = offsets_of([len(list(members)) for _, members in groupby(homes)])
    spans = list(map(slice, edges[:-1], edges[1:]))
    chunks = [_Chunk(sum(lengths[span]), layers, spool) for span in spans]
    for point, own_cuts in enumerate(cuts):
        at = slice(point, point + 1)
        ranges = Ranges.of(own_cuts, number)
        plain, pooled = np.zeros((2, len(ranges.of_slot)), np.int64)
        for chunk, blocks in zip(chunks, spans, strict=True):
            dealt_counts = chunk.deal(layers_at(blocks, at)[0], own_cuts, ranges)
            plain = plain + dealt_counts[0]
            pooled = pooled + dealt_counts.sum(axis=0)
        if counts is not None:
            counts[:, point] = plain, pooled
        sizes = ranges.sizes(plain), ranges.sizes(pooled)
        for part in np.flatnonzero(sizes[1]).tolist():
            _rank(chunks, part)
        for chunk, blocks in zip(chunks, spans, strict=True):
            chunk.add(scorer.at(at), partial(layers_at, blocks, at), *map(bases, sizes))
    for chunk, blocks in zip(chunks, spans, strict=True):
        yield from _split({name: total[:] for name, total in chunk.sums.items()}, lengths[blocks])


def _split(sums: Sums, lengths: list[int]) -> Iterator[Sums]:
    for start, length in zip(offsets_of(lengths), lengths, strict=False):
        yield {name: total[..., start : start + length] for name, total in sums.items()}


class _Pile:
    """A chunk's estimates, or its bands, by range. Their ranks then take the values' place."""

    def __init__(self, size: int, spool: Spool) -> None:
        self.dealt, self.ranges = spool.empty((size, 2), np.uint32), spool.empty((size,), np.uint16)
        self.edges = np.zeros(1, np.int64)

    def fill(self, values: Array, ranges: Array, sizes: Array) -> None:
        self.edges = offsets_of(sizes)
        self.ranges[:] = ranges
        self.dealt[:] = deal(values, ranges, self.edges).view(np.uint32).reshape(-1, 2)

    def span(self, part: int) -> slice:
        return slice(*self.edges[part : part + 2].tolist())


class _Chunk:
    def __init__(self, size: int, layers: int, spool: Spool) -> None:
        self.size, self.layers, self.spool = size, layers, spool
        self.piles = [_Pile(size * count, spool) for count in (1, layers - 1) if count]
        # With no bands, the ranks among the estimates are those among all values.
        self.plain = spool.empty((size, 2), np.uint32) if layers > 1 else self.piles[0].dealt
        self.sums: dict[str, Spooled] = {}

    def deal(self, layers: Array, cuts: Array, ranges: Ranges) -> Array:
        """Returns the slots' counts in each of the layers (L, n)."""
        slots = sketch.locate(cuts[None], layers[None])
        counts = sketch.tally(slots, cuts[None])[0]
        parts = ranges.of_slot.take(slots[0])
        for pile, which in zip(self.piles, (slice(1), slice(1, None)), strict=False):
            pile.fill(
                layers[which].ravel(), parts[which].ravel(), ranges.sizes(counts[which].sum(0))
            )
        return counts

    def add(
        self, scorer: DepthScorer, layers_of: Callable[[], Array], plain: Array, pooled: Array
    ) -> None:
        """One point's terms, given the `bases` of its ranges."""
        first = self._ranks([self.plain], plain)
        both = self._ranks([pile.dealt for pile in self.piles], pooled) if self.layers > 1 else None
        sums = scorer.sums(lambda _: scorer.terms_by_runs(first, both, layers_of), self.size)
        if self.sums:
            sums = scorer.merged([{name: total[:] for name, total in self.sums.items()}, sums])
        self.sums = {
            name: self.spool.kept(total, self.sums.get(name)) for name, total in sums.items()
        }

    def _ranks(self, dealt: list[Spooled], base: Array) -> Ranks:
        ranks = np.empty((2, sum(array.shape[0] for array in dealt)), np.int64)
        for values, pile, room in zip(
            dealt, self.piles, np.hsplit(ranks, [self.size]), strict=False
        ):
            take_back(values[:], pile.ranges[:], pile.edges, base, room)
        return Ranks(ranks[:1], ranks[1:])


def _rank(chunks: list[_Chunk], part: int) -> None:
    """Put the ranks within one range in its values' place."""
    estimates = [(chunk.piles[0].dealt, chunk.piles[0].span(part)) for chunk in chunks]
    bands = [(pile.dealt, pile.span(part)) for chunk in chunks for pile in chunk.piles[1:]]
    plain = [(chunk.plain, span) for chunk, (_, span) in zip(chunks, estimates, strict=True)]
    every = [(room, span) for room, span in estimates + bands if span.stop > span.start]
    first = sum(span.stop - span.start for _, span in plain)
    if part % 2:  # one tied value, of which `bases` says everything
        for room, span in plain + every:
            room[span] = np.zeros((span.stop - span.start, 2), np.uint32)
        return
    values = np.concatenate([room[span] for room, span in every]).view(np.float64).T
    ranked = rank_with_first(values, first)
    for places, ranks in [*zip((plain, every), ranked, strict=True)][not bands :]:
        pairs = paired(ranks)
        stop = 0
        for room, span in places:
            start = stop
            stop = stop + span.stop - span.start
            room[span] = pairs[start:stop]
