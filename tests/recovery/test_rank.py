"""The automatic rank, where spare components do little harm and so are hard to notice."""

import numpy as np
import pytest
import tensorly as tl

from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets
from sklearn_enr._backend import NUMPY
from sklearn_enr._enr.path.compression import Compression
from sklearn_enr._observations import observe_tensor
from sklearn_enr.metrics import relative_error
from sklearn_enr.regularizers import Symmetric
from sklearn_enr.solvers import ALS, Problem
from sklearn_enr.solvers._penalty import Penalty


def tensor(factors):
    return tl.cp_to_tensor((None, factors))


@pytest.mark.parametrize("shape", [(9, 8, 7), (3, 20, 4), (6, 5, 4, 3)])
def test_compression_merges_split_components_and_reports_its_distance(shape, rng):
    factors = [rng.standard_normal((length, 3)) for length in shape]
    split = [np.hstack([factor, factor[:, :2]]) for factor in factors]
    split[1][:, 3:] = rng.standard_normal((shape[1], 2))
    split[1][:, :2] -= split[1][:, 3:]
    compression = Compression.of(split)
    assert [compression.drop_one(1e-6) <= 1 for _ in range(3)] == [True, True, False]
    assert relative_error(tensor(factors), tensor(compression.factors)) < 1e-4

    compression.drop_one(np.inf)
    distance = np.sum((tensor(factors) - tensor(compression.factors)) ** 2)
    assert (compression.rank, compression.distance) == (2, pytest.approx(distance))


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize(
    "shape, rank, noise", [((60, 50, 40), 2, 0.1), ((60, 50, 40), 6, 0.1), ((40, 30, 20), 5, 0.01)]
)
def test_the_rank_of_positive_factors(kind, shape, rank, noise, rng):
    truth = tensor([rng.random((length, rank)) for length in shape])
    model = kind(random_state=0).fit(truth + noise * truth.std() * rng.standard_normal(shape))
    assert model.rank_ == rank
    least_squares = noise * truth.std() * np.sqrt(rank * sum(shape))
    assert np.linalg.norm(model.reconstruct() - truth) < 1.2 * least_squares + 0.05


@pytest.mark.parametrize("rank", [60, 120])
def test_als_stays_at_an_exact_fit_in_single_precision(rank, rng):
    factors = [rng.random((length, 4)) for length in (40, 30, 20)]
    data = observe_tensor(NUMPY, tensor(factors).astype(np.float32))
    problem = Problem(data, Penalty(Symmetric(2 / 3), 1e-7, (0.0,) * 3))
    shared = [np.tile(factor, rank // 4) / (rank // 4) ** (1 / 3) for factor in factors]
    start = [(f + 1e-4 * rng.standard_normal(f.shape)).astype(np.float32) for f in shared]
    solution = ALS().solve(problem, start, 100, 0)
    assert relative_error(tensor(factors), tensor(solution.factors)) < 1e-4


@pytest.mark.parametrize(
    "shape, rank, missing_rate, density, size",
    [((300, 200), 12, 0.5, 0.1, 3), ((100, 100), 2, 0, 0.2, 30), ((60, 400), 5, 0.2, 0.2, 1)],
)
def test_a_matrix_with_outliers_and_little_noise(shape, rank, missing_rate, density, size, rng):
    truth = tensor([rng.standard_normal((length, rank)) for length in shape])
    errors = rng.standard_normal(shape) * np.where(rng.random(shape) < density, size, 0.01)
    X = np.where(rng.random(shape) < missing_rate, np.nan, truth + truth.std() * errors)
    model = ENRRobustPCA(random_state=0)
    assert relative_error(truth, model.fit_transform(X)) < 0.01
    assert model.rank_ == rank


def test_a_mild_penalty_gets_a_level_of_its_own(small):
    X, truth = small
    mild = ENRCompleter(p=1, random_state=0).fit(X)
    inherited = mild.path_["alpha"][mild.path_["p"] == 1][0]
    fixed = ENRCompleter(p=1, alpha=inherited, random_state=0).fit(X)
    errors = [relative_error(truth, model.reconstruct()) for model in (mild, fixed)]
    assert errors[0] < 0.7 * errors[1]


def test_a_max_rank_with_no_room_to_spare_is_no_trap():
    for seed in range(60):
        X, truth = datasets.make_completion((30, 12, 10), 3, missing_rate=0.5, random_state=seed)
        model = ENRCompleter(3, random_state=seed).fit(X)
        assert np.linalg.norm(model.reconstruct() - truth) < 0.06 * np.linalg.norm(truth), seed


def test_the_search_gives_up_on_noise_before_it_is_costly():
    X = np.random.default_rng(0).standard_normal((40, 40, 40))
    with pytest.warns(UserWarning, match="rank 0"):
        model = ENRCompleter(random_state=0).fit(X)
    assert model.path_["rank"].max() <= 64


def test_a_costly_rank_is_found_although_the_first_steps_explain_little():
    X, truth = datasets.make_completion((40, 40, 40), 100, missing_rate=0.5, random_state=0)
    model = ENRCompleter(random_state=0).fit(X)
    assert model.rank_ == 100
    assert relative_error(truth, model.reconstruct()) < 0.1
