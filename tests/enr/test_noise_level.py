import numpy as np
import pytest

from sklearn_enr._backend import NUMPY
from sklearn_enr._enr.starts.noise_level import at_noise_level, noise_level_of, threshold_size
from sklearn_enr._observations import model_tensor, observe_tensor
from sklearn_enr.regularizers import Asymmetric, Symmetric
from sklearn_enr.solvers import ALS
from sklearn_enr.solvers._objective import Objective
from sklearn_enr.solvers._penalty import Penalty


@pytest.mark.parametrize("regularizer", [Symmetric(1), Symmetric(1 / 3), Asymmetric(0.2)])
@pytest.mark.parametrize("smoothness", [0.0, 30.0])
@pytest.mark.parametrize("level", [1e-5, 0.3, 40])
def test_alpha_and_noise_level_are_inverses(regularizer, smoothness, level, small):
    data = observe_tensor(NUMPY, small[0])
    penalty = at_noise_level(Penalty(regularizer, 1.0, (smoothness, 0.0, 0.0)), data, level)
    assert noise_level_of(penalty, data) == pytest.approx(level, rel=1e-4)


@pytest.mark.parametrize("p", [2 / 3, 1 / 3])
@pytest.mark.parametrize("excess, pays", [(0.95, False), (1.05, True)])
def test_a_component_pays_from_the_threshold_size(p, excess, pays, rng):
    vectors = [rng.standard_normal((n, 1)) for n in (9, 8, 7)]
    vectors = [vector / np.linalg.norm(vector) for vector in vectors]
    size = excess * threshold_size(observe_tensor(NUMPY, np.ones((9, 8, 7))), 0.5)
    start = [size * vectors[0], *vectors[1:]]
    data = observe_tensor(NUMPY, model_tensor(start))
    penalty = at_noise_level(Penalty(Symmetric(p), 1.0, (0.0,) * 3), data, 0.5)
    least = ALS().solve(Objective(data, penalty).problem, start, tol=1e-9).history[-1]
    assert (least < size**2 / 2 - 1e-6) == pays


def test_the_threshold_is_near_the_largest_component_of_noise(rng):
    noise = rng.standard_normal((300, 200))
    ratio = np.linalg.norm(noise, 2) / threshold_size(observe_tensor(NUMPY, noise), 1)
    # sqrt(m) + sqrt(n) against sqrt(m + n)
    assert ratio == pytest.approx(1.41, abs=0.05)
