"""An interval for the MBD of each subject's true curve.

A draw takes one curve a subject from one replicate's conditional distribution: a sample that could
have been the true one. A subject's MBD within each such sample, looked up in a sketch, gives the
interval.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .. import Array, hashing
from ..model.fits import Fits
from ..observations import Observations
from ..predict import curves as predicted
from ..predict.model import FpcaModel
from . import presence, sketch
from .depth import pairs_of

DRAWS = 100
DRAWN_FITS = 20  # replicates, which share the draws among them
LEVEL = 0.9

# Quantiles to cut at: closest in the tails, where depth changes fastest with rank.
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 128))) / 2
_BATCH_POINTS = 20_000  # subjects × grid points at a time


def choose_cuts(sample: Observations, fpca: FpcaModel) -> tuple[Array, Array | None]:
    """Cuts (G, C) that all draws share; and where subjects may be absent, drawn curves (G, 1, n)
    to take stand-ins from."""
    drawn = np.concatenate([curves[:, :2] for curves in _curves(sample, fpca)], axis=2)
    values = drawn.reshape(len(drawn), 1, -1)
    if sample.span is None:
        return sketch.choose_cuts(values, _LEVELS), None
    present = np.sum(drawn[:, 0] != presence.ABSENT, axis=1)
    stand_ins = presence.stand_ins(drawn[:, :1], presence.lacking(present, len(sample)))
    return sketch.choose_cuts(values, _LEVELS, stand_ins), drawn[:, :1]


def with_stand_ins(cuts: Array, counts: Array, drawn: Array | None) -> Array:
    """The counts of all the subjects' draws, made up where few are present."""
    if drawn is None:
        return counts
    present = sketch.of_present(cuts, counts)[0][:, 0].sum(axis=1)
    stand_ins = presence.stand_ins(drawn, presence.lacking(present, int(counts[0, 0].sum())))
    return sketch.with_stand_ins(cuts, counts, sketch.tally(sketch.locate(cuts, stand_ins), cuts))


def count(data: Observations, fpca: FpcaModel, cuts: Array) -> Array:
    """Slot counts (G, D, slots) of these subjects' draws."""
    counts = np.zeros((len(cuts), DRAWS, 2 * cuts.shape[1] + 1), dtype=np.int64)
    for curves in _curves(data, fpca):
        counts += sketch.tally(sketch.locate(cuts, curves), cuts)
    return counts


@dataclass(frozen=True)
class DrawSketch:
    """The distribution of each draw's sample at each grid point."""

    cuts: Array
    counts: Array
    fits: Fits  # that the draws come from

    def limits(self, data: Observations, fpca: FpcaModel, ties: str) -> Array:
        """The interval's two ends (2, n)."""
        fpca = replace(fpca, fits=self.fits)
        size = int(self.counts[0, 0].sum())
        counts, is_real = sketch.of_present(self.cuts, self.counts)
        stretched = None if is_real.all() else size
        masses = sketch.masses(counts[:, :1], size) * is_real
        tables = (
            np.array([sketch.slot_bands(of_draw, ties, stretched)[0] for of_draw in counts])
            * masses
        )
        limits = [np.empty((2, 0))]
        for curves in _curves(data, fpca):
            slots = sketch.locate(self.cuts, curves)
            mass = sketch.look_up(slots[:, :1].copy(), masses).clip(1e-300)
            bands = sketch.look_up(slots, tables) / mass
            # At these plotting positions one more draw falls inside with probability LEVEL.
            levels = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
            limits.append(np.quantile(bands, levels, axis=0, method="weibull"))
        return np.hstack(limits) / pairs_of(size)


def drawn_curves(
    working: Observations, fpca: FpcaModel, fits: Fits, each: int, stream: int
) -> Array:
    """Estimates (G, draws, n) that are drawn from the subjects' conditional distributions: `each`
    under every one of the fits."""
    times = fpca.design.grid_positions
    shape = (len(working), len(fits), each, -1)
    rank = fits.loadings.shape[2]
    extra = len(times) * (fits.serial.variance > 0)
    uniforms = hashing.uniforms(working.keys, stream, len(fits) * each * (rank + extra))
    normals = ndtri(uniforms).reshape(shape)
    of_rest = normals[..., rank:].transpose(3, 1, 2, 0) if extra else None
    parts = predicted.parts(working, fits, fpca.design.basis, times)
    return fpca.estimate(parts.drawn(normals[..., :rank], of_rest)).reshape(
        len(times), -1, len(working)
    )


def _curves(data: Observations, fpca: FpcaModel) -> Iterator[Array]:
    """Drawn curves (G, D, n), a batch of subjects at a time."""
    grid = fpca.design.grid
    working = fpca.read(data).working
    fits = fpca.replicates[np.arange(DRAWN_FITS) % len(fpca.replicates)]
    step = max(1, _BATCH_POINTS // max(len(grid), 20))
    for start in range(0, len(working), step):
        batch = working.take(slice(start, start + step))
        curves = drawn_curves(batch, fpca, fits, DRAWS // DRAWN_FITS, hashing.DRAWS)
        points = None if batch.span is None else presence.points_of(batch.span, grid)
        yield presence.masked(curves, points, presence.ABSENT)
