"""Units and ordered modes, read off the data."""

import numpy as np
import pytest
import sensors
from sklearn.datasets import load_iris, load_wine

from sklearn_enr import ENRCompleter, datasets
from sklearn_enr._backend import NUMPY
from sklearn_enr._inputs.parameters import read_settings
from sklearn_enr._observations import observe_tensor
from sklearn_enr._search.order import variogram
from sklearn_enr._search.survey import survey


def surveyed(X, **parameters):
    settings = read_settings(ENRCompleter(**parameters).get_params(), X.ndim)
    return survey(observe_tensor(NUMPY, X), settings)[0]


@pytest.mark.parametrize("rate", [0, 0.5, 0.9])
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (2, 0, 1), (1, 2, 0)])
def test_time_and_variables_are_found_on_any_axis(axes, rate, rng):
    X = np.stack([sensors.series(400, rng) for _ in range(12)], 1)
    X[rng.random(X.shape) < rate] = np.nan
    found = surveyed(X.transpose(axes))
    assert found.standardize == axes.index(2)
    assert found.smooth == tuple(axis == 0 for axis in axes)


def test_outliers_do_not_hide_an_order(rng):
    X = sensors.drift((500, 6), 0.95, rng) + 1e6 * (rng.random((500, 6)) < 0.05)
    assert surveyed(X, standardize=None).smooth == (True, False)


@pytest.mark.parametrize("load", [load_iris, load_wine])
def test_a_table_sorted_by_class_is_not_a_series(load):
    found = surveyed(load().data)
    assert (found.smooth, found.standardize) == ((False, False), 1)


@pytest.mark.parametrize("seed", range(10))
def test_gaussian_tensors_are_left_alone(seed):
    found = surveyed(datasets.make_completion((30, 20, 12), 6, random_state=seed)[0])
    assert (found.smooth, found.standardize) == ((False,) * 3, None)


def test_a_spectrum_that_fades_is_not_a_list_of_variables(rng):
    X = (1 + rng.random((20, 20, 1))) * np.geomspace(1, 1e-2, 60) + 1e-4 * rng.random((20, 20, 60))
    found = surveyed(X)
    assert (found.smooth[2], found.standardize) == (True, None)


@pytest.mark.parametrize(
    "offset, thin, expected", [(0, False, None), (0, True, "center"), (30, False, "center")]
)
def test_counts_are_centred_only_for_thin_slices_or_a_large_offset(offset, thin, expected, rng):
    X = offset + rng.poisson(2, (20, 15, 12)).astype(float)
    if thin:
        X[3, 1:] = np.nan
    assert surveyed(X).standardize == expected


def test_a_given_alpha_switches_the_survey_off(rng):
    X = sensors.series(300, rng)
    found = surveyed(X, alpha=1.0)
    assert (found.smooth, found.standardize, found.local) == ((False, False), None, False)
    found = surveyed(X, alpha=1.0, smooth_modes=(0,), standardize=-1)
    assert (found.smoothness[0] > 0, found.standardize) == (True, 1)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_variogram_of_an_autoregression(correlation, rng):
    found = variogram(observe_tensor(NUMPY, sensors.drift((3000, 8), correlation, rng)), 0, None)
    # Differences of Gaussian values scale as sqrt(1 - correlation); those of ranks nearly so.
    assert found.near == pytest.approx(np.sqrt(1 - correlation), abs=0.07)
    assert found.further == pytest.approx(np.sqrt(1 - correlation**4), abs=0.07)
