"""A value that cannot be a reading informs nothing, and one that can be goes on informing."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, ENRRobustPCA, to_entries
from sklearn_enr._backend import NUMPY
from sklearn_enr._filling.screening import Screen, find_totals, learn_screen
from sklearn_enr._observations import observe_tensor

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be readings")
CODES = {(3, 0): -9999, (40, 0): -9999, (41, 2): -8888, (90, 1): 9.96921e36, (120, 3): 123456}


def screen_of(values):
    return learn_screen(observe_tensor(NUMPY, values), 10**6, True, None)


def set_aside(values, screen=None):
    return (screen or screen_of(values)).in_tensor(values).values.tolist()


def completer(**parameters):
    return ENRCompleter(2, random_state=0, **parameters)


@pytest.fixture(scope="module")
def tables():
    """Four sensors with codes, and the same with gaps in their place."""
    rng = np.random.default_rng(0)
    declared = 10 + 4 * np.sin(np.arange(160) / 4)[:, None] + rng.normal(0, 0.3, (160, 4))
    declared[rng.random(declared.shape) < 0.1] = np.nan
    coded = declared.copy()
    for cell, code in CODES.items():
        coded[cell] = code
        declared[cell] = np.nan
    return coded, declared


def with_codes(result, coded):
    return np.where(np.isnan(coded), result, coded)


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("code", [-9999, -999.9, 999, 32767, 1e20, 9.96921e36, -54321, 1e15])
@pytest.mark.parametrize("count", [1, 150])
def test_a_code_is_found_however_often_it_comes(code, count, dtype, rng):
    values = rng.normal(170, 10, (200, 1)).astype(dtype)
    values[:count] = code
    assert set_aside(values) == [dtype(code)] * count


@pytest.mark.parametrize(
    "low, high, value, is_code",
    [
        (150, 330, 999, True),
        (150, 335, 999, False),
        (1005, 1020, 999, False),
        (1005, 1020, 0, False),
        (0, 1e6, -999, True),
        (-340, 1e6, -999, False),
        (0, 1, 15, False),
        (0, 1, 35, True),
    ],
)
def test_both_sides_of_the_limits(low, high, value, is_code):
    values = np.append(np.linspace(low, high, 100), value)[:, None]
    assert set_aside(values) == [value] * is_code


@pytest.mark.parametrize("n_distinct, expected", [(18, [-99]), (19, [5e4, -99])])
def test_few_levels_show_only_the_usual_codes(n_distinct, expected):
    assert set_aside(np.r_[np.arange(200) % n_distinct, 5e4, -99][:, None]) == expected


@pytest.mark.parametrize("count", [5, 6])
def test_many_far_values_are_peaks(count, rng):
    values = rng.normal(size=(300, 6))
    values[np.arange(count) * 20, np.arange(count)] = 1e4 + np.arange(count)
    assert len(set_aside(values)) == (5 if count == 5 else 0)


def test_a_sensor_that_sends_only_its_code(rng):
    values = np.c_[rng.normal(size=(50, 2)), np.full(50, -9999)]
    assert set_aside(values) == [-9999] * 50
    assert screen_of(values[:, 2:]) is None


def sparse_peaks(rng):
    factors = rng.exponential(size=(3, 30, 3)) * (rng.random((3, 30, 3)) < 0.2)
    return np.einsum("ir,jr,kr->ijk", *factors) + rng.normal(0, 1e-3, (30, 30, 30))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.lognormal(10, 1.5, (300, 3)),
        lambda rng: (rng.gamma(0.4, 20, (500, 3)) * (rng.random((500, 3)) < 0.1)).round(1),
        lambda rng: np.append(rng.lognormal(14, 1.5, 40), 1.4e9)[:, None],
        sparse_peaks,
    ],
    ids=["incomes", "rain", "a giant", "peaks"],
)
def test_heavy_tails_are_readings(draw, rng):
    assert [set_aside(draw(rng)) for _ in range(10)] == [[]] * 10


def test_witnesses_agree_with_brute_force(rng):
    for in_order, n_steps in [(False, 0), (True, 3)]:
        screen = Screen(np.zeros(3), np.ones(3), np.full(3, 50.0), in_order=in_order)
        values = rng.choice([0.5, 3, 5, 70, 120, 4000], (300, 3), p=[0.85, *[0.03] * 5])
        expected = []
        for row, column in np.argwhere(values > 51):
            own = values[row, column]
            near = values[max(row - n_steps, 0) : row + n_steps + 1]
            if not ((near != own) & (near - 1 >= (own - 1) / 30)).any():
                expected.append([row, column])
        assert screen.in_tensor(values).indices.tolist() == expected


def test_a_flood_is_believed_if_it_is_shared_or_led_up_to(tables):
    screen = replace(screen_of(tables[1]), in_order=True)
    batch = np.full((20, 4), 10.0)
    batch[10, 0] = 5000
    assert set_aside(batch, screen) == [5000]
    for cell in [(10, 1), (8, 0)]:
        flood = batch.copy()
        flood[cell] = 900
        assert set_aside(flood, screen) == []


def test_every_result_is_as_if_the_codes_were_declared(tables):
    coded, declared = tables
    with pytest.warns(UserWarning, match=r"-9999, -8888, 123456, 9.96921e\+36.*values=-9999 "):
        model = pickle.loads(pickle.dumps(completer().fit(coded)))
    plain = completer().fit(declared)
    for results in (
        lambda model, X: [model.transform(X)],
        lambda model, X: model.predict_interval(X),
        lambda model, X: model.sample_fills(X, 2, random_state=0),
    ):
        for own, expected in zip(results(model, coded), results(plain, declared), strict=True):
            assert_allclose(own, with_codes(expected, coded))
    assert model.score(coded) == pytest.approx(plain.score(declared))
    assert_allclose(
        model.set_params(output="low_rank").transform(coded),
        plain.set_params(output="low_rank").transform(declared),
    )


def test_codes_in_a_later_batch_are_named(tables):
    coded, declared = (pd.DataFrame(each, columns=list("abcd")) for each in tables)
    model = completer().fit(declared)
    with pytest.warns(UserWarning, match=r"columns \['a'\].*missing_values=-9999"):
        result = model.transform(coded[:41])
    assert_allclose(result, with_codes(model.transform(declared[:41]), coded[:41]))


def as_sparse(values):
    cells = np.nonzero(~np.isnan(values))
    return scipy.sparse.coo_array((values[cells], cells), values.shape)


def in_chunks(values):
    return pytest.importorskip("dask.array").from_array(values, (80, 2))


@pytest.mark.parametrize(
    "convert, local",
    [
        (as_sparse, "auto"),
        (in_chunks, "auto"),
        (in_chunks, False),
        (lambda values: pytest.importorskip("torch").from_numpy(values), False),
    ],
    ids=["sparse", "a slab", "chunks", "torch"],
)
def test_containers(convert, local, tables):
    coded, declared = tables
    with pytest.warns(UserWarning, match="cannot be readings"):
        result = completer(local=local).fit_transform(convert(coded))
    expected = completer(local=local).fit_transform(convert(declared))
    assert_allclose(np.asarray(result), with_codes(np.asarray(expected), coded))


def dated(values):
    return pd.DataFrame(values, pd.date_range("2025", periods=len(values), freq="h")).add_prefix(
        "s"
    )


@pytest.mark.parametrize(
    "route",
    [
        lambda X: ENREnsemble(completer(), 2, random_state=0).fit(X).transform(X),
        lambda X: completer(warm_start=True).fit(X).fit_transform(X),
        lambda X: completer().partial_fit(X[:80]).partial_fit(X[80:]).transform(X),
        lambda X: completer().partial_fit(dated(X)[:80]).partial_fit(dated(X)).transform(dated(X)),
    ],
    ids=["ensemble", "warm start", "stream of rows", "stream of dates"],
)
def test_routes(route, tables):
    coded, declared = tables
    assert_allclose(route(coded), with_codes(route(declared), coded))


def test_a_running_model_names_only_the_codes_of_the_batch(tables, recwarn):
    coded, declared = map(dated, tables)
    model = completer().partial_fit(coded[:100])
    plain = completer().partial_fit(declared[:100])
    recwarn.clear()
    assert_allclose(model.transform(coded[100:110]), plain.transform(declared[100:110]))
    assert not recwarn
    with pytest.warns(UserWarning, match="readings: 123456\\."):
        assert model.score(coded[100:]) == pytest.approx(plain.score(declared[100:]))


def test_a_code_does_not_tell_a_level(tables):
    levels = pd.Series(np.where(np.sin(np.arange(160) / 4) > 0, "high", "low"))
    levels[[row for row, _ in CODES]] = None
    results = [
        completer(fill_categories=True).fit_transform(dated(each).assign(level=levels.array))
        for each in tables
    ]
    assert results[0].level.tolist() == results[1].level.tolist()


def test_a_regressor_leaves_codes_out_of_its_fit_and_its_score(tables):
    keys, coded = to_entries(tables[0])
    declared = tables[1][tuple(keys.T)]
    with pytest.warns(UserWarning, match="y holds values that cannot be readings: -9999"):
        model = ENRRegressor(2, random_state=0).fit(keys, coded)
    plain = ENRRegressor(2, random_state=0).fit(keys, declared)
    assert_allclose(model.predict(keys), plain.predict(keys))
    assert model.score(keys, coded) == pytest.approx(plain.score(keys, declared))


def test_a_numeric_alpha_and_a_robust_fit_see_the_codes(tables):
    coded = np.where(tables[0] == -9999, -9999, tables[1])
    with pytest.warns(UserWarning, match="not taken as gaps"):
        assert completer(alpha=0.1).fit(coded).reconstruct()[3, 0] < -5000
    scores = ENRRobustPCA(2, random_state=0).fit(coded).outlier_scores(coded)
    assert (scores[coded == -9999] < -4).all()


@pytest.mark.parametrize("n_rows, is_found", [(9, False), (10, True)])
def test_totals_need_some_rows(n_rows, is_found, rng):
    table = rng.lognormal(size=(n_rows, 3))
    assert (find_totals(np.vstack([table, table.sum(axis=0)])) is not None) == is_found


def test_totals_may_be_older_than_the_gaps_and_a_giant_is_none(rng):
    table = rng.normal(50, 5, (100, 3))
    totals = table.sum(axis=0)
    table[::9] = np.nan
    assert_array_equal(find_totals(np.vstack([table, totals])), totals)
    assert find_totals(np.vstack([table, 1.2 * totals])) is None


@pytest.mark.filterwarnings("error:Nothing is observed")
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_row_of_totals_informs_nothing(method, tables):
    table = pd.DataFrame(np.random.default_rng(0).permutation(tables[1]))
    with_totals = pd.concat([table, table.sum().to_frame().T], ignore_index=True)
    with pytest.warns(UserWarning, match="last row of X holds the totals"):
        model = getattr(completer(), method)(with_totals)
    result = getattr(model, method)(with_totals[:100]).transform(with_totals)
    assert_array_equal(result[-1:], with_totals[-1:])
    assert abs(result[:-1] - 10).max(axis=None) < 6
    assert abs(model.reconstruct() - 10).max() < 6


def test_a_screen_works_on_every_backend(backend, tables):
    coded, declared = tables
    values = backend.send(coded)
    hidden = screen_of(coded).in_tensor(values).hidden_in(values)
    assert_array_equal(backend.fetch(hidden), declared)


def test_a_usual_code_is_a_reading_among_larger_ones_of_its_batch():
    screen = Screen(np.zeros(2), np.full(2, 30.0), np.full(2, 80.0))
    batch = np.array([[99, 99], [140, 20], [-99, 25.0]])
    assert screen.in_tensor(batch).indices.tolist() == [[0, 1], [2, 0]]


def test_a_gap_in_a_row_of_totals_stays_empty(rng):
    X = 50 + rng.normal(size=(40, 1)) + rng.normal(0, 0.3, (40, 4))
    X[3, 0] = np.nan
    X = np.vstack([X, np.nansum(X, axis=0)])
    X[-1, 1] = np.nan
    with pytest.warns(UserWarning, match="totals"):
        filled = ENRCompleter(random_state=0).fit_transform(X)
    assert np.argwhere(np.isnan(filled)).tolist() == [[40, 1]]


@pytest.mark.parametrize(
    "levels, expected",
    [
        ([9.99, 19.99, 29.99, 99.99], set()),
        ([0.25, 1.5, 2.99, 99.99], {99.99}),
        ([0, 99], set()),
        ([0, 1, 99], {99}),
        ([99.9], set()),
        ([0, -99], {-99}),
    ],
)
def test_prices_and_lone_levels_are_no_codes(levels, expected, rng):
    X = np.c_[rng.choice(levels, 200), rng.normal(size=200)]
    assert set(set_aside(X, screen_of(X))) == expected
