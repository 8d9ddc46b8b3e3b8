import tracemalloc
import warnings

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets
from sklearn_enr.metrics import relative_error
from sklearn_enr.solvers import ALS


class Interrupted(ALS):
    def iterate(self, problem, factors):
        raise KeyboardInterrupt


def fit(X, *args, **parameters):
    return ENRCompleter(*args, random_state=0, **parameters).fit(X)


@pytest.mark.parametrize(
    "shape, rank, rate", [((60, 40), 3, 0.5), ((30, 30, 30), 8, 0.88), ((10,) * 4, 6, 0.6)]
)
def test_finds_the_rank_and_nears_the_oracle(shape, rank, rate):
    X, truth = datasets.make_completion(shape, rank, missing_rate=rate, random_state=1)
    model = fit(X)
    oracle = 0.1 * np.sqrt(rank * sum(shape) / np.count_nonzero(~np.isnan(X)))
    assert model.rank_ == rank
    assert relative_error(truth, model.reconstruct()) < 1.35 * oracle


@pytest.mark.parametrize("shape", [(40, 30), (30, 1, 25), (12, 10, 9), (5, 4, 5, 4, 5)])
def test_noiseless_data_are_recovered(shape):
    X, truth = datasets.make_completion(shape, 2, missing_rate=0.4, noise=0, random_state=0)
    model = fit(X)
    assert model.rank_ == 2
    assert relative_error(truth, model.transform(X)) < 1e-4


def test_fitted_attributes(small):
    model = fit(small[0])
    weights, factors = model.cp_
    assert (np.diff(weights) <= 0).all()
    assert_allclose([np.linalg.norm(factor, axis=0) for factor in factors], 1)
    assert all((factor.max(axis=0) == abs(factor).max(axis=0)).all() for factor in factors[1:])
    assert_allclose(tl.cp_to_tensor(model.cp_), model.reconstruct(), atol=1e-12)
    assert len(model.objective_history_) == model.n_iter_
    assert len(set(map(len, model.path_.values()))) == 1
    assert model.path_["alpha"][model.path_["chosen"]] == pytest.approx([model.alpha_])
    assert not hasattr(model.set_params(max_rank=3, alpha=1.0).fit(small[0]), "path_")
    assert model.p_ == 1 / 3


def test_outputs_agree(small):
    X, seen = small[0], ~np.isnan(small[0])
    model = fit(X)
    completed = model.transform(X)
    low_rank, scores = (
        model.set_params(output=output).transform(X) for output in ("low_rank", "scores")
    )
    assert_array_equal(completed, np.where(seen, X, low_rank))
    assert_array_equal(completed, ENRCompleter(random_state=0).fit_transform(X))
    assert_allclose(model.inverse_transform(scores), low_rank)
    assert relative_error(model.reconstruct(), low_rank) < 1e-3
    assert_allclose(
        model.reconstruct([[0, 1, 2], [-1, -1, -1]]), model.reconstruct()[[0, -1], [1, -1], [2, -1]]
    )


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_each_new_sample_is_solved_alone(kind, nonnegative, small, rng):
    X, truth = small
    if nonnegative:
        truth = tl.cp_to_tensor((None, [rng.random((n, 3)) for n in X.shape]))
        X = truth + 0.1 * (X - small[1])
    model = kind(output="low_rank", nonnegative=nonnegative, random_state=0).fit(X[:20])
    together = model.transform(X[20:])
    assert_allclose(together[3:4], model.transform(X[23:24]), atol=1e-6)
    assert relative_error(truth[20:], together) < 0.06


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("scale", [1e-100, 1e-7, 3e9, 1e100])
def test_rescaling_the_data_rescales_the_result(kind, scale, small):
    plain, scaled = (kind(random_state=0).fit(small[0] * factor) for factor in (1, scale))
    assert (scaled.rank_, scaled.p_) == (plain.rank_, plain.p_)
    assert scaled.alpha_ == pytest.approx(plain.alpha_ * scale ** (2 - plain.p_), rel=1e-3)
    assert_allclose(
        scaled.transform(small[0] * scale) / scale, plain.transform(small[0]), atol=1e-3
    )


@pytest.mark.parametrize("offset", [3, 1e3, -1e6])
def test_an_offset_costs_one_component(offset, small):
    model = fit(small[0] + offset)
    assert model.rank_ == 4
    assert relative_error(small[1], model.reconstruct() - offset) < 0.05


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("value", [0.0, -7.0])
def test_constant_tensors(kind, value, rng):
    X = np.where(rng.random((6, 5, 4)) < 0.2, np.nan, value)
    with warnings.catch_warnings(action="error"):
        assert_allclose(kind(random_state=0).fit_transform(X), value, atol=1e-4)


def test_a_tight_rank_and_weak_penalty_find_the_minimum():
    for seed in range(15):
        X, truth = datasets.make_completion((60, 12, 10), 3, missing_rate=0.67, random_state=seed)
        model = ENRCompleter(3, alpha=0.01, random_state=seed).fit(X)
        assert relative_error(truth, model.reconstruct()) < 0.05


def test_the_chosen_alpha_gives_the_same_model_when_passed(small):
    chosen = fit(small[0])
    for max_rank in (10, "auto"):
        again = fit(small[0], max_rank, alpha=chosen.alpha_, p=chosen.p_)
        assert relative_error(chosen.reconstruct(), again.reconstruct()) < 0.005


def test_too_large_an_alpha_leaves_a_usable_model(small):
    X = small[0]
    with pytest.warns(UserWarning, match="removes every component"):
        model = fit(X, alpha=1e9)
    assert model.rank_ == model.cp_.rank == 0
    assert_array_equal(model.transform(X), np.nan_to_num(X))
    assert model.score(X) == pytest.approx(0, abs=0.05)
    assert not model.inverse_transform(model.set_params(output="scores").transform(X)).any()


def test_stopping_at_max_iter_warns(small):
    with pytest.warns(ConvergenceWarning, match="max_iter=7"):
        assert fit(small[0], 5, alpha=1e-3, tol=0, max_iter=7).n_iter_ == 7


def test_warm_start_continues_and_can_grow(small):
    X = small[0]
    model = fit(X, warm_start=True)
    alpha, objective = model.alpha_, model.objective_history_[-1]
    assert model.fit(X).alpha_ == alpha
    assert model.objective_history_[0] <= objective * (1 + 1e-5)
    assert model.fit(X[:20]).reconstruct().shape == (20, 12, 10)
    assert model.set_params(max_rank=1).fit(X).rank_ == 1
    assert model.set_params(max_rank=6).fit(X).rank_ == 3


def test_warm_start_keeps_p_when_alpha_is_given(small):
    model = fit(small[0], p=2 / 3, warm_start=True)
    assert model.set_params(p="auto", alpha=model.alpha_ / 2).fit(small[0]).p_ == 2 / 3


def test_score_prefers_the_right_model(small):
    X = small[0]
    scores = [fit(X[:20], rank, alpha=1.0).score(X[20:]) for rank in (1, 2, 3)]
    assert scores[0] < scores[1] < 0.97 < scores[2] < 1


def test_an_empty_slice_gets_the_typical_factor_and_one_warning(small):
    X = small[0] + 100
    X[:, 3] = X[7] = np.nan
    with pytest.warns(UserWarning, match=r"\[7\] of mode 0; positions \[3\] of mode 1") as caught:
        filled = (model := ENRCompleter(random_state=0)).fit_transform(X)
    assert len(caught) == 1
    assert_allclose(filled[7], np.delete(model.reconstruct(), 7, axis=0).mean(axis=0))
    assert filled[:, 3].mean() == pytest.approx(100, abs=1)
    with pytest.warns(UserWarning, match=r"positions \[0\] of mode 0"):
        assert_allclose(model.transform(X[7:8]), filled[7:8])


def test_a_failed_fit_changes_nothing(small):
    model = ENRCompleter(solver=Interrupted())
    with pytest.raises(KeyboardInterrupt):
        model.fit(small[0])
    with pytest.raises(NotFittedError):
        model.transform(small[0])
    before = model.set_params(solver="als").fit_transform(small[0])
    with pytest.raises(KeyboardInterrupt):
        model.set_params(solver=Interrupted()).fit(small[0][:, :5])
    assert_array_equal(model.transform(small[0]), before)


def test_only_verbose_shows_progress(small, capsys):
    fit(small[0])
    assert capsys.readouterr() == ("", "")
    fit(small[0], verbose=True)
    assert "fit: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("given", [{}, {"max_rank": 2, "alpha": 1.0}])
@pytest.mark.parametrize("levels", [[0, 10, 1e3, 5], [0, 1, 2, 3]])
def test_score_gives_no_credit_for_levels(levels, given, rng):
    X = rng.standard_normal((600, 4)) + levels
    assert fit(X[:400], **given).score(X[400:]) < 0.05


def test_score_counts_a_small_variable_as_much_as_a_large_one(rng):
    """Three copies of one signal can be filled, and three columns of noise cannot."""
    X = np.c_[
        1e4 * rng.standard_normal((3000, 1)).repeat(3, axis=1), rng.standard_normal((3000, 3))
    ]
    assert fit(X[:1500]).score(X[1500:]) == pytest.approx(0.48, abs=0.06)


@pytest.mark.parametrize("missing_rate", [0.3, 0.62, 0.75])
def test_peak_memory_with_short_modes_is_under_ten_inputs(missing_rate):
    X, _ = datasets.make_completion((512, 3, 3, 512), 4, missing_rate=missing_rate, random_state=0)
    model, X = ENRCompleter(n_threads=1, random_state=0), X.astype(np.float32)
    model.fit(X[:40])  # Compiling is no part of the measure.
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * X.nbytes
