"""Model 1 with outliers planted in it, to measure how often the flags are right."""

from typing import Any

import numpy as np
import pyarrow as pa

from sparsedepth_spark.api.estimator import SparseDepth
from sparsedepth_spark.study.generators import Sample, Simulation

EVERY = 50  # 2% of the subjects


def flag_rates(flag: str, setting: int, subjects: int, **settings: Any) -> tuple[float, float]:
    """The share of the planted subjects that get this flag, and the share of the others."""
    simulation = Simulation(1, setting, subjects)
    plant = {"outlier": _shift, "shape_outlier": _tilt}[flag]
    chunks = [
        plant(simulation.chunk(i), simulation).observations() for i in range(simulation.chunks)
    ]
    depth = SparseDepth(**settings).fit(pa.concat_tables(chunks).to_pandas()).depth
    planted = depth["id"] % EVERY == 0
    return float(depth[flag][planted].mean()), float(depth[flag][~planted].mean())


def _shift(sample: Sample, simulation: Simulation) -> Sample:
    """Up by 6 pointwise standard deviations."""
    sd = np.sqrt(np.sum(simulation.loadings**2, axis=1))
    return sample._replace(noisy=sample.noisy + np.outer(sample.ids % EVERY == 0, 6 * sd))


def _tilt(sample: Sample, simulation: Simulation) -> Sample:
    """Model 1's own curves cross all the time, so none can stand out by crossing. Here the ordinary
    ones are spread over levels from -8 to 8, and the planted ones run from one end to the other."""
    random = np.random.default_rng(sample.ids[0])
    levels = random.uniform(-8, 8, (len(sample.ids), 1))
    slopes = random.choice([-1, 1], (len(sample.ids), 1)) * (16 * sample.grid - 8)
    return sample._replace(
        noisy=sample.noisy + np.where(sample.ids[:, None] % EVERY, levels, slopes)
    )
