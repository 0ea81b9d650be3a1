"""A covariate's kind is obeyed and said, and Python hears what the job would."""

import warnings

import numpy as np
import pandas as pd
import pytest

from sparsedepth_spark import InputError, SparseDepth, load
from sparsedepth_spark.report.words import summary

from ..helpers import QUICK, QUICK_AUTO, job, shared, simulated


@pytest.fixture(scope="module")
def rows():
    rows = simulated(300)
    age, male = 30 + rows["id"] * 7 % 50, rows["id"] % 2 == 0
    rows = rows.assign(age=age, male=male, sex=np.where(male, "M", "F"), site=rows["id"] % 5)
    return rows.assign(value=rows["value"] + 6 * male + 0.1 * age)


@pytest.fixture(scope="module")
def model(rows):
    return SparseDepth(**QUICK_AUTO, covariates=["age", "sex"]).fit(rows)


def calls(model, rows):
    at = rows.drop(columns="value").drop_duplicates("id")
    return {
        "transform": lambda: model.transform(rows),
        "monitor": lambda: model.monitor(rows, since=0.8),
        "predict": lambda: model.predict(rows, at),
        "centiles": lambda: model.centiles(at),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(share a shift|at once)")
@pytest.mark.parametrize("call", ["transform", "monitor", "predict", "centiles"])
def test_every_call_names_a_covariate_that_is_unlike_the_fitted_one(model, rows, call):
    with pytest.warns(UserWarning, match="covariate 'sex'"):
        calls(model, rows.assign(sex=rows["sex"].str.lower()))[call]()
    with pytest.warns(UserWarning, match="covariate 'age'"):
        calls(model, rows.assign(age=12 * rows["age"]))[call]()
    with pytest.raises(InputError, match="'age' was fitted as a number, but holds 'sixty'"):
        calls(model, rows.assign(age="sixty"))[call]()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        calls(model, rows)[call]()
    assert not [own for own in said if "covariate" in str(own.message)]


def test_centiles_say_that_a_covariate_is_absent(model):
    with pytest.warns(UserWarning, match="covariate 'sex'"):
        model.centiles(pd.DataFrame({"time": [0.5], "age": [50], "gender": ["M"]}))


def test_predict_takes_a_covariate_that_only_the_wanted_rows_have(model, rows):
    at = rows.drop(columns="value").drop_duplicates("id")
    found = model.predict(rows.drop(columns="sex"), at)
    pd.testing.assert_frame_equal(found, model.predict(rows, at))


def test_declared_categories_are_categories(rows):
    given = rows.assign(band=pd.cut(rows["age"], 3), code=rows["site"].astype("category"))
    named = ["band", "code", "site", "age"]
    model = SparseDepth(**QUICK, covariates=named, categories=["site"]).fit(given)
    said = summary(model._contents())
    assert "band is a category, code is a category, site is a category, age is a number" in said
    assert model.centiles(given.head(3).drop(columns="value"))["p50"].notna().all()
    with pytest.raises(InputError, match="--categories names 'sex'"):
        SparseDepth(covariates=["age"], categories=["sex"]).fit(rows)


@pytest.mark.slow
@pytest.mark.parametrize("spelled", [{True: "true", False: "false"}, {True: "1.0", False: "0"}])
def test_a_category_is_known_however_it_is_spelled(rows, spelled, tmp_path):
    rows.to_csv(tmp_path / "old.csv")
    rows.assign(male=rows["male"].map(spelled)).to_csv(tmp_path / "new.csv")
    flags = "--bootstrap", 3, "--alpha", 0.3, "--covariates", "male"
    job("run", tmp_path / "old.csv", tmp_path / "model", *flags)
    record = job("score", tmp_path / "new.csv", tmp_path / "out", "--model", tmp_path / "model")
    assert not [own for own in record["warnings"] if "covariate" in own]
    expected = load(tmp_path / "model", engine="memory").transform(rows).set_index("id")
    found = pd.read_parquet(tmp_path / "out" / "depth").set_index("id")
    np.testing.assert_allclose(found["p_value"], expected.loc[found.index, "p_value"])


@pytest.mark.slow
def test_one_word_among_ages_is_named(rows):
    aged = rows.assign(age=rows["age"].astype(str).where(rows["age"] < 78, "78+"))
    said = SparseDepth(**QUICK, covariates=["age"]).fit(aged).info["warnings"]
    assert any("'age' holds 48 different numbers, but also '78+'" in own for own in said)


@pytest.mark.extended
def test_labelled_codes_are_a_category(tmp_path):
    source = shared("faults/site_codes.dta")
    record = job("run", source, tmp_path / "out", "--covariates", "site", "--bootstrap", 3)
    assert record["covariates"]["site"]["kind"] == "category"
