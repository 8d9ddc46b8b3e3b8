"""The alternating direction method of multipliers."""

from collections.abc import Iterator

import numpy as np

from .._checks import check_number
from .._typing import Factors
from ._base import Solver
from ._penalty import add_ridge, keep_columns, scale_columns
from ._problem import Problem
from ._rows import improve_rows

_INNER_STEPS = 3


class ADMM(Solver):
    """ADMM for robust PCA (Algorithms 4 and 5 of Fan et al., 2023).

    A mode whose penalty is not quadratic is split into a copy X that fits the data and a copy Y
    that takes the prox. So the symmetric regularizer splits every mode, form (b) of the
    asymmetric one splits only its sharp mode, and p = 2/d is closed-form alternation. The
    objective is reported at Y, and need not fall at every iteration. A non-negative mode is always
    split. It also solves completion, and handles every option.

    Parameters
    ----------
    mu : float, default=0.5
        The weight on ``X - Y``, relative to the loss's curvature in each column.

    References
    ----------
    Fan, Ding, Yang, Zhang and Udell (2023). Euclidean-norm-induced Schatten-p quasi-norm
    regularization for low-rank tensor completion and tensor robust principal component analysis.
    *Transactions on Machine Learning Research*.

    Examples
    --------
    >>> from sklearn_enr import ENRRobustPCA, datasets
    >>> X, _ = datasets.make_corrupted((20, 20, 20), rank=3, random_state=0)
    >>> ENRRobustPCA(solver="admm", random_state=0).fit(X).rank_
    3
    """

    supports_nonnegative_modes = True

    def __init__(self, mu: float = 0.5) -> None:
        self.mu = mu

    def check(self, problem: Problem) -> None:
        check_number("mu", self.mu)

    def iterate(self, problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float]]:
        dtype = factors[0].dtype
        ridges = [_fixed_ridge(problem, mode) for mode in range(len(factors))]
        fitting = list(factors)  # These are the copies X, which fit the data.
        shrunk = list(factors)  # These are the copies Y, which take the prox.
        duals = _first_duals(problem, factors)
        while shrunk[0].size:
            for mode, block in enumerate(problem.sweep(fitting)):
                steps = 1 if block.exact else _INNER_STEPS
                if ridges[mode] is not None:
                    # The mode is a ridge regression, so its two copies are one.
                    ridge = np.full(len(block.gram), ridges[mode])
                    rows, _ = improve_rows(
                        block, fitting[mode], ridge, steps, smoothness=problem.smoothness[mode]
                    )
                    fitting[mode] = shrunk[mode] = rows
                    continue
                curvature = self.mu * block.mass.mean() * block.gram.diagonal()
                mu = (curvature + 1e-20).astype(dtype)
                pull = duals[mode] / mu
                # X lowers the loss plus mu ||X - (Y + Z / mu)||^2 / 2.
                centre = shrunk[mode] + pull
                fitting[mode], _ = improve_rows(block, fitting[mode], mu, steps, centre=centre)
                # Y minimizes the penalty plus mu ||Y - (X - Z / mu)||^2 / 2.
                shrunk[mode] = problem.prox(fitting[mode] - pull, 1 / mu.astype(float), mode)
                # The multiplier Z adds up their disagreement.
                duals[mode] = duals[mode] + mu * (shrunk[mode] - fitting[mode])

            # Balancing rescales both copies. Z is a gradient, and so it scales inversely.
            keep, scales = problem.balancing(problem.norms(shrunk))
            fitting = scale_columns(keep_columns(fitting, keep), scales)
            shrunk = scale_columns(keep_columns(shrunk, keep), scales)
            duals = scale_columns(keep_columns(duals, keep), 1 / scales)
            yield list(shrunk), problem.objective(shrunk)


def _fixed_ridge(problem: Problem, mode: int) -> float | None:
    """Return the weight of a mode's penalty if that is a plain ridge, and otherwise None."""
    weights = problem.reweight(np.array([0.1, 1.0, 10.0]), mode)
    if mode in problem.nonnegative_modes or not np.allclose(weights, weights[0], atol=0):
        return None
    return float(weights[0])


def _first_duals(problem: Problem, factors: Factors) -> Factors:
    """Start each multiplier at minus the penalty's gradient, which it equals at a solution."""
    norms = problem.norms(factors)
    duals = []
    for mode, factor in enumerate(factors):
        ridge = problem.reweight(norms[mode], mode)
        duals.append(add_ridge(np.zeros_like(factor), factor, -ridge, problem.smoothness[mode]))
    return duals
