"""The covariance and the noise, by Newton's method on sums over all subjects.

The parameters are the columns of [μ L], and then log σ². Each subject's gradient is summed within
its hash group, so a bootstrap replicate is one more step, on reweighted sums.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_matrix
from scipy.special import expit

from ... import Array, hashing
from ...families.contamination import log_likelihood_if_wrong
from ...model.basis import ORDER, Basis
from ...model.design import Design
from ...model.family import Family
from ...model.fits import Fits
from ...predict.scores import used_loadings
from ..moments import GROUPS
from .regression import NamedSums
from .residuals import Precision, SiteResiduals
from .tolerances import NEWTON

# The curvature sets the pace, and not where the steps end. So a sample serves for it: of so many
# rows, within these numbers of subjects.
_CURVATURE_ROWS, _FOR_CURVATURE = 200_000, (5_000, 20_000)
_OUTER = 0.15  # the share of the gradients' outer products, which see what that sample does not
_LINKED_SIZE = 0.25  # under a link, the first may move as one of this variance would


def gradient_sums(rows: SiteResiduals, inside: Array, total: int, visits: float = 1) -> NamedSums:
    """The gradients and curvature of the subjects that are `inside`, among `total` in the whole
    table, who have about so many `visits` each."""
    data, family, phi = rows.seen.data, rows.seen.design.family, rows.phi
    size, owners = rows.splines.shape[1], data.owners
    solved = rows.precision.times(np.c_[rows.values, phi])
    scores = np.add.reduceat(phi * solved[:, :1], data.offsets[:-1])
    solved[:, 1:] = solved[:, :1] * scores[owners] - solved[:, 1:]
    places = rows.splines.indices + (size * owners).repeat(ORDER)
    own = csr_matrix((rows.splines.data, places, rows.splines.indptr), (len(phi), size * len(data)))
    by_spline = (own.T @ solved).reshape(len(data), size, -1)
    each = np.c_[by_spline.swapaxes(1, 2).reshape(len(data), -1), data.totals(_of_noise(rows))]
    each *= inside[:, None]
    groups = (hashing.mix(data.keys, hashing.GROUPS) % np.uint64(GROUPS)).astype(int)
    members = csr_matrix(
        (np.ones(len(data)), groups, np.arange(len(data) + 1)), (len(data), GROUPS)
    )
    sums = NamedSums(gradients=members.T @ each, outer=each.T @ each, inside=int(inside.sum()))
    some = int(np.clip(_CURVATURE_ROWS / visits, *_FOR_CURVATURE))
    chosen = inside & hashing.in_sample(data.keys, some, total)
    if family.link(1) is not None or not chosen.any():
        return sums
    return sums + _average_information(rows, chosen, solved[:, 0], scores, by_spline[..., 0])


def _average_information(
    rows: SiteResiduals, chosen: Array, solved: Array, scores: Array, pulls: Array
) -> NamedSums:
    """Half of q'V⁻¹q, where q is the derivative of V times V⁻¹r. Unlike the outer products, it is
    right whatever the tails of the curves."""
    data, precision = rows.seen.data, rows.precision
    at, offsets = data.rows(chosen)
    splines, owners, weights = rows.splines[at].toarray(), data.owners[at], precision.diagonal[at]
    of_loadings = (
        scores[owners, :, None] * splines[:, None] + rows.phi[at, :, None] * pulls[owners, None]
    )
    of_noise = solved[at] / np.where(weights > 0, weights, 1)
    variates = np.c_[of_loadings.reshape(len(at), -1), of_noise] / np.sqrt(2)
    part = Precision(offsets, weights, precision.root[at])
    blocks = [own.T @ part.times(own) for own in (splines, variates)]
    return NamedSums(average=block_diag(*blocks), sampled=int(chosen.sum()))


def _learns_noise(family: Family) -> bool:
    """Is σ² estimated here? It is not if it is fixed, or if noise levels or a hurdle are relative
    to it."""
    return family.fixed_noise is None and not family.level_spread and np.isnan(family.hurdle[0])


def _of_noise(rows: SiteResiduals) -> Array:
    """Each observation's gradient in log σ², which is that of its likelihood given its cavity.
    It counts by the chance that it is not a wrong value: one that is kept, as its subject has too
    few others to outvote it, would else outweigh thousands."""
    solver, kept = rows.seen.solver, rows.seen.solved.kept
    if not _learns_noise(solver.family):
        return np.zeros(len(kept))
    noisier = replace(solver.fit, noise_variances=solver.fit.noise_variances * np.exp(NEWTON.nudge))
    nudged = replace(solver, fit=noisier).given(rows.cells, *rows.posterior[:2])
    log_z, wrong = rows.posterior.log_z, solver.family.wrong
    is_right = expit(log_z - log_likelihood_if_wrong(rows.cells, wrong)) if wrong else 1
    return np.where(kept, is_right * (nudged.log_z - log_z) / NEWTON.nudge, 0)


@dataclass(frozen=True)
class Newton:
    fit: Fits  # at which the sums were made
    basis: Basis
    gradients: Array  # (groups, P)
    curvature: Array  # (P, P), with the penalties
    pull: Array  # (P): the gradient of the loadings' penalty
    is_linked: bool

    @staticmethod
    def of(
        sums: NamedSums, fit: Fits, design: Design, of_mean: Array, of_loadings: Array
    ) -> Newton:
        """The equations, with the penalties of the mean and of each column of the loadings."""
        basis, loadings, curvature = design.basis, used_loadings(fit), sums["outer"]
        if "average" in sums:
            average = sums["average"] * sums["inside"] / sums["sampled"]
            if design.family.tail:  # whose sites, taken for Gaussian, say far too much of σ²
                factor = np.sqrt(min(curvature[-1, -1] / max(average[-1, -1], 1e-300), 1))
                average[-1] *= factor
                average[:, -1] *= factor
            curvature = _OUTER * curvature + (1 - _OUTER) * average
            curvature[-1] *= sums["outer"][-1, -1] > 0  # σ² is held
            curvature[:, -1] = curvature[-1]
        curvature = curvature + block_diag(of_mean, *[of_loadings] * loadings.shape[1], 1.0)
        turns = _rotations(basis.gram @ loadings)
        curvature += 10 * np.diag(curvature).max() * turns.T @ turns
        curvature += np.diag(1e-6 * np.diag(sums["outer"]) + 1e-6)
        pull = np.r_[np.zeros(basis.size), -(of_loadings @ loadings).T.ravel(), 0]
        return Newton(
            fit, basis, sums["gradients"], curvature, pull, design.family.link(1) is not None
        )

    def step(self) -> tuple[Array, float]:
        """The Newton step, and its size in squared standard errors. μ's own step is the
        regression's, so this moves μ only by as much as the new covariance calls for."""
        size, gradient = self.basis.size, self.gradients.sum(axis=0) + self.pull
        step = self._trusted(np.linalg.solve(self.curvature, gradient))
        step[:size] = -np.linalg.solve(
            self.curvature[:size, :size], self.curvature[:size, size:] @ step[size:]
        )
        return step, float(step @ self.curvature @ step)

    def replicates(self, count: int) -> Array:
        """The steps (count, P) of bootstrap replicates, in opposite pairs, so that even a few
        average to the fit.

        Under a link they move μ alone. It trades off against the variance, and a mixture of fits
        along that ridge would have a higher rate than any one of them."""
        weights = hashing.bootstrap_weights(np.arange(GROUPS, dtype=np.uint64), (count + 1) // 2)
        pulls = (self.gradients - self.gradients.mean(axis=0)).T @ (weights[:, 1:] - 1)
        free, found = slice(self.basis.size if self.is_linked else None), np.zeros_like(pulls)
        found[free] = np.linalg.solve(self.curvature[free, free], pulls[free])
        steps = list(map(self._trusted, found.T))
        return np.array([side * own for own in steps for side in (1, -1)][:count]).reshape(
            count, len(pulls)
        )

    def _trusted(self, step: Array) -> Array:
        size, gram = self.basis.size, self.basis.gram
        columns, now = step[size:-1].reshape(-1, size), used_loadings(self.fit).T
        moved, sizes = (np.einsum("km,ml,kl->k", own, gram, own) for own in (columns, now))
        sizes[0] = max(sizes[0], _LINKED_SIZE * self.is_linked)
        shares = np.minimum(NEWTON.trust * np.sqrt(sizes / moved.clip(1e-300)), 1)
        rest = np.r_[
            (columns * shares[:, None]).ravel(), step[-1].clip(-NEWTON.trust, NEWTON.trust)
        ]
        # μ need not make up for the part of the step that is not taken.
        untaken = self.curvature[:size, size:] @ (step[size:] - rest)
        return np.r_[step[:size] + np.linalg.solve(self.curvature[:size, :size], untaken), rest]


def _rotations(loadings: Array) -> Array:
    """A unit step (P) for each pair of columns that turns them into each other. That changes no
    covariance, so the likelihood leaves such steps free, and they must be held."""
    size, rank = loadings.shape
    one, other = np.triu_indices(rank, 1)
    steps = np.zeros((len(one), 1 + rank, size))
    steps[np.arange(len(one)), 1 + one] = loadings.T[other]
    steps[np.arange(len(one)), 1 + other] = -loadings.T[one]
    found = np.pad(steps.reshape(len(one), (1 + rank) * size), ((0, 0), (0, 1)))
    return found / np.linalg.norm(found, axis=1, keepdims=True).clip(1e-300)


def moved(fit: Fits, steps: Array, family: Family) -> Fits:
    """A fit for each of these steps (R, P) from this one.

    Under a link the data fix the marginal rate, which depends on μ and on the variance. A step of
    μ makes up for the change of variance that is linear in the step of L. Where events are rare
    that step is long, and its square must be made up for too."""
    size, loadings = fit.means.shape[1], used_loadings(fit)
    columns = steps[:, size:-1].reshape(len(steps), loadings.shape[1], size).swapaxes(1, 2)
    noise = fit.noise_variances * np.exp(steps[:, -1])
    means = fit.means + steps[:, :size]
    if family.link(1) is not None:
        # The rate is Φ(μ / √(1 + v)) under the probit, and exp(μ + v / 2) under the logarithm.
        slope = fit.means / (1 + np.sum(loadings**2, axis=1)) if family.name == "binary" else -1
        means = means + slope / 2 * np.sum(columns**2, axis=2)
    return Fits(means, loadings + columns, noise)
