"""Extremely randomized trees, kept as plain arrays.

scikit-learn grows them. Its own trees cannot be stored, since they do not load in other versions.

References
----------
Geurts, Ernst and Wehenkel (2006), Extremely randomized trees.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.tree import ExtraTreeRegressor

from .._compiling import kernel
from .._stored import stored
from .._threads import threads_for
from .._typing import Array

# The share of the features that each split may choose from.
_FEATURE_SHARE = 0.6
# A leaf averages at least this many rows, and a tree has at most about this many leaves.
_LEAF_SIZE = 3
_MOST_LEAVES = 400
# A leaf that votes for a level has at least this many rows.
_VOTING_LEAF_SIZE = 2


def _plain_descend(
    features: Array, values: Array, skips: Array, inputs: Array, rows: Array, nodes: Array
) -> None:
    # Every row descends its tree at once, one depth at a time.
    moving = np.flatnonzero(skips[nodes])
    while len(moving):
        at = nodes[moving]
        is_above = inputs[rows[moving], features[at]] > values[at]
        at += np.where(is_above, skips[at], 1)
        nodes[moving] = at
        moving = moving[skips[at] > 0]


@kernel(_plain_descend)
def _descend(
    features: Array, values: Array, skips: Array, inputs: Array, rows: Array, nodes: Array
) -> None:
    """Move each of the `nodes` down to the leaf that its row of the `inputs` belongs in."""
    for k in range(len(nodes)):
        node = nodes[k]
        while skips[node] > 0:
            is_above = inputs[rows[k], features[node]] > values[node]
            node += skips[node] if is_above else 1
        nodes[k] = node


@stored("forests")
@dataclass(frozen=True)
class Forests:
    """The nodes of some forests, depth first, so that a node's lower child follows it."""

    roots: Array
    """The first node of each tree, by (forest, tree)."""
    features: Array
    values: Array
    """The threshold of each split, and the prediction of each leaf."""
    skips: Array
    """How many nodes further on the upper child is. It is zero in a leaf."""

    @classmethod
    def for_numbers(cls, inputs: Array, targets: Array, n_trees: int, seed: int) -> "Forests":
        """Grow one forest, whose leaves hold means."""
        inputs = np.asfortranarray(inputs, np.float32)
        estimator = ExtraTreeRegressor(
            min_samples_leaf=max(_LEAF_SIZE, len(inputs) // _MOST_LEAVES),
            max_features=math.ceil(_FEATURE_SHARE * inputs.shape[1]),
            random_state=np.random.RandomState(seed),
        )
        trees = []
        with config_context(skip_parameter_validation=True):
            for _ in range(n_trees):
                trees.append(estimator.fit(inputs, targets, check_input=False).tree_)
        return cls._of(trees, np.concatenate([tree.value[:, 0, 0] for tree in trees]))

    @classmethod
    def for_levels(cls, inputs: Array, levels: Array, n_trees: int, seed: int) -> "Forests":
        """Grow one forest, whose leaves hold their commonest level."""
        from sklearn.ensemble import ExtraTreesClassifier

        forest = ExtraTreesClassifier(
            n_trees,
            min_samples_leaf=_VOTING_LEAF_SIZE,
            max_features=_FEATURE_SHARE,
            n_jobs=threads_for(n_trees * inputs.size),
            random_state=seed,
        )
        with warnings.catch_warnings():
            # scikit-learn suspects that many levels in few rows are measurements. These are not.
            warnings.filterwarnings("ignore", "The number of unique classes", UserWarning)
            forest.fit(inputs, levels)
        trees = [estimator.tree_ for estimator in forest.estimators_]
        commonest = np.concatenate([tree.value[:, 0].argmax(axis=1) for tree in trees])
        return cls._of(trees, forest.classes_[commonest])

    @classmethod
    def _of(cls, trees: Sequence[Any], predictions: Array) -> "Forests":
        """Convert scikit-learn's `trees`, given the `predictions` of all their nodes."""
        sizes = np.array([tree.node_count for tree in trees])
        skips = np.concatenate([tree.children_right - np.arange(tree.node_count) for tree in trees])
        thresholds = np.concatenate([tree.threshold for tree in trees])
        return cls(
            roots=(np.cumsum(sizes) - sizes)[None],
            features=np.concatenate([tree.feature for tree in trees]).clip(0).astype(np.int32),
            values=np.where(skips > 0, thresholds, predictions).astype(np.float32),
            skips=skips.clip(0).astype(np.int16),
        )

    def reading(self, columns: Array) -> "Forests":
        """Return the trees for inputs that hold their features in these `columns`."""
        return replace(self, features=columns[self.features].astype(np.int32))

    @classmethod
    def join(cls, parts: Sequence["Forests"]) -> "Forests":
        """Join some single forests."""
        sizes = np.array([len(part.skips) for part in parts])
        starts = np.cumsum(sizes) - sizes
        roots = np.vstack([part.roots for part in parts])
        return cls(
            roots=roots + starts[:, None],
            features=np.concatenate([part.features for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            skips=np.concatenate([part.skips for part in parts]),
        )

    def _leaves(self, inputs: Array, rows: Array, forests: Array) -> Array:
        """Return by (row, tree) what each of the `forests` predicts for its one of the `rows`."""
        n_trees = self.roots.shape[1]
        nodes = self.roots[forests].ravel()
        _descend(self.features, self.values, self.skips, inputs, rows.repeat(n_trees), nodes)
        return self.values[nodes].reshape(-1, n_trees)

    def predict(self, inputs: Array, rows: Array, forests: Array) -> Array:
        """Return the mean of each of the `forests` for its one of the `rows` of `inputs`."""
        return self._leaves(inputs, rows, forests).mean(axis=1, dtype=float)

    def votes(self, inputs: Array, n_levels: int) -> Array:
        """Count the trees of a single forest that choose each level, by (row, level)."""
        rows = np.arange(len(inputs))
        levels = self._leaves(inputs, rows, np.zeros_like(rows)).astype(int)
        cells = rows[:, None] * n_levels + levels
        return np.bincount(cells.ravel(), minlength=len(rows) * n_levels).reshape(-1, n_levels)
