"""Smooth modes and non-negative factors."""

import numpy as np
import pytest

from sklearn_enr import ENRCompleter, ENRRobustPCA
from sklearn_enr._observations import model_tensor
from sklearn_enr.metrics import relative_error


@pytest.fixture
def waves(rng):
    """A tensor that is smooth along mode 2 only."""
    time = np.linspace(0, 1, 150)[:, None]
    return model_tensor(
        [rng.standard_normal((12, 3)), rng.standard_normal((10, 3)), np.sin(time * [3, 7, 11] + 1)]
    )


def measure(truth, missing_rate, noise, rng):
    return np.where(
        rng.random(truth.shape) < missing_rate,
        np.nan,
        truth + noise * rng.standard_normal(truth.shape),
    )


def test_smoothness_is_chosen_where_it_helps(waves, rng):
    X = measure(waves, 0.88, 0.3, rng)
    plain, smooth = (
        ENRCompleter(smooth_modes=modes, random_state=0).fit(X) for modes in (None, (0, 2))
    )
    assert relative_error(waves, smooth.reconstruct()) < 0.75 * relative_error(
        waves, plain.reconstruct()
    )
    assert smooth.smoothness_[2] > 10 * smooth.smoothness_[0]


@pytest.mark.parametrize("solver", ["als", "lbfgs"])
def test_smooth_objective(solver, waves, rng):
    X = measure(waves, 0.5, 0.1, rng)
    model = ENRCompleter(
        4, alpha=2.0, p=0.5, smooth_modes={-1: 30.0}, solver=solver, random_state=0
    ).fit(X)
    sizes = model.cp_.weights * np.sqrt(
        1 + 30 * np.sum(np.diff(model.cp_.factors[2], axis=0) ** 2, axis=0)
    )
    expected = np.nansum((X - model.reconstruct()) ** 2) / 2 + 2 * np.sum(sizes**0.5)
    assert model.objective_history_[-1] == pytest.approx(expected, rel=1e-4)
    assert model.smoothness_ == {2: 30.0}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("mode", [0, 2])
def test_missing_slices_of_a_smooth_mode_are_interpolated(kind, mode, waves, rng):
    X = measure(waves, 0.3, 0.02, rng)
    X[..., 70:74] = np.nan
    filled = kind(smooth_modes=(mode,), random_state=0).fit_transform(np.moveaxis(X, 2, mode))
    assert relative_error(waves[..., 70:74], np.moveaxis(filled, mode, 2)[..., 70:74]) < 0.03


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("smooth_modes", [None, (1,)])
def test_nonnegative_factors_with_many_zeros(kind, smooth_modes, rng):
    truth = model_tensor([np.maximum(rng.standard_normal((n, 3)), 0) for n in (30, 20, 16)])
    X = measure(truth, 0.4, 0, rng)
    if kind is ENRRobustPCA:
        X += 5 * (rng.random(X.shape) < 0.03)
    model = kind(nonnegative=True, smooth_modes=smooth_modes, output="scores", random_state=0).fit(
        X
    )
    assert (truth == 0).mean() > 0.5
    assert min(factor.min() for factor in model.cp_.factors) >= 0
    assert model.transform(-X).min() >= 0
    assert relative_error(truth, model.inverse_transform(model.transform(X))) < 0.02
