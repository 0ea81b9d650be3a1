"""Where a row is a subject, answers come in the caller's order."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparsedepth_spark import SparseDepth

from ..helpers import QUICK

TIMES = np.linspace(0, 1, 8).round(2)


@pytest.fixture(scope="module")
def wide():
    random = np.random.default_rng(0)
    level = 3 * (np.arange(120) % 2) + random.normal(0, 0.5, 120)
    values = level[:, None] + TIMES + random.normal(0, 0.2, (120, len(TIMES)))
    return pd.DataFrame(values, columns=list(map(str, TIMES))).assign(id=np.arange(120))


@pytest.mark.parametrize("by", [None, "site"])
def test_transform_keeps_the_order_and_the_index(wide, by):
    wide = wide.assign(site=wide["id"] % 3) if by else wide
    model = SparseDepth(**QUICK, layout="wide", by=by).fit(wide)
    shuffled = wide.sample(frac=1, random_state=1).rename(index="row {}".format)
    found, expected = model.transform(shuffled), model.transform(wide).set_index("id")
    assert list(found.index) == list(shuffled.index) and list(found["id"]) == list(shuffled["id"])
    np.testing.assert_allclose(found["mbd"], expected.loc[shuffled["id"], "mbd"])
    as_arrow = model.transform(pa.Table.from_pandas(shuffled, preserve_index=False))
    assert as_arrow["id"].to_pylist() == list(shuffled["id"])


def test_a_row_with_no_values_keeps_its_place(wide):
    model, some = SparseDepth(**QUICK, layout="wide").fit(wide), wide.iloc[[7, 3, 5]].copy()
    some.iloc[1, :-1] = np.nan
    found = model.transform(some)
    assert list(found["id"]) == [7, 3, 5] and list(found["mbd"].isna()) == [False, True, False]


def test_a_pipeline_of_scikit_learn_pairs_rows_with_their_labels(wide):
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    shuffled = wide.sample(frac=1, random_state=2)
    curves = FunctionTransformer(lambda found: np.stack(found["estimate"]))
    pipeline = make_pipeline(SparseDepth(**QUICK, layout="wide"), curves, LogisticRegression())
    labels = shuffled["id"] % 2
    assert pipeline.fit(shuffled, labels).score(shuffled, labels) > 0.95
