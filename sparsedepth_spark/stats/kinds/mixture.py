"""The mixture, its sums over subjects, and its step: EM with parameter expansion (Liu, Rubin and Wu
1998), which is quick whether subjects are seen well or hardly at all."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import entr

from .. import Array
from ..predict.pseudo_observations import PseudoObservations
from ..sums import NamedSums
from .likelihoods import Likelihoods, Marginal

_PRIOR = 0.1  # the precision of each entry of m and W, where the population's own sd is about 1
_CHUNK = 2_500  # subjects, whose arrays stay in cache


@dataclass(frozen=True)
class Mixture:
    directions: Array  # P, (M, D)
    shares: Array  # π, (K)
    means: Array  # m, (K, D)
    root: Array  # W, (D, D)

    @staticmethod
    def single(directions: Array) -> Mixture:
        size = directions.shape[1]
        return Mixture(directions, np.ones(1), np.zeros((1, size)), np.eye(size))

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def order(self) -> Array:
        """The kinds from the largest to the smallest."""
        return np.argsort(-self.shares, kind="stable")

    def largest_first(self) -> Mixture:
        return replace(self, shares=self.shares[self.order], means=self.means[self.order])

    def probabilities(self, seen: PseudoObservations) -> Array:
        """(K, n): of each kind, for each subject."""
        if not len(seen.data):
            return np.empty((len(self), 0))
        chunks = _chunks(Likelihoods.of(seen, self.directions))
        return np.hstack([self.posterior(Marginal.of(chunk, self.root))[0] for chunk in chunks])

    def posterior(self, marginal: Marginal) -> tuple[Array, Array]:
        """The kinds' probabilities (K, n), and each subject's log likelihood."""
        halfway = (marginal.of_mean.pull + marginal.slopes(self.means)) / 2
        heights = np.einsum("kd,kdn->kn", self.means, halfway) + np.log(self.shares)[:, None]
        highest = heights.max(axis=0)
        weights = np.exp(heights - highest)
        total = weights.sum(axis=0)
        return weights / total, highest + np.log(total) + marginal.constant

    def sums(self, subjects: Likelihoods, with_gradients: bool = True) -> NamedSums:
        each = (self._sums(chunk, with_gradients) for chunk in _chunks(subjects))
        return sum(each, NamedSums())

    def _sums(self, subjects: Likelihoods, with_gradients: bool) -> NamedSums:
        """They are those of a regression of z on the kind's indicators and on u."""
        marginal = Marginal.of(subjects, self.root)
        probabilities, heights = self.posterior(marginal)
        scores = marginal.scores - np.tensordot(self.means, marginal.gain, (1, 1))
        by_kind = probabilities[:, None] * scores
        squares = marginal.covariance + np.einsum("kan,kbn->abn", by_kind, scores)
        information = subjects.information.reshape(-1, subjects.size)
        return NamedSums(
            height=heights.sum(),
            members=probabilities.sum(axis=1),
            entropy=entr(probabilities).sum(),
            scores=by_kind.sum(axis=2),
            squares=squares.sum(axis=2),
            of_kinds=probabilities @ information.T,
            of_both=by_kind.reshape(-1, subjects.size) @ information.T,
            of_scores=squares.reshape(-1, subjects.size) @ information.T,
            target=np.vstack([probabilities, by_kind.sum(axis=0)]) @ subjects.pull.T,
        ) + (self._gradient_sums(marginal, probabilities) if with_gradients else NamedSums())

    def _gradient_sums(self, marginal: Marginal, probabilities: Array) -> NamedSums:
        """Of the gradients in the means, the shares' logits and the covariance."""
        slopes = marginal.slopes(self.means)
        of_means = probabilities[:, None] * slopes
        of_shares = (probabilities - self.shares[:, None])[:-1]
        of_covariance = np.einsum("kan,kbn->abn", of_means, slopes) - marginal.of_mean.information
        upper = of_covariance[np.triu_indices(len(self.root))]
        gradients = np.vstack([*of_means, of_shares, upper])
        return NamedSums(gradient=gradients.sum(axis=1), outer=gradients @ gradients.T)

    def stepped(self, sums: NamedSums) -> Mixture:
        count, size = self.means.shape
        both = sums["of_both"].reshape([count, *[size] * 3]).swapaxes(1, 2)
        both = both.reshape(count * size, -1)
        of_scores = sums["of_scores"].reshape([size] * 4).swapaxes(1, 2).reshape(size**2, -1)
        of_kinds = block_diag(*sums["of_kinds"].reshape(count, size, size))
        normal = np.block([[of_kinds, both], [both.T, of_scores]])
        solution = np.linalg.solve(normal + _PRIOR * np.eye(len(normal)), sums["target"].ravel())
        means, loadings = np.vsplit(solution.reshape(-1, size), [count])
        # The expansion: u is centred in each kind, and standardised, and m and W make up for it.
        members = sums["members"] + 1e-9
        centres = sums["scores"] / (members[:, None] + 1)
        scatter = (sums["squares"] - centres.T @ sums["scores"]) / members.sum()
        root = loadings.T @ np.linalg.cholesky(scatter + 1e-12 * np.eye(size))
        return Mixture(self.directions, members / members.sum(), means + centres @ loadings, root)

    def of_means(self, sums: NamedSums) -> Array:
        """The covariance (K, D, D) of each kind's mean. It comes from the gradients' outer
        products, which allow for the doubt about who is of which kind."""
        count, size = self.means.shape
        inverse = np.linalg.inv(sums["outer"] + _PRIOR * np.eye(len(sums["outer"])))
        of_means = inverse[: count * size, : count * size].reshape(count, size, count, size)
        return np.einsum("kakb->kab", of_means)

    def remaining_gain(self, sums: NamedSums) -> float:
        """Twice what the means and the shares may yet add to the log likelihood."""
        free = self.means.size + len(self) - 1
        gradient = sums["gradient"][:free]
        information = sums["outer"][:free, :free]
        return float(gradient @ np.linalg.solve(information + _PRIOR * np.eye(free), gradient))


def relative_entropy(sums: NamedSums) -> float:
    """1 if everyone's kind is certain, and 0 if all kinds are equally likely for everyone."""
    members = sums["members"]
    return float(1 - sums["entropy"] / (members.sum() * np.log(max(len(members), 2))))


def _chunks(subjects: Likelihoods) -> list[Likelihoods]:
    starts = range(0, subjects.size, _CHUNK)
    return [subjects.take(slice(start, start + _CHUNK)) for start in starts]
