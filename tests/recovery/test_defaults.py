"""With nothing set, on data with units, a time axis and gaps in runs."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sensors
import sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from tensorly import cp_to_tensor

from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA, datasets, to_entries
from sklearn_enr.metrics import relative_error


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    truth = sensors.series(1500, rng)
    gaps = sensors.outages(truth.shape, 20, 0.2, rng)
    return np.where(gaps, np.nan, truth), truth, gaps


@pytest.fixture(scope="module")
def fitted(case):
    return ENRCompleter(random_state=0).fit(case[0])


def interpolated(X):
    return pd.DataFrame(X).interpolate(limit_direction="both")


def test_outages_are_filled_far_better_than_by_interpolation(case, fitted):
    X, truth, gaps = case
    filled = fitted.transform(X)
    assert sensors.error(filled, truth, gaps) < 0.45 * sensors.error(interpolated(X), truth, gaps)
    assert_array_equal(filled[~gaps], X[~gaps])
    assert (fitted.standardized_mode_, list(fitted.smoothness_)) == (1, [0])


def test_the_field_changes_only_the_fills(case, fitted):
    X, truth, gaps = case
    alone = clone(fitted).set_params(local=False).fit(X)
    assert sensors.error(alone.reconstruct(), fitted.reconstruct(), ...) < 0.01
    assert alone.local_weight_ == 0 < fitted.local_weight_
    errors = [sensors.error(model.transform(X), truth, gaps) for model in (fitted, alone)]
    assert errors[0] < 0.95 * errors[1]


def test_a_change_of_unit_changes_nothing_else(case, fitted):
    X, truth, gaps = case
    gain, shift = np.array([1e5, 1.8, 1, 1e-9, 1]), np.array([0, -460, 0, 0, 1e4])
    filled = (clone(fitted).fit_transform(X * gain + shift) - shift) / gain
    assert abs((filled - fitted.transform(X)) / truth.std(axis=0))[gaps].mean() < 0.01


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("transposed", [False, True])
def test_cp_is_the_whole_model_in_the_datas_units(kind, transposed, case):
    X, spreads = case[0][:400], case[1].std(axis=0)
    X, spreads = (X.T, spreads[:, None]) if transposed else (X, spreads)
    model = kind(output="scores", random_state=0).fit(X)
    scores, whole = model.transform(X), model.reconstruct()
    low_rank = model.set_params(output="low_rank").transform(X)
    assert model.standardized_mode_ == int(not transposed)
    assert scores.shape[1] == model.rank_ == model.cp_.rank
    assert_allclose(cp_to_tensor(model.cp_) / spreads, whole / spreads, atol=1e-6)
    assert np.median(abs(low_rank - whole) / spreads) < 0.02
    assert np.nanmedian(abs(X - whole) / spreads) < 0.2
    if not model.smoothness_.get(0):
        assert_allclose(model.inverse_transform(scores) / spreads, low_rank / spreads, atol=1e-6)


def test_scores_never_draw_on_neighbouring_samples(case, fitted):
    assert not ENRCompleter(output="scores", random_state=0).fit(case[0]).smoothness_
    model = clone(fitted).fit(case[0][:300]).set_params(output="scores")
    assert_allclose(model.transform(case[0][:50])[7], model.transform(case[0][7:8])[0], 1e-4)


def test_shuffled_rows_are_solved_one_by_one(case, fitted, rng):
    X, spreads = case[0][rng.permutation(1500)[:200]], case[1].std(axis=0)
    X = X[~np.isnan(X).all(axis=1)]
    row = np.isnan(X).any(axis=1).argmax()
    together, alone = fitted.transform(X)[row], fitted.transform(X[row : row + 1])[0]
    assert_allclose(together / spreads, alone / spreads, atol=1e-4)


def test_a_later_period_of_another_length(fitted, rng):
    truth = sensors.series(333, rng)
    gaps = sensors.outages(truth.shape, 20, 0.2, rng)
    X = np.where(gaps, np.nan, truth)
    filled = fitted.transform(X)
    assert sensors.error(filled, truth, gaps) < 0.6 * sensors.error(interpolated(X), truth, gaps)


def test_chosen_params_repeat_the_fit(case, fitted):
    X, truth, gaps = case
    twin = clone(fitted).set_params(**fitted.chosen_params_).fit(X)
    assert not hasattr(twin, "path_")
    assert (twin.smoothness_, twin.standardized_mode_) == (fitted.smoothness_, 1)
    errors = [sensors.error(model.transform(X), truth, gaps) for model in (twin, fitted)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


@pytest.mark.parametrize("solver", ["bcde", "direct_schatten"])
def test_other_solvers_keep_the_smoothness_that_a_fit_finds(case, solver):
    X, truth, gaps = (part[:400] for part in case)
    model = ENRCompleter(solver=solver, random_state=0)
    error = sensors.error(model.fit_transform(X), truth, gaps)
    assert model.smoothness_[0] > 0
    assert error < 0.6 * sensors.error(interpolated(X), truth, gaps)


def test_alpha_alone_suits_the_plain_model(rng):
    X = np.stack([sensors.series(60, rng) for _ in range(30)])
    X = (X - sensors.ZEROS) / sensors.UNITS
    gappy = np.where(gaps := rng.random(X.shape) < 0.6, np.nan, X)
    chosen, tuned = (
        ENRCompleter(smooth_modes=m, random_state=0).fit(gappy) for m in ("auto", None)
    )
    plain = ENRCompleter(2 * chosen.rank_, alpha=chosen.alpha_, p=chosen.p_, random_state=0)
    assert chosen.chosen_params_["alpha"] == chosen.path_["alpha"][chosen.path_["chosen"]]
    errors = [sensors.error(model.fit_transform(gappy), X, gaps) for model in (plain, tuned)]
    assert errors[0] < 1.5 * errors[1]


def test_one_value_beyond_a_bound_removes_it(rng):
    X = rng.exponential([1, 1e3, 1e6], (30_000, 3))
    X[[5, 777, 20_000], 1] = -1e-3
    X[-1, 2] = -1
    model = ENRRegressor(1, standardize=1, random_state=0).fit(*to_entries(X))
    assert model.chosen_params_["min_value"] == [0, -np.inf, -np.inf]


def test_dates_show_the_order_of_a_block_too_short_to_show_it(case, fitted):
    X, _, gaps = case
    start = int(np.argmax(gaps[1:, 0] & ~gaps[:-1, 0])) - 2
    X, gaps = X[start : start + 6], gaps[start : start + 6]
    dated = pd.DataFrame(X, pd.date_range("2024", periods=6, freq="h"))
    whole = fitted.transform(case[0])[start : start + 6]
    distances = [sensors.error(fitted.transform(block), whole, gaps) for block in (dated, X)]
    assert distances[0] < distances[1]


def test_summary(fitted):
    for words in ("1500 x 5", "in runs along mode 0", "each column", "interpolation", "mean"):
        assert words in fitted.summary()


def test_losing_to_interpolation_warns(rng):
    X = sensors.drift((600, 8), 0.995, rng)
    with pytest.warns(UserWarning, match="worse than plain interpolation"):
        ENRCompleter(2, local=False, random_state=0).fit(X)


def test_every_backend_agrees(backend, case):
    X, truth, gaps = (part[:500] for part in case)
    expected = ENRCompleter(random_state=0).fit_transform(X)
    filled = ENRCompleter(backend=backend.name, random_state=0).fit_transform(backend.send(X))
    assert abs((backend.fetch(filled) - expected) / truth.std(axis=0))[gaps].mean() < 0.02


@pytest.mark.parametrize("container", ["sparse", "sparse chunks"])
def test_sparse_input_makes_the_same_choices_but_has_no_field(container, case):
    X, truth, gaps = case
    held = sparse.COO(np.argwhere(~gaps).T, X[~gaps], X.shape)
    if container == "sparse chunks":
        held = da.from_array(held, (750, -1))
    model, dense = ENRCompleter(random_state=0), ENRCompleter(local=False, random_state=0).fit(X)
    filled = np.asarray(model.fit_transform(held))
    assert model.smoothness_ == pytest.approx(dense.smoothness_)
    errors = [sensors.error(result, truth, gaps) for result in (filled, dense.transform(X))]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)
    assert "the input is sparse" in model.summary()
    with pytest.raises(ValueError, match="local=True needs"):
        model.set_params(local=True).fit(held)


def test_a_long_table_with_dates_and_variables(case):
    X, truth, gaps = case

    def keys(indices):
        hours = pd.Timestamp("2024") + pd.to_timedelta(indices[:, 0], "h")
        return pd.DataFrame({"when": hours, "what": np.array(list("abcde"))[indices[:, 1]]})

    indices, values = to_entries(X)
    filled = X.copy()
    filled[gaps] = (
        ENRRegressor(random_state=0).fit(keys(indices), values).predict(keys(np.argwhere(gaps)))
    )
    assert sensors.error(filled, truth, gaps) < 0.55 * sensors.error(interpolated(X), truth, gaps)


def test_each_timestamp_occurs_once(rng):
    who, hours = rng.integers(0, 10, 900), rng.uniform(0, 600, 900)
    truth = 60 + 5 * rng.standard_normal(10)[who] + 8 * np.sin(hours / 60)
    keys = pd.DataFrame({"who": who, "when": pd.Timestamp("2024") + pd.to_timedelta(hours, "h")})
    model = ENRRegressor(random_state=0).fit(keys[:700], truth[:700] + rng.standard_normal(700))
    assert np.std(model.predict(keys[700:]) - truth[700:]) < 1


def test_thin_rows_shrink_towards_the_mean(rng):
    keys = np.unique(np.c_[rng.integers(0, 400, 1500), rng.zipf(1.4, 1500) % 300], axis=0)
    stars = (4 + 0.5 * rng.standard_normal(len(keys))).round().clip(1, 5)
    train = rng.random(len(keys)) < 0.8
    predictions = ENRRegressor(random_state=0).fit(keys[train], stars[train]).predict(keys[~train])
    assert_allclose(predictions, 4, atol=0.3)


def test_fills_stay_in_range_and_the_model_does_not(rng):
    truth = (0.5 + 0.4 * datasets.make_low_rank((20, 15, 12), 3, random_state=0)).clip(0, 1)
    X = np.where(gaps := rng.random(truth.shape) < 0.5, np.nan, truth)
    model = ENRCompleter(random_state=0)
    assert (model.fit_transform(X)[gaps].min(), model.transform(X)[gaps].max()) == (0, 1)
    assert model.reconstruct().min() < 0
    filled = model.set_params(min_value=0.2, max_value=None).fit_transform(X)
    assert filled[gaps].min() == 0.2
    assert filled.max() > 1
    assert_array_equal(filled[~gaps], X[~gaps])


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("rank", [1, 3])
def test_low_rank_data_keep_their_rank_whatever_the_slices_sizes(rank, noise, rng):
    truth = datasets.make_low_rank((40, 20, 6), rank, random_state=0) * np.geomspace(1, 100, 6)
    X = truth + noise * truth.std(axis=(0, 1)) * rng.standard_normal(truth.shape)
    model = ENRCompleter(random_state=0).fit(np.where(rng.random(X.shape) < 0.3, np.nan, X))
    assert model.rank_ == rank
    assert relative_error(truth, model.reconstruct()) < 0.4 * noise + 1e-4


def test_centres_count_towards_max_rank(rng):
    truth = cp_to_tensor((None, [rng.random((n, 3)) for n in (30, 20, 10)]))
    for rank, bound in [(1, 0.3), (3, 0.01)]:
        model = ENRCompleter(rank, random_state=0).fit(truth)
        assert model.rank_ == rank
        assert relative_error(truth, model.reconstruct()) < bound


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"standardize": 2}, "standardize must be a mode from 0 to 1"),
        ({"standardize": True}, "standardize must"),
        ({"standardize": "center", "nonnegative": True}, "below a centre"),
        ({"smooth_modes": "time"}, "smooth_modes"),
        ({"local": "yes"}, "local must"),
        ({"min_value": 3, "max_value": 2}, "must not be above"),
        ({"min_value": np.nan}, "min_value must"),
        ({"max_value": [1, 2]}, "one for each column"),
    ],
)
def test_refusals(parameters, message, case):
    with pytest.raises(ValueError, match=message):
        ENRCompleter(**parameters).fit(case[0])
