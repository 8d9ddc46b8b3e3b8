"""A row for each fault, in the caller's labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sensors import drift

from sklearn_enr import ENRRobustPCA
from sklearn_enr._filling.apply import Applied
from sklearn_enr._inputs.storage import SparseStorage
from sklearn_enr._outliers.events import find_events
from sklearn_enr._outliers.flags import Flags
from sklearn_enr._outliers.series import KINDS

HOURS = pd.date_range("2025-03-01", periods=600, freq="h", name="time")
SITES = pd.Index(["ash", "birch", "cedar", "elm"], name="site")
# The column, the first and the last step, and the kind.
FAULTS = [(2, 100, 100, "spike"), (0, 200, 259, "stretch"), (3, 400, 449, "stuck")]


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    return drift((600, 1), 0.9, rng) + rng.uniform(-0.2, 0.2, (600, 4))


@pytest.fixture(scope="module")
def wide(truth):
    X = truth.copy()
    X[100, 2] -= 5
    X[200:260, 0] += 4
    X[230:235, 0] = np.nan
    X[400:450, 3] = X[400, 3]
    return pd.DataFrame(X, HOURS, SITES)


def rows(events):
    table = pd.DataFrame(events)[["series", "start", "end", "kind"]]
    return list(table.itertuples(index=False, name=None))


def events_of_spikes(scores):
    evidence = [scores, np.full(scores.shape, KINDS.index("spike")), scores, 0 * scores]
    return find_events(Flags.in_tensor(evidence, 0), 0, in_order=True)


def events_in(X):
    return ENRRobustPCA(random_state=0).fit(X).outlier_events(X)


@pytest.mark.parametrize(
    "marks, expected",
    [
        ("......", []),
        ("+....-", [(0, 0), (5, 5)]),
        (".+.-..", [(1, 3)]),
        ("+++.....+++", [(0, 10)]),
        ("+++.....---", [(0, 2), (8, 10)]),
        ("+++.....+", [(0, 2), (8, 8)]),
        ("+      +", [(0, 7)]),
    ],
)
def test_which_flags_are_one_event(marks, expected):
    scores = np.array([[{"+": 5, "-": -5, ".": 0, " ": np.nan}[mark]] for mark in marks], float)
    events = events_of_spikes(scores)
    assert list(zip(events.starts, events.ends, strict=True)) == expected


def test_a_long_run_of_flags_is_no_spike():
    scores = np.zeros((60, 1))
    scores[5] = scores[30:50] = 9
    assert events_of_spikes(scores).kinds.tolist() == ["spike", "stretch"]


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_a_tensor_its_entries_and_its_chunks_give_the_same_events(mode, rng):
    da = pytest.importorskip("dask.array")
    evidence = rng.normal(0, 4, (4, 30, 8, 9))
    evidence[1] = rng.integers(0, len(KINDS), evidence[1].shape)
    seen = rng.random(evidence[0].shape) < 0.7
    evidence[0, ~seen] = np.nan
    expected = find_events(Flags.in_tensor(evidence, mode), mode, in_order=True)
    assert (expected.ends > expected.starts).any()

    chunks = da.from_array(np.moveaxis(evidence, 0, 1), chunks=(7, -1, -1, -1))
    listed = Flags.among(np.argwhere(seen), evidence[:, seen], mode)
    for flags in (listed, Flags.in_chunks(chunks, mode)):
        found = find_events(flags, mode, in_order=True)
        assert_array_equal(found.peaks.indices, expected.peaks.indices)
        assert_array_equal(found[1:], expected[1:])


@pytest.mark.parametrize("bounds", [{}, {"min_value": [0.9, 20], "standardize": 3}])
def test_a_mostly_empty_panel_is_scored_by_its_rows_as_an_array_would_be(bounds, rng, monkeypatch):
    keys = np.unique(rng.integers(0, 80, (1500, 3)), axis=0)
    values = rng.normal([1, 20], [0.01, 0.2], (len(keys), 2))
    values[::100, 0] += 1
    values[::7, 1] = np.nan
    table = pd.DataFrame(values, pd.MultiIndex.from_arrays(keys.T, names=[*"ijk"]), ["x", "y"])
    model = ENRRobustPCA(keys=[*"ijk"], output="cleaned", random_state=0, **bounds).fit(table)

    def results():
        events = pd.DataFrame(model.outlier_events(table))
        return model.transform(table), model.outlier_scores(table), *model.decompose(table), events

    with monkeypatch.context() as patched:
        patched.setattr(SparseStorage, "samples", None)
        by_rows = results()
    monkeypatch.setattr(Applied, "follows_rows", False)
    for found, expected in zip(by_rows, results(), strict=True):
        assert_frame_equal(found, expected, atol=1e-3)
    assert model.standardized_mode_ == 3
    assert (by_rows[1].x[::100] > 50).all()


def test_an_array_gives_positions_and_the_worst_entry_of_each_event(wide, truth):
    X = wide.to_numpy()
    model = ENRRobustPCA(output="cleaned", random_state=0).fit(X)
    events = model.outlier_events(X)
    assert rows(events) == FAULTS
    scores = model.outlier_scores(X)
    sizes = abs(scores)
    cleaned = model.transform(X)
    for k, (column, first, last, _) in enumerate(FAULTS):
        own = sizes[first : last + 1, column]
        ties = first + np.flatnonzero(own == np.nanmax(own))
        worst = ties[abs(X - cleaned)[ties, column].argmax()], column
        assert events["score"][k] == scores[worst]
        assert events["observed"][k] == X[worst]
        assert events["expected"][k] == pytest.approx(cleaned[worst])
        assert events["expected"][k] == pytest.approx(truth[worst], abs=0.5)
    nothing = model.outlier_events(truth)
    assert {name: len(column) for name, column in nothing.items()} == dict.fromkeys(events, 0)


def long_table(wide):
    return wide.stack(future_stack=True).rename("level").reset_index()


CONTAINERS = {
    "wide": lambda wide: wide,
    "wide Polars": lambda wide: pl.from_pandas(wide.reset_index()),
    "DataArray": xr.DataArray,
    "Dataset": lambda wide: wide.to_xarray(),
    "long": long_table,
    "long, shuffled": lambda wide: long_table(wide).sample(frac=1, random_state=0),
    "long Polars": lambda wide: pl.from_pandas(long_table(wide)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_events_are_in_the_labels_of_the_container(container, wide):
    names = [(site, "level") if "long" in container else site for site in SITES]
    expected = [(names[j], HOURS[first], HOURS[last], kind) for j, first, last, kind in FAULTS]
    assert rows(events_in(CONTAINERS[container](wide))) == expected


def test_dated_series_as_rows_are_not_frames_of_a_video(wide):
    expected = [(SITES[j], HOURS[first], HOURS[last], kind) for j, first, last, kind in FAULTS]
    assert rows(events_in(xr.DataArray(wide).T)) == expected


def test_with_no_order_each_flagged_entry_is_an_event(corrupted):
    X = corrupted[0]
    model = ENRRobustPCA(3, random_state=0).fit(X)
    events = model.outlier_events(X)
    cells = np.c_[events["start"], events["series"].tolist()]
    assert_array_equal(cells, np.argwhere(abs(model.outlier_scores(X)) > 4))
    assert_array_equal(events["end"], events["start"])
    assert_allclose(events["observed"], X[tuple(cells.T)])
