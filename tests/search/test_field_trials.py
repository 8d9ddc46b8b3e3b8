"""The path stops growing a CP model that the fill does not need, and only such a one."""

import numpy as np
import pytest
import sensors

from sklearn_enr import ENRCompleter, _tuning, datasets
from sklearn_enr.metrics import relative_error


@pytest.fixture(autouse=True)
def early(monkeypatch):
    monkeypatch.setattr(_tuning, "COSTLY_RANK", 16)


def test_independent_series_need_few_components(rng):
    truth = sensors.drift((150, 40, 6), 0.9, rng).transpose(1, 0, 2)
    gaps = rng.random(truth.shape) < 0.3
    X, ranks, errors = np.where(gaps, np.nan, truth), [], []
    for local in ("auto", False):
        model = ENRCompleter(local=local, random_state=0).fit(X)
        ranks.append(model.path_["rank"].max())
        errors.append(abs(model.transform(X) - truth)[gaps].mean())
    assert 2 * ranks[0] < ranks[1] and errors[0] < errors[1]


def test_a_high_rank_is_still_found():
    X, truth = datasets.make_completion((30, 30, 30), 40, missing_rate=0.6, random_state=0)
    model = ENRCompleter(random_state=0).fit(X)
    assert model.rank_ == 40 and relative_error(truth, model.reconstruct()) < 0.1


def test_rival_fields_can_be_told_apart_on_some_samples(rng, monkeypatch):
    monkeypatch.setattr(_tuning, "CHEAP_CELLS", 5000)
    truth = np.exp(1.5 * sensors.drift((50, 200, 3), 0.9, rng).transpose(1, 0, 2))
    gaps = sensors.outages((50, 200, 3), 8, 0.3, rng).transpose(1, 0, 2)
    X, errors = np.where(gaps, np.nan, truth), []
    for power in ("auto", False):
        filled = ENRCompleter(power_transform=power, random_state=0).fit_transform(X)
        errors.append(abs(filled - truth)[gaps].mean())
    assert errors[0] < 0.97 * errors[1]


def test_growth_stops_where_the_fill_gives_the_model_no_weight_at_all(rng):
    X = sensors.drift((300, 12, 12), 0.7, rng).transpose(1, 2, 0)
    X[rng.random(X.shape) < 0.2] = np.nan
    assert ENRCompleter(random_state=0).fit(X).path_["rank"].max() <= 32


def test_the_path_goes_on_while_the_cp_model_is_about_to_overtake_the_field(rng, monkeypatch):
    monkeypatch.undo()
    samples = pytest.importorskip("iris_sample_data")
    xr = pytest.importorskip("xarray")
    with xr.open_dataset(f"{samples.path}/A1B_north_america.nc", decode_times=False) as data:
        truth = data.air_temperature.to_numpy()[:56].astype(float)
    gaps = rng.random(truth.shape) < 0.3
    filled = ENRCompleter(random_state=0).fit_transform(np.where(gaps, np.nan, truth))
    # The field alone errs by 0.21 kelvin, and the CP model alone by 0.13.
    assert np.sqrt(np.mean((filled - truth)[gaps] ** 2)) < 0.14
