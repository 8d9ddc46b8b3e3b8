"""Scoring a tensor with no truth at hand: hide some entries, and predict them from the rest."""

import numpy as np

from .._backend import NUMPY
from .._inputs.tensors import DenseInput, TensorInput
from .._models.predictor import Predictor
from .._models.scaling import slices_of
from .._observations import Fold, Observations, Partitioned, Sample, model_at
from .._typing import Array

_SCORED_SHARE = 0.2
# From a cluster, only a bounded number of entries may come back.
_MOST_FETCHED = 200_000


def hide(data: Observations) -> tuple[Fold, Sample]:
    """The entries to score, which depend on their positions alone."""
    most = _MOST_FETCHED if isinstance(data, Partitioned) else np.inf
    share = min(_SCORED_SHARE, most / max(data.count, 1))
    for seed in range(50):
        hidden = data.sample(fold := Fold(seed, share))
        if len(hidden.values) > 1:
            return fold, hidden
    raise ValueError(f"X has {data.count} observed entries, too few to hide some and score them.")


def predict_hidden(
    predictor: Predictor,
    source: TensorInput,
    rest: Observations,
    indices: Array,
    in_order: bool,
    as_fills: bool,
) -> Array:
    """The CP model at `indices`, from the `rest` of `source`, or what would fill gaps there."""
    solved, where = predictor.solve(rest, in_order), tuple(indices.T)
    if as_fills and isinstance(source, DenseInput) and predictor.blend is not None:
        values = np.array(source.owner.fetch(source.values))
        values[where] = np.nan
        return predictor.fill(values, predictor.low_rank(solved, NUMPY), solved)[where]
    low_rank = model_at(predictor.model.with_scores(solved.scores), where)
    if not as_fills:
        return low_rank
    return predictor.limits.clip_at(low_rank, slices_of(indices, predictor.limits.mode))
