"""A Dask array that is larger than a slab gets the fills, bands and flags of one in memory."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sensors
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENRRobustPCA, _tuning, datasets
from sklearn_enr._inputs.storage.slabs import map_with_overlap, take_slab
from sklearn_enr.metrics import relative_error

STEPS = 3600


@pytest.fixture(autouse=True, scope="module")
def small_slabs():
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(_tuning, "SLAB_CELLS", 5 * STEPS // 3)
        patch.setattr(_tuning, "MOST_STRETCHES", 4)
        yield


def chunked(X):
    return da.from_array(X, (500, *[3] * (X.ndim - 1)))


@pytest.fixture(scope="module")
def record():
    """Five hourly series with a daily cycle and outages, and the truth."""
    rng = np.random.default_rng(0)
    daily = np.sin(np.arange(STEPS)[:, None] * np.pi / 12 + rng.random(5) * 6)
    truth = sensors.series(STEPS, rng) + daily * sensors.UNITS
    return np.where(sensors.outages(truth.shape, 18, 0.1, rng), np.nan, truth), truth


@pytest.fixture(scope="module")
def model(record, small_slabs):
    return ENRCompleter(random_state=0).fit(chunked(record[0]))


@pytest.mark.parametrize("least_overlap", [0, 700, 2500])
def test_overlapping_slabs_give_a_moving_sum_exactly(least_overlap, rng):
    X = rng.normal(size=(STEPS, 5))
    reach = max(least_overlap, 100)

    def moving_sum(values, first):
        assert_array_equal(values, X[first : first + len(values)])
        totals = np.cumsum(np.pad(values, [(reach + 1, reach), (0, 0)]), axis=0)
        return totals[2 * reach + 1 :] - totals[: len(values)]

    results = [each for each, _ in map_with_overlap(moving_sum, chunked(X), least_overlap)]
    assert len(results) > 1
    assert_allclose(np.concatenate(dask.compute(*results)), moving_sum(X, 0), atol=1e-9)


def test_the_slab_holds_a_sensor_that_ran_only_briefly(record):
    X = record[0].copy()
    X[100:, 2] = np.nan
    slab = take_slab(chunked(X))
    assert len(slab.samples) < STEPS / 2
    assert_array_equal(slab.values, X[slab.samples])
    assert np.isfinite(slab.values[:, 2]).sum() == np.isfinite(X[:, 2]).sum()


@pytest.mark.parametrize("dated", [False, True])
def test_fills_are_about_as_good_as_in_memory(dated, record, model):
    X, truth = record
    lazy = chunked(X)
    if dated:
        hours = pd.date_range("2024-01-01 07:00", periods=STEPS, freq="h")
        lazy = xr.DataArray(lazy, {"time": hours}, ["time", "sensor"])
        model = ENRCompleter(random_state=0).fit(lazy)
    filled = model.transform(lazy)
    in_memory = ENRCompleter(random_state=0).fit_transform(X)
    assert filled.chunks[0] == lazy.chunks[0]
    assert model.period_ == {0: 24}
    # This slab is a three-hundredth of the real one, and shows the fillers only 50 days.
    gaps = np.isnan(X)
    assert sensors.error(filled, truth, gaps) < 1.3 * sensors.error(in_memory, truth, gaps)


def test_no_seam_shows_in_the_fills_or_the_bands(record, model):
    X, truth = record
    lazy = [model.transform(chunked(X)), *model.predict_interval(chunked(X))]
    eager = [model.transform(X), *model.predict_interval(X)]
    # A slab has other frequencies than the whole record, so fills differ a little everywhere.
    allowed = sensors.error(eager[0], truth, np.isnan(X)) / 4
    for in_slabs, at_once in zip(lazy, eager, strict=True):
        assert isinstance(in_slabs, da.Array)
        assert sensors.error(in_slabs, at_once, np.isnan(X)) < allowed


def test_the_model_covers_every_sample(record, model):
    X = record[0]
    model = pickle.loads(pickle.dumps(model))
    assert model.cp_.shape == X.shape
    assert f"of the {STEPS:,} samples" in model.summary()
    low_rank = model.set_params(output="low_rank").transform(X)
    assert sensors.error(model.reconstruct(), low_rank, ...) < 0.02


@pytest.mark.parametrize("max_gap", [10, 800, STEPS])
def test_max_gap_leaves_the_same_gaps_open(max_gap, record, model, monkeypatch):
    monkeypatch.setattr(model, "max_gap", max_gap)
    X = record[0].copy()
    X[1000:1700, 0] = X[500:3400, 1] = X[:, 4] = np.nan
    assert_array_equal(np.isnan(model.transform(chunked(X))), np.isnan(model.transform(X)))


def test_faults_are_found_across_a_seam(record):
    X = record[1].copy()
    spreads = X.std(axis=0)
    X[1170:1240, 1] += 6 * spreads[1]
    X[2400, 3] += 6 * spreads[3]
    detector = ENRRobustPCA(random_state=0).fit(chunked(X))
    flagged = abs(detector.outlier_scores(chunked(X)).compute()) > 4
    assert flagged[1170:1240, 1].mean() > 0.9 and flagged[2400, 3]
    assert flagged.sum() < 71 + 0.003 * X.size


def test_data_that_are_only_low_rank_are_solved_on_every_entry():
    X, truth = datasets.make_completion((120, 12, 10), 2, missing_rate=0.5, random_state=0)
    model = ENRCompleter(random_state=0).fit(da.from_array(X, (60, -1, -1)))
    in_memory = ENRCompleter(random_state=0).fit(X)
    assert "Slab" not in model.summary()
    errors = [relative_error(truth, each.reconstruct()) for each in (model, in_memory)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)
