"""`model.predict`: curves at any times."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import InputError, SparseDepth
from sparsedepth_spark.pipeline.outputs import forecast

from ..helpers import QUICK, QUICK_AUTO, by_id, simulated


@pytest.fixture(scope="module")
def rows():
    rows = simulated(400)
    return rows.assign(value=np.exp(rows["value"]))


@pytest.fixture(scope="module")
def model(rows):
    return SparseDepth(**QUICK_AUTO, bands=True, grid_size=5, knots="quantile").fit(rows)


@pytest.mark.slow
def test_on_the_grid_it_gives_the_curves(engine, request, rows, model, monkeypatch):
    monkeypatch.setattr(forecast, "_ROWS_A_GROUP", 1_000)
    at = pd.DataFrame({"id": range(1, 402)}).merge(
        pd.DataFrame({"time": [*model.grid, 2]}), "cross"
    )
    given = [rows, at]
    if engine == "spark":
        given = map(request.getfixturevalue("spark").createDataFrame, given)
    found = by_id(model.predict(*given)).sort_values(["id", "time"])
    assert len(found) == len(at) and found["estimate"].isna().equals(found["time"] == 2)
    for name in ("estimate", "lower", "upper"):
        values = found[name].to_numpy().reshape(401, 6)[:, :5]
        assert values[:400] == pytest.approx(np.stack(by_id(model.curves)[name]))
    unseen = found.query("id == 401 and time == 0.5").iloc[0]
    assert unseen["lower"] < np.exp(0.25) < unseen["upper"] > 3


def test_the_limits_of_a_new_observation_hold_their_level(model):
    new = simulated(3_000, seed=1)
    new["value"] = np.exp(new["value"])
    hidden = new.groupby("id").sample(random_state=0)
    both = hidden.merge(model.predict(new.drop(hidden.index), hidden, noise=True))
    assert both["value"].between(both["lower"], both["upper"]).mean() == pytest.approx(
        0.95, abs=0.02
    )


@pytest.mark.parametrize("how", [{"align": "first"}, {"origin_col": "born"}])
def test_wanted_times_are_measured_as_the_observations_are(how):
    rows = simulated(60)
    rows["time"] = (rows["time"] - rows.groupby("id")["time"].transform("min")).mul(74).round()
    born = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["id"], "D")
    dated = rows.assign(born=born, time=born + pd.to_timedelta(rows["time"], "D"))
    plain = SparseDepth(**QUICK).fit(rows)
    found = SparseDepth(**QUICK, **how).fit(dated).predict(dated, dated[["id", "time"]])
    assert found["time"].equals(dated["time"])
    assert found["estimate"].to_numpy() == pytest.approx(plain.predict(rows, rows)["estimate"])
    with pytest.raises(InputError, match="those wanted are dates"):
        plain.predict(rows, dated)
