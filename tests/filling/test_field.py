import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft
from scipy.stats import ortho_group
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sklearn_enr._filling.fillers.field import Field, has_basis
from sklearn_enr._filling.fillers.interpolation import interpolate
from sklearn_enr._threads import use_threads

VECTORS = ortho_group.rvs(3, random_state=0)
PANEL, SERIES = (False, True, False), (True, False)


def true_variances(length):
    frequencies = np.arange(length)[:, None] / length
    return 0.02 + np.array([20, 1, 0.03]) / (1 + (frequencies / [0.1, 0.2, 1]) ** 2)


def simulated(n_samples, length, seed=0):
    """(samples, time, 3 variables), with a time scale for each eigenvector."""
    noise = np.random.default_rng(seed).standard_normal((n_samples, length, 3))
    return fft.idct(noise * np.sqrt(true_variances(length)), axis=1, norm="ortho") @ VECTORS


def hidden(truth, rate=0.3):
    return np.where(np.random.default_rng(1).random(truth.shape) < rate, np.nan, truth)


def learned(values, ordered, **options):
    return Field.learn(values, ordered, np.random.default_rng(0), **options)


def error(filled, truth, values):
    return np.sqrt(np.mean((filled - truth)[np.isnan(values)] ** 2))


def log_misfit(field, length):
    return abs(np.log(field._spectrum.variances((3, length)).T / true_variances(length))).mean()


@pytest.mark.parametrize("rate, most", [(0.0, 0.15), (0.3, 0.2), (0.6, 0.3)])
def test_learning_recovers_a_known_field(rate, most):
    field = learned(hidden(simulated(40, 256), rate), PANEL)
    assert abs(np.sum(field.eigenvectors[0] * VECTORS, 1)).min() > 0.99
    assert log_misfit(field, 256) < most


def test_cells_never_observed_do_not_bias_the_spectrum():
    values = hidden(simulated(60, 256))
    values[:, :40] = values[:, 100:180] = values[::3] = np.nan
    assert log_misfit(learned(values, PANEL), 256) < 0.25


def test_a_rough_field_can_be_continued():
    values = hidden(simulated(40, 256), 0.6)
    rough = learned(values, PANEL, rounds=1)
    before = pickle.dumps(rough)
    assert log_misfit(learned(values, PANEL, rounds=4, start=rough), 256) < 0.3
    assert log_misfit(rough, 256) > 0.3
    assert pickle.dumps(rough) == before


def test_gross_errors_spoil_neither_the_spectrum_nor_their_neighbours():
    truth = simulated(60, 64)
    values, spoiled = hidden(truth), hidden(truth)
    spoiled[::5, ::19, 1] *= 1000
    clean, robust = (learned(v, PANEL).fill(v) for v in (values, spoiled))
    assert error(robust, truth, values) < 1.05 * error(clean, truth, values)
    assert_array_equal(robust[~np.isnan(values)], spoiled[~np.isnan(values)])


@pytest.mark.parametrize("length", [30, 997, 5000])
def test_a_later_period_of_any_length_beats_interpolation(length):
    field = learned(hidden(simulated(1, 2000)[0]), SERIES)
    truth = simulated(1, 5000, seed=5)[0, :length]
    values = hidden(truth)
    rival = error(interpolate(values, 0), truth, values)
    assert error(field.fill(values), truth, values) < 0.9 * rival


@pytest.mark.parametrize("shape", [(50, 3), (40, 57, 3), (9, 307, 3)])
def test_samples_are_independent(shape):
    values = hidden(simulated(shape[0], shape[1])[:, 0 if len(shape) == 2 else slice(None)])
    field = learned(values, PANEL if len(shape) == 3 else (False, False))
    together = field.fill(values)
    assert_allclose(field.fill(values[::-1])[::-1], together, rtol=0, atol=1e-6)
    for row in range(9):
        assert_allclose(field.fill(values[row : row + 1])[0], together[row], rtol=0, atol=1e-6)


def test_shuffled_rows_of_a_series_are_filled_as_a_table():
    # A slow trend that all variables share, along none of the eigenvectors.
    series = simulated(1, 2000)[0] + 4 * np.sin(np.arange(2000) / 100)[:, None]
    truth = np.random.default_rng(0).permutation(series)
    field, values = learned(hidden(series), SERIES), hidden(truth)
    filled = field.fill(values, ordered_samples=False)
    rival = learned(values, (False, False)).fill(values)
    assert error(filled, truth, values) < 1.03 * error(rival, truth, values)
    for row in range(9):
        assert_allclose(field.fill(values[row : row + 1])[0], filled[row], rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loader", [load_iris, load_wine, load_breast_cancer])
def test_tables_tie_iterative_imputer(loader):
    truth = loader().data
    truth = (truth - truth.mean(0)) / truth.std(0)
    values = hidden(truth, 0.2)
    rival = error(IterativeImputer().fit_transform(values), truth, values)
    assert error(learned(values, (False, False)).fill(values), truth, values) < 1.05 * rival


@pytest.mark.parametrize("ordered", [SERIES, (False, False)])
def test_constant_and_duplicated_variables(ordered):
    series = simulated(1, 1000)[0]
    truth = np.c_[series, series[:, 0], np.zeros(1000)]
    values = hidden(truth, 0.2)
    errors = abs(learned(values, ordered).fill(values) - truth)
    assert errors[np.isnan(values[:, 0]) & ~np.isnan(values[:, 3]), 0].mean() < 0.02
    assert errors[:, 4].max() < 0.01


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["noise", "zeros", "one entry", "empty slices", "complete"])
@pytest.mark.parametrize(
    "shape, ordered",
    [
        ((2, 1), (True, False)),
        ((1, 131), (True, True)),
        ((30, 1, 4), (False, True, True)),
        ((6, 500, 5), (True, False, False)),
        ((5, 4, 6, 3), (False, False, True, False)),
        ((4, 3, 5, 2, 6), (True, False, True, False, True)),
    ],
)
def test_awkward_input(shape, ordered, kind, dtype):
    values = np.random.default_rng(0).standard_normal(shape).astype(dtype) * (kind != "zeros")
    if kind != "complete":
        values = hidden(values, 1 if kind == "one entry" else 0.3)
    if kind == "empty slices":
        values[-1] = values[..., -1] = np.nan
    values.flat[0] = kind != "zeros"
    values.flags.writeable = False
    filled, seen = learned(values, ordered).fill(values), ~np.isnan(values)
    assert filled.dtype == dtype
    assert_array_equal(filled[seen], values[seen])
    assert abs(filled).max() <= 2 * abs(values[seen]).max()


def test_state_is_small_and_threads_change_nothing():
    values = hidden(simulated(100, 256))
    with use_threads(1, np.inf):
        alone = (field := learned(values, PANEL, rounds=2)).fill(values)
    assert len(pickle.dumps(field)) < values.nbytes / 100
    with use_threads(2, np.inf):
        threaded = Field(**vars(learned(values, PANEL, rounds=2))).fill(values)
    assert_array_equal(threaded, alone)


def test_what_a_field_cannot_do_is_refused():
    assert has_basis(np.ones((100, 3)), (False, False))
    for values, ordered in [(np.ones((5, 50)), (False, False)), (np.full((9, 2), np.nan), SERIES)]:
        assert not has_basis(values, ordered)
        with pytest.raises(ValueError, match="needs observed entries"):
            learned(values, ordered)
    with pytest.raises(ValueError, match="at least 1"):
        learned(np.ones((9, 2)), SERIES, rounds=0)
    with pytest.raises(ValueError, match="Mode 1 has length 2"):
        learned(simulated(1, 100)[0], SERIES).fill(np.ones((100, 2)))


def test_more_steps_come_closer_to_the_conditional_mean():
    values = hidden(simulated(1, 1000)[0], 0.6)
    field = learned(values, SERIES)
    distances = [
        abs(field.fill(values, max_steps=n) - field.fill(values)).mean() for n in (0, 2, 8)
    ]
    assert distances[0] > distances[1] > distances[2] > 0
