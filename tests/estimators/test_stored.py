"""Estimators pickled in each released format still load whole and give the same results.

Run this file, with tests/ on PYTHONPATH, to store the current format.
It never replaces a stored one. A folder such as format_1_again_in_4 holds pickles that a later
release loaded and stored again. A file such as converted_from_format_1 holds fits of that format
whose states need a real conversion, each with its input and the results that it gave then.
"""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sensors
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, ENRRobustPCA, datasets, to_entries
from sklearn_enr._formats import FORMAT_VERSION
from sklearn_enr.regularizers import Asymmetric
from sklearn_enr.solvers import BCDE

STORED = Path(__file__).parents[1] / "stored"
LAST_RELEASED = 5


def dated_panel():
    """Built afresh, since a pickled DataFrame would tie the file to one release of pandas."""
    steps = np.arange(150)
    values = np.sin(steps[:, None] % 50 / [5, 9]) + 2 + steps[:, None] // 50
    table = pd.DataFrame(np.where(steps[:, None] % [7, 11] == 3, np.nan, values), columns=[*"ab"])
    table.insert(0, "day", np.datetime64("2025-01-01") + steps % 50)
    table.insert(0, "site", np.array([*"xyz"])[steps // 50])
    return table


def readings(n_steps, seed):
    """Random numbers from the one generator of NumPy whose stream never changes."""
    noise = np.random.RandomState(seed).standard_normal((n_steps, 4))
    walks = lfilter([1], [1, -0.9], noise, axis=0)
    return walks[:, :1] + 0.3 * walks + np.sin(np.arange(n_steps) * np.pi / 12)[:, None]


def with_gaps(values):
    return np.where(np.arange(len(values))[:, None] % [7, 11, 13, 17] == 3, np.nan, values)


def mixed_table():
    """With categories, a column that is mostly zero, and one that is the sum of two others."""
    values = np.random.RandomState(0).permutation(readings(200, 0))
    values[:, 2] = values[:, 2].clip(0)
    values[:, 3] = values[:, 0] + values[:, 1]
    table = pd.DataFrame(with_gaps(values), columns=[*"abcd"])
    table["side"] = np.where(values[:, 0] > 0, "up", "down")
    table["band"] = np.array([*"pqrs"])[np.digitize(values[:, 1], [-2, 0, 2])]
    table.loc[::9, ["side", "band"]] = None
    return table


def hourly_table():
    values = with_gaps(readings(400, 1))
    values[[50, 380], 1] = 30
    return pd.DataFrame(values, pd.date_range("2025", periods=400, freq="h"), [*"abcd"])


def stations():
    xr = pytest.importorskip("xarray")
    return xr.DataArray(hourly_table().clip(upper=9), dims=["time", "station"]).T


def fit_by_halves(model, table):
    middle = len(table) // 2
    return model.partial_fit(table[:middle]).partial_fit(table[middle:-40])


# For each name: how to make its labelled data, and how to fit them.
LABELLED = {
    "mixed table": (mixed_table, ENRCompleter(fill_categories=True, random_state=0).fit),
    "named stations": (stations, ENRCompleter(random_state=0).fit),
    "faulty sensors": (hourly_table, ENRRobustPCA(output="cleaned", random_state=0).fit),
    "running table": (mixed_table, partial(fit_by_halves, ENRCompleter(random_state=0))),
    "running completer": (hourly_table, partial(fit_by_halves, ENRCompleter(random_state=0))),
    "running detector": (hourly_table, partial(fit_by_halves, ENRRobustPCA(random_state=0))),
}


def labelled_results(model, X):
    """As plain lists and arrays."""
    if isinstance(X, pd.DataFrame):
        X = X[-40:]
    filled = model.transform(X)
    found = {}
    if "side" in getattr(X, "columns", ()):
        found["levels"] = filled[["side", "band"]].fillna("").to_numpy().tolist()
        return found | {"main": filled[[*"abcd"]].to_numpy()}
    found["main"] = np.asarray(filled)
    if hasattr(model, "outlier_scores"):
        return found | {"scores": np.asarray(model.outlier_scores(X))}
    return found | {"interval": np.array(model.predict_interval(X))}


def results(model, X):
    found = {"main": model.predict(X) if hasattr(model, "predict") else model.transform(X)}
    if isinstance(model, ENREnsemble):
        return found | {"interval": np.array(model.predict_interval(X))}
    recent = model.standardize == "auto"
    found |= {
        name: getattr(model, name) for name in ("rank_", "alpha_", "p_", "objective_history_")
    }
    # Format 1 kept no validation errors.
    if recent and hasattr(model, "predict_interval"):
        found["interval"] = np.array(model.predict_interval(X))
    if recent and hasattr(model, "outlier_scores"):
        found["scores"] = np.nan_to_num(model.outlier_scores(X))
    return found | {
        "model": model.reconstruct(),
        "weights": model.cp_.weights,
        "path": model.path_["alpha"],
    }


def assert_near(found, expected, share):
    assert np.linalg.norm(found - expected) <= share * np.linalg.norm(expected)


def assert_nearly_the_same_bands(found, expected):
    assert_near(found, expected, 0.08)
    # The bounds are mostly their centre, so the widths are compared too.
    assert_near(found[1] - found[0], expected[1] - expected[0], 0.25)


def assert_nearly_the_same_flags(found, expected):
    flagged = abs(found) > 4
    assert np.mean(flagged != (abs(expected) > 4)) <= 0.01
    assert flagged[abs(expected) > 8].all()


# These results came from algorithms that are gone. The keys are the first format of the fit, the
# name of the pickle, and the name of the result.
CONVERTED = {
    (1, "ensemble", "interval"): assert_nearly_the_same_bands,
    (3, "robust_pca_of_a_series", "scores"): assert_nearly_the_same_flags,
    (4, "robust_pca_of_a_series", "scores"): assert_nearly_the_same_flags,
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/*.pickle")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_stored_estimators_give_the_same_results(path):
    model, X, expected = pickle.loads(path.read_bytes())
    first_format = int(path.parent.name.split("_")[1])
    for name, found in results(model, X).items():
        exact = partial(assert_allclose, rtol=1e-4, atol=1e-4, err_msg=name)
        compare = CONVERTED.get((first_format, path.stem, name), exact)
        compare(found, expected[name])


def converted(version, name):
    return pickle.loads((STORED / f"converted_from_format_{version}.pickle").read_bytes())[name]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_smooth_model_of_format_1_still_bridges_an_outage():
    model, X, expected = converted(1, "outage")
    assert_near(model.transform(X), expected, 1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_ensemble_of_format_1_keeps_its_bands_in_empty_fibres():
    model, X, expected = converted(1, "empty fibres")
    stored_again = pickle.loads(pickle.dumps(model))
    assert_nearly_the_same_bands(np.array(stored_again.predict_interval(X)), expected)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("layout", ["steps first", "steps last"])
def test_seasonal_series_of_format_3_are_still_scored_and_cleaned(layout):
    model, X, cleaned, scores = converted(3, layout)
    model = pickle.loads(pickle.dumps(model))
    assert_nearly_the_same_flags(model.outlier_scores(X), scores)
    gaps = np.isnan(X)
    assert_near(model.transform(X)[gaps], cleaned[gaps], 0.01)
    assert_near(model.transform(X), cleaned, 0.01)


def test_each_released_format_is_stored():
    # The present format is stored when it is released.
    for version in range(1, max(FORMAT_VERSION, LAST_RELEASED + 1)):
        assert list(STORED.glob(f"format_{version}/*.pickle"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", LABELLED)
@pytest.mark.parametrize("path", sorted(STORED.glob("labelled_*.pickle")), ids=lambda p: p.stem)
def test_stored_estimators_of_labelled_data_give_the_same_results(path, name):
    model, expected = pickle.loads(pickle.loads(path.read_bytes())[name])
    found = labelled_results(model, LABELLED[name][0]())
    assert found.pop("levels", None) == expected.pop("levels", None)
    for key, values in expected.items():
        if key == "scores":
            assert_nearly_the_same_flags(found[key], values)
        else:
            # The stored fills of a running series came from a solve that had not converged.
            rtol = 1e-2 if name == "running completer" else 1e-3
            assert_allclose(found[key], values, rtol=rtol, atol=1e-3, err_msg=key)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(STORED.glob("panel_*.pickle")), ids=lambda p: p.stem)
def test_a_stored_panel_reads_new_rows_as_it_did(path):
    model, expected = pickle.loads(path.read_bytes())
    assert_allclose(model.transform(dated_panel()[100:]).iloc[:, 2:], expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_stored_series_loses_a_false_relation_and_keeps_a_true_one():
    stored = pickle.loads((STORED / "relations_of_format_4.pickle").read_bytes())
    # These three meters are independent. A step has a deviation of 2, so a line errs by about 1.1.
    model, X, truth = stored["meters"]
    assert abs(model.transform(X) - truth)[np.isnan(X)].mean() < 1.5
    model, X, _ = stored["total"]
    assert_allclose(model.transform(X) @ [1, 1, 1, -1], 0, atol=1e-4)


def test_a_later_format_is_refused():
    state = ENRCompleter().__getstate__() | {"_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade"):
        ENRCompleter().__setstate__(state)


if __name__ == "__main__":
    X, _ = datasets.make_corrupted((10, 7, 6), 2, density=0.03, missing_rate=0.2, random_state=0)
    indices, values = to_entries(X)
    keys = np.char.add("k", indices.astype(str))
    rng = np.random.default_rng(0)
    panel = np.stack([sensors.series(40, rng) for _ in range(8)])
    panel[sensors.outages((40, 8, 5), 4, 0.15, rng).swapaxes(0, 1)] = np.nan
    series = np.where(rng.random((150, 5)) < 0.1, np.nan, sensors.series(150, rng))
    table = np.exp((series - sensors.ZEROS) / sensors.UNITS)
    video = rng.random((12, 12)) + 0.01 * rng.standard_normal((30, 12, 12))
    for frame in range(30):
        video[frame, 4:8, frame // 4 : frame // 4 + 3] = 3
    (folder := STORED / f"format_{FORMAT_VERSION}").mkdir(parents=True)
    for name, model, data in [
        ("completer", ENRCompleter(regularizer=Asymmetric(0.25), solver=BCDE()), (X,)),
        ("robust_pca", ENRRobustPCA(smooth_modes={0: 1.0}, output="cleaned"), (X,)),
        ("regressor", ENRRegressor(nonnegative=True), (keys, abs(values))),
        ("ensemble", ENREnsemble(ENRCompleter(), 2), (X,)),
        ("ensemble_of_regressors", ENREnsemble(ENRRegressor(), 2), (keys, values)),
        ("completer_of_a_panel", ENRCompleter(), (panel,)),
        ("regressor_of_a_series", ENRRegressor(), to_entries(series)),
        ("robust_pca_of_a_series", ENRRobustPCA(output="outliers"), (series,)),
        ("completer_of_a_seasonal_table", ENRCompleter(period=12, power_transform=True), (table,)),
        ("regressor_with_offsets", ENRRegressor(offsets=True), (keys, values)),
        ("robust_pca_of_a_video", ENRRobustPCA(), (video,)),
    ]:
        model.set_params(random_state=0).fit(*data)
        (folder / f"{name}.pickle").write_bytes(
            pickle.dumps((model, data[0][:20], results(model, data[0][:20])), 4)
        )
    model = ENRCompleter(random_state=0).fit(dated_panel())
    stored = model, model.transform(dated_panel()[100:]).iloc[:, 2:].to_numpy()
    (STORED / f"panel_of_format_{FORMAT_VERSION}.pickle").write_bytes(pickle.dumps(stored, 4))
    labelled = {}
    for name, (make, fit) in LABELLED.items():
        model = fit(make())
        labelled[name] = pickle.dumps((model, labelled_results(model, make())), 4)
    (STORED / f"labelled_of_format_{FORMAT_VERSION}.pickle").write_bytes(pickle.dumps(labelled, 4))
