"""What must stay as it was released."""

import numpy as np
import pytest

from .. import snapshots

CURVES_AND_DEPTHS = {
    *("id", "time", "estimate", "sd", "lower", "upper"),
    *("mbd", "mbd_u", "depth", "rank", "percentile", "depth_lo", "depth_hi"),
    *(name + end for name in ("fraiman_muniz", "half_region", "extremal") for end in ("", "_u")),
}


@pytest.mark.parametrize("case", [*snapshots.FITTED, *snapshots.STORED])
def test_what_was_promised_is_what_the_release_gave(case):
    """No column goes away. A stored model keeps all its answers, and a named estimator its curves
    and depths. The files were written by that release, and are never regenerated."""
    released = np.load(snapshots.FOLDER / ("stored" * (case in snapshots.STORED)) / f"{case}.npz")
    found = snapshots.columns_of(snapshots.tables_of(case))
    assert [name for name in found if name in released] == list(released)
    for name, column in released.items():
        if case in snapshots.FITTED and name.partition(".")[2] not in CURVES_AND_DEPTHS:
            continue
        if column.dtype == float:
            np.testing.assert_allclose(found[name], column, rtol=1e-9, atol=1e-9, err_msg=name)
        else:
            assert found[name].tolist() == column.tolist(), name
