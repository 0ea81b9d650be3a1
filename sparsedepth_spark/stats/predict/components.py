"""A fit's principal components, in real time and on the modelled scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import Array
from ..model.design import Design
from ..model.fits import Fits


class Components(NamedTuple):
    """Orthonormal over the domain taken as [0, 1], so that no unit of time changes them."""

    variances: Array  # (K)
    on_grid: Array  # (G, K): the eigenfunctions
    projection: Array  # (K, M): from standardised coefficients, less the mean's, to scores

    @staticmethod
    def of(fit: Fits, design: Design) -> Components:
        gram = design.basis.gram
        if design.warp is not None:  # by the midpoint rule, on steps that follow the knots
            edges = np.unique(np.linspace(design.warp.times[:-1], design.warp.times[1:], 17))
            splines = design.basis.matrix(design.positions((edges[1:] + edges[:-1]) / 2))
            gram = splines.T * np.diff(edges) @ splines
        loadings = fit.loadings[0][:, : fit.components[0]]
        variances, turn = np.linalg.eigh(loadings.T @ gram @ loadings)
        variances = np.maximum(variances[::-1], 1e-300)
        functions = loadings @ turn[:, ::-1] / np.sqrt(variances)
        on_grid = design.basis.matrix(design.grid_positions) @ functions
        signs = np.array([-1.0 if -f.min() > f.max() else 1.0 for f in on_grid.T])
        projection = design.scale * (functions * signs).T @ gram
        return Components(variances * design.scale**2, on_grid * signs, projection)
