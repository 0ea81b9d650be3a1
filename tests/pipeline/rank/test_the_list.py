"""Plain errors are listed, and ordinary subjects with a long tail or their own timing are not."""

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import SparseDepth

from ...helpers import QUICK_AUTO, QUICK_FLAGS, by_id, job, shared, simulated


def listed(rows, **settings):
    return set(SparseDepth(**QUICK_AUTO, **settings).fit(rows).depth.query("q_value < 0.05")["id"])


def lines(subjects, seed, noise=np.random.Generator.standard_normal):
    random = np.random.default_rng(seed)
    ids = np.arange(subjects).repeat(6)
    times, (level, slope) = random.random(len(ids)), random.normal(size=(2, subjects))
    values = level[ids] + slope[ids] * (times - 0.5) + 0.4 * noise(random, len(ids))
    return pd.DataFrame({"id": ids, "time": times, "value": values})


@pytest.mark.slow
def test_purchases_that_are_a_hundred_times_too_large_are_listed():
    rows = pd.read_parquet(shared("real/large/purchases.parquet"))
    regular = rows[rows.groupby("id")["id"].transform("size") >= 3]
    slips = regular.sample(frac=1, random_state=7).drop_duplicates("id").head(50)
    rows.loc[slips.index, "value"] *= 100
    found = listed(rows)
    assert len(found & set(slips["id"])) >= 35 and len(found - set(slips["id"])) <= 12


@pytest.mark.slow
def test_one_disaster_among_yearly_counts_comes_first():
    random = np.random.default_rng(0)
    ids = np.arange(2_000).repeat(12)
    rates = np.exp(random.normal(1, 1, 2_000)[ids] + 0.25 * random.standard_t(8, len(ids)))
    rows = pd.DataFrame(
        {"id": ids, "time": np.arange(len(ids)) % 12, "value": random.poisson(rates)}
    )
    rows.loc[7, "value"] = 40 * (1 + rows["value"][:12].max())
    first = SparseDepth(**QUICK_AUTO).fit(rows).depth.sort_values("p_value").iloc[0]
    assert (first["id"], first["reason"], first["when"]) == (0, "visit", 7)
    assert first["q_value"] < 0.05


@pytest.mark.slow
def test_a_long_tail_of_the_noise_lists_nobody_in_a_large_table():
    draws = (lines(40_000, seed, lambda random, n: random.standard_t(4, n)) for seed in (20, 21))
    assert sum(len(listed(rows)) for rows in draws) <= 1


def test_late_puberty_is_ordinary():
    assert len(listed(pd.read_csv(shared("faults/late_puberty.csv.gz")))) <= 2


@pytest.mark.extended
@pytest.mark.parametrize("lacking", [1, 24, 25, 60])
@pytest.mark.parametrize("kind", [float, str])
def test_lacking_a_covariate_hides_nobody_and_lists_nobody(lacking, kind):
    def table(seed, lacking):
        rows = lines(300, seed)
        age = rows["id"] % 3 - 1.0
        given = age if kind is float else age.map({-1: "young", 0: "middle", 1: "old"})
        return rows.assign(value=rows["value"] + age, age=given.mask(rows["id"] < lacking))

    rows = table(0, lacking)
    rows["value"] += 10 * (rows["id"] == 0)
    model = SparseDepth(**QUICK_AUTO, covariates="age").fit(rows)
    assert set(model.depth.query("q_value < 0.05")["id"]) == {0}
    assert by_id(model.depth)["rank"][0] > 290
    assert (model.transform(table(1, 300))["p_value"] < 0.01).mean() < 0.05


def test_the_summary_names_three_though_nobody_is_listed(tmp_path, capsys):
    simulated(60).to_csv(tmp_path / "in.csv", index=False)
    record = job("run", tmp_path / "in.csv", tmp_path / "out", *QUICK_FLAGS)
    named = [line for line in capsys.readouterr().out.splitlines() if "most surprising" in line]
    first = by_id(tmp_path / "out" / "depth").sort_values(["p_value", "depth"])["id"][:3]
    assert record["discoveries"] == 0 and len(named) == 3
    assert all(f"subject {subject}," in line for subject, line in zip(first, named, strict=True))


def test_the_summary_says_when_in_the_time_since_an_origin(tmp_path, capsys):
    rows = lines(100, 0).assign(born=1_000)
    rows.loc[0, ["time", "value"]] = 0.5, 9
    rows.assign(time=rows["time"] + 1_000).to_csv(tmp_path / "in.csv", index=False)
    job("run", tmp_path / "in.csv", tmp_path / "out", "--origin-col", "born", "--bootstrap", 3)
    assert "most surprising: subject 0, at 0.5: a value does not fit" in capsys.readouterr().out


@pytest.mark.extended
def test_shares_that_split_come_before_quiet_ones_that_flicker():
    rows = pd.read_parquet(shared("real/large/shares.parquet")).sort_values(["id", "time"])
    logs = np.log(rows["value"]).groupby(rows["id"])
    has_split = (logs.diff() < -0.6) & (logs.shift(-1) - logs.shift() < -0.6)
    split = rows.loc[has_split & (logs.transform("size") > 50), "id"].unique()
    ranks = SparseDepth().fit(rows).depth.set_index("id")["p_value"].rank(pct=True)
    assert len(split) > 40 and np.mean(ranks[split] <= 0.04) > 0.9
