"""Where the data end: curves beyond their evidence, and rows beyond a model's range."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth

from ...helpers import QUICK_AUTO, by_id, matrices, shared


def growing(subjects, seed=0):
    """A mean that rises by 10 from time 0 to 1."""
    random = np.random.default_rng(seed)
    ids = np.arange(subjects).repeat(6)
    times, (level, slope) = random.random(len(ids)), random.normal(size=(2, subjects))
    values = 50 + 10 * times + level[ids] + slope[ids] * times + random.normal(0, 0.3, len(ids))
    return pd.DataFrame({"id": ids, "time": times, "value": values})


@pytest.mark.parametrize("knots", ["equal", "quantile"])
def test_beyond_the_data_a_curve_levels_off_and_its_band_widens(knots):
    model = SparseDepth(alpha=0.3, domain=(0, 3), grid_size=7, knots=knots).fit(growing(300))
    estimate, sd = (part.mean(axis=0) for part in matrices(model.curves))
    assert estimate[:3] == pytest.approx([50, 55, 60], abs=0.6)
    assert 59 < estimate[-1] < 68  # a straight line would reach 80
    assert sd[1] < sd[2] < sd[4] < sd[6]


def test_a_few_subjects_beyond_the_others_are_still_followed():
    rows = growing(3_000)
    late = rows["id"] < 4
    rows.loc[late, ["time", "value"]] += np.array([1, 10])
    rows = pd.concat([rows, growing(3_000)[late]])
    model = SparseDepth(**QUICK_AUTO, knots="equal").fit(rows)
    found = rows.query("time > 1").merge(model.predict(rows, rows.query("time > 1")))
    assert (found["estimate"] - found["value"]).abs().mean() < 0.5


@pytest.mark.extended
@pytest.mark.parametrize(("knots", "most"), [("auto", 0.05), ("equal", 0.1)])
def test_batters_do_not_peak_in_old_age(knots, most):
    rows = pd.read_parquet(shared("real/large/batting.parquet"))
    model = SparseDepth(exposure_col="at_bats", knots=knots).fit(rows)
    assert np.mean(model.grid[matrices(model.curves)[0].argmax(axis=1)] > 45) <= most
    assert model.depth.set_index("id")["rank"].rank(pct=True)["ruthba01"] > 0.99


@pytest.fixture(scope="module")
def model():
    return SparseDepth(**QUICK_AUTO).fit(growing(400))


def with_one_more(time, value_of):
    """New subjects, each with one more visit."""
    rows = growing(100, seed=1)
    own = (rows["value"] - 10 * rows["time"]).groupby(rows["id"]).mean()
    more = pd.DataFrame({"id": own.index, "time": time, "value": value_of(own + 10 * time)})
    return pd.concat([rows, more])


@pytest.mark.parametrize("time", [-0.09, -0.01, 1.01, 1.09])
def test_rows_just_beyond_a_models_range_are_judged(model, time):
    wild = by_id(model.transform(with_one_more(time, lambda usual: 10 * usual)))
    assert wild["n_obs"].eq(7).all() and wild["p_value"].max() < 1e-4
    ordinary = model.transform(with_one_more(time, lambda usual: usual))
    assert (ordinary["p_value"] < 0.01).mean() < 0.15


def test_rows_far_beyond_it_or_outside_a_given_domain_are_left_out(model):
    assert model.transform(with_one_more(1.11, lambda usual: usual))["n_obs"].eq(6).all()
    given = SparseDepth(**QUICK_AUTO, domain=(0, 1)).fit(growing(400))
    assert given.transform(with_one_more(1.01, lambda usual: usual))["n_obs"].eq(6).all()
