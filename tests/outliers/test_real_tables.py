"""Tables as people keep them: sorted, in panels, and with dates that are also split into parts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sensors import drift

from sklearn_enr import ENRRobustPCA
from sklearn_enr._outliers.doubt import doubt_of_order

pytestmark = pytest.mark.filterwarnings("ignore:On the validation entries")


def fitted(table, **parameters):
    return ENRRobustPCA(output="cleaned", random_state=0, **parameters).fit(table)


def cities(rng, n_years):
    """A panel with one large measurement among many indicators."""
    index = pd.MultiIndex.from_product([range(20), 1980 + np.arange(n_years)])
    table = index.to_frame(index=False, name=["city", "year"])
    size = rng.lognormal(11, 0.5, 20)[table.city]
    table["claims"] = (size * rng.lognormal(0, 0.1, len(table))).round()
    table["staff"] = (size / 100 * rng.lognormal(0, 0.1, len(table))).round()
    return table.join(pd.get_dummies(table.city, prefix="is", dtype=float))


@pytest.mark.parametrize("n_years", [5, 11, 12])
def test_the_largest_column_of_a_panel_is_no_fault(n_years, rng):
    table = cities(rng, n_years)
    model = fitted(table, keys=["city", "year"])
    assert (model.transform(table).claims != table.claims).mean() < 0.02
    low_rank = model.set_params(output="low_rank").transform(table)
    assert np.median(abs(low_rank.claims / table.claims - 1)) < 0.2


@pytest.mark.parametrize("n_years", [7, 20])
def test_a_giant_in_a_panel_is_not_absurd_but_an_error_code_is(n_years, rng):
    table = cities(rng, n_years)[["city", "year", "claims"]]
    table.loc[table.city == 3, "claims"] *= 100
    ranges = fitted(table, keys=["city", "year"])._fitted.member.ranges
    assert not ranges.absurd(table.claims.to_numpy()[:, None, None]).any()
    table.loc[table.city == 3, "claims"] = -99_999_999
    scores = fitted(table, keys=["city", "year"]).outlier_scores(table).claims
    assert (scores[table.city == 3] < -4).all()


def test_one_row_of_a_panel_blames_its_wrong_cell(rng):
    index = pd.MultiIndex.from_product([list("abcd"), range(50)], names=["kind", "age"])
    size = (10 + np.tile(np.arange(50), 4) / 2) * rng.lognormal(0, 0.1, 200)
    columns = size[:, None] * [1, 2, 3, 4] * rng.lognormal(0, 0.01, (200, 4))
    table = pd.DataFrame(columns, index, list("wxyz"))
    row = table[5:6] * [1, 1, 1.3, 1]
    cleaned = fitted(table, keys="index").transform(row)
    assert_array_equal(cleaned != row, [[False, False, True, False]])
    assert_allclose(cleaned, table[5:6], rtol=0.05)


def test_doubt_against_the_ranks_of_each_column(rng):
    table = np.where(rng.random((200, 3)) < 0.2, np.nan, drift((200, 3), 0.7, rng))
    steps = [
        column.dropna().rank(pct=True).diff().abs() for _, column in pd.DataFrame(table).items()
    ]
    expected = np.median([each.median() for each in steps]) / 0.293
    assert doubt_of_order(table) == pytest.approx(expected, abs=0.02)
    assert doubt_of_order(drift((2000, 3), 0.999, rng)) < 0.1
    # The rows of a group repeat its traits, which shows no order among the groups.
    assert doubt_of_order(rng.normal(size=(200, 3)).repeat(10, axis=0)) > 0.9


def test_a_block_of_like_rows_is_a_fault_only_where_dates_make_it_a_record(rng):
    X = drift((400, 1), 0.9, rng) + rng.normal(0, 1, (400, 4))
    X[150:215, 0] += 12
    assert (fitted(X).transform(X) != X).mean() < 0.005
    dated = pd.DataFrame(X, pd.date_range("2025", periods=400))
    assert (fitted(dated).transform(dated) != dated).iloc[150:215, 0].mean() > 0.9


def test_the_parts_of_a_date_are_carried(rng):
    dates = pd.date_range("2025-01-20", periods=100)
    table = pd.DataFrame(drift((100, 2), 0.9, rng), columns=["flow", "level"])
    table = table.assign(stamp=dates, day=dates.day, week=dates.isocalendar().week.to_numpy(int))
    model = fitted(table)
    assert "Carried:    day, week" in model.summary()
    assert model.transform(table)[["day", "week"]].equals(table[["day", "week"]])


def test_an_absurd_code_is_replaced_by_a_real_one(rng):
    table = pd.DataFrame({"smokes": rng.integers(0, 2, 200), "grade": rng.choice([1, 2, 5], 200)})
    table["weight"] = rng.normal(70, 5, 200)
    table.loc[3, ["smokes", "grade"]] = 99
    cleaned = fitted(table).transform(table)
    assert set(cleaned.smokes) == {0, 1}
    assert set(cleaned.grade) == {1, 2, 5}


def test_an_exact_relation_makes_no_fault_of_a_tiny_error(rng):
    born = np.sort(rng.integers(1890, 1960, 400))
    X = np.c_[born, 1992 - born, rng.integers(0, 2, 400), np.ones(400)] + 0.0
    X[::20, 1] += 0.01
    X[105, 1] += 500
    assert np.argwhere(fitted(X).transform(X) != X).tolist() == [[105, 1]]


def test_a_long_tail_on_one_side_is_left_alone(rng):
    X = np.c_[500 * (1 + rng.pareto(0.7, 1000)), rng.normal(size=1000)]
    assert (fitted(X).transform(X) != X)[:, 0].mean() < 0.03


def test_a_measurement_with_the_name_of_a_date_part_is_judged(rng):
    temperatures = (20 + 3 * drift((200, 1), 0.9, rng) + [-5, 5]).round()
    table = pd.DataFrame(temperatures, columns=["min", "hr"])
    table["date"] = pd.date_range("2025", periods=200)
    table.loc[100, "min"] = 58
    assert fitted(table).outlier_scores(table)["min"][100] > 4


@pytest.mark.parametrize("share", [0.01, 0.2])
def test_an_error_code_is_absurd_however_common(share, rng):
    table = pd.DataFrame({"works": rng.integers(0, 2, 300), "pulse": rng.normal(70, 5, 300)})
    is_code = rng.random(table.shape) < share
    cleaned = fitted(table.mask(is_code, -999)).transform(table.mask(is_code, -999))
    assert set(cleaned.works) == {0, 1}
    assert cleaned.pulse.between(50, 90).all()


def test_a_fault_in_a_later_wave_is_repaired_from_the_history_of_its_series(rng):
    table = cities(rng, 15)[["city", "year", "claims"]].assign(rate=rng.normal(5, 1, 300))
    model = fitted(table[table.year < 1994], keys=["city", "year"])
    wave = table[table.year == 1994]
    repairs = []
    for factor in (30, 1000):
        faulty = wave.assign(claims=wave.claims.where(wave.city % 5 > 0, factor * 1e6))
        repairs.append(model.transform(faulty).claims)
    assert_allclose(*repairs)
    assert_allclose(repairs[0], wave.claims, rtol=0.35)


def test_what_a_short_series_always_has_is_no_fault_in_its_rows(rng):
    table = cities(rng, 8)[["city", "year", "claims", "staff"]]
    table.loc[table.city == 3, "staff"] /= 4
    table.loc[50, "staff"] /= 4
    changed = fitted(table, keys=["city", "year"]).transform(table) != table
    assert changed.loc[50].any()
    assert not changed[table.city == 3].any(axis=None)


def test_a_series_of_a_panel_that_never_moves_is_not_stuck(rng):
    X = 10 + drift((200, 5, 3), 0.9, rng).swapaxes(0, 1)
    X[2, :, 1] = 10
    model = fitted(X, smooth_modes=(1,))
    assert "stuck" not in model.outlier_events(X)["kind"]
