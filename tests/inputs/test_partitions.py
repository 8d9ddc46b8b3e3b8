"""Dask collections whose pieces are not where, or what, they seem to be."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, to_entries
from sklearn_enr._backend import NUMPY
from sklearn_enr._inputs.arrays.partitions import map_aligned
from sklearn_enr._observations import observe_entries

KEYS = ["a", "b", "c"]


@pytest.fixture
def table(small):
    indices, values = to_entries(small[0])
    return pd.DataFrame(indices, columns=KEYS).assign(y=values, w=1.0 + indices[:, 1])


def through_parquet(lazy, folder):
    lazy.to_parquet(folder)
    return dd.read_parquet(folder)


STEPS = {
    "shuffle": lambda lazy, _: lazy.shuffle("b"),
    "tasks": lambda lazy, _: lazy.shuffle("b", shuffle_method="tasks"),
    "sort": lambda lazy, _: lazy.sort_values("c"),
    "index": lambda lazy, _: lazy.assign(i=lazy.b).set_index("i"),
    "merge": lambda lazy, _: lazy[[*KEYS, "y"]].merge(lazy[[*KEYS, "w"]], on=KEYS),
    "groupby": lambda lazy, _: lazy.groupby(KEYS).mean(split_out=3).reset_index(),
    "filter": lambda lazy, _: lazy[lazy.a > 15],
    "parquet": through_parquet,
}


@pytest.mark.parametrize("step", STEPS)
def test_keys_values_and_weights_stay_together(step, table, tmp_path):
    lazy = STEPS[step](dd.from_pandas(table, 6), tmp_path)
    calls = map_aligned(
        lambda X, y, w: X.assign(y=y.values, w=w.values), lazy[KEYS], y=lazy.y, w=lazy.w
    )
    found = pd.concat(dask.compute(*calls)).sort_values(KEYS)
    assert_array_equal(found, table[table.a > 15] if step == "filter" else table)


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: ENREnsemble(m, 2, random_state=0)])
def test_score_after_a_shuffle(wrap, table):
    lazy = dd.from_pandas(table, 4).shuffle("b")
    model = wrap(ENRRegressor(3, alpha=1.0, random_state=0)).fit(table[KEYS], table.y)
    expected = model.score(table[KEYS], table.y, table.w)
    assert model.score(lazy[KEYS], lazy.y, lazy.w) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="persist"):
        model.predict(lazy[KEYS])
    kept = lazy.persist()
    assert_allclose(model.predict(kept[KEYS]).compute(), model.predict(kept.compute()[KEYS]))


def test_fit_after_a_shuffle(table):
    lazy = dd.from_pandas(table, 2).shuffle("b")
    model = ENRRegressor(3, alpha=1.0, random_state=0).fit(lazy[KEYS], lazy.y, lazy.w)
    assert model.score(table[KEYS], table.y) > 0.98


@pytest.mark.parametrize("method", ["disk", "tasks"])
def test_rows_from_separate_shuffles_are_refused(method, table):
    unshuffled = dd.from_pandas(table, 4)
    lazy = unshuffled.shuffle("b", shuffle_method=method)
    other = unshuffled.shuffle("c", shuffle_method=method, ignore_index=True)
    for X, y in [
        (lazy[KEYS], other.y),
        (lazy[KEYS], unshuffled.y),
        (lazy[KEYS], lazy.y.compute()),
        (lazy[KEYS].values, lazy.y.values),
        (lazy[KEYS].compute(), lazy.y),
    ]:
        with pytest.raises(ValueError, match="same Dask shuffle"):
            ENRRegressor().fit(X, y)


def test_rows_in_another_order_are_refused_whatever_moved_them(table):
    lazy = dd.from_pandas(table, 4)
    # A persisted table keeps no trace of its shuffle in its graph.
    for moved in (lazy.shuffle("b").persist(), lazy.map_partitions(lambda part: part[::-1])):
        with pytest.raises(ValueError, match="same Dask shuffle"):
            ENRRegressor().fit(lazy[KEYS], moved.y)


def test_values_may_be_partitioned_otherwise(table):
    model = ENRRegressor(3, alpha=1.0, random_state=0).fit(table[KEYS], table.y)
    X, expected = dd.from_pandas(table[KEYS], 3), model.score(table[KEYS], table.y)
    for y in (
        table.y,
        list(table.y),
        dd.from_pandas(table.y, 7),
        da.from_array(table.y.values, 999),
    ):
        assert model.score(X, y) == pytest.approx(expected)
        assert model.score(table[KEYS], y) == pytest.approx(expected)
    with pytest.raises(ValueError, match="but y has 5"):
        model.score(X, da.ones(5))


@pytest.mark.parametrize("change", [lambda c: np.tile(c, 2), lambda c: c[1:], lambda c: c[..., 0]])
def test_chunks_of_another_shape_are_refused(change, small):
    X, (keys, y) = small[0], to_entries(small[0])
    completer, regressor = (
        ENRCompleter(3, alpha=1.0).fit(X),
        ENRRegressor(3, alpha=1.0).fit(keys, y),
    )
    bad, bad_keys = (
        da.from_array(a, {0: len(a) // 2}).map_blocks(change, meta=a[:0]) for a in (X, keys)
    )
    for call in (
        lambda: completer.fit(bad),
        lambda: completer.score(bad),
        lambda: completer.transform(bad).compute(),
        lambda: regressor.fit(bad_keys, y),
        lambda: regressor.predict(bad_keys).compute(),
    ):
        with pytest.raises(ValueError, match="declares"):
            call()


def test_partitions_with_other_columns_are_refused(table):
    lazy = dd.from_pandas(table[KEYS], 2)
    swapped = lazy.map_partitions(lambda f: f[KEYS[::-1]], meta=lazy, enforce_metadata=False)
    with pytest.raises(ValueError, match="declares"):
        ENRRegressor().fit(swapped, table.y)


@pytest.mark.parametrize("columns", [[[0, 2], [0, 1]], [[0, -1], [0, 1]], [[0], [0]], [[0, 1]]])
def test_no_index_reaches_the_kernels_unchecked(columns):
    with pytest.raises(ValueError, match="do not fit"):
        observe_entries(NUMPY, (2, 2), np.array(columns), np.ones(2))


def stored(kind, chunk):
    seen = ~np.isnan(chunk)
    return kind(scipy.sparse.coo_array((chunk[seen], np.where(seen)), chunk.shape))


@pytest.mark.parametrize("kind", ["scipy", "pydata", "cupy"])
def test_sparse_and_device_chunks(kind, small, fake_cupy):
    X = small[0].reshape(30, -1)
    convert = {
        "scipy": lambda chunk: stored(scipy.sparse.csr_array, chunk),
        "pydata": lambda chunk: stored(sparse.COO.from_scipy_sparse, chunk),
        "cupy": fake_cupy.send,
    }[kind]
    dense = da.from_array(X, (-1, 60))
    lazy = dense.map_blocks(convert, meta=X[:0, :0] if kind == "cupy" else convert(X[:1, :1]))
    model = ENRCompleter(3, alpha=1.0, random_state=0)
    assert_allclose(model.fit_transform(lazy).compute(), model.fit_transform(X), atol=0.02)
    assert_array_equal(to_entries(lazy)[1].compute(), to_entries(X)[1])
