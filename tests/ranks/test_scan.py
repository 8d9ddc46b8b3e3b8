"""`scan_ranks` and its picture, on tensors whose components are known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from tensorly import cp_to_tensor
from tensorly.datasets import load_IL2data
from tensorly.metrics import congruence_coefficient

from sklearn_enr import plotting, scan_ranks
from sklearn_enr._ranks.diagnostics import cancellation, core_consistency


def planted(shape, rank, nonnegative=False, noise=0.1, missing=0.2):
    rng = np.random.default_rng(0)
    draw = rng.exponential if nonnegative else rng.normal
    factors = [draw(size=(length, rank)) for length in shape]
    X = cp_to_tensor((None, factors))
    X += noise * X.std() * rng.normal(size=shape)
    return np.where(rng.random(shape) < missing, np.nan, X), factors


@pytest.fixture(scope="module")
def scanned():
    X, _ = planted((14, 12, 10), 2)
    X.flags.writeable = False
    return X, scan_ranks(X, random_state=0)


@pytest.mark.parametrize(
    "shape, rank, nonnegative", [((15, 12, 10), 3, True), ((8, 7, 6, 5), 2, False)]
)
def test_finds_the_planted_components(shape, rank, nonnegative):
    X, factors = planted(shape, rank, nonnegative)
    scan = scan_ranks(X, nonnegative=nonnegative, random_state=0)
    found = scan.estimator.cp_.factors
    assert scan.rank == scan.estimator.rank_ == rank
    assert congruence_coefficient(factors, found)[0] > 0.98
    assert all((factor >= 0).all() for factor in found) == nonnegative


def test_climbs_through_inconsistent_ranks():
    scan = scan_ranks(planted((9, 8, 7, 7), 7, nonnegative=True, missing=0)[0], random_state=0)
    assert not (scan.table["core_consistency"][4:6] >= 50).any()
    assert scan.rank == 7


def test_alike_components_are_not_vetoed_by_their_core_consistency():
    scan = scan_ranks(np.asarray(load_IL2data().tensor), [1, 2, 3], random_state=0)
    assert scan.rank == 3
    assert np.isnan(scan.table["core_consistency"]).tolist() == [False, False, True]


def test_the_table_describes_the_estimator(scanned):
    X, scan = scanned
    assert scan.table["rank"].tolist() == [1, 2, 3, 4]
    left = np.nansum((X - scan.estimator.reconstruct()) ** 2) / np.nansum(X**2)
    assert_allclose(1 - scan.table["explained"][1], left, rtol=1e-6)
    weights, (first, *others) = scan.estimator.cp_
    consistency = core_consistency(X, [first * weights, *others])
    assert_allclose(scan.table["core_consistency"][1], consistency)
    assert scan.reliable
    # The noise is a tenth of the signal, and unseen entries are fitted less well than seen ones.
    assert np.sqrt(left) < scan.table["validation_error"][1] < 0.12
    assert scan.summary().splitlines()[2].endswith("suggested")
    assert_array_equal(clone(scan.estimator).fit(X).reconstruct(), scan.estimator.reconstruct())


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_change_nothing(scanned, unit):
    X, scan = scanned
    other = scan_ranks(X * unit, [2, 1], random_state=0)
    assert_allclose(other.table["explained"], scan.table["explained"][:2], rtol=1e-4)
    assert_allclose(other.estimator.cp_.weights / unit, scan.estimator.cp_.weights, rtol=1e-3)


def test_a_matrix_is_counted_as_its_singular_values_say():
    X, _ = planted((30, 20), 2, missing=0)
    scan, squares = scan_ranks(X, range(1, 4), random_state=0), np.linalg.svd(X)[1] ** 2
    assert scan.rank == 2
    assert_allclose(scan.table["explained"], squares.cumsum()[:3] / squares.sum(), atol=1e-4)
    assert "is a matrix" in scan.notes[-1]


def test_a_stronger_penalty_stops_components_from_cancelling():
    # This sum has rank 3, yet is the limit of pairs of ever larger components that cancel.
    a, b = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 2)))[0].T
    X = sum(np.einsum("i,j,k", *vectors) for vectors in [(a, a, b), (a, b, a), (b, a, a)])
    scan = scan_ranks(X, [2], random_state=0)
    unpenalized = clone(scan.estimator).set_params(alpha=1e-6, max_iter=5000).fit(X)
    assert cancellation(unpenalized.cp_.factors) < -0.8
    assert cancellation(scan.estimator.cp_.factors) > -0.8
    assert "the penalty was raised" in scan.summary()


def test_noise_is_not_reliable():
    scan = scan_ranks(np.random.default_rng(0).normal(size=(12, 10, 8)), [1, 2], random_state=0)
    assert not scan.reliable
    assert "not reliable" in scan.summary()


def test_a_seed_repeats_and_progress_is_shown_on_request(scanned, capsys):
    quiet = scan_ranks(scanned[0], [2], random_state=1)
    assert not capsys.readouterr().err
    assert_array_equal(
        scan_ranks(scanned[0], [2], random_state=1, verbose=True).table["validation_error"],
        quiet.table["validation_error"],
    )
    assert "1/1" in capsys.readouterr().err


@pytest.mark.parametrize(
    "value, options, message",
    [
        *[(1, {"ranks": ranks}, "ranks must be") for ranks in (3, [], [0, 1], [1.5], "12")],
        (1, {"nonnegative": "yes"}, "nonnegative must be"),
        (0, {}, "one that is not zero"),
        (np.nan, {}, "observed entries"),
        (-1, {"nonnegative": True}, "set nonnegative=False"),
    ],
)
def test_bad_input(value, options, message):
    with pytest.raises(ValueError, match=message):
        scan_ranks(np.full((4, 3, 3), value), random_state=0, **options)


def test_the_picture_shows_the_table(scanned):
    scan = scanned[1]
    axes = plotting.plot_rank_scan(scan)
    for ax in axes:
        column = np.maximum(scan.table[ax.get_ylabel().replace(" ", "_")], 0)
        assert_array_equal(ax.lines[0].get_ydata(), column)
        assert ax.lines[1].get_xydata().tolist() == [[2, column[1]]]
    plt.close(axes[0].figure)
    with pytest.raises(ValueError, match="result of scan_ranks"):
        plotting.plot_rank_scan(scan.estimator)
