"""Units and ordered modes, read off the data."""

import numpy as np
import pytest
import sensors
from sklearn.datasets import load_breast_cancer, load_iris, load_wine, make_blobs

from sklearn_enr import ENRCompleter, datasets
from sklearn_enr._backend import NUMPY
from sklearn_enr._enr.datafit import LeastSquares
from sklearn_enr._enr.progress import Progress
from sklearn_enr._enr.variogram import variogram
from sklearn_enr._inputs.parameters import read_settings
from sklearn_enr._observations import observe_tensor
from sklearn_enr._search import Task
from sklearn_enr._search.structure.survey import survey_data


def surveyed(X, **parameters):
    settings = read_settings(ENRCompleter(**parameters).get_params(), X.ndim, LeastSquares())
    return survey_data(
        Task(
            data=observe_tensor(NUMPY, X),
            settings=settings,
            labels=["unknown"] * X.ndim,
            seed=0,
            progress=Progress(False),
        )
    )


@pytest.mark.parametrize("rate", [0, 0.5, 0.9])
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (2, 0, 1), (1, 2, 0)])
def test_time_and_variables_are_found_on_any_axis(axes, rate, rng):
    X = np.stack([sensors.series(400, rng) for _ in range(12)], 1)
    X[rng.random(X.shape) < rate] = np.nan
    found = surveyed(X.transpose(axes))
    assert found.evident == (axes.index(2), True, {axes.index(0)})


def test_outliers_do_not_hide_an_order(rng):
    X = sensors.drift((500, 6), 0.95, rng) + 1e6 * (rng.random((500, 6)) < 0.05)
    assert surveyed(X, standardize=None).evident.ordered == {0}


def load_blobs(return_X_y):
    return make_blobs(600, 3, centers=4, random_state=0)


@pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer, load_blobs])
def test_a_table_sorted_by_class_is_not_a_series(load, rng):
    X, classes = load(return_X_y=True)
    found = surveyed(
        np.where(rng.random(X.shape) < 0.2, np.nan, X[np.argsort(classes, kind="stable")])
    )
    assert 0 not in (*found.evident.ordered, *found.uncertain_modes)


@pytest.mark.parametrize("seed", range(10))
def test_gaussian_tensors_raise_no_doubt(seed):
    found = surveyed(datasets.make_completion((30, 20, 12), 6, random_state=seed)[0])
    assert found.evident == (None, False, set())
    assert not (found.uncertain_modes or found.uncertain_variables)


def test_a_spectrum_that_fades_is_not_a_list_of_variables(rng):
    X = (1 + rng.random((20, 20, 1))) * np.geomspace(1, 1e-2, 60) + 1e-4 * rng.random((20, 20, 60))
    found = surveyed(X).evident
    assert (found.ordered, found.variables) == ({2}, None)


@pytest.mark.parametrize("offset, centred", [(-2, False), (0, False), (30, True)])
def test_only_an_offset_that_dwarfs_the_data_needs_a_centre(offset, centred, rng):
    assert surveyed(offset + rng.poisson(2, (20, 15, 12)).astype(float)).evident.centred == centred


def test_a_given_alpha_switches_the_survey_off(rng):
    X = sensors.series(300, rng)
    assert surveyed(X, alpha=1.0).evident == (None, False, set())
    assert surveyed(X, alpha=1.0, smooth_modes=(0,), standardize=-1).evident == (1, True, {0})


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_variogram_of_an_autoregression(correlation, rng):
    found = variogram(observe_tensor(NUMPY, sensors.drift((3000, 8), correlation, rng)), 0, None)
    # Differences of Gaussian values scale as sqrt(1 - correlation); those of ranks nearly so.
    assert found.near == pytest.approx(np.sqrt(1 - correlation), abs=0.07)
    assert found.further == pytest.approx(np.sqrt(1 - correlation**4), abs=0.07)
    assert found.wander > 1.3 or not correlation


def test_white_noise_wanders_as_far_as_noise_explains(rng):
    found = variogram(observe_tensor(NUMPY, rng.standard_normal((200, 40))), 0, None)
    assert found.wander == pytest.approx(1, abs=0.15)


def test_thin_slices_are_not_variables(rng):
    """Of many items with two ratings each, some have nearly no spread."""
    X = np.full((400, 300), np.nan)
    X[:, :20], X[:2, 20:] = rng.normal(size=(400, 20)), rng.normal(size=(2, 280))
    assert surveyed(X).evident.variables is None
