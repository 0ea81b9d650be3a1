"""A fit of each design, judged by its likelihood of the same subjects, less its effective number
of parameters (Akaike's criterion)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.design import bulk
from ..model.transforms import Link
from ..observations import Observations
from ..predict import curves
from ..predict.pseudo_observations import PseudoObservations
from .objective import Residuals
from .solver import Optimum, maximise
from .start import Start

COMPARED = 2_000, 120  # the most subjects that fits are compared on, and the fewest
_ROWS = 12_000  # between which so many rows serve
_STEPS = 8  # at a time; `choice.py` says which candidates get more


class Candidate(NamedTuple):
    optimum: Optimum
    losses: Array  # (n): each subject's part of the criterion, for its values in the data's units
    rows: int
    wild: bool  # curves run far outside the data
    turns: int = 1  # of so many steps

    @property
    def loss(self) -> float:
        """For each row."""
        return float(self.losses.sum() / self.rows)

    @staticmethod
    def of(start: Start, sample: Observations, turns: int = 1) -> Candidate:
        """The sample is in the order of its keys, so that its start is a random sample too."""
        data = start.model.design.for_fit(sample)
        data = data if len(data) else sample
        optimum = maximise(start.model, start.prior, data, start.is_near, _STEPS, is_rough=True)
        low, high = bulk(sample, sample.values)
        losses = -_log_likelihoods(optimum.model.read(sample), high - low or 1.0)
        losses += optimum.freedom / len(sample)
        wild = _runs_wild(optimum.model.read(data.take(slice(500))))
        return Candidate(optimum, losses, len(sample.times), wild, turns)


def within_rows(sample: Observations, rows: int, subjects: tuple[int, int]) -> Observations:
    """The first subjects, up to so many rows, but within the most and the fewest `subjects`."""
    most, fewest = subjects
    return sample.take(slice(int(np.clip(sample.offsets.searchsorted(rows), fewest, most))))


def to_compare_on(sample: Observations) -> Observations:
    """As much of a sample as shows a plain difference between fits."""
    return within_rows(sample, _ROWS, COMPARED)


def _log_likelihoods(seen: PseudoObservations, width: float) -> Array:
    """A cell's probability is the same on any scale, and an exact value's density is not. A wrong
    value is anywhere in the bulk's `width` on every scale, so that none is chosen for its sake."""
    design = seen.design
    values = seen.data.values
    posterior = seen.likeliest
    nudge = 1e-6 * np.maximum(np.abs(values), 1e-3 * width)
    if isinstance(design.transform, Link):  # only the amounts behind a hurdle are exact
        slopes = 1 / np.maximum(values, 1e-300)
    else:
        above, below = (design.transform.forward(values + side * nudge) for side in (1, -1))
        slopes = np.where(posterior.kept, (above - below) / (2 * nudge * design.scale), 1 / width)
    jacobian = seen.data.totals(np.log(slopes.clip(1e-300)) * seen.cells.is_exact)
    return Residuals(seen).evidence[0] + jacobian


def _runs_wild(seen: PseudoObservations) -> bool:
    """Do curves run far outside the data between observations, where no likelihood can show it?
    Past a floor nothing is wild."""
    design, cells = seen.design, seen.cells
    positions = design.positions(np.linspace(0, 1, 2 * design.basis.size + 1))
    estimates = curves.on_grid(seen.working, seen.fit, design.basis, positions)[0]
    low = cells.guesses.values.min()
    high = cells.guesses.values.max()
    under = (low - estimates.min(axis=1)) * (not cells.counted and np.isfinite(cells.lower).all())
    over = (estimates.max(axis=1) - high) * np.isfinite(cells.upper).all()
    beyond = np.maximum(under, over) > (high - low) / 2
    return bool(beyond.sum() > max(3, 0.02 * len(beyond)))  # a few may only hold a wrong value
