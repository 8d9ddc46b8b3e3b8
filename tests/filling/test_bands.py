"""One fit's intervals, against the values that were hidden from it."""

import pickle

import dask.array as da
import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from sklearn.metrics import r2_score

from sklearn_enr import ENRCompleter, ENRRegressor, datasets, to_entries
from sklearn_enr._backend import NUMPY, backend_of
from sklearn_enr._fitted import scoring
from sklearn_enr._observations import observe_tensor


def covered(bounds, values, where=...):
    return np.mean(((bounds[0] <= values) & (values <= bounds[1]))[where])


def hide(values, gaps):
    return np.where(gaps, np.nan, values)


def sensors(rng, length=3000):
    """Eight series with a common part and their own, each of which forgets slowly."""
    walks = lfilter([1], [1, -0.97], rng.standard_normal((length, 10)), axis=0)
    return walks[:, :2] @ np.linspace([1, -1], [0.5, 1], 8).T + walks[:, 2:]


def outages(rng, length=3000):
    return np.repeat(rng.random((length // 15, 8)) < 0.2, 15, axis=0)


def noisy(rng, shape=(40, 20, 20), noise=0.2):
    return datasets.make_low_rank(shape, 2, random_state=0) + noise * rng.standard_normal(shape)


UNITS = np.geomspace(0.01, 1000, 8)


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    values, gaps = sensors(rng) * UNITS, outages(rng)
    return ENRCompleter(random_state=0).fit(hide(values, gaps)), values, gaps


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_outages_are_covered_in_each_variable(series, coverage):
    model, values, gaps = series
    bounds = model.predict_interval(hide(values, gaps), coverage)
    assert covered(bounds, values, gaps) == pytest.approx(coverage, abs=0.04)
    # A variable has some 40 outages. Over 12 seeds, its coverage has these standard deviations.
    deviation = {0.5: 0.05, 0.9: 0.04}[coverage]
    misses = [covered(bounds, values, gaps & each) - coverage for each in np.eye(8, dtype=bool)]
    assert np.abs(misses).max() < 3 * deviation
    assert np.sqrt(np.mean(np.square(misses))) < 1.7 * deviation


def test_bands_are_shut_on_observations_and_widen_into_a_gap(series):
    model, values, gaps = series
    lower, upper = model.predict_interval(X := hide(values, gaps))
    assert_array_equal([lower[~gaps], upper[~gaps]], [values[~gaps]] * 2)
    assert_allclose((lower + upper) / 2, model.transform(X), atol=1e-6)
    edge, width = ~(np.roll(gaps, 1, 0) & np.roll(gaps, -1, 0)), (upper - lower) / UNITS
    assert width[gaps & ~edge].mean() > 1.4 * width[gaps & edge].mean()
    assert covered((lower, upper), values, gaps & edge) == pytest.approx(0.9, abs=0.06)


def test_a_later_period_is_covered(series):
    rng = np.random.default_rng(1)
    values, gaps = sensors(rng, 1500) * UNITS, outages(rng, 1500)
    bounds = series[0].predict_interval(hide(values, gaps))
    assert covered(bounds, values, gaps) == pytest.approx(0.9, abs=0.04)


def test_gaps_longer_than_any_in_fit_get_wider_bands(rng):
    shares = []
    for values in [sensors(rng) for _ in range(4)]:
        model = ENRCompleter(random_state=0).fit(hide(values, rng.random(values.shape) < 0.1))
        gaps = outages(rng)
        shares.append(covered(model.predict_interval(hide(values, gaps)), values, gaps))
    assert 0.85 < np.mean(shares) < 0.99


def test_clouds_are_covered(rng):
    values = gaussian_filter(rng.standard_normal((12, 48, 48)), (0, 3, 3)) * 10
    values += 0.05 * rng.standard_normal(values.shape)
    gaps = gaussian_filter(rng.standard_normal(values.shape), (0, 2, 2)) > 0.08
    X = hide(values, gaps)
    bounds = ENRCompleter(10, random_state=0).fit(X).predict_interval(X)
    assert covered(bounds, values, gaps) == pytest.approx(0.9, abs=0.05)


def test_new_samples_get_bands_that_follow_their_own_noise(rng):
    noise = np.r_[np.full(50, 0.2), np.full(10, 1.0)][:, None, None]
    values = noisy(rng, (60, 20, 20), noise)
    X = hide(values, gaps := rng.random(values.shape) < 0.4)
    model = ENRCompleter(random_state=0).fit(X[:40])
    for rows, tolerance in ((slice(40, 50), 0.03), (slice(50, 60), 0.1)):
        bounds = model.predict_interval(X[rows])
        assert covered(bounds, values[rows], gaps[rows]) == pytest.approx(0.9, abs=tolerance)
    together = np.array(model.predict_interval(X[40:]))
    assert_allclose(model.predict_interval(X[55:56]), together[:, 15:16], atol=1e-4)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("mode", [0, 1])
def test_a_wholly_missing_slice_gets_the_spread_of_the_slices(mode, rng):
    values = noisy(rng, (40, 40, 10), 0.05)
    gaps = rng.random(values.shape) < 0.3
    np.moveaxis(gaps, mode, 0)[::3] = True
    X = hide(values, gaps)
    bounds = ENRCompleter(random_state=0).fit(X).predict_interval(X)
    empty = np.broadcast_to(gaps.all((1 - mode, 2), keepdims=True), X.shape)
    assert covered(bounds, values, empty) == pytest.approx(0.9, abs=0.1)
    assert covered(bounds, values, gaps & ~empty) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRegressor])
def test_bands_stay_within_the_bounds(kind, rng):
    values = noisy(rng).clip(0, 1)
    X = hide(values, gaps := rng.random(values.shape) < 0.4)
    model = kind(4, random_state=0)
    if kind is ENRRegressor:
        lower, upper = model.fit(*to_entries(X)).predict_interval(np.argwhere(gaps))
    else:
        lower, upper = (bound[gaps] for bound in model.fit(X).predict_interval(X))
    assert (lower.min(), upper.max()) == (0, 1)
    assert covered((lower, upper), values[gaps]) == pytest.approx(0.9, abs=0.03)


def test_the_low_rank_output_has_bands_on_observed_entries_too(rng):
    X = hide(values := noisy(rng), gaps := rng.random(values.shape) < 0.4)
    bounds = ENRCompleter(output="low_rank", random_state=0).fit(X).predict_interval(X)
    assert covered(bounds, values, ~gaps) == pytest.approx(0.9, abs=0.03)


def test_every_container_gives_the_same_bands(backend, small):
    X, model = small[0], ENRCompleter(3, smooth_modes={2: 0.1}, local=False, random_state=0)
    expected = model.fit(X).predict_interval(X)
    given = [backend.send(X)]
    if backend.compiled:
        indices, values = to_entries(X)
        given = [sparse.COO(indices.T, values, X.shape), da.from_array(X, (15, 12, 5))]
    for data in given:
        bounds = model.fit(data).predict_interval(data)
        assert backend_of(bounds[0]) == backend
        assert isinstance(bounds[0], da.Array) == isinstance(data, da.Array)
        assert_allclose([np.asarray(backend.fetch(b)) for b in bounds], expected, atol=0.005)


def test_keys_get_their_own_labels_bands_and_new_labels_wide_ones(rng):
    values = noisy(rng, (60, 20, 20), np.where(np.arange(20) < 10, 0.05, 0.3)[:, None])
    keys, y = to_entries(values)
    new, fitted = keys[:, 0] >= 40, rng.random(len(y)) < 0.6
    model = ENRRegressor(random_state=0).fit(keys[fitted & ~new], y[fitted & ~new])
    bounds, quiet = model.predict_interval(keys), keys[:, 1] < 10
    for group in (quiet, ~quiet):
        assert covered(bounds, y, group & ~fitted & ~new) == pytest.approx(0.9, abs=0.05)
    assert covered(bounds, y, new) == pytest.approx(0.9, abs=0.1)


def test_bands_on_keys_widen_away_from_the_observed_times(rng):
    walk = np.cumsum(rng.standard_normal(400))
    keys, y = to_entries(np.outer(walk, rng.uniform(1, 2, 10)) + rng.normal(0, 0.1, (400, 10)))
    fitted = (rng.random(len(y)) < 0.8) & (keys[:, 0] < 300)
    model = ENRRegressor(smooth_modes=(0,), random_state=0).fit(keys[fitted], y[fitted])
    lower, upper = model.predict_interval([[time, 0] for time in (299, 300, 303, 315)])
    assert (np.diff(upper - lower) > 0).all()
    # A unit random walk moves by 4 in 16 steps.
    assert (upper - lower)[-1] / 2 == pytest.approx(1.645 * 4 * 1.5, rel=0.5)


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRegressor])
def test_a_fit_with_no_validation_entries_says_what_to_do(kind, small):
    data = to_entries(small[0]) if kind is ENRRegressor else small[:1]
    with pytest.raises(ValueError, match=r"max_rank='auto'.*ENREnsemble"):
        kind(3, alpha=1.0).fit(*data).predict_interval(data[0])
    model = kind(alpha=1.0, random_state=0).fit(*data)
    for coverage in (0, 1, 90):
        with pytest.raises(ValueError, match="coverage"):
            model.predict_interval(data[0], coverage)
    with pytest.warns(UserWarning, match="too few") as caught:
        model.predict_interval(data[0], 0.99999)
    assert caught[0].filename == __file__


def test_a_warm_start_keeps_the_calibration_of_a_like_model(rng):
    noise = np.where(np.arange(20) < 10, 0.05, 0.3)[:, None]
    keys, y = to_entries(noisy(rng, noise=noise))
    fitted, quiet = rng.random(len(y)) < 0.6, keys[:, 1] < 10
    model = ENRRegressor(warm_start=True, random_state=0).fit(keys[fitted], y[fitted])
    # Dropping labels moves the others to new positions.
    kept = keys[:, 1] >= 5
    bounds = model.fit(keys[fitted & kept], y[fitted & kept]).predict_interval(keys)
    for group in (quiet, ~quiet):
        assert covered(bounds, y, group & kept & ~fitted) == pytest.approx(0.9, abs=0.05)
    model.set_params(alpha=100 * model.alpha_).fit(keys[fitted], y[fitted])
    with pytest.raises(ValueError, match="Fit afresh"):
        model.predict_interval(keys)


def test_the_calibration_does_not_grow_with_the_samples(series):
    assert len(pickle.dumps(series[0]._fitted.member.calibration)) < 64_000


def test_the_score_is_that_of_the_fills(series):
    model, values, gaps = series
    X = hide(values, gaps)
    hidden = scoring.hide(observe_tensor(NUMPY, X))[1]
    rest, where = X.copy(), tuple(hidden.indices.T)
    rest[where] = np.nan
    assert model.local_weight_ > 0.3
    scores = r2_score(X[where] / UNITS[where[1]], model.transform(rest)[where] / UNITS[where[1]])
    assert model.score(X) == pytest.approx(scores, abs=0.01)


def test_rows_out_of_order_after_a_series_are_covered(series, rng):
    model, values, _ = series
    values = values[rng.permutation(len(values))[:1000]]
    X = hide(values, gaps := rng.random(values.shape) < 0.2)
    assert covered(model.predict_interval(X), values, gaps) == pytest.approx(0.9, abs=0.04)
