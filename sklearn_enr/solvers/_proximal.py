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
    """The outer loop. A subclass says what the blocks of variables are and how each one steps."""

    step_scale: float
    damping: float

    def check(self, problem: Problem) -> None:
        check_number("step_scale", self.step_scale)
        check_number("damping", self.damping, 0, 1, closed=True)

    @abstractmethod
    def _split(self, factors: Factors) -> Blocks: ...

    @abstractmethod
    def _join(self, problem: Problem, blocks: Blocks) -> Factors:
        """The balanced factors that the blocks stand for."""

    @abstractmethod
    def _curvature(self, blocks: Blocks, which: int) -> Array:
        """The loss's Hessian in one row of a block, if nothing were missing."""

    @abstractmethod
    def _step(self, problem: Problem, blocks: Blocks, which: int, length: float) -> Array:
        """A proximal gradient step from `blocks[which]`."""

    @abstractmethod
    def _tidy(self, problem: Problem, blocks: Blocks, earlier: Blocks) -> tuple[Blocks, Blocks]:
        """Drop the dead columns of `blocks` from both."""

    def _limit(self, blocks: Blocks, which: int, leap: Array) -> Array:
        """The part of an extrapolation that `blocks[which]` takes."""
        return leap

    def iterate(self, problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float]]:
        scale = self.step_scale * problem.density / np.sqrt(min(problem.observed_share, 1))
        blocks = earlier = self._split(factors)
        objective, constants = problem.objective(factors), np.zeros(len(blocks))
        iteration = back_offs = 0
        while factors[0].size and back_offs < _MOST_BACK_OFFS:
            damping = self.damping if iteration >= 2 and not back_offs else 0
            moved, new_constants = list(blocks), np.empty(len(blocks))
            for which, (block, before) in enumerate(zip(blocks, earlier, strict=True)):
                constant = max(scale * np.linalg.eigvalsh(self._curvature(moved, which))[-1], 1e-30)
                momentum = float(damping * min(1, np.sqrt(constants[which] / constant)))
                moved[which] = block + self._limit(blocks, which, momentum * (block - before))
                moved[which] = self._step(problem, moved, which, float(1 / constant))
                new_constants[which] = constant
            trial = self._join(problem, moved)
            value = problem.objective(trial)
            if not value <= objective:
                # The constant is an estimate, not a bound. Retry without extrapolation, and if
                # that was not the cause, with shorter steps.
                scale *= 1 if damping else 2
                back_offs += 1
                continue
            blocks, earlier = self._tidy(problem, moved, blocks)
            factors, objective, constants = trial, value, new_constants
            iteration, back_offs = iteration + 1, 0
            yield factors, objective
