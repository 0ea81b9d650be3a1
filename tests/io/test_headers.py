"""Times in the names of wide columns, origins, and what `transform` leaves out."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import InputError, SparseDepth

from ..helpers import QUICK, same_depths, simulated

TIMES = [0, 3, 6, 12]


@pytest.fixture(scope="module")
def wide():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        random.normal(size=(30, 4)) + 2 * random.normal(size=(30, 1)), columns=TIMES
    )


@pytest.mark.parametrize(
    "name", ["cd4_{}", "hba1c_m{}", "wt_{}m", "cd4.{}", "il6-{}", "FEV1 ({} mo)"]
)
def test_a_digit_in_the_prefix_or_a_unit_after_the_time(wide, name):
    named = wide.rename(columns=name.format).assign(phq9=3, gad7=1)
    model = SparseDepth(**QUICK, layout="wide").fit(named)
    same_depths(model.depth, SparseDepth(**QUICK, layout="wide").fit(wide).depth)
    assert model.grid.tolist() == [0, 3, 6, 9, 12] and "'phq9', 'gad7'" in model.info["warnings"][0]


def test_of_several_series_one_must_be_named(wide):
    both = wide.add_prefix("cd4_").join(wide.add_prefix("cd8_") ** 2)
    with pytest.raises(InputError, match=r"'cd4_', 'cd8_'.*--value-col"):
        SparseDepth(**QUICK, layout="wide").fit(both)
    model = SparseDepth(**QUICK, layout="wide", value_col="cd4").fit(both)
    same_depths(model.depth, SparseDepth(**QUICK, layout="wide").fit(wide).depth)


@pytest.mark.parametrize(
    ("names", "message"),
    [(["id", "a", "b", "c"], "named by their times"), (["id", "w_1m", "w_6m", "w_1y"], "units")],
)
def test_a_refusal_lists_only_the_users_own_columns(wide, names, message):
    with pytest.raises(InputError, match=message) as refusal:
        SparseDepth(layout="wide").fit(wide.set_axis(names, axis=1))
    assert "__index" not in str(refusal.value)


def test_an_origin_on_a_subjects_first_row_serves_all_its_rows():
    rows = simulated(30).eval("born = id * 2").eval("time = time + born")
    once = rows.assign(born=rows["born"].mask(rows["id"].duplicated()))
    one, other = (SparseDepth(**QUICK, origin_col="born").fit(own) for own in (rows, once))
    same_depths(one.depth, other.depth)
    with pytest.raises(InputError, match="--origin-col"):
        SparseDepth(**QUICK, origin_col="born").fit(rows.assign(born=np.nan))


@pytest.mark.parametrize("by", [None, "site"])
def test_transform_and_predict_warn_of_observations_beyond_the_fitted_range(by):
    rows = simulated(30).assign(site="a")
    model = SparseDepth(**QUICK, by=by).fit(rows)
    later = rows.assign(time=rows["time"].mask(rows.index < 2, 7))
    for call in (model.transform, lambda frame: model.predict(frame, rows)):
        with pytest.warns(UserWarning, match="2 observations .* outside the fitted"):
            call(later)
