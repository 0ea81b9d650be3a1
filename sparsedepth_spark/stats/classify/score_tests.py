"""Rao's score test that some parameters are the same in all classes, from sums over subjects.

A subject's score has mean zero under the pooled fit however seldom it was seen, and its information
says how much it can tell. So a test of scores holds its level where classes are only seen
differently, which a test of estimated curves does not.

Where subjects come in clusters, the variance is that of the clusters' totals. Clusters are hashed
into a fixed number of buckets, which merges some and so loses nothing but a little power.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .. import Array
from ..hashing import BUCKETS

_DOUBT = 100  # subjects, with which a class's own variance is half believed
_NEGLIGIBLE = 1e-7  # of the largest variance


@dataclass(frozen=True)
class Score:
    """One class's sums, for d parameters whose prior is N(0, I)."""

    total: Array  # (d)
    information: Array  # (d, d): how the total's mean changes with the parameters
    squares: Array  # (d, d): of the subjects' scores
    subjects: int
    clusters: Array | None = None  # (BUCKETS, d): their totals

    @staticmethod
    def of(scores: Array, information: Array, buckets: Array | None = None) -> Score:
        clusters = None
        if buckets is not None:
            np.add.at(clusters := np.zeros((BUCKETS, scores.shape[1])), buckets, scores)
        return Score(scores.sum(axis=0), information, scores.T @ scores, len(scores), clusters)

    def __add__(self, other: Score) -> Score:
        return Score(
            self.total + other.total,
            self.information + other.information,
            self.squares + other.squares,
            self.subjects + other.subjects,
            None if self.clusters is None else self.clusters + other.clusters,
        )

    def along(self, directions: Array) -> Score:
        """The sums for the parameters that weigh these columns."""
        information, squares = (
            directions.T @ matrix @ directions for matrix in (self.information, self.squares)
        )
        clusters = None if self.clusters is None else self.clusters @ directions
        return Score(directions.T @ self.total, information, squares, self.subjects, clusters)

    def estimate(self) -> tuple[Array, Array]:
        """The class's own parameters, and their sandwich covariance. Where the class was not seen,
        that is the prior's."""
        prior = np.eye(len(self.total))
        inverse = np.linalg.inv(self.information + prior)
        scatter = self.squares - np.outer(self.total, self.total) / self.subjects
        if self.clusters is not None and len(used := self.clusters[self.clusters.any(axis=1)]) > 1:
            # As much wider as a t with that many is than a normal, at 95%.
            scatter = len(used) * np.cov(used.T) * (stdtrit(len(used) - 1, 0.975) / 1.96) ** 2
        return inverse @ self.total, inverse @ (scatter + prior) @ inverse


def _squares(score: Score, pooled: Score, directions: Array) -> Array:
    """The class's, drawn towards its share of the pooled ones, which is never taken to be less."""
    mine, whole = score.along(directions), pooled.along(directions)
    share = np.trace(mine.information) / max(np.trace(whole.information), 1e-300)
    share = max(share, np.trace(mine.squares) / max(np.trace(whole.squares), 1e-300))
    trust = score.subjects / (score.subjects + _DOUBT)
    return trust * score.squares + (1 - trust) * share * pooled.squares


def chi_squared(classes: Sequence[Score], directions: Array) -> tuple[float, int]:
    """The statistic for a difference along these columns, and its degrees of freedom.

    The pooled fit is a little off too, and classes that are seen differently feel that differently.
    So each total is first rid of what a common change of all the parameters explains.

    A class's variance is its own, but is drawn up towards the pooled one: a small class in
    which nobody happened to have an event seems to have none.
    """
    pooled = sum(classes[1:], classes[0])
    identity = np.eye(len(directions))
    common = np.linalg.inv(pooled.information + identity)
    shares = np.vstack([directions.T @ score.information @ common for score in classes[1:]])
    totals, variance = np.zeros(len(shares)), np.zeros((len(shares), len(shares)))
    clusters = np.zeros((BUCKETS, len(shares)))
    for place, of_class in enumerate(classes):
        weights = np.kron(np.eye(len(classes))[1:, [place]], directions.T) - shares
        totals += weights @ of_class.total
        if of_class.clusters is None:
            variance += weights @ _squares(of_class, pooled, directions) @ weights.T
        else:
            clusters += of_class.clusters @ weights.T
    variance += clusters.T @ clusters
    variances, axes = np.linalg.eigh(variance)
    seen = variances > _NEGLIGIBLE * variances.max(initial=0)
    statistic = np.sum((totals @ axes[:, seen]) ** 2 / variances[seen])
    freedom = int(seen.sum())
    if count := np.count_nonzero(clusters.any(axis=1)):
        # Its share of the count is a Beta, as in Hotelling's test. This is Bartlett's χ² for that.
        if freedom >= count - 1:
            return 0.0, 0
        statistic = -(count - 1 - freedom / 2) * np.log(max(1 - statistic / count, 1e-12))
    return float(statistic), freedom
