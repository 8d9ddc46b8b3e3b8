"""The Schatten-p quasi-norm minimized directly."""

from functools import reduce

import numpy as np

from .._typing import Array, Factors
from ..regularizers import ModePowers
from ._penalty import column_norms, keep_columns
from ._problem import Problem
from ._proximal import Blocks, ProximalBlocks
from ._smooth import solve_smooth

# Extrapolation changes a weight by at most this share.
_LONGEST_LEAP = 0.02


class DirectSchatten(ProximalBlocks):
    """Unit vectors, and a penalty on explicit weights: the baseline of Fan et al. (2023).

    Each mode takes a gradient step and is projected back to unit columns; then the weights take
    a proximal step on the sum of their p-th powers. Small components move slowly, so it needs
    more iterations than the others. It needs a regularizer that is a power, and does not support
    non-negative factors.

    Parameters
    ----------
    step_scale : float, default=1.0
        The factor on the estimated step constant. Larger means shorter steps.
    damping : float in [0, 1], default=0.95
        The factor on the extrapolation.

    References
    ----------
    Fan, Ding, Yang, Zhang and Udell (2023). Euclidean-norm-induced Schatten-p quasi-norm
    regularization for low-rank tensor completion and tensor robust principal component analysis.
    *Transactions on Machine Learning Research*.

    Xu and Yin (2013). A block coordinate descent method for regularized multiconvex optimization
    with applications to nonnegative tensor factorization and completion. *SIAM Journal on Imaging
    Sciences*.

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, datasets
    >>> X, _ = datasets.make_completion((20, 20, 20), rank=3, random_state=0)
    >>> ENRCompleter(solver="direct_schatten", random_state=0).fit(X).rank_
    3
    """

    def __init__(self, step_scale: float = 1.0, damping: float = 0.95) -> None:
        self.step_scale = step_scale
        self.damping = damping

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.nonnegative:
            raise ValueError("DirectSchatten cannot handle nonnegative. Use solver='als'.")
        if np.isnan(problem.regularizer.schatten_p(len(problem.shape))):
            raise ValueError(
                f"DirectSchatten needs a power of the sizes, and {problem.regularizer!r} is not "
                "one. Use solver='als'."
            )

    # The blocks are each mode's unit vectors, then the weights as a matrix of one row.
    def _split(self, problem: Problem, factors: Factors) -> Blocks:
        norms = problem.norms(factors).astype(factors[0].dtype)
        vectors = [factor / norm for factor, norm in zip(factors, norms, strict=True)]
        return [*vectors, norms.prod(axis=0, keepdims=True)]

    def _join(self, problem: Problem, blocks: Blocks) -> Factors:
        return problem.balance([blocks[0] * blocks[-1], *blocks[1:-1]])

    def _limit(self, blocks: Blocks, which: int, leap: Array) -> Array:
        if which < len(blocks) - 1:
            return leap
        # Momentum would carry a shrinking weight to zero before its vectors have turned.
        most = _LONGEST_LEAP * abs(blocks[-1])
        return leap.clip(-most, most)

    def _curvature(self, blocks: Blocks, which: int) -> Array:
        return reduce(np.multiply, [b.T @ b for k, b in enumerate(blocks) if k != which])

    def _step(self, problem: Problem, blocks: Blocks, which: int, length: float) -> Array:
        if which < len(blocks) - 1:
            return self._step_vectors(problem, blocks, which, length)
        return self._step_weights(problem, blocks, length)

    def _descent(self, problem: Problem, blocks: Blocks, mode: int) -> Array:
        """Return minus the loss's gradient in a mode's factor, when that carries the weights."""
        *factors, weights = blocks
        factors[mode] = factors[mode] * weights
        return problem.block(factors, mode).descent

    def _step_vectors(self, problem: Problem, blocks: Blocks, mode: int, length: float) -> Array:
        step = length * self._descent(problem, blocks, mode) * blocks[-1]
        smoothness = problem.smoothness[mode]
        if smoothness:
            # Dividing by a smooth norm is a projection only in that norm's own metric, so the
            # gradient is taken in it too.
            step = solve_smooth(step, smoothness).astype(step.dtype, order="C")
        target = blocks[mode] + step
        return target / np.maximum(column_norms(target, smoothness), 1e-30).astype(target.dtype)

    def _step_weights(self, problem: Problem, blocks: Blocks, length: float) -> Array:
        descent = (self._descent(problem, blocks, 0) * blocks[0]).sum(axis=0)
        target = blocks[-1][0] + length * descent
        # A tensor of order one whose only exponent is p is penalized by |weight|^p.
        power = ModePowers([problem.regularizer.schatten_p(len(problem.shape))])
        step = length * problem.balanced_penalty(np.ones(1))
        sizes = power.prox(abs(target).astype(float), step, 0, 1)
        return np.copysign(sizes, target).astype(target.dtype)[None]

    def _tidy(self, problem: Problem, blocks: Blocks, earlier: Blocks) -> tuple[Blocks, Blocks]:
        keep = blocks[-1][0] != 0
        return keep_columns(blocks, keep), keep_columns(earlier, keep)
