"""The alternating direction method of multipliers."""

from collections.abc import Iterator

import numpy as np

from .._checks import check_number
from .._typing import Factors
from ._base import Solver, refuse_nonnegative, refuse_smoothness
from ._penalty import keep_columns, scale_columns
from ._problem import Problem
from ._rows import improve_rows

_INNER_STEPS = 3


class ADMM(Solver):
    """ADMM for robust PCA (Algorithms 4 and 5 of Fan et al., 2023).

    A mode whose penalty is not quadratic is split into a copy X that fits the data and a copy Y
    that takes the prox. So the symmetric regularizer splits every mode, form (b) of the
    asymmetric one splits only its sharp mode, and p = 2/d is closed-form alternation. The
    objective is reported at Y, and need not fall at every iteration. It also solves completion,
    but supports neither smooth modes nor non-negative factors.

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

    def __init__(self, mu: float = 0.5) -> None:
        self.mu = mu

    def check(self, problem: Problem) -> None:
        check_number("mu", self.mu)
        refuse_smoothness(self, problem)
        refuse_nonnegative(self, problem)

    def iterate(self, problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float]]:
        dtype = factors[0].dtype
        probes = [problem.reweight(np.array([0.1, 1.0, 10.0]), j) for j in range(len(factors))]
        quadratic = [np.allclose(probe, probe[0], atol=0) for probe in probes]
        # At a solution the multiplier Z is minus the penalty's gradient, so it starts there.
        norms = problem.norms(factors)
        duals = [-f * problem.reweight(norms[j], j).astype(dtype) for j, f in enumerate(factors)]
        fitting, shrunk = list(factors), list(factors)
        while shrunk[0].size:
            for mode, block in enumerate(problem.sweep(fitting)):
                steps = 1 if block.exact else _INNER_STEPS
                if quadratic[mode]:
                    ridge = np.full(len(block.gram), probes[mode][0])
                    fitting[mode] = shrunk[mode] = improve_rows(block, fitting[mode], ridge, steps)[
                        0
                    ]
                    continue
                mu = (self.mu * block.mass.mean() * block.gram.diagonal() + 1e-20).astype(dtype)
                pull = duals[mode] / mu
                centre = shrunk[mode] + pull
                fitting[mode] = improve_rows(block, fitting[mode], mu, steps, centre=centre)[0]
                shrunk[mode] = problem.prox(fitting[mode] - pull, 1 / mu.astype(float), mode)
                duals[mode] = duals[mode] + mu * (shrunk[mode] - fitting[mode])
            keep, scales = problem.balancing(problem.norms(shrunk))
            fitting = scale_columns(keep_columns(fitting, keep), scales)
            shrunk = scale_columns(keep_columns(shrunk, keep), scales)
            duals = scale_columns(keep_columns(duals, keep), 1 / scales)
            yield list(shrunk), problem.objective(shrunk)
