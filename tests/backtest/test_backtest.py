"""What `backtest` hides and reports, against plain references. Most methods are cheap ones."""

from collections import defaultdict
from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sensors import drift
from sklearn.base import BaseEstimator
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler

from sklearn_enr import ENRCompleter, ENRRegressor, backtest, datasets


def line(X):
    return X.interpolate(limit_direction="both")


def zeros(X):
    return np.zeros(np.shape(X))


def run(X, methods, **options):
    return pd.DataFrame(backtest(X, methods, **{"random_state": 0} | options))


def inputs(X, **options):
    """Return what a method is given in each repeat."""
    seen = []
    run(X, {"spy": lambda given: seen.append(given) or zeros(given)}, **options)
    return seen


def run_lengths(gaps):
    """Return, for each step of a series, the length of the run that it lies in."""
    runs = [len(list(steps)) for _, steps in groupby(gaps)]
    return np.repeat(runs, runs)


@pytest.fixture
def truth(rng):
    walks = rng.standard_normal((1500, 3)).cumsum(0) * [1, 10, 100]
    return pd.DataFrame(walks, pd.date_range("2024", periods=1500, freq="h"), ["a", "b", "c"])


@pytest.fixture
def table(truth, rng):
    """Column a has outages of 12 steps, b has single gaps, and c has none."""
    table = truth.copy()
    table.loc[(np.arange(125) % 9 == 4).repeat(12), "a"] = np.nan
    table.loc[rng.random(1500) < 0.05, "b"] = np.nan
    return table


class Banded(BaseEstimator):
    """This estimator draws a line, with a band whose reach is ten times the coverage."""

    def fit_transform(self, X):
        self.filled_ = line(X)
        return self.filled_

    def predict_interval(self, X, coverage):
        return self.filled_ - 10 * coverage, self.filled_ + 10 * coverage


def test_every_figure_is_that_of_a_plain_loop(table):
    # Some dates are absent, and count as steps of the gaps beside them.
    hours = table.index
    table = table.drop(hours[5::40])
    errors = defaultdict(list)
    for given in inputs(table):
        for name in table:
            lengths = run_lengths(given[name].reindex(hours).isna())
            lengths = pd.Series(lengths, hours)
            misses = line(given)[name] - table[name]
            for hour in table.index[given[name].isna() & table[name].notna()]:
                gap = next(2**k for k in range(12) if 2**k >= lengths[hour])
                errors[name, gap].append(misses[hour])

    report = run(table, {"line": line, "banded": Banded()}, coverage=0.5)
    assert list(report) == ["method", "variable", "gap", "count", "mae", "rmse", "bias", "coverage"]
    for method, rows in report.groupby("method"):
        assert list(zip(rows.variable, rows.gap, strict=True)) == sorted(errors)
        for row in rows.itertuples():
            own = np.array(errors[row.variable, row.gap])
            covered = np.mean(abs(own) <= 5) if method == "banded" else np.nan
            assert_allclose(
                [row.count, row.mae, row.rmse, row.bias, row.coverage],
                [len(own), abs(own).mean(), np.sqrt(np.mean(own**2)), own.mean(), covered],
            )


def test_each_variable_is_hidden_in_the_shape_of_its_own_gaps(table):
    report = run(table, {"line": line}).set_index(["variable", "gap"])["count"]
    assert set(report.index.get_level_values("variable")) == {"a", "b"}
    assert report["a"].loc[16:].sum() > 0.7 * report["a"].sum()
    assert report["b"].loc[:2].sum() > 0.7 * report["b"].sum()


@pytest.mark.parametrize("seed", range(3))
def test_it_foretells_the_error_in_the_real_gaps(table, seed):
    # In a gap of n steps, a random walk leaves the line as a Brownian bridge does.
    def expected_error(n):
        k = np.arange(1, n + 1)
        return np.sqrt(2 / np.pi * k * (n + 1 - k) / (n + 1)).mean()

    report = run(table, {"line": line}, random_state=seed, n_repeats=6)
    for name, expected in {"a": expected_error(12), "b": 10 * expected_error(1)}.items():
        rows = report[report.variable == name]
        assert np.average(rows.mae, weights=rows["count"]) == pytest.approx(expected, rel=0.2)


def test_a_variable_that_has_all_the_gaps_loses_only_its_own_tenth(table, truth):
    table = pd.concat([table.a, *[truth.c.rename(k) for k in range(9)]], axis=1)
    hidden = run(table, {"line": line})["count"].sum() / 3
    assert hidden / table.a.count() == pytest.approx(0.1, abs=0.04)


def test_it_warns_only_if_the_real_gaps_are_too_long_to_copy(table, truth, recwarn):
    run(table.assign(empty=np.nan), {"zeros": zeros})
    assert not recwarn
    truth.iloc[:700, 0] = np.nan
    with pytest.warns(UserWarning, match="in a gap of 700 steps"):
        run(truth, {"line": line})


def test_ten_repeats_hide_each_cell_of_complete_data_once(rng):
    X = rng.standard_normal((200, 4))
    hidden = np.isnan(inputs(X, n_repeats=12))
    assert len(hidden) == 12
    assert (hidden[:10].sum(axis=0) == 1).all()
    assert_allclose(hidden.mean(axis=(1, 2)), 0.1, atol=0.04)


def test_rows_with_no_order_have_gaps_of_one_step(rng):
    X = np.where(rng.random((300, 3)) < 0.4, np.nan, rng.standard_normal((300, 3)))
    report = run(X, {"zeros": zeros})
    assert report.variable.tolist() == [0, 1, 2]
    assert report.gap.tolist() == [1, 1, 1]


def test_no_series_is_hidden_whole_unless_one_is_really_empty(rng):
    rows = pd.MultiIndex.from_product([range(150), pd.date_range("2024", periods=3)])
    panel = pd.DataFrame({"x": rng.standard_normal(450)}, rows)
    panel[np.arange(450) % 3 > 0] = np.nan
    panel.iloc[1::6] = 1.0

    def empty_series(X):
        return sum((given.x.groupby(level=0).count() == 0).sum() for given in inputs(X))

    assert empty_series(panel) == 0
    panel.iloc[:3] = np.nan
    assert empty_series(panel) > 0


def test_no_column_is_hidden_whole_when_the_rows_are_the_series(rng):
    years = pd.DataFrame(rng.standard_normal((2, 200)), columns=map(str, range(1820, 2020)))
    assert all(given.notna().any().all() for given in inputs(years, n_repeats=10))
    assert set(run(years, {"mean": SimpleImputer()}).variable) == {0, 1}


def test_a_code_is_never_taken_for_the_truth(rng):
    X = rng.standard_normal((300, 3))
    X[::50, 1] = -999
    report = run(X, {"zeros": zeros}, n_repeats=10)
    assert report["count"].tolist() == [300, 294, 300]
    assert report.rmse.max() < 1.2


def test_the_seed_decides_the_cells(table):
    first, again, other = (run(table, {"line": line}, random_state=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_a_method_that_fills_in_place_harms_neither_the_data_nor_the_next_method(table):
    def in_place(X):
        X.iloc[:] = line(X)
        X.index.name = "changed"
        return X

    before = table.copy()
    report = run(table, {"in place": in_place, "line": line}).set_index("method")
    assert_allclose(report.mae["in place"], report.mae["line"])
    assert report.mae.min() > 0
    pd.testing.assert_frame_equal(table, before)


def test_estimators_are_cloned_and_ours_have_bands(small):
    model = ENRCompleter(random_state=0)
    report = run(small[0], {"ours": model, "mean": SimpleImputer()}, n_repeats=1, coverage=0.8)
    ours, mean = (report[report.method == name] for name in ("ours", "mean"))
    assert not hasattr(model, "cp_")
    assert ours.mae.mean() < 0.3 * mean.mae.mean()
    assert np.average(ours.coverage, weights=ours["count"]) == pytest.approx(0.8, abs=0.12)
    assert mean.coverage.isna().all()


def test_a_fit_with_no_bands_is_still_judged(small):
    with pytest.warns(UserWarning, match="coverage of method 'plain' is NaN"):
        report = run(small[0], {"plain": ENRCompleter(3, alpha=0.1, random_state=0)}, n_repeats=1)
    assert report.coverage.isna().all()
    assert report.mae.notna().all()


@pytest.mark.parametrize(
    "imputer",
    [
        SimpleImputer(strategy="median", add_indicator=True),
        SimpleImputer().set_output(transform="pandas"),
        KNNImputer(),
        IterativeImputer(max_iter=2, tol=10),
    ],
)
def test_an_imputer_gets_the_numbers_beside_text_and_an_empty_column(table, imputer):
    def by_hand(X):
        filled = np.asarray(imputer.fit_transform(X[["a", "b", "c"]].to_numpy()))
        return X.assign(a=filled[:, 0], b=filled[:, 1])

    table = table[:300].assign(note="text", empty=np.nan)[["empty", "note", "a", "b", "c"]]
    report = run(table, {"imputer": imputer, "by hand": by_hand}, n_repeats=1).set_index("method")
    assert_allclose(report.mae["imputer"], report.mae["by hand"])


@pytest.mark.filterwarnings("ignore:The coverage of method")
@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline])
def test_an_estimators_code_marks_the_gaps_for_all(table, wrap):
    methods = {"mean": wrap(ENRCompleter(1, alpha=1.0, missing_values=-999)), "line": line}
    with_code = run(table.fillna(-999), methods, n_repeats=1)
    plain = run(table, {"line": line}, n_repeats=1)
    assert_allclose(with_code.mae[with_code.method == "line"], plain.mae)


@pytest.mark.parametrize(
    "wrap", [lambda model: model, lambda model: make_pipeline(FunctionTransformer(), model)]
)
def test_an_imputers_code_marks_the_gaps(table, wrap):
    with_code = run(table.fillna(-999), {"mean": wrap(SimpleImputer(missing_values=-999))})
    assert with_code.equals(run(table, {"mean": wrap(SimpleImputer())}))
    assert_allclose(with_code.mae, run(table, {"mean": SimpleImputer()}).mae)


@pytest.mark.parametrize(
    "steps",
    [
        [SimpleImputer(missing_values=None)],
        [make_pipeline(StandardScaler()), "passthrough", SimpleImputer()],
        [StandardScaler(), SimpleImputer(add_indicator=True)],
        [MinMaxScaler(), SimpleImputer(), StandardScaler()],
        [FunctionTransformer(lambda X: X[["a", "b", "c"]]), StandardScaler(), SimpleImputer()],
    ],
)
def test_a_pipeline_is_judged_in_the_units_of_the_data(table, steps):
    # A mean is the same in any unit.
    methods = {"pipeline": make_pipeline(*steps), "mean": SimpleImputer()}
    report = run(table.assign(note="text"), methods).set_index("method")
    assert_allclose(report.mae["pipeline"], report.mae["mean"])
    assert_allclose(report.bias["pipeline"], report.bias["mean"])


@pytest.mark.parametrize("is_angle", [True, False])
def test_only_an_angles_errors_go_round_the_dial(is_angle, rng):
    class North(BaseEstimator):
        def fit_transform(self, X):
            return X.fillna(355)

        def predict_interval(self, X, coverage):
            return X.fillna(345), X.fillna(365)

    wander = drift((1000,), 0.95, rng)
    values = 20 * wander % 360 if is_angle else 180 + 179 * np.sin(wander)
    table = pd.DataFrame({"x": values}, pd.date_range("2024", periods=1000, freq="h"))
    (given,) = inputs(table, n_repeats=1)
    errors = 355 - values[given.x.isna()]
    if is_angle:
        errors = np.degrees(np.angle(np.exp(1j * np.radians(errors))))
    report = run(table, {"north": North()}, n_repeats=1)
    found = np.average(report[["mae", "bias", "coverage"]], axis=0, weights=report["count"])
    assert_allclose(found, [abs(errors).mean(), errors.mean(), np.mean(abs(errors) <= 10)])


def test_a_named_category_does_not_shift_the_angle_to_another_column(rng):
    class Zeros(ENRCompleter):
        def fit_transform(self, X):
            return X.fillna(0)

        def predict_interval(self, X, coverage):
            return X.fillna(0), X.fillna(0)

    wander = drift((600,), 0.95, rng)
    columns = {"code": rng.integers(3, size=600), "wind": 20 * wander % 360, "load": 900 + wander}
    table = pd.DataFrame(columns, pd.date_range("2024", periods=600, freq="h"))
    report = run(table, {"zeros": Zeros(fill_categories=["code"])}, n_repeats=1)
    assert report.mae[report.variable == "wind"].max() < 90
    assert report.mae[report.variable == "load"].min() > 890


def test_the_days_of_irregular_visits_are_never_hidden(rng):
    patients = np.arange(80).repeat(4)
    days = rng.integers(20, 200, (80, 4)).cumsum(axis=1).ravel()
    weights = rng.normal(80, 10, 80)[patients] + days / 100 + rng.normal(0, 1, 320)
    table = pd.DataFrame({"id": patients, "day": days, "weight": weights, "pulse": weights**0.9})
    report = run(table, {"ours": ENRCompleter(keys=["id", "day"], random_state=0)}, n_repeats=1)
    assert set(report.variable) == {"weight", "pulse"}


@pytest.mark.filterwarnings("ignore:The coverage of method")
def test_keys_that_an_estimator_names_are_never_hidden(rng):
    table = pd.MultiIndex.from_product([np.arange(8) / 2, np.arange(9) / 4], names=["u", "v"])
    table = table.to_frame(index=False).assign(x=rng.standard_normal(72))
    methods = {"zeros": zeros, "ours": ENRCompleter(1, alpha=1.0, keys=["u", "v"])}
    assert set(run(table, methods, n_repeats=1).variable) == {"x"}


def test_a_method_may_smooth_the_readings(table):
    def smooth(X):
        return line(X).rolling(3, center=True, min_periods=1).median()

    report = run(table, {"smooth": smooth, "fills": lambda X: X.fillna(smooth(X))})
    assert_allclose(report.mae[report.method == "smooth"], report.mae[report.method == "fills"])


@pytest.mark.parametrize(
    "method, message",
    [
        (lambda X: X.dropna(), r"shape \(\d+, 3\), where X has shape \(1500, 3\)"),
        (lambda X: line(X)[["a", "b"]], r"shape \(1500, 2\)"),
        (lambda X: line(X).a, r"shape \(1500,\)"),
        (lambda X: 0, r"shape \(\)"),
        (lambda X: None, "returned None"),
        (lambda X: X.assign(b=line(X).b), r"hidden cells open, in the variables \['a'\]"),
        (lambda X: X.fillna(np.inf), "holds infinity"),
        (lambda X: X.astype(object).fillna("n/a"), "holds text"),
        (lambda X: line(X).sort_values("c"), "in another order"),
        (lambda X: line(X).to_numpy()[:, ::-1], "in another order"),
    ],
)
def test_a_bad_result_is_refused_by_the_methods_name(table, method, message):
    with pytest.raises(ValueError, match=f"Method 'mine' cannot be judged.*{message}"):
        run(table, {"line": line, "mine": method})


@pytest.mark.parametrize("method", [np.ravel, lambda X: X[1:], lambda X: np.nan_to_num(X).T])
def test_an_array_of_another_shape_is_refused(small, method):
    with pytest.raises(ValueError, match=r"where X has shape \(30, 12, 10\)"):
        run(small[0], {"mine": method})


def test_a_methods_own_error_says_which_it_was(table):
    with pytest.raises(KeyError) as caught:
        run(table, {"mine": lambda X: X["d"]})
    assert caught.value.__notes__ == ["backtest was running the method 'mine'."]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"methods": {}}, "methods must map names"),
        ({"methods": [line]}, "methods must map names"),
        ({"methods": ENRCompleter()}, "methods must map names"),
        ({"methods": {"a": SimpleImputer}}, r"Give an instance: SimpleImputer\(\)"),
        ({"methods": {"a": "mean"}}, "'a' must be an estimator with fit_transform"),
        ({"methods": {"a": ENRRegressor()}}, "'a' must be an estimator with fit_transform"),
        ({"n_repeats": 0}, "n_repeats must be"),
        ({"coverage": 90}, "coverage must be"),
        ({"coverage": 1}, "coverage must be"),
        ({"verbose": "yes"}, "verbose must be"),
        ({"X": np.full((5, 3), np.nan)}, "nothing to hide"),
        ({"X": [[1.0, None], [None, 2.0]]}, "too few observed entries"),
        ({"X": np.arange(9.0)}, "at least 2 axes"),
    ],
)
def test_bad_arguments(arguments, message):
    X = datasets.make_low_rank((9, 4), 1, random_state=0)
    with pytest.raises(ValueError, match=message):
        backtest(**{"X": X, "methods": {"zeros": zeros}} | arguments)


@pytest.mark.parametrize("verbose", [False, True])
def test_progress_counts_the_runs(table, verbose, capsys):
    run(table, {"line": line, "zeros": zeros}, verbose=verbose)
    printed = capsys.readouterr().err
    assert "6/6" in printed if verbose else printed == ""


def test_labels_may_be_tuples(table):
    table.columns = pd.MultiIndex.from_product([["roof"], table.columns])
    report = backtest(table, {("line", 1): line}, random_state=0)
    assert set(report["variable"]) == {("roof", "a"), ("roof", "b")}
    assert set(report["method"]) == {("line", 1)}
    assert_array_equal([column.ndim for column in report.values()], 1)
