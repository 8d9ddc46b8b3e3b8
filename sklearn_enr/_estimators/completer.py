"""Tensor completion."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.metrics import r2_score

from .._inputs.tensors import DenseInput
from .._typing import Array, Tensor
from ..regularizers import Regularizer
from ..solvers import Solver
from .docstrings import with_shared_docs
from .transformer import TensorEstimator


@with_shared_docs
class ENRCompleter(TensorEstimator, TransformerMixin, BaseEstimator):
    """Fill the gaps in a tensor with a low-rank CP model.

    Minimizes ``||observed(X - model)||^2 / 2 + alpha * sum(sizes ** p)`` over the model's
    components, through a penalty on the Euclidean norms of their vectors. Its `score` is R^2.

    Parameters
    ----------
    {model_parameters}
    {sample_shape}
    output : {"completed", "low_rank", "scores"}, default="completed"
        What `transform` returns: `X` with its gaps filled, the model everywhere, or each sample's
        coefficients.
    {run_parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, datasets, metrics
    >>> X, truth = datasets.make_completion((30, 30, 30), rank=4, missing_rate=0.8, random_state=0)
    >>> model = ENRCompleter(output="low_rank", random_state=0).fit(X)
    >>> model.rank_
    4
    >>> metrics.relative_error(truth, model.transform(X)) < 0.05
    True
    """

    _outputs = ("completed", "low_rank", "scores")

    def __init__(
        self,
        max_rank: int | str = "auto",
        *,
        alpha: float | str = "auto",
        p: float | str = "auto",
        regularizer: str | Regularizer = "symmetric",
        solver: str | Solver = "auto",
        smooth_modes: Any = None,
        nonnegative: bool = False,
        missing_values: float = np.nan,
        sample_shape: tuple[int, ...] | None = None,
        output: str = "completed",
        max_iter: int = 500,
        tol: float = 1e-4,
        warm_start: bool = False,
        backend: str | None = None,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    def _compose(self, output: str, batch: DenseInput, low_rank: Tensor) -> Tensor:
        xp = batch.owner.xp
        return xp.where(xp.isnan(batch.values), batch.like_input(low_rank), batch.values)

    def _goodness(self, values: Array, predictions: Array) -> float:
        return float(r2_score(values, predictions))
