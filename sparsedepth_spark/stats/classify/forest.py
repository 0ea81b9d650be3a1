"""Extremely randomised trees (Geurts and others 2006). scikit-learn grows them, and they are kept
as plain arrays, so that a model needs no pickle and scoring needs only NumPy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import Array

_TREES = 100
_LEAVES = 250  # about, at most, in a tree
_BATCH = 1_000  # subjects


@dataclass(frozen=True)
class Forest:
    roots: Array  # (T)
    features: Array  # (nodes): negative at a leaf
    thresholds: Array  # (nodes)
    children: Array  # (nodes, 2)
    shares: Array  # (nodes, classes)

    @staticmethod
    def grow(features: Array, classes: Array) -> tuple[Forest, Array]:
        """The forest, and each subject's class shares from the trees that were grown without it."""
        from sklearn.ensemble import ExtraTreesClassifier

        grown = ExtraTreesClassifier(
            _TREES,
            min_samples_leaf=max(2, len(classes) // (2 * _LEAVES)),
            max_features=0.3,
            bootstrap=True,
            oob_score=True,
            random_state=0,
        ).fit(features, classes)
        trees = [tree.tree_ for tree in grown.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = [
            np.column_stack([tree.children_left, tree.children_right]) + root
            for tree, root in zip(trees, roots, strict=True)
        ]
        shares = np.vstack([tree.value[:, 0] for tree in trees])
        forest = Forest(
            roots,
            np.concatenate([tree.feature for tree in trees]).astype(np.int8),
            np.concatenate([tree.threshold for tree in trees]),
            np.vstack(children).astype(np.int32),
            (shares / shares.sum(axis=1, keepdims=True)).astype(np.float32),
        )
        return forest, grown.oob_decision_function_

    def __call__(self, features: Array) -> Array:
        """The class shares (n, classes) of the leaves that subjects reach, averaged over trees."""
        batches = np.split(features.astype(np.float32), range(_BATCH, len(features), _BATCH))
        return np.vstack(
            [self.shares[self._leaves(batch)].mean(1, np.float64) for batch in batches]
        )

    def _leaves(self, features: Array) -> Array:
        nodes = np.tile(self.roots, len(features))
        moving = np.arange(len(nodes))
        while len(moving := moving[self.features[nodes[moving]] >= 0]):
            at = nodes[moving]
            right = features[moving // len(self.roots), self.features[at]] > self.thresholds[at]
            nodes[moving] = self.children[at, right.view(np.uint8)]
        return nodes.reshape(len(features), -1)
