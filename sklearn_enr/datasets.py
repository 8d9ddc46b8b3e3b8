"""The synthetic tensors of Fan et al. (2023)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._checks import check_integer, check_number
from ._inputs.seeds import read_random_state
from ._observations import model_tensor
from ._typing import Array

__all__ = ["make_completion", "make_corrupted", "make_low_rank"]


def make_low_rank(
    shape: Sequence[int] = (50, 50, 50),
    rank: int = 10,
    *,
    weights: Sequence[float] | Array | None = None,
    random_state: Any = None,
) -> Array:
    """Generate a CP tensor whose factors have standard normal entries.

    Parameters
    ----------
    shape : tuple of int, default=(50, 50, 50)
        The tensor's shape.
    rank : int, default=10
        The number of components.
    weights : array-like of shape (rank,), optional
        A factor on each component.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    ndarray
        The tensor.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.datasets import make_low_rank
    >>> int(np.linalg.matrix_rank(make_low_rank((8, 6), rank=2, random_state=0)))
    2
    """
    if np.ndim(shape) != 1 or len(shape) < 2:
        raise ValueError(f"shape needs at least 2 lengths; got {shape!r}.")
    for length in shape:
        check_integer("Each length in shape", length)
    check_integer("rank", rank)
    if weights is not None and np.shape(weights) != (rank,):
        raise ValueError(f"weights needs {rank} numbers, one a component; got {weights!r}.")
    rng = read_random_state(random_state)
    factors = [rng.standard_normal((length, rank)) for length in shape]
    factors[0] *= 1 if weights is None else weights
    return model_tensor(factors)


def _measured(truth: Array, noise: float, missing_rate: float, rng: Any) -> Array:
    check_number("noise", noise, closed=True)
    check_number("missing_rate", missing_rate, 0, 1, closed=True)
    noisy = truth + noise * truth.std() * rng.standard_normal(truth.shape)
    return np.where(rng.random_sample(truth.shape) < missing_rate, np.nan, noisy)


def make_completion(
    shape: Sequence[int] = (50, 50, 50),
    rank: int = 10,
    *,
    missing_rate: float = 0.7,
    noise: float = 0.1,
    random_state: Any = None,
) -> tuple[Array, Array]:
    """Generate a low-rank tensor with Gaussian noise and random gaps.

    This is the completion problem of Fan et al. (2023).

    Parameters
    ----------
    shape : tuple of int, default=(50, 50, 50)
        The tensor's shape.
    rank : int, default=10
        The number of components.
    missing_rate : float, default=0.7
        The chance that an entry is NaN.
    noise : float, default=0.1
        The noise's standard deviation over the tensor's.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    X, truth : ndarray
        The measurements, and the low-rank tensor.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.datasets import make_completion
    >>> X, truth = make_completion(missing_rate=0.9, random_state=0)
    >>> round(float(np.isnan(X).mean()), 1)
    0.9
    """
    rng = read_random_state(random_state)
    truth = make_low_rank(shape, rank, random_state=rng)
    return _measured(truth, noise, missing_rate, rng), truth


def make_corrupted(
    shape: Sequence[int] = (50, 50, 50),
    rank: int = 25,
    *,
    density: float = 0.1,
    noise: float = 0.1,
    missing_rate: float = 0.0,
    random_state: Any = None,
) -> tuple[Array, Array]:
    """Generate a low-rank tensor with Gaussian noise, and outliers as large as the signal.

    This is the robust PCA problem of Fan et al. (2023). Component i of r has weight i / r.

    Parameters
    ----------
    shape : tuple of int, default=(50, 50, 50)
        The tensor's shape.
    rank : int, default=25
        The number of components.
    density : float, default=0.1
        The chance that an entry has an outlier added.
    noise : float, default=0.1
        The noise's standard deviation over the tensor's.
    missing_rate : float, default=0.0
        The chance that an entry is NaN.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    X, truth : ndarray
        The measurements, and the low-rank tensor.

    Examples
    --------
    >>> from sklearn_enr.datasets import make_corrupted
    >>> X, truth = make_corrupted(density=0.3, noise=0, random_state=0)
    >>> round(float((X != truth).mean()), 1)
    0.3
    """
    check_integer("rank", rank)
    check_number("density", density, 0, 1, closed=True)
    rng = read_random_state(random_state)
    truth = make_low_rank(shape, rank, weights=np.arange(1, rank + 1) / rank, random_state=rng)
    outliers = (rng.random_sample(truth.shape) < density) * rng.standard_normal(truth.shape)
    return _measured(truth, noise, missing_rate, rng) + truth.std() * outliers, truth
