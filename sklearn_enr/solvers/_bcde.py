"""Block coordinate descent with extrapolation."""

import numpy as np

from .._checks import check_choice
from .._observations.base import other_grams
from .._typing import Array, Factors
from ._penalty import column_norms, keep_columns, scale_columns
from ._problem import Problem
from ._proximal import Blocks, ProximalBlocks

_REWEIGHTINGS = 10


class BCDE(ProximalBlocks):
    """Block coordinate descent with extrapolation (Algorithm 2 of Fan et al., 2023).

    Each mode takes one proximal gradient step from an extrapolated point. The step constant is
    estimated from the share of entries observed, and doubles when the objective rises. Columns
    that the prox sets to zero are removed. It handles every option.

    Parameters
    ----------
    step_scale : float, default=1.0
        The factor on the estimated step constant. Larger means shorter steps.
    damping : float in [0, 1], default=0.95
        The factor on the extrapolation.
    inner : {"prox", "reweighted"}, default="prox"
        The exact prox, or the iteratively reweighted approximation of their Algorithm 1. A smooth
        mode's prox is always found by reweighting, until that converges.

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
    >>> from sklearn_enr import ENRCompleter, datasets, solvers
    >>> X, _ = datasets.make_completion((20, 20, 20), rank=3, random_state=0)
    >>> ENRCompleter(solver=solvers.BCDE(inner="reweighted"), random_state=0).fit(X).rank_
    3
    """

    supports_nonnegative_modes = True

    def __init__(self, step_scale: float = 1.0, damping: float = 0.95, inner: str = "prox") -> None:
        self.step_scale = step_scale
        self.damping = damping
        self.inner = inner

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_choice("inner", self.inner, ["prox", "reweighted"])

    def _split(self, problem: Problem, factors: Factors) -> Blocks:
        return factors

    def _join(self, problem: Problem, blocks: Blocks) -> Factors:
        return problem.balance(blocks)

    def _curvature(self, blocks: Blocks, which: int) -> Array:
        return other_grams([block.T @ block for block in blocks], which)

    def _step(self, problem: Problem, blocks: Blocks, which: int, length: float) -> Array:
        target = blocks[which] + length * problem.block(blocks, which).descent
        if self.inner == "prox" or problem.smoothness[which]:
            return problem.prox(target, length, which)
        if which in problem.nonnegative_modes:
            target = np.maximum(target, 0)
        # Under a ridge w the prox divides by 1 + length w, and the new norm gives the next w.
        norms = column_norms(target)
        shrink = np.ones(target.shape[1])
        for _ in range(_REWEIGHTINGS):
            shrink = 1 / (1 + length * problem.reweight(shrink * norms + 1e-10, which))
        return target * shrink.astype(target.dtype)

    def _tidy(self, problem: Problem, blocks: Blocks, earlier: Blocks) -> tuple[Blocks, Blocks]:
        keep, scales = problem.balancing(problem.norms(blocks))
        blocks = scale_columns(keep_columns(blocks, keep), scales)
        earlier = scale_columns(keep_columns(earlier, keep), scales)
        return blocks, earlier
