"""What must stay as it was released."""

import numpy as np
import pytest

from .. import snapshots


@pytest.mark.parametrize("case", [*snapshots.FITTED, *snapshots.STORED])
def test_every_column_is_what_the_release_gave(case):
    """The files were written by that release, and are never regenerated."""
    released = np.load(snapshots.FOLDER / ("stored" * (case in snapshots.STORED)) / f"{case}.npz")
    found = snapshots.columns_of(snapshots.tables_of(case))
    assert [name for name in found if name in released] == list(released)
    for name, column in released.items():
        if column.dtype == float:
            np.testing.assert_allclose(found[name], column, rtol=1e-9, atol=1e-9, err_msg=name)
        else:
            assert found[name].tolist() == column.tolist(), name
