"""Every way of holding data, against dense formulas."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr._backend import NUMPY
from sklearn_enr._observations import (
    SQUARED,
    Dense,
    Fold,
    Loss,
    model_at,
    observe_entries,
    observe_tensor,
)
from sklearn_enr._observations.entries import CompiledEntries
from sklearn_enr._observations.gathered import Gathered
from sklearn_enr._threads import use_threads
from sklearn_enr.regularizers import Symmetric
from sklearn_enr.solvers import ALS, Problem
from sklearn_enr.solvers._penalty import Penalty

pytestmark = pytest.mark.usefixtures("either_kernels")

LOSSES = [SQUARED, Loss(0.7), Loss(0.7, 0.5), Loss(0.7, 0.2), Loss(0.7, 0.5, 2.0)]


def case(shape, rank, rng, missing=0.3):
    X = np.where(rng.random(shape) < missing, np.nan, rng.standard_normal(shape))
    return X, [0.6 * rng.standard_normal((n, rank)) for n in shape]


def as_entries(X, backend=NUMPY):
    seen = ~np.isnan(X)
    return observe_entries(
        backend, X.shape, list(map(backend.send, np.where(seen))), backend.send(X[seen])
    )


def expand(factors):
    return tl.cp_to_tensor((None, factors))


def mttkrp(tensor, factors, mode):
    return tl.unfold(tensor, mode) @ tl.tenalg.khatri_rao(factors, skip_matrix=mode)


@pytest.mark.parametrize("exponent", [1, 0.8, 0.5, 0.1])
def test_loss_is_the_minimum_over_outliers(exponent):
    loss = Loss.from_weight(0.6, exponent)
    residuals, outliers = np.linspace(-4, 4, 81), np.linspace(-4, 4, 80_001)[:, None]
    costs = 0.5 * (residuals - outliers) ** 2 + 0.6 * abs(outliers) ** exponent
    costs[40_000] = 0.5 * residuals**2
    values, influence = loss.evaluate(residuals)
    assert loss.weight == pytest.approx(0.6)
    assert_allclose(values, costs.min(axis=0), atol=1e-5)
    assert_allclose(residuals - influence, outliers[costs.argmin(axis=0), 0], atol=2e-4)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", ["dense", "entries"])
@pytest.mark.parametrize("shape, rank", [((9, 7), 3), ((6, 5, 7), 19), ((4, 3, 1, 5), 2)])
def test_blocks_match_dense_formulas(backend, shape, rank, kind, loss, rng):
    X, factors = case(shape, rank, rng)
    data = Dense(backend, backend.send(X)) if kind == "dense" else as_entries(X, backend)
    residual = np.nan_to_num(X - expand(factors))
    losses, weights = loss.reweigh(residual)
    weights = weights * ~np.isnan(X)
    assert data.total_loss(factors, loss) == pytest.approx(losses.sum())
    for mode in range(len(shape)):
        block, step = data.block(factors, mode, loss), rng.standard_normal(factors[mode].shape)
        moved = [*factors[:mode], step, *factors[mode + 1 :]]
        assert block.loss == pytest.approx(losses.sum())
        assert_allclose(block.descent, mttkrp(weights * residual, factors, mode), atol=1e-9)
        assert_allclose(
            block.multiply(step), mttkrp(weights * expand(moved), factors, mode), atol=1e-9
        )
        assert_allclose(block.mass, tl.unfold(weights, mode).mean(axis=1), atol=1e-9)
        if block.curvature:
            squares = tl.unfold(weights * expand(moved) ** 2, mode).sum(axis=1)
            assert_allclose(block.curvature(step), squares)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "shape", [(40, 6), (5, 40), (6, 7, 8), (9, 3, 2, 3, 8), (2, 60, 2), (2, 1, 90, 2)]
)
def test_dense_sweep_fits_one_target(backend, shape, loss, rng):
    X, factors = case(shape, 18, rng, missing=0.03)
    if shape[-1] > 2:
        X[0] = X[..., -1] = np.nan
    counted = expand([tl.unfold(~np.isnan(X), j).any(axis=1)[:, None] * 1.0 for j in range(X.ndim)])
    target = expand(factors) + loss.evaluate(np.nan_to_num(X - expand(factors)))[1]
    for mode, block in enumerate(Dense(backend, backend.send(X)).sweep(factors, loss)):
        model = counted * expand(factors)
        assert block.exact
        assert_allclose(block.descent, mttkrp(counted * target - model, factors, mode), atol=1e-9)
        assert_allclose(block.multiply(factors[mode]), mttkrp(model, factors, mode), atol=1e-9)
        assert_allclose(
            block.multiply(factors[mode]), block.mass[:, None] * factors[mode] @ block.gram
        )
        factors[mode] = factors[mode] + 0.1


@pytest.mark.parametrize("noise", [0.3, 1e-5])
@pytest.mark.parametrize("missing", [0, 0.005])
@pytest.mark.parametrize("shape", [(90, 70, 60), (4000, 80)])
def test_a_sweep_with_few_gaps_has_the_exact_loss_and_descent(shape, missing, noise, rng):
    X, factors = case(shape, 3, rng, missing)
    X = (expand(factors) + noise * X).astype(np.float32)
    factors = [factor.astype(np.float32) for factor in factors]
    precise = [factor.astype(float) for factor in factors]
    residuals = np.nan_to_num(X - expand(precise))
    data = Dense(NUMPY, X)
    assert data._few_gaps
    blocks = list(data.sweep(factors, SQUARED))
    # With next to no noise, the model's own rounding is a part of the residuals.
    assert blocks[0].loss == pytest.approx(
        (residuals**2).sum() / 2, rel=1e-6 if noise > 0.1 else 1e-3
    )
    for mode, block in enumerate(blocks):
        assert_allclose(block.descent, mttkrp(residuals, precise, mode), atol=0.02)


def test_a_fold_is_the_same_as_in_exact_integers(rng):
    prime = 2**31 - 1
    sums = np.r_[0, prime - 1, prime, 2 * prime, rng.integers(8 * prime, size=500)]
    squares = np.array([int(each) ** 2 % prime for each in sums])
    for number in range(2):
        assert_array_equal(
            Fold(0, 0.5, number).holds(sums.copy()), squares // (prime // 2) == number
        )


def test_a_dense_sweep_crosses_a_blackout_at_once(rng):
    X = np.outer(np.linspace(1, 2, 200), rng.standard_normal(6))
    gaps = np.where(abs(np.arange(200) - 100)[:, None] < 20, np.nan, X)
    problem = Problem(Dense(NUMPY, gaps), Penalty(Symmetric(1), 1e-7, (1e4, 0.0)))
    factors = ALS().solve(problem, [rng.random((200, 1)), X[:1].T], 5, 0).factors
    assert_allclose(expand(factors), X, rtol=0.1)


@pytest.mark.parametrize("loss", LOSSES[:3])
@pytest.mark.parametrize(
    "shape, dtype", [((2, 5000, 9), np.float32), ((70_000, 3, 40), np.float64)]
)
def test_kernels_match_the_reference_on_split_and_tiled_rows(shape, dtype, loss, rng):
    columns = [(rng.random(90_000) ** 3 * n).astype(int) for n in shape]
    values, weights = rng.standard_normal(90_000).astype(dtype), rng.random(90_000)
    factors = [0.5 * rng.standard_normal((n, 18)).astype(dtype) for n in shape]
    fast, plain = (
        kind(NUMPY, shape, columns, values, weights) for kind in (CompiledEntries, Gathered)
    )
    fast, plain = fast.residual(factors, loss), plain.residual(factors, loss)
    for mode in range(3):
        expected = plain.block(factors, mode, Loss(loss.threshold))
        with use_threads(1, np.inf):
            alone = fast.block(factors, mode, Loss(loss.threshold))
        with use_threads(3, np.inf):
            shared = fast.block(factors, mode, Loss(loss.threshold))
        assert_array_equal(alone.descent, shared.descent)
        assert_allclose(shared.descent, expected.descent, atol=2e-4 * abs(expected.descent).max())
        assert_allclose(shared.mass, expected.mass, rtol=1e-3)
        assert shared.loss == pytest.approx(expected.loss, rel=1e-4)


def test_model_at_matches_tensorly(rng):
    X, factors = case((5, 6, 7), 33, rng)
    assert_allclose(model_at(factors, np.where(np.isnan(X))), expand(factors)[np.isnan(X)])


@pytest.mark.parametrize("along", [(), (2,)])
def test_folds_are_disjoint_and_the_same_in_every_form(backend, along, rng):
    X, _ = case((30, 20, 10), 1, rng)
    dense, entries = Dense(backend, backend.send(X)), as_entries(X, backend)
    taken = np.zeros(X.shape, int)
    for number in range(4):
        fold = Fold(7, 0.25, number, along)
        sample = dense.sample(fold)
        assert_array_equal(sample.indices, entries.sample(fold).indices)
        assert_array_equal(sample.values, X[tuple(sample.indices.T)])
        assert len(sample.values) == pytest.approx(dense.count / 4, rel=0.2)
        assert (
            dense.without(fold).count
            == entries.without(fold).count
            == dense.count - len(sample.values)
        )
        taken[tuple(sample.indices.T)] += 1
    assert_array_equal(taken, ~np.isnan(X))


def test_leading_vectors_match_a_dense_eigensolver(backend, rng):
    truth = expand([rng.standard_normal((n, 2)) for n in (60, 20, 15)])
    X = np.where(rng.random(truth.shape) < 0.8, np.nan, truth)
    for mode, basis in enumerate(as_entries(X, backend).leading_vectors(2, 0), start=1):
        unfolded = tl.unfold(np.nan_to_num(X), mode)
        gram = unfolded @ unfolded.T
        expected = np.linalg.eigh(gram - np.diag(gram.diagonal()))[1][:, -2:]
        assert_allclose(basis @ basis.T, expected @ expected.T, atol=0.01)


@pytest.mark.parametrize("shape", [(30, 9), (9, 8, 7), (3, 4, 5, 6)])
@pytest.mark.parametrize("count", [1, 200])
def test_the_compiled_hollow_gram_matches_the_reference(shape, count, rng):
    columns, (values, weights) = (
        [rng.integers(n, size=count) for n in shape],
        rng.random((2, count)),
    )
    fast, plain = (
        kind(NUMPY, shape, columns, values, weights) for kind in (CompiledEntries, Gathered)
    )
    for mode in range(1, len(shape)):
        vectors = rng.standard_normal((shape[mode], 19))
        assert_allclose(fast._hollow_gram(mode)(vectors), plain._hollow_gram(mode)(vectors))


def test_a_split_is_swept_as_its_tensor_is(rng):
    X, factors = case((20, 20, 20), 2, rng, 0.25)
    train = Dense(NUMPY, X).without(Fold(0, 0.2))
    assert next(train.residual(factors, SQUARED).sweep(factors, SQUARED)).exact
    assert not next(Dense(NUMPY, train.matrix.reshape(X.shape)).sweep(factors, SQUARED)).exact


def test_the_dense_path_is_chosen_when_little_is_missing(rng):
    assert isinstance(observe_tensor(NUMPY, case((20, 20, 20), 1, rng, 0.1)[0]), Dense)
    assert isinstance(observe_tensor(NUMPY, case((20, 20, 20), 1, rng, 0.6)[0]), CompiledEntries)


@pytest.mark.parametrize("side", [-1, 1])
def test_slices_beyond_a_bound_and_the_mask_of_a_box(side, backend, rng):
    X = np.where(rng.random((6, 5, 7)) < 0.3, np.nan, rng.standard_normal((6, 5, 7)))
    bounds = side * np.nanmax(side * X, (0, 2))
    bounds[::2] = np.nextafter(bounds[::2], -side * np.inf)
    seen, box = ~np.isnan(X), np.s_[1:4, 0:5, 2:7]
    columns = list(map(backend.send, np.nonzero(seen)))
    entries = observe_entries(backend, X.shape, columns, backend.send(X[seen]))
    for data in (Dense(backend, backend.send(X)), entries):
        assert data.beyond(1, bounds, side).tolist() == [True, False, True, False, True]
        assert np.array_equal(data.mask(box), seen[box])
