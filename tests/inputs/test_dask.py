import os
import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_enr import (
    ENRCompleter,
    ENREnsemble,
    ENRRegressor,
    ENRRobustPCA,
    _tuning,
    datasets,
    to_entries,
)
from sklearn_enr._observations import partitioned
from sklearn_enr.metrics import relative_error
from sklearn_enr.solvers import ALS


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def in_this_process():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def on_cluster(client, in_this_process):
    with dask.config.set(scheduler="distributed"):
        yield client


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
def test_automatic_fit_matches_the_local_one(kind, small):
    X = small[0]
    local, lazy = (
        kind(random_state=0).fit(X),
        kind(random_state=0).fit(da.from_array(X, (20, 7, -1))),
    )
    result = lazy.transform(da.from_array(X, (20, 7, -1)))
    assert isinstance(result, da.Array)
    assert lazy.rank_ == local.rank_
    assert relative_error(local.transform(X), result.compute()) < 0.005


def test_lazy_outputs(small):
    X, given = small[0], {"alpha": 1.0, "outlier_alpha": 1.0, "random_state": 0}
    flat = da.from_array(np.nan_to_num(X, nan=-9).reshape(30, -1), (8, 50))
    model = ENRRobustPCA(3, sample_shape=(12, 10), missing_values=-9, **given).fit(flat)
    for lazy, eager in zip(model.decompose(flat), model.decompose(flat.compute()), strict=True):
        assert_allclose(lazy.compute(), eager, atol=1e-6)
    assert model.score(flat) == pytest.approx(model.score(flat.compute()))
    scores = model.set_params(output="scores").transform(flat)
    expected = model.transform(flat.compute())
    model.set_params(max_rank=1).fit(flat.compute())
    assert_allclose(scores.compute(), expected, atol=1e-6)


def test_xarray_of_dask_and_intervals(small):
    X = xr.DataArray(small[0], dims=("a", "b", "c")).chunk(a=15)
    model = ENREnsemble(ENRCompleter(3, alpha=1.0), 2, random_state=0).fit(X)
    lower, _ = model.predict_interval(X)
    assert isinstance(lower.data, da.Array)
    assert_allclose(lower.values, model.predict_interval(small[0])[0], atol=1e-6)


def test_to_entries(small):
    for lazy, eager in zip(
        to_entries(da.from_array(small[0], 7)), to_entries(small[0]), strict=True
    ):
        assert_array_equal(lazy.compute(), eager)


def test_bad_chunks_are_refused(small):
    with pytest.raises(ValueError, match="infinity"):
        ENRCompleter().fit(da.from_array(np.nan_to_num(small[0], nan=np.inf), 10))


def test_data_frames_on_a_cluster(on_cluster, small):
    indices, values = to_entries(small[0])
    table = (
        pd.DataFrame(indices, columns=list("abc"))
        .astype({"a": str})
        .assign(y=values, w=1 + indices[:, 1] % 2)
    )
    lazy, model = dd.from_pandas(table, 3), ENRRegressor(3, alpha=1.0, random_state=0)
    expected = clone(model).fit(table[list("abc")], table.y, table.w).predict(table[list("abc")])
    predictions = model.fit(lazy[list("abc")], lazy.y, lazy.w).predict(lazy[list("abc")])
    assert isinstance(predictions, da.Array)
    assert_allclose(predictions.compute(), expected, atol=0.01)


def entries_made_on_workers(count):
    indices = da.random.default_rng(0).integers(0, 50, (count, 3), chunks=(count // 2, 3))
    return indices, da.cos(indices).prod(axis=1)


def test_client_memory_does_not_grow_with_the_entries(on_cluster):
    model, peaks = ENRRegressor(1, alpha=1.0, tol=0.01, random_state=0), []
    model.fit(*entries_made_on_workers(5000))  # Imports and caches are no part of the measure.
    for count in (100_000, 2_000_000):
        tracemalloc.start()
        model.fit(*entries_made_on_workers(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert model.predict([[1, 2, 3]]) == pytest.approx(np.cos([1, 2, 3]).prod(), abs=0.01)
    assert peaks[1] < peaks[0] + 4_000_000


def test_searches_and_ensembles_on_the_dask_backend(on_cluster, small):
    X, model = small[0], ENRCompleter(3, alpha=1.0, random_state=0)
    expected = ENREnsemble(model, 2, random_state=0).fit_transform(X)
    with joblib.parallel_config("dask", client=on_cluster):
        search = GridSearchCV(model, {"max_rank": [1, 3]}, cv=2, n_jobs=2).fit(X)
        result = ENREnsemble(model, 2, n_jobs=2, random_state=0).fit_transform(X)
    assert search.best_params_ == {"max_rank": 3}
    assert_allclose(result, expected, atol=1e-5)


def test_a_fit_survives_the_loss_of_a_worker(on_cluster):
    X, _ = datasets.make_completion((40, 12, 10), 3, missing_rate=0.5, random_state=0)
    lost = []

    class Saboteur(ALS):
        def iterate(self, problem, factors):
            for step in super().iterate(problem, factors):
                if not lost:
                    lost.append(max(held := on_cluster.has_what(), key=lambda w: len(held[w])))
                    on_cluster.restart_workers(lost)
                yield step

    model = ENRCompleter(3, alpha=1.0, solver=Saboteur(), random_state=0).fit(
        da.from_array(X, (10, -1, -1))
    )
    assert lost[0] not in on_cluster.has_what()
    expected = ENRCompleter(3, alpha=1.0, random_state=0).fit(X)
    assert relative_error(expected.reconstruct(), model.reconstruct()) < 0.002


def test_fills_in_slabs_survive_the_loss_of_a_worker(on_cluster, monkeypatch, tmp_path, rng):
    monkeypatch.setattr(_tuning, "SLAB_CELLS", 1500)
    X = np.where(rng.random((1500, 3)) < 0.2, np.nan, rng.normal(size=(1500, 3)).cumsum(axis=0))
    model = ENRCompleter(random_state=0).fit(X)
    marker = tmp_path / "lost"

    def fail_once(chunk, block_id=None):
        if block_id[0] == 3 and not marker.exists():
            marker.touch()
            os._exit(1)
        return chunk

    lazy = da.from_array(X, (300, -1)).map_blocks(fail_once, meta=X[:0])
    filled = model.transform(lazy).compute()
    assert marker.exists()
    assert_allclose(filled, model.transform(X), atol=0.1)
    on_cluster.wait_for_workers(2)


def test_an_iteration_takes_one_round_trip_a_mode(monkeypatch, small):
    trips, compute = [], partitioned._compute
    monkeypatch.setattr(partitioned, "_compute", lambda tasks: trips.append(1) or compute(tasks))
    monkeypatch.setattr(partitioned, "_workers", lambda: 3)

    def fit(X, iterations):
        trips.clear()
        given = {"alpha": 1.0, "solver": ALS(extrapolate=False), "init": "random", "tol": 0}
        model = ENRCompleter(3, max_iter=iterations, random_state=0, **given)
        with pytest.warns(UserWarning, match="max_iter"):
            return model.fit(X), len(trips)

    (_, few), (model, many) = (fit(da.from_array(small[0], (10, -1, -1)), n) for n in (20, 30))
    assert many - few == 3 * 10
    assert_allclose(model.reconstruct(), fit(small[0], 30)[0].reconstruct(), atol=0.02)


def test_the_search_runs_on_a_sample_of_slices(monkeypatch):
    monkeypatch.setattr(_tuning, "ENOUGH_FOR_A_START", 15_000)
    X, truth = datasets.make_completion((1000, 12, 10), 3, missing_rate=0.5, random_state=0)
    keys, values = to_entries(X)
    model = ENRRegressor(random_state=0).fit(
        da.from_array(keys, (20_000, -1)), da.from_array(values, 20_000)
    )
    assert model.rank_ == 3
    assert np.linalg.norm(model.reconstruct() - truth) < 0.04 * np.linalg.norm(truth)
    lower, upper = model.predict_interval(keys)
    assert ((lower < values) & (values < upper)).mean() == pytest.approx(0.9, abs=0.04)
