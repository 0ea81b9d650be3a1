"""The calibration against known null distributions, and the reference's search against a fit to
the ordinary subjects alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from sparsedepth_spark.stats.anomaly.calibration import Calibration, SurpriseCounts, discoveries
from sparsedepth_spark.stats.anomaly.null import student
from sparsedepth_spark.stats.anomaly.reference import ReferenceSearch
from sparsedepth_spark.stats.fit.solver import maximise
from sparsedepth_spark.stats.fit.start import first_model
from sparsedepth_spark.stats.fit.terms.columns import Columns
from sparsedepth_spark.stats.fit.terms.learning import Learner
from sparsedepth_spark.stats.model.design import Designer
from sparsedepth_spark.stats.model.family import Measured

from .dense import in_order

SIZE = 40_000
LEVELS = np.array([0.5, 0.1, 0.01, 0.001])


def assert_calibrated(calibration, null, visits):
    """Never much too small, and in the far tail at most a little too large."""
    ratios = calibration.p_values(null.isf(LEVELS), np.full(len(LEVELS), visits)) / LEVELS
    assert (ratios > 0.75).all() and (ratios < [1.05, 1.1, 1.3, 2.5]).all(), ratios


@pytest.mark.parametrize("null", [stats.expon(scale=1.3), stats.genpareto(0.15), stats.gamma(2)])
def test_p_values_are_the_nulls_tail_with_or_without_a_twentieth_far_beyond_it(null):
    values = null.rvs(SIZE, np.random.default_rng(0))
    for sample in (values, np.r_[values, np.full(SIZE // 20, 500)]):
        assert_calibrated(Calibration.of(sample, np.full(len(sample), 3)), null, 3)


def test_each_number_of_visits_has_its_own_null_and_a_histogram_gives_the_same():
    nulls, random = {2: stats.expon(), 30: stats.expon(scale=3)}, np.random.default_rng(1)
    values = np.concatenate([own.rvs(SIZE, random) for own in nulls.values()])
    visits = np.repeat(list(nulls), SIZE)
    halves = [SurpriseCounts.of(values[start::2], visits[start::2]) for start in (0, 1)]
    for calibration in (Calibration.of(values, visits), (halves[0] + halves[1]).calibration()):
        for count, null in nulls.items():
            assert_calibrated(calibration, null, count)


def searched(share):
    """Of flat curves whose levels have an sd of 1, this share is 9 higher."""
    data = in_order([5] * 600)
    is_planted = np.arange(600) < share * 600
    levels = np.random.default_rng(1).normal(size=600) + 9 * is_planted
    data = replace(data, values=levels[data.owners] + 0.3 * data.values)
    designer = Designer(data, np.linspace(0, 1, 11), (data.values.min(), data.values.max()), True)
    design = designer.design(Measured(), "none", "equal", 8)
    optimum = maximise(*first_model(design, data, False), data)
    curves, given = optimum.model, (designer, Learner(Columns()), ["none"], True)
    scorer = ReferenceSearch(curves, optimum.prior, data, *given)()
    return scorer, curves, discoveries(scorer.findings(curves.read(data)).p_value), is_planted


def test_the_reference_has_the_spread_of_the_ordinary_subjects():
    scorer, curves, listed, is_planted = searched(0.1)
    design, fit = scorer.reference or curves
    loadings = design.basis.matrix(design.grid_positions) @ fit.loadings[0]
    assert design.scale * np.linalg.norm(loadings, axis=1) == pytest.approx(1, abs=0.2)  # not 2.9
    assert listed[is_planted].all() and listed[~is_planted].sum() <= 5


@pytest.mark.parametrize("share", [0, 0.3])
def test_a_clean_sample_or_a_large_subpopulation_keeps_the_main_fit(share):
    scorer, _, listed, _ = searched(share)
    assert scorer.reference is None and listed.sum() <= 1


@pytest.mark.parametrize(("far", "is_long"), [(2, False), (100, True)])
def test_a_light_bulk_does_not_hide_a_long_tail_unless_that_is_a_few_scores(far, is_long):
    random = np.random.default_rng(0)
    bulk = random.normal(size=1_500 * far).clip(-2.9, 2.9)
    freedom, scale = student(np.r_[bulk, np.linspace(4.1, 4.9, far)])
    expected = -2 * len(bulk) * np.diff(stats.t.sf([4, 5], freedom, scale=scale))[0]
    assert expected > far / 2 if is_long else freedom >= 10
