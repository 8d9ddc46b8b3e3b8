"""datasets, metrics, bounds and plotting."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENRRegressor, bounds, datasets, metrics, plotting, to_entries


def test_generators_follow_their_parameters():
    X, truth = datasets.make_completion(
        (40, 30, 20), 3, missing_rate=0.4, noise=0.2, random_state=0
    )
    assert np.linalg.matrix_rank(truth.reshape(40, -1)) == 3
    assert np.isnan(X).mean() == pytest.approx(0.4, abs=0.01)
    assert np.nanstd(X - truth) / truth.std() == pytest.approx(0.2, rel=0.03)
    X, truth = datasets.make_corrupted(density=0.25, noise=0, random_state=0)
    assert np.std(X - truth) / truth.std() == pytest.approx(0.5, rel=0.03)


def test_metrics():
    assert (
        metrics.relative_error(
            [[3, 4], [1, np.nan]], [[0, 4], [9, 9]], where=[[True] * 2, [False] * 2]
        )
        == 0.6
    )
    assert metrics.relative_error([3e200, 4e200], [0, 0]) == 1
    assert metrics.psnr(np.uint8([0, 255]), np.uint8([255, 0]), peak=255) == pytest.approx(0)
    assert metrics.psnr([1], [1]) == np.inf
    with pytest.raises(ValueError, match="one shape"):
        metrics.psnr(np.ones((2, 1)), np.ones(2))
    with pytest.raises(ValueError, match="NaN"):
        metrics.relative_error([1, np.nan], [1, 1])


def test_orthogonal_bound_matches_the_printed_formula():
    sizes, p, n, d, seen, peak = np.array([3.0, 1.0]), 0.6, 20, 3, 500, 0.4
    ratio = np.sum(sizes**p) ** (1 / p) / (peak * np.sqrt(d * n))
    expected = (
        peak * ((0.5 + 1 / p) * n * d * np.log(d + 1) / seen * ratio ** (2 * p / (2 - p))) ** 0.25
    )
    assert bounds.orthogonal_completion(
        sizes, p, length=n, order=d, n_observed=seen, peak=peak
    ) == pytest.approx(expected)


@pytest.mark.parametrize("p", [0.1, 0.5])
def test_transductive_bounds_match_the_printed_corollary(p):
    sizes, n, d, k, seen, peak = np.array([8.0, 1.0]), 20, 3, 2, 500, 8.0
    factors, unseen = [np.eye(n, k) * sizes ** (1 / 3)] * 3, n**d - 500
    norm, reach, q = np.sum(sizes**p) ** (1 / p), d * 2.0**2 / peak, p * d
    if q >= 1:
        term = np.sqrt(
            n * k ** (2 * (q - 1) / q) * np.log(2 * n * k) * d * reach**2 * norm ** (2 / d)
        ) * np.log(seen)
    else:
        lead = (n + np.log(np.e * k)) * (2 - q) ** 2 / (p * (2 - 2 * q) ** 2)
        term = np.sqrt(lead * reach ** (2 * q / (2 - q)) * norm ** (2 * p / (2 - q))) * seen ** (
            (1 - q) / (4 - 2 * q)
        )
    chance = 44 * n**d / (np.sqrt(seen) * unseen) + 12 * np.sqrt(
        n**d / (seen * unseen) * np.log(20)
    )
    expected = peak**2 * (n ** (2 * d) / (seen * unseen) / seen * term + chance)
    assert bounds.schatten_completion(factors, p, n_observed=seen, peak=peak) == pytest.approx(
        expected
    )
    assert bounds.enr_completion(factors, q, n_observed=seen, peak=peak) == pytest.approx(expected)
    with pytest.raises(ValueError, match="most entries missing"):
        bounds.enr_completion(factors, q, n_observed=5000, peak=peak)


def test_robust_bound_matches_the_printed_formula():
    outliers = np.zeros((4, 4))
    outliers[0, 0] = -9
    first = 2 * np.sqrt(2) * 0.1 * np.sqrt(8 * np.log(10) + 2 * np.log(4))
    second = 2 + 0.2 * np.sqrt(2 * np.log(4))
    expected = (24 + 16 * np.sqrt(2)) * (first * 5 + second**1.5 * 3)
    assert bounds.robust_pca([2, 3], outliers, 1, 0.5, noise=0.1, peak=1) == pytest.approx(expected)


def test_plots_show_the_fitted_values(small):
    model = ENRCompleter(random_state=0).fit(small[0])
    _, axes = plt.subplots(1, 7)
    assert_allclose(
        plotting.plot_factors(model, axes=axes[:3])[2].lines[1].get_ydata(),
        model.cp_.factors[2][:, 1],
    )
    assert_allclose(plotting.plot_path(model, ax=axes[3]).lines[-1].get_xdata(), model.alpha_)
    assert_allclose(
        plotting.plot_convergence(model, ax=axes[4]).lines[0].get_ydata(), model.objective_history_
    )
    shown = plotting.plot_slice(*small, np.s_[2], axes=axes[5:])[1].images[0].get_array()
    assert_array_equal(shown, small[1][..., 2])
    with pytest.raises(ValueError, match="no path_"):
        plotting.plot_path(ENRCompleter(3, alpha=1.0).fit(small[0]))
    plt.close("all")


def test_factor_plots_carry_labels(small):
    indices, values = to_entries(small[0])
    keys = pd.DataFrame(indices, columns=["site", "day", "band"])
    keys["band"] = np.array(list("abcdefghij"))[indices[:, 2]]
    axes = plotting.plot_factors(ENRRegressor(3, alpha=1.0).fit(keys, values))
    assert [ax.get_xlabel() for ax in axes] == list(keys)
    assert [label.get_text() for label in axes[2].get_xticklabels()] == list("abcdefghij")
    plt.close("all")
