"""The compiled arithmetic on factors and the preconditioners, against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_enr.solvers import Block, _kernels
from sklearn_enr.solvers._preconditioners import preconditioner
from sklearn_enr.solvers._rows import improve_rows

pytestmark = pytest.mark.usefixtures("either_kernels")

SIZES = [(1, 1), (2, 16), (70, 7), (9, 37)]


def coupling(length, smoothness):
    differences = np.diff(np.eye(length), axis=0)
    return np.eye(length) + smoothness * differences.T @ differences


def gram_of(rank, rng):
    design = rng.standard_normal((2 * rank, rank))
    return design.T @ design


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("smoothness", [0.0, 3.0])
@pytest.mark.parametrize("shape", SIZES)
def test_elementwise_kernels(shape, smoothness, dtype, rng):
    a, b = rng.standard_normal((2, *shape)).astype(dtype)
    weights, smoothed = rng.random(shape[1]), coupling(shape[0], smoothness) @ a
    for found, expected in [
        (_kernels.column_norms(a, smoothness), np.sqrt((a * smoothed).sum(axis=0))),
        (_kernels.scaled(a, weights), a * weights),
        (_kernels.add_ridge(b, a, weights, smoothness), b + smoothed * weights),
        (_kernels.row_products(a, b), (a * b).sum(axis=1)),
    ]:
        assert_allclose(found, expected, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("rank", [1, 5, 16, 17, 50])
def test_inverse_root(rank, rng):
    gram, ridge = gram_of(rank, rng), rng.random(rank)
    expected = np.linalg.inv(np.linalg.cholesky(0.3 * gram + np.diag(ridge)))
    assert_allclose(_kernels.inverse_root(gram, 0.3, ridge, 0.0), expected, atol=1e-12)
    assert not _kernels.inverse_root(-gram, 1.0, 0 * ridge, 0.0).size


@pytest.mark.parametrize("smoothness", [0.0, 2.0, 1e8])
@pytest.mark.parametrize("shape", SIZES)
def test_tridiagonal_solves_keep_single_precision(shape, smoothness, rng):
    rows, mass = 1 + rng.random(shape, np.float32), rng.random(shape[0])
    spectrum, matrix = rng.random(shape[1], np.float32), coupling(shape[0], smoothness)
    expected = np.linalg.solve(matrix + spectrum[:, None, None] * np.diag(mass), rows.T[..., None])
    pivots = _kernels.inverse_pivots(mass, spectrum, smoothness)
    assert_allclose(_kernels.solve_tridiagonal(pivots, smoothness, rows), expected.T[0], rtol=1e-4)


@pytest.mark.parametrize("smoothness", [0.0, 300.0])
@pytest.mark.parametrize("rank, spread", [(4, 1), (4, 100), (34, 1), (34, 30), (34, 1e5)])
def test_preconditioners_are_close_to_the_inverse(rank, spread, smoothness, rng):
    gram, ridge, mass = gram_of(rank, rng), 0.1 + rng.random(rank), np.geomspace(1, 1 / spread, 9)
    block = Block(0.0, np.zeros((9, rank)), None, gram, mass, exact=spread == 1)
    matrix = np.kron(np.diag(mass), gram) + np.kron(coupling(9, smoothness), np.diag(ridge))
    precondition, solves = preconditioner(block, ridge, smoothness)
    product = [precondition(column.reshape(9, rank)).ravel() for column in matrix]
    assert abs(np.log(np.linalg.eigvals(product))).max() < (1e-5 if solves else np.log(4))


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("smoothness", [0, 3.0])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("rank", [3, 40])
def test_the_reported_change_is_the_quadratics(rank, exact, smoothness, nonnegative, rng):
    gram, (descent, factor) = gram_of(rank, rng), rng.standard_normal((2, 80, rank))
    normal = np.stack([gram if exact else gram_of(rank, rng) for _ in range(80)])

    def multiply(rows):
        return np.einsum("irs,is->ir", normal, rows)

    block, factor = Block(0.0, descent, multiply, gram, np.ones(80), exact), abs(factor)
    options = {"smoothness": smoothness, "nonnegative": nonnegative}
    moved, change = improve_rows(block, factor, rng.random(rank), 3, **options)
    assert change == pytest.approx(np.vdot(moved - factor, multiply(moved - factor) / 2 - descent))

    ridge, quick = rng.random(rank), replace(block, curvature=lambda d: (d * multiply(d)).sum(1))
    for steps in (1, 2):
        results = [improve_rows(each, factor, ridge, steps, **options) for each in (block, quick)]
        for usual, by_curvature in zip(*results, strict=True):
            assert_allclose(by_curvature, usual, atol=1e-10)


def test_a_smooth_mode_with_empty_rows_is_preconditioned_at_a_high_rank(rng):
    mass = np.array([0, 1, 0.5, 0, 0, 1])
    gram = gram_of(100, rng)
    ridge = 0.1 + rng.random(100)
    block = Block(0.0, np.zeros((6, 100)), None, gram, mass)
    matrix = np.kron(np.diag(mass), gram) + np.kron(coupling(6, 5.0), np.diag(ridge))
    precondition = preconditioner(block, ridge, 5.0)[0]
    product = [precondition(column.reshape(6, 100)).ravel() for column in matrix]
    assert abs(np.log(np.linalg.eigvals(product))).max() < np.log(2.01)
