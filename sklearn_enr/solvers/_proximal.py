"""Block proximal gradient with extrapolation (Xu and Yin, 2013), which two solvers share."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from .._checks import check_number
from .._typing import Array, Factors
from ._base import Solver
from ._problem import Problem

Blocks = list[Array]
_MOST_BACK_OFFS = 40


class ProximalBlocks(Solver):
    """The outer loop, to which a subclass adds its blocks of variables and their steps."""

    step_scale: float
    damping: float

    def check(self, problem: Problem) -> None:
        check_number("step_scale", self.step_scale)
        check_number("damping", self.damping, 0, 1, closed=True)

    @abstractmethod
    def _split(self, problem: Problem, factors: Factors) -> Blocks:
        """Return the blocks of variables that stand for these factors."""

    @abstractmethod
    def _join(self, problem: Problem, blocks: Blocks) -> Factors:
        """Return the balanced factors that the blocks stand for."""

    @abstractmethod
    def _curvature(self, blocks: Blocks, which: int) -> Array:
        """Return the loss's Hessian in one row of a block, if nothing were missing."""

    @abstractmethod
    def _step(self, problem: Problem, blocks: Blocks, which: int, length: float) -> Array:
        """Take a proximal gradient step from `blocks[which]`."""

    @abstractmethod
    def _tidy(self, problem: Problem, blocks: Blocks, earlier: Blocks) -> tuple[Blocks, Blocks]:
        """Drop the dead columns of `blocks` from both."""

    def _limit(self, blocks: Blocks, which: int, leap: Array) -> Array:
        """Return the part of an extrapolation that `blocks[which]` takes."""
        return leap

    def iterate(self, problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float]]:
        # With gaps, the loss's curvature is estimated as this share of a whole tensor's.
        scale = self.step_scale * problem.density / np.sqrt(min(problem.observed_share, 1))
        blocks = earlier = self._split(problem, factors)
        objective = problem.objective(factors)
        constants = np.zeros(len(blocks))
        iteration = 0
        back_offs = 0
        while factors[0].size and back_offs < _MOST_BACK_OFFS:
            damping = self.damping if iteration >= 2 and not back_offs else 0
            moved = list(blocks)
            new_constants = np.empty(len(blocks))
            for which, block in enumerate(blocks):
                # The step's length is one over the gradient's Lipschitz constant.
                largest_curvature = np.linalg.eigvalsh(self._curvature(moved, which))[-1]
                constant = max(scale * largest_curvature, 1e-30)
                new_constants[which] = constant
                # The step starts from an extrapolation, which is shorter if the constant has risen.
                momentum = float(damping * min(1, np.sqrt(constants[which] / constant)))
                leap = momentum * (block - earlier[which])
                moved[which] = block + self._limit(blocks, which, leap)
                moved[which] = self._step(problem, moved, which, float(1 / constant))

            trial = self._join(problem, moved)
            trial_objective = problem.objective(trial)
            if not trial_objective <= objective:
                # The constant is an estimate, not a bound. Retry without extrapolation, and if
                # that was not the cause, with shorter steps.
                if not damping:
                    scale *= 2
                back_offs += 1
                continue
            blocks, earlier = self._tidy(problem, moved, blocks)
            factors = trial
            objective = trial_objective
            constants = new_constants
            iteration += 1
            back_offs = 0
            yield factors, objective
