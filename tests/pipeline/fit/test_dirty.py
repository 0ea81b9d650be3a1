"""Records as they arrive: wrong values are named, and spoil neither the model nor a curve.

`scripts/benchmark dirty` measures the same on the shared files.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

from sparsedepth_spark import SparseDepth

from ...helpers import QUICK_AUTO, by_id, matrices, same_depths


def clean(level, spread, slope, noise, subjects=300, seed=0):
    """Four to eight visits a subject, to one decimal."""
    random = np.random.default_rng(seed)
    ids = np.arange(subjects).repeat(random.integers(4, 9, subjects))
    times, (own, change) = 10 * random.random(len(ids)), random.normal(size=(2, subjects))[:, ids]
    values = random.normal(level + spread * own + slope * (1 + change / 8) * times, noise)
    rows = pd.DataFrame({"id": ids, "time": times, "value": values.round(1)})
    return rows.sort_values(["id", "time"], ignore_index=True)


def fit(rows, **settings):
    return SparseDepth(**QUICK_AUTO, domain=(0, 10), **settings).fit(rows)


def width(model, rows):
    return np.median(model.predict(rows, rows, noise=True).eval("upper - lower"))


def spoilt(rows, wrong, change):
    return rows.assign(value=rows["value"].mask(wrong, change(rows["value"])), wrong=wrong)


def suspects(model, rows):
    """The shares of the good and of the wrong rows that are suspect."""
    return model.observations.merge(rows).groupby("wrong")["suspect"].mean().tolist()


@pytest.fixture(scope="module")
def fever():
    rows = clean(37, 0.5, 0.05, 0.2)
    return rows, fit(rows)


@pytest.fixture(scope="module")
def heights():
    rows = clean(90, 4, 6, 0.5)
    return rows, fit(rows)


def fahrenheit(values):
    return 1.8 * values + 32


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.02, 0.04, 0.12])
def test_values_in_another_unit_are_named_and_steer_nothing(fever, share):
    true, right = fever
    rows = spoilt(true, np.random.default_rng(1).random(len(true)) < share, fahrenheit)
    model = fit(rows)
    good, wrong = suspects(model, rows)
    assert good <= 0.005 and wrong >= 0.95
    for name in ("estimator", "family", "transform"):
        assert model.info["fit"][name] == right.info["fit"][name]
    assert width(model, rows) < 1.2 * width(right, true)
    assert spearmanr(by_id(model.depth)["depth"], by_id(right.depth)["depth"])[0] > 0.97


def test_a_few_wrong_values_spoil_neither_the_limits_nor_their_own_curves(heights):
    true, right = heights
    rows = spoilt(true, true.index % 400 == 202, lambda cm: cm / 2.54)
    model = fit(rows)
    assert suspects(model, rows) == [pytest.approx(0, abs=0.002), 1]
    assert width(model, rows) < 1.05 * width(right, true)
    without = model.transform(rows[~rows["wrong"]])
    assert matrices(model.curves)[0] == pytest.approx(matrices(without)[0])


def test_in_a_run_of_wrong_values_the_good_visit_is_not_blamed(fever):
    true, _ = fever
    true = true[(true["id"] > 3) | (true.groupby("id").cumcount() < 4)]
    rows = spoilt(true, (true["id"] < 4) & (true.groupby("id").cumcount() > 0), fahrenheit)
    judged = fit(rows).observations.merge(rows).query("id < 4")
    assert judged["suspect"].equals(judged["wrong"])


def test_values_carried_forward_are_named(heights):
    true, _ = heights
    before = true.groupby("id")["value"].shift()
    copied = before.notna() & (np.random.default_rng(1).random(len(true)) < 0.1)
    rows = spoilt(true, copied, lambda _: before)
    rows["wrong"] = (rows["value"] - true["value"]).abs() > 5
    assert suspects(fit(rows), rows)[1] >= 0.8


def test_a_sensor_that_repeats_one_reading_is_flat():
    rows = clean(22, 2, 0.1, 0.5)
    stuck = pd.DataFrame(
        {"id": np.repeat([-3, -2, -1], 12), "time": np.tile(np.linspace(0, 10, 12), 3)}
    )
    stuck["value"] = [*[22.8] * 12, *np.resize([23.001, 22.998], 12), 21.6, 22.5, 21.9, *[22.4] * 9]
    depth = by_id(fit(pd.concat([stuck, rows])).depth)
    assert (depth["reason"] == "flat").tolist() == (depth["id"] < 0).tolist()
    assert (depth["p_value"][:3] < 0.001).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "seen",
    [lambda x: x.clip(22, None), lambda x: x.clip(None, 22), lambda x: (x / 3).round(), np.rint],
)
def test_zeros_ceilings_and_rounded_values_are_not_flat(seen):
    rows = clean(22, 6, 0.02, 0.2)
    assert "flat" not in set(fit(rows.assign(value=seen(rows["value"]))).depth["reason"])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["auto", "moments"])
def test_two_heaps_of_values_are_warned_of_with_their_ratio(heights, estimator):
    true, right = heights
    model = fit(spoilt(true, true["id"] < 30, lambda cm: cm / 2.54), estimator=estimator)
    (warning,) = (text for text in model.info["warnings"] if "two heaps" in text)
    assert "2.5" in warning and "10%" in warning
    assert not right.info["warnings"]


def test_of_two_rows_of_one_time_the_wrong_one_is_named_and_the_good_one_kept(
    engine, request, fever
):
    true, _ = fever
    twins = true[5::200].assign(value=lambda rows: fahrenheit(rows["value"]))
    close = true[7::200].assign(value=lambda rows: rows["value"] + 0.2)
    rows = pd.concat([true, twins, close])
    model = fit(rows, engine=engine, basis_size=5, knots="equal", transform="none")
    seen = model.observations
    assert sorted(seen.query("suspect and value > 50")["value"]) == sorted(twins["value"])
    assert not seen.merge(true[5::200])["suspect"].any() and len(seen.merge(true[5::200])) == len(
        twins
    )
    assert model.info["rows_averaged"] == len(close)
    assert model.info["n_observations"] == len(seen) == model.depth["n_obs"].sum()
    with_twins, without = (model.transform(own) for own in (rows, pd.concat([true, close])))
    assert matrices(with_twins)[0] == pytest.approx(matrices(without)[0])
    model.close()


def test_zeros_as_sas_exports_them_are_zeros():
    true = clean(2, 1.5, 0.1, 0.5, subjects=100)
    true = true.assign(value=true["value"].clip(0), time=true["time"].round())
    exported = true.replace({"time": 0.0, "value": 0.0}, 16.0**-65)
    one, other = (SparseDepth(**QUICK_AUTO).fit(rows) for rows in (true, exported))
    same_depths(one.depth, other.depth)
    assert other.transform(true)["n_obs"].sum() == other.info["n_observations"]


@pytest.mark.slow
def test_a_time_that_rounding_puts_outside_the_domain_is_inside():
    rows = clean(22, 2, 0.1, 0.5, subjects=30)
    model = SparseDepth(**QUICK_AUTO, domain=(0.1 + 0.2, 10)).fit(rows)
    new = pd.DataFrame({"id": [1], "time": 0.3, "value": 22})
    assert model.transform(new)["n_obs"][0] == 1
    assert model.predict(new, new)["estimate"].notna().all()
