"""`kinds/`: each kind's share and mean curve, with its limits."""

from typing import Any

import numpy as np
import pyarrow as pa

from ...stats import Array
from ...stats.predict.bands import reach_of
from ...stats.predict.model import FpcaModel
from ..fit.kinds import FittedKinds

_CURVES = "estimate", "lower", "upper"
SCHEMA = pa.schema(
    [("kind", pa.int64()), *((name, pa.float64()) for name in ("share", "time", *_CURVES))]
)
_NODES = 15


def curves_of(kinds: FittedKinds, fpca: FpcaModel) -> Array:
    """(3, K, G): the mean of each kind's curves in the data's units, for average covariates, and
    its 95% limits."""
    design = fpca.design
    mixture = kinds.mixture
    directions = design.basis.matrix(design.grid_positions) @ mixture.directions
    centres = design.on_grid(fpca.fits.means[:1].T + mixture.directions @ mixture.means.T)
    errors = np.sqrt(np.einsum("ga,kab,gb->gk", directions, kinds.covariances, directions))
    serial = fpca.fits.serial.variance * design.family.step_factor
    spread = design.scale * np.sqrt(np.sum((directions @ mixture.root) ** 2, axis=1) + serial)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)

    def mean(modelled: Array) -> Array:
        at_nodes = [fpca.typical(modelled + node * spread[:, None]) for node in nodes]
        return np.average(at_nodes, axis=0, weights=weights).T

    reach = reach_of(0.05) * design.scale * errors
    return np.array([mean(centres), mean(centres - reach), mean(centres + reach)])


def table_of(curves: Array, shares: Array, grid: Array) -> pa.Table:
    kinds = np.arange(len(shares)).repeat(len(grid))
    columns = [kinds + 1, shares[kinds], np.tile(grid, len(shares)), *curves.reshape(3, -1)]
    return pa.table(columns, schema=SCHEMA)


def drawn(curves: Array) -> dict[str, Any]:
    """For summary.json."""
    return dict(zip(_CURVES, curves.tolist(), strict=True))
