"""What a user who sets nothing is told about a sample that the model does not suit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth
from sparsedepth_spark.pipeline.fit import fit_warnings
from sparsedepth_spark.settings import Settings
from sparsedepth_spark.stats.fit.validation import ValidationFolds
from sparsedepth_spark.stats.observations import Observations, offsets_of

from ...helpers import QUICK
from .test_rare_events import PLAIN, events


def warnings(rows):
    return " ".join(SparseDepth(**QUICK).fit(rows).info["warnings"])


def sample(visits=lambda level: 5, until=lambda level: 1, seed=0):
    random = np.random.default_rng(seed)
    level = random.normal(size=400)
    ids = np.arange(400).repeat(visits(level))
    times = random.random(len(ids)) * until(level[ids])
    values = level[ids] + 3 * times + 0.5 * random.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "time": times, "value": values})


def test_visits_that_follow_the_values():
    assert "high values are seen more often" in warnings(sample(visits=lambda z: 3 + 5 * (z > 0)))
    assert "high values seem to drop out" in warnings(sample(until=lambda z: 1 - (z > 0) / 2))
    # The mean rises, and some leave early, but not by their values.
    assert not warnings(sample(until=lambda z: 1 - (np.sin(1e3 * z) > 0) / 2))


@pytest.mark.parametrize("period", [24, 360])
def test_values_that_wrap(period):
    rows = sample()
    angles = (rows["value"] - 2) * period / 20
    said = warnings(rows.assign(value=angles % period))
    assert f"wrap around at {period}" in said and "two heaps" not in said
    spread_out = period * rows["value"].rank(pct=True)
    assert "wrap" not in warnings(rows.assign(value=spread_out))


@pytest.mark.parametrize("late", [0, 0.6])
def test_a_fixed_schedule_has_no_gaps(late):
    rows = sample(visits=lambda level: 6)
    weeks = np.tile([0, 2, 4, 8, 12, 24], 400) + late * (2 * rows["time"] - 1)
    assert "extrapolated" not in warnings(rows.assign(time=weeks))
    assert "no observation falls" in warnings(
        rows.assign(time=weeks)[(weeks < 20) | (rows["id"] < 9)]
    )


@pytest.mark.parametrize(
    ("rows", "fault"), [(events("binary", 0.02), "times the values"), (sample(), "too high")]
)
def test_predictions_that_are_off_on_average(rows, fault):
    fpca = SparseDepth(**PLAIN).fit(rows)._model.fpca
    rows, counts = rows.sort_values(["id", "time"]), rows.groupby("id").size()
    keys, columns = counts.index.to_numpy(np.uint64), rows[["time", "value"]].to_numpy(float).T
    validation = ValidationFolds(
        Observations(keys, offsets_of(counts.to_numpy()), *columns), (None, None)
    )

    def said(shift):
        fit = replace(fpca.fits[:1], means=fpca.fits.means[:1] + shift)
        check = validation.check(validation.predict(fpca.design, [fit] * 5))
        return " ".join(fit_warnings.of_check(check, Settings()))

    assert fault in said(1.0) and not said(0.0)
