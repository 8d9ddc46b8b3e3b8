"""Algorithms that minimize the objective at a given penalty."""

from .._observations import Block
from ._admm import ADMM
from ._als import ALS
from ._base import Solution, Solver
from ._bcde import BCDE
from ._direct_schatten import DirectSchatten
from ._lbfgs import LBFGS
from ._problem import Problem

__all__ = [
    "ADMM",
    "ALS",
    "BCDE",
    "LBFGS",
    "Block",
    "DirectSchatten",
    "Problem",
    "Solution",
    "Solver",
]

# Pickles name this module, so that they keep loading when files move.
for _strategy in (ADMM, ALS, BCDE, LBFGS, DirectSchatten):
    _strategy.__module__ = __name__
