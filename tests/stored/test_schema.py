"""The stored form of a model."""

from dataclasses import fields, replace

import pandas as pd

from sparsedepth_spark import SparseDepth, load
from sparsedepth_spark.stored import schema, store

from ..helpers import QUICK_AUTO, simulated


def test_every_field_of_a_stored_type_has_a_name_of_its_own():
    for kind, keys in schema.KEYS.items():
        assert len(set(keys.split())) == sum(
            own.name not in ("calibration", "covariate", "each", "in_sample", "serial", "log_noise")
            for own in fields(kind)
        ), kind


def test_a_model_scores_by_the_thresholds_that_it_was_stored_with(tmp_path):
    rows = simulated(100)
    fitted = SparseDepth(**QUICK_AUTO).fit(rows)
    fitted.save(tmp_path / "out")
    model, place = fitted._model, fitted._result.engine.files(str(tmp_path / "out" / "model"))
    design = model.fpca.design
    lenient = replace(design, thresholds=replace(design.thresholds, surprising=0.5))
    store.save(replace(model, fpca=replace(model.fpca, design=lenient)), fitted._settings, place)
    found, usual = load(tmp_path / "out", engine="memory").transform(rows), fitted.transform(rows)
    pd.testing.assert_series_equal(found["depth"], usual["depth"])
    assert found["reason"][found["p_value"] < 0.5].notna().all()
    assert usual["reason"].count() < 10 < found["reason"].count()
