"""Extremely randomized trees that vote for a level, kept as plain arrays.

scikit-learn grows them. Its own trees cannot be stored, since they do not load in other versions.

References
----------
Geurts, Ernst and Wehenkel (2006), Extremely randomized trees.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from ..._stored import stored
from ..._threads import threads_for
from ..._typing import Array

# The share of the features that each split may choose from.
_FEATURE_SHARE = 0.6
_LEAF_SIZE = 2


@stored("trees")
@dataclass(frozen=True)
class Trees:
    """The nodes of all the trees, one tree after another."""

    roots: Array
    features: Array
    """What each node splits on. It is negative in a leaf."""
    thresholds: Array
    children: Array
    """The children by (node, side). A row goes to side 1 if its feature is above the threshold."""
    levels: Array
    """The commonest level in each node."""

    @classmethod
    def grow(cls, features: Array, levels: Array, n_trees: int, seed: int) -> "Trees":
        from sklearn.ensemble import ExtraTreesClassifier

        forest = ExtraTreesClassifier(
            n_trees,
            min_samples_leaf=_LEAF_SIZE,
            max_features=_FEATURE_SHARE,
            n_jobs=threads_for(n_trees * features.size),
            random_state=seed,
        )
        with warnings.catch_warnings():
            # scikit-learn suspects that many levels in few rows are measurements. These are not.
            warnings.filterwarnings("ignore", "The number of unique classes", UserWarning)
            forest.fit(features, levels)
        trees = [estimator.tree_ for estimator in forest.estimators_]
        sizes = np.array([tree.node_count for tree in trees])
        roots = np.cumsum(sizes) - sizes
        children = np.vstack([np.c_[tree.children_left, tree.children_right] for tree in trees])
        commonest = np.concatenate([tree.value[:, 0].argmax(axis=1) for tree in trees])
        return cls(
            roots=roots,
            features=np.concatenate([tree.feature for tree in trees]).astype(np.int32),
            thresholds=np.concatenate([tree.threshold for tree in trees]),
            children=(children + roots.repeat(sizes)[:, None]).astype(np.int32),
            levels=forest.classes_[commonest].astype(np.int16),
        )

    def votes(self, features: Array, n_levels: int) -> Array:
        """Count the trees that choose each level, by (row, level)."""
        rows = np.arange(len(features)).repeat(len(self.roots))
        nodes = np.tile(self.roots, len(features))
        # Every row descends every tree at once, one depth at a time.
        moving = np.flatnonzero(self.features[nodes] >= 0)
        while len(moving):
            at = nodes[moving]
            above = features[rows[moving], self.features[at]] > self.thresholds[at]
            nodes[moving] = self.children[at, above.astype(int)]
            moving = moving[self.features[nodes[moving]] >= 0]
        votes = np.bincount(rows * n_levels + self.levels[nodes], None, len(features) * n_levels)
        return votes.reshape(len(features), n_levels)
