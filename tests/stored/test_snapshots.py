"""What must stay as it was released. The files were written by a release, and are never
regenerated."""

import numpy as np
import pytest

from .. import snapshots

CURVES_AND_DEPTHS = {
    *("id", "time", "estimate", "sd", "lower", "upper"),
    *("mbd", "mbd_u", "depth", "rank", "percentile"),
    *(name + end for name in ("fraiman_muniz", "half_region", "extremal") for end in ("", "_u")),
}


def both(case):
    released = np.load(snapshots.FOLDER / ("stored" * (case in snapshots.STORED)) / f"{case}.npz")
    found = snapshots.columns_of(snapshots.tables_of(case))
    assert [name for name in found if name in released] == list(released)  # no column goes away
    return found, released


@pytest.mark.parametrize("case", snapshots.FITTED)
def test_the_moments_give_the_released_curves_and_depths(case):
    found, released = both(case)
    for name, column in released.items():
        if name.partition(".")[2] in CURVES_AND_DEPTHS:
            np.testing.assert_allclose(found[name], column, rtol=1e-9, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("case", snapshots.STORED)
def test_a_stored_model_gives_nearly_the_released_answers(case):
    """The rows are full of wrong values and steps, which are where the two differ."""
    found, released = both(case)
    gaps = np.abs(found["transform.depth"] - released["transform.depth"])
    assert np.median(gaps) < 0.005 and np.quantile(gaps, 0.8) < 0.02
    for name in ("predict.estimate", "forecast.lower", "forecast.upper"):
        gaps = np.abs(found[name] - released[name])
        assert np.nanmedian(gaps) <= 0.05 * np.nanstd(released[name]), name
