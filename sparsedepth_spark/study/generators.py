"""The paper's models 1 to 4, its sampling settings 1 to 4, and the thinning of dense curves."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..stats import Array

CHUNK = 20_000  # subjects that one random generator makes, so that no partitioning changes them

# Setting 3 makes a subject dense with probability n to this power. The paper's text says -1/4;
# its tables come out with -1/2.
DENSE_SHARE = {"tables": -1 / 2, "text": -1 / 4}


class Sample(NamedTuple):
    """Subjects `ids`, their true curves (n, G), and which noisy values are observed."""

    ids: Array
    grid: Array
    truth: Array
    noisy: Array
    observed: Array

    def observations(self) -> pa.Table:
        subjects, points = np.nonzero(self.observed)
        columns = self.ids[subjects], self.grid[points], self.noisy[subjects, points]
        return pa.table(columns, schema=OBSERVATIONS)

    def curves(self) -> pa.Table:
        offsets = np.arange(0, self.truth.size + 1, len(self.grid), dtype=np.int32)
        return pa.table(
            [self.ids, pa.ListArray.from_arrays(offsets, self.truth.ravel())], schema=CURVES
        )


OBSERVATIONS = pa.schema([("id", pa.int64()), ("time", pa.float64()), ("value", pa.float64())])
CURVES = pa.schema([("id", pa.int64()), ("value", pa.list_(pa.float64()))])


@dataclass(frozen=True)
class Simulation:
    """Curves on 75 points of [0, 1], as in the paper. Its dense subjects are observed at n/8 to
    3n/8 points; those numbers are kept as they are at its n = 200, since there are only 75."""

    model: int = 1
    setting: int = 4
    subjects: int = 200
    seed: int = 0
    dense_share: str = "tables"

    @property
    def grid(self) -> Array:
        return np.linspace(0, 1, 75)

    @property
    def mean(self) -> Array:
        return 1.5 * np.sin(3 * np.pi * (self.grid + 0.5)) + 2 * self.grid**3

    @property
    def loadings(self) -> Array:
        """√λₖ φₖ, (G, 4)."""
        angle = 2 * np.pi * self.grid
        waves = np.stack([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)], 1)
        variances = 1 / np.arange(2.0, 6.0) ** (1 if self.model == 3 else 2)
        return waves * np.sqrt(2 * variances)

    @property
    def noise_variance(self) -> float:
        return 0.02 if self.model == 4 else 0.01

    @property
    def chunks(self) -> int:
        return -(-self.subjects // CHUNK)

    def chunk(self, index: int = 0) -> Sample:
        """The true curves depend on the seed and the model alone, so settings share them."""
        ids = np.arange(index * CHUNK, min((index + 1) * CHUNK, self.subjects)) + 1
        random = np.random.default_rng([self.seed, self.model, index])
        scores = random.standard_normal((len(ids), 4))
        if self.model == 2:
            scores = (scores + random.choice([-1, 1], scores.shape)) / np.sqrt(2)
        truth = self.mean + np.einsum("nk,gk->ng", scores, self.loadings)
        noisy = truth + np.sqrt(self.noise_variance) * random.standard_normal(truth.shape)

        counts = random.integers(2, 6, len(ids))
        if self.setting == 1:
            counts = random.integers(25, 76, len(ids))
        elif self.setting < 4:
            share = 0.5 if self.setting == 2 else self.subjects ** DENSE_SHARE[self.dense_share]
            counts = np.where(random.random(len(ids)) < share, 50, counts)
        return Sample(ids, self.grid, truth, noisy, _choose(random, counts, len(self.grid)))


def thin(curves: Array, grid: Array, fewest: int, most: int, seed: int) -> Sample:
    """Observe each dense curve (n, G) at `fewest` to `most` random points."""
    random = np.random.default_rng([seed, fewest, most])
    observed = _choose(random, random.integers(fewest, most + 1, len(curves)), len(grid))
    return Sample(np.arange(len(curves)) + 1, grid, curves, curves, observed)


def _choose(random: np.random.Generator, counts: Array, points: int) -> Array:
    return random.permuted(np.arange(points) < counts[:, None], axis=1)
