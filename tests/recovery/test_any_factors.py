"""Recovery near the statistical limit, for factors that are not Gaussian."""

import numpy as np
import pytest
import tensorly as tl

from sklearn_enr import ENRCompleter, ENRRobustPCA
from sklearn_enr.metrics import relative_error

FACTORS = {
    "Gaussian": lambda rng, size: rng.normal(size=size),
    "positive": lambda rng, size: rng.random(size),
    "alike": lambda rng, size: rng.normal(size=(size[0], 1)) + 0.5 * rng.normal(size=size),
    "sparse": lambda rng, size: rng.exponential(size=size) * (rng.random(size) < 0.4),
}
# Each is in standard deviations of the signal.
OUTLIERS = {
    "of both signs": lambda rng, shape: rng.uniform(-5, 5, shape),
    "of one sign": lambda rng, shape: rng.uniform(0, 5, shape),
    "huge": lambda rng, shape: 1e30 * rng.normal(size=shape),
    "of every size": lambda rng, shape: 10 ** rng.uniform(0, 9, shape),
    "gaps": lambda rng, shape: np.nan,
}


def recover(kind, factors, shape, rank, outliers, sound_share, seed=0):
    """Return the rank found, and the error over that of least squares on the sound entries."""
    rng = np.random.default_rng(seed)
    truth = tl.cp_to_tensor((None, [FACTORS[factors](rng, (length, rank)) for length in shape]))
    noise = 0.02 * truth.std()
    X = truth + noise * rng.normal(size=shape)
    sound = rng.random(shape) < sound_share
    X = np.where(sound, X, X + truth.std() * OUTLIERS[outliers](rng, shape))

    model = kind(output="low_rank", random_state=seed)
    error = np.sqrt(np.mean((model.fit_transform(X) - truth) ** 2))
    limit = noise * np.sqrt(rank * sum(shape) / sound.sum())
    return model.rank_, error / limit


@pytest.mark.parametrize(
    "factors, shape, rank, outliers",
    [
        *[("sparse", (40, 30, 20), 5, each) for each in OUTLIERS if each != "gaps"],
        ("sparse", (120, 100), 4, "of both signs"),
        ("sparse", (20, 20, 15, 10), 8, "of both signs"),
        ("positive", (40, 30, 20), 5, "of one sign"),
        ("alike", (20, 20, 15, 10), 8, "of both signs"),
        ("Gaussian", (10, 9, 8, 7, 6), 4, "of every size"),
    ],
)
def test_robust_pca(factors, shape, rank, outliers):
    found, ratio = recover(ENRRobustPCA, factors, shape, rank, outliers, sound_share=0.85)
    assert found == rank
    assert ratio < 1.4


@pytest.mark.parametrize("factors, seed", [("Gaussian", 2), ("sparse", 0)])
def test_a_matrix_that_the_nuclear_norm_cannot_recover(factors, seed):
    found, ratio = recover(ENRCompleter, factors, (200, 200), 10, "gaps", 0.3, seed)
    assert found == 10
    assert ratio < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_a_small_exact_tensor(seed):
    X = np.arange(24.0).reshape(3, 4, 2)
    low_rank = ENRCompleter(output="low_rank", random_state=seed).fit_transform(X)
    assert relative_error(X, low_rank) < 0.03
