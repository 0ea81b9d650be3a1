"""Mergeable counts between fixed cut points: approximate ranks that bound their own error.

C cuts make 2C + 1 *slots*. Slot 2i + 1 holds the values equal to cut i, and slot 2i those strictly
between cuts i - 1 and i. Ranks in an odd slot are exact, which is what tames heavy ties.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import Array
from ..compiled import kernels
from . import extremal
from .depth import PROFILES, DepthScorer, Scores, Sums, band_count, pairs_of
from .others import shares
from .presence import ABSENT
from .ranks import sort_rows

CUTS = 4096


def choose_cuts(
    sample: Array, levels: Array | None = None, stand_ins: Array | None = None
) -> Array:
    """Cuts (G, C) at quantiles of the layers (G, L, n) of a sample; every value, if they fit.

    The estimates count double, as they are ranked on their own as well as with their bands.
    Where subjects may be absent there are `stand_ins`, if only an empty array of them. The last cut
    is then `ABSENT`, which so has a slot of its own.
    """
    values = sample.reshape(len(sample), -1)
    if stand_ins is not None:
        values = np.hstack([values, stand_ins.reshape(len(sample), -1)])
        levels = np.linspace(0, 1, min(CUTS, values.shape[1])) if levels is None else levels
        chosen = np.rint(levels * np.sum(values != ABSENT, axis=1, keepdims=True).clip(1) - levels)
        cuts = np.take_along_axis(sort_rows(values), chosen.astype(np.int64), axis=1)
        return np.pad(cuts, ((0, 0), (0, 1)), constant_values=ABSENT)
    if levels is None:
        if values.shape[1] <= CUTS:
            return np.sort(values, axis=1)
        levels = np.linspace(0, 1, CUTS)
    if sample.shape[1] > 1:
        values = np.hstack([values, sample[:, 0]])
    chosen = np.rint(levels * (values.shape[1] - 1)).astype(np.int64)
    return np.ascontiguousarray(sort_rows(values, chosen))


def locate(cuts: Array, values: Array) -> Array:
    """The slot of each value. Both arrays have the grid as first axis."""
    flat = np.require(values.reshape(len(values), -1), requirements=["C", "W"])
    slots = np.empty(flat.shape, dtype=np.uint16)
    kernels(__package__).locate(np.require(cuts, requirements=["C", "W"]), flat, slots)
    return slots.reshape(values.shape)


def count(cuts: Array, layers: Array) -> Array:
    """Slot counts (2, G, 2C + 1) of the estimates alone, and of all the layers (G, L, n)."""
    by_layer = tally(locate(cuts, layers), cuts)
    return np.stack([by_layer[:, 0], by_layer.sum(axis=1)])


def tally(slots: Array, cuts: Array) -> Array:
    """The counts (G, R, 2C + 1) of each row of slots (G, R, n)."""
    counts = np.zeros((*slots.shape[:2], 2 * cuts.shape[1] + 1), dtype=np.int64)
    kernels(__package__).tally(slots, counts)
    return counts


def look_up(slots: Array, tables: Array) -> Array:
    """Over the grid, the sums (R, n) of what slots (G, R or 1, n) have in tables (G, R, 2C + 1)."""
    sums = np.zeros((tables.shape[1], slots.shape[2]))
    kernels(__package__).look_up(slots, tables, sums)
    return sums


def with_stand_ins(cuts: Array, counts: Array, more: Array) -> Array:
    """Counts (G, R, slots) in which `more`, the stand-ins', take the place of as many absent."""
    more, is_real = of_present(cuts, more)
    counts = counts + more
    counts[np.arange(len(cuts)), :, is_real[:, 0].argmin(axis=1)] -= more.sum(axis=-1)
    return counts


def of_present(cuts: Array, counts: Array) -> tuple[Array, Array]:
    """Counts (G, R, slots) without the absent, and which slots (G, 1, slots) are not theirs."""
    is_real = np.ones((len(cuts), 1, counts.shape[-1]), dtype=bool)
    is_real[:, 0, 1::2] = cuts != ABSENT
    return counts * is_real, is_real


def masses(counts: Array, size: int) -> Array:
    """The weight (G, R, 1) of each point, from the counts of those who are present."""
    present = counts.sum(axis=-1, keepdims=True)
    return (present > 1) * present / size


def _unknown(counts: Array) -> Array:
    """How many others in its slot may be on either side of a value."""
    unknown = np.maximum(counts - 1.0, 0)
    unknown[..., 1::2] = 0
    return unknown


def _around(counts: Array, size: int | None) -> tuple[Array, Array, Array, Array]:
    """For each slot (last axis): how many values are below it, above it and unknown, and how many
    there are in all. Given a `size`, they are stretched to a sample of that size."""
    through = np.cumsum(counts, axis=-1, dtype=np.float64)
    total = through[..., -1:]
    below = through - counts
    above = total - through
    unknown = _unknown(counts)
    if size is None:
        return below, above, unknown, total
    stretch = (size - 1) / (total - counts.clip(0, 1)).clip(1)
    return below * stretch, above * stretch, unknown * stretch, np.full_like(total, size)


def _slot_shares(counts: Array, size: int | None) -> Array:
    """`shares` (G, 3, slots) of a value in the middle of each slot."""
    below, above, unknown, total = _around(counts, size)
    return shares(below + unknown / 2, above + unknown / 2, total)[:, :, 0]


def slot_bands(counts: Array, ties: str, stretched: int | None = None) -> tuple[Array, Array]:
    """For each slot (last axis), the band count given to its values and the most it can be off.

    Whatever their order and ties, the m values of a slot each have between 0 and m - 1 of the
    others below, and likewise above. The band count is concave in those two numbers: it is least
    at either end of the slot, and greatest at the rank nearest the median (`midrank`) or with all
    m tied (`inclusive`). The midpoint of that range is at most half its width from the truth.
    """
    below, above, unknown, size = _around(counts, stretched)
    least = np.minimum(
        band_count(below + unknown, above, size, ties),
        band_count(below, above + unknown, size, ties),
    )
    if ties == "midrank":
        lift = np.clip((above + unknown - below) / 2, 0, unknown)
        below = below + lift
        above = above + unknown - lift
    most = band_count(below, above, size, ties)
    return (least + most) / 2, (most - least) / 2


@dataclass(frozen=True)
class Sketch:
    """The distribution of a sample's values at each grid point."""

    cuts: Array  # (G, C), ascending, with repeats
    counts: Array  # (2, G, 2C + 1), as `count` gives them

    @property
    def size(self) -> int:
        return int(self.counts[0, 0].sum())

    @property
    def has_gaps(self) -> bool:
        return bool(self.cuts[0, -1] == ABSENT)

    @property
    def has_bands(self) -> bool:
        return int(self.counts[1, 0].sum()) > self.size

    @property
    def doubt(self) -> int:
        """The most by which a sketched value's count below, less that above, can be off."""
        return int(_unknown(self.counts).max())

    def position(self, values: Array) -> tuple[Array, Array]:
        """In a sketch of one grid point: the share of the sample below each value, counting half
        of its own slot, and the number above it."""
        counts = self.counts[0, 0]
        through = np.cumsum(counts)
        slots = locate(self.cuts, values[None])[0]
        inside = np.where(np.arange(len(counts)) % 2, 0, counts // 2)
        return ((through - counts / 2) / self.size)[slots], (self.size - through + inside)[slots]


@dataclass(frozen=True)
class SketchScorer:
    """Depths of any curves against a sketched sample."""

    sketch: Sketch
    scorer: DepthScorer

    def __getstate__(self) -> dict[str, object]:
        return {"sketch": self.sketch, "scorer": self.scorer}  # tables are quicker made than sent

    @cached_property
    def _tables(self) -> Sums:
        """What a value in each slot adds to each sum, (G, terms, slots)."""
        scorer, (counts, is_real) = self.scorer, self._present
        plain, pooled = counts[:, :1], counts[:, 1:]
        of_plain, of_pooled = self._stretched
        gap = np.subtract(*_around(plain, of_plain)[:2])
        tables = {"gap": gap, "squared_gap": gap * gap}
        tables["bands"] = slot_bands(plain, scorer.ties, of_plain)[0]
        if scorer.by_shares:
            tables["shares"] = _slot_shares(plain[:, 0], of_plain)
        if self.sketch.has_bands:
            tables["pooled_bands"] = slot_bands(pooled, scorer.ties, of_pooled)[0]
            if scorer.by_shares:
                tables["pooled_shares"] = _slot_shares(pooled[:, 0], of_pooled)
        if self.sketch.has_gaps:
            mass = is_real * masses(plain, scorer.size)
            tables = {name: table * mass for name, table in tables.items()} | {"mass": mass}
        return {name: scorer.weights[:, None, None] * table for name, table in tables.items()}

    @property
    def _stretched(self) -> list[int | None]:
        """The sizes to which the counts of the estimates, and of all layers, are stretched."""
        return self.sketch.counts[:, 0].sum(axis=1).tolist() if self.sketch.has_gaps else [None] * 2

    @property
    def _present(self) -> tuple[Array, Array]:
        return of_present(self.sketch.cuts, self.sketch.counts.swapaxes(0, 1))

    def scores(self, layers: Array) -> Scores:
        slots = locate(self.sketch.cuts, layers).swapaxes(0, 1).copy()[:, :, None]
        sums = {}
        for name, table in self._tables.items():
            counted = slots if name.startswith("pooled") else slots[:1]
            by_layer = np.stack([look_up(of_layer, table) for of_layer in counted], axis=1)
            sums[name] = by_layer if name.endswith("shares") else by_layer[0].sum(axis=0)
        if self.scorer.has_profiles:
            names = list(PROFILES)[: 1 + self.sketch.has_bands]
            for name, counts, layer_slots in zip(
                names, self.sketch.counts, (slots[:1], slots), strict=False
            ):
                sums[name] = self._profiles(counts, layer_slots[:, :, 0].swapaxes(0, 1))
        return self.scorer.scores(sums)

    def _profiles(self, counts: Array, slots: Array) -> Array:
        size = int(counts[0].sum())
        table = extremal.pointwise(2 * np.cumsum(counts, axis=1) - counts - size, size, 1)
        depths = np.take_along_axis(table, slots, axis=2)
        return extremal.least([depths], extremal.length_for(self.scorer.size))

    def error_bound(self) -> float:
        """No depth of a sketched subject is further than this from the exact one."""
        bounds = []
        for counts, stretched in zip(self._present[0].swapaxes(0, 1), self._stretched, strict=True):
            _, _, unknown, size = _around(counts, stretched)
            worst = np.max(slot_bands(counts, self.scorer.ties, stretched)[1] / pairs_of(size), 1)
            if self.scorer.by_shares:
                worst = np.maximum(worst, np.max(unknown / (2 * size), axis=1))
            # A subject with gaps may be present at the worst point alone.
            mean = np.average(worst, weights=self.scorer.weights)
            bounds.append(worst.max() if self.sketch.has_gaps else mean)
        return float(max(bounds))
