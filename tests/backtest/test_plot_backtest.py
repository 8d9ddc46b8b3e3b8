"""`plot_backtest` draws the report's own figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

from sklearn_enr.plotting import plot_backtest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def report(rng):
    levels = {"method": ["_ours", "$a_$"], "variable": ["$x^$", *"abcd"], "gap": [4, 1, 16]}
    report = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    report[["mae", "rmse", "bias", "coverage"]] = rng.random((30, 4))
    return report


@pytest.mark.parametrize("metric", ["mae", "rmse", "bias", "coverage"])
def test_each_line_is_one_method_on_one_variable(report, metric):
    axes = plot_backtest(report, metric)
    assert [ax.get_title() for ax in axes] == ["$x^$", *"abcd"]
    for ax in axes:
        for line, method in zip(ax.lines, ["_ours", "$a_$"], strict=False):
            rows = report[(report.method == method) & (report.variable == ax.get_title())]
            assert line.get_xydata().tolist() == sorted(rows[["gap", metric]].to_numpy().tolist())


def test_the_callers_text_is_drawn_as_it_is(report):
    (ax,) = plot_backtest(report.to_dict("list"), variables=["$x^$"])
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_ours", "$a_$"]


def test_a_method_keeps_its_colour_and_is_not_listed_without_bands(report):
    report.loc[report.method == "_ours", "coverage"] = np.nan
    report = report[(report.method != "_ours") | (report.variable != "b")]
    given = plt.subplots(2)[1]
    axes = plot_backtest(report, "coverage", variables=["b", "a"], axes=given)
    assert list(axes) == list(given)
    assert axes[0].lines[0].get_color() == axes[1].lines[1].get_color()
    assert [text.get_text() for text in axes[1].get_legend().get_texts()] == ["$a_$"]


def test_bad_arguments(report):
    with pytest.raises(ValueError, match="metric must be one of"):
        plot_backtest(report, "count")
    for variables in (["e"], "a", [], 3):
        with pytest.raises(ValueError, match="variables must be a list of some of"):
            plot_backtest(report, variables=variables)
    for other in (report[:0], report.drop(columns="gap"), np.ones((3, 3)), None):
        with pytest.raises(ValueError, match="must be a result of backtest"):
            plot_backtest(other)
    with pytest.raises(ValueError, match=r"30 variables.*variables=\[0, 1, 2\]"):
        plot_backtest(report.assign(variable=range(30)))


def test_many_methods_look_different_and_none_is_cut_off():
    errors = np.linspace(100, 101, 25)
    report = {"method": range(25), "variable": ["x"] * 25, "gap": [1] * 25, "mae": errors}
    (ax,) = plot_backtest(report)
    assert len({(to_hex(line.get_color()), line.get_marker()) for line in ax.lines}) == 25
    assert ax.get_ylim()[1] > 1.03 * errors.max()
