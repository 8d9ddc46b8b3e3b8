"""A row for each fault, in the caller's labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sensors import drift

from sklearn_enr import ENRRobustPCA
from sklearn_enr._outliers.events import find_events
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
    events = find_events(scores, np.zeros(scores.shape), 0, in_order=True)
    assert list(zip(events.starts, events.ends, strict=True)) == expected


def test_a_long_run_of_flags_is_no_spike():
    scores = np.zeros((60, 1))
    scores[5] = scores[30:50] = 9
    events = find_events(scores, np.full(scores.shape, KINDS.index("spike")), 0, in_order=True)
    assert events.kinds.tolist() == ["spike", "stretch"]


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
    # Rows are independent samples, so no other sensor can show that one of them is stuck.
    expected = [(SITES[j], HOURS[first], HOURS[last], kind) for j, first, last, kind in FAULTS[:2]]
    assert rows(events_in(xr.DataArray(wide).T)) == expected


def test_with_no_order_each_flagged_entry_is_an_event(corrupted):
    X = corrupted[0]
    model = ENRRobustPCA(3, random_state=0).fit(X)
    events = model.outlier_events(X)
    cells = np.c_[events["start"], events["series"].tolist()]
    assert_array_equal(cells, np.argwhere(abs(model.outlier_scores(X)) > 4))
    assert_array_equal(events["end"], events["start"])
    assert_allclose(events["observed"], X[tuple(cells.T)])
