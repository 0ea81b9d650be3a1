"""Real curves that a practitioner would accept."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth

from ...helpers import QUICK_AUTO, matrices, shared


def test_a_score_stays_on_its_scale():
    model = SparseDepth(**QUICK_AUTO).fit(pd.read_csv(shared("real/ends/cognition.csv.gz")))
    curves = matrices(model.curves)[0]
    centiles = model.centiles(pd.DataFrame({"time": model.grid}))
    assert curves.min() >= 0 and curves.max() <= 30 and centiles["p3"].min() >= 0


@pytest.fixture(scope="module")
def bilirubin():
    rows = pd.read_csv(shared("real/events/bilirubin.csv.gz"))
    return rows, SparseDepth(**QUICK_AUTO, observations=True).fit(rows)


def test_a_last_jump_does_not_lift_the_visits_before_it(bilirubin):
    rows, model = bilirubin
    before = rows.query("id == 200").iloc[-5:-1]
    curve = model.curves.set_index("id").loc[200, "estimate"]
    assert np.all(np.interp(before["time"], model.grid, curve) < 1.5 * before["value"].max())


def test_what_was_expected_of_a_wild_visit_follows_from_the_others(bilirubin):
    rows, model = bilirubin
    own = rows.query("id == 119")
    expected = model.predict(own.head(1), own.tail(1).drop(columns="value"))["estimate"].item()
    found = model.observations.query("id == 119")["expected"].iloc[-1]
    assert found == pytest.approx(expected, rel=0.4)


def test_a_step_lies_after_the_last_visit_at_the_old_level():
    rows = pd.read_csv(shared("real/covariates/hdl.csv.gz"))
    model = SparseDepth(**QUICK_AUTO).fit(rows)
    curve = model.curves.set_index("id").loc[
        759, "estimate"
    ]  # it falls from 63 to 17 after day -39
    assert np.interp([-800, -400], model.grid, curve).min() > 40
