"""What a `Problem` promises to solvers, and that the built-in ones use nothing else."""

import ast
import inspect
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import solvers
from sklearn_enr.regularizers import Asymmetric, Regularizer, Symmetric
from sklearn_enr.solvers import ALS, Problem
from sklearn_enr.testing import make_problem

PRIVATE = {name for name in [*vars(Problem), *(f.name for f in fields(Problem))] if name[0] == "_"}
SOURCES = set(Path(solvers.__file__).parent.glob("*.py")) - {Path(inspect.getfile(Problem))}


class Saturating(Regularizer):
    def value(self, norms, mode, order):
        return norms / (1 + norms)

    def gradient(self, norms, mode, order):
        return (1 + norms) ** -2


def private_uses(code):
    used = {node.attr for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Attribute)}
    return {name for name in used & PRIVATE if not name.endswith("__")}


def test_a_private_use_is_seen():
    assert private_uses("problem._penalty.norms(problem.shape)") == {"_penalty"}


@pytest.mark.parametrize("source", sorted(SOURCES), ids=lambda source: source.name)
def test_solvers_use_only_public_members(source):
    assert not private_uses(source.read_text(encoding="utf-8"))


@pytest.mark.parametrize("regularizer", [Symmetric(0.5), Asymmetric(0.3), Saturating()], ids=repr)
def test_ridge_is_the_slope_of_the_balanced_penalty(regularizer):
    problem, factors = make_problem(regularizer, smooth=True)
    problem = replace(problem, _penalty=replace(problem._penalty, scale=7.0))
    norms, balanced = problem.norms(factors), problem.balance(factors)
    sizes = norms.prod(axis=0)
    assert problem.balanced_penalty(sizes) == pytest.approx(problem.penalty(balanced))
    assert_allclose(norms * problem.balancing(norms)[1], even := problem.norms(balanced))
    rises = [problem.balanced_penalty(sizes * (1 + 1e-7 * unit)) for unit in np.eye(4)]
    slopes = (np.array(rises) - problem.balanced_penalty(sizes)) / 1e-7
    for mode in range(3):
        assert_allclose(problem.ridge(norms, mode) * norms[mode] ** 2, slopes, rtol=1e-5)
        assert_allclose(problem.ridge(even, mode), problem.reweight(even[mode], mode))


def test_shrinkage_divides_the_least_squares_size():
    problem, factors = make_problem(missing_rate=0)
    best = ALS().solve(problem, [factor[:, :1] for factor in factors], 500, 1e-14).factors
    block, sizes = problem.block(best, 0), problem.norms(best).prod(axis=0)
    unshrunk = best[0] + block.descent / block.gram
    assert_allclose(unshrunk, best[0] * (1 + problem.shrinkage(sizes)), atol=1e-6)
