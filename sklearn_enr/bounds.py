"""The error bounds of Fan et al. (2023), for tensors whose modes all have one length.

The bounds on completion hold up to constants that they leave unknown, which are 1 here. So
they show how the error moves with p, the rank or the number of entries, and are no guarantee on a
particular fit.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._checks import check_integer, check_number
from ._typing import Array

__all__ = ["enr_completion", "orthogonal_completion", "robust_pca", "schatten_completion"]


def _cubic(factors: Sequence[Any]) -> list[Array]:
    matrices = [np.asarray(factor, float) for factor in factors]
    shapes = [matrix.shape for matrix in matrices]
    if len(shapes) < 2 or len(set(shapes)) > 1 or len(shapes[0]) != 2 or 0 in shapes[0]:
        raise ValueError(f"factors must be two or more matrices of one shape; got {shapes}.")
    return matrices


def orthogonal_completion(
    sizes: Any, p: float, *, length: int, order: int, n_observed: int, peak: float
) -> float:
    """Bound how far the RMSE over all entries can exceed that on the observed ones.

    For a model with orthogonal factors, up to an unknown constant factor.

    Parameters
    ----------
    sizes : array-like
        The sizes of the model's components.
    p : float in (0, 2)
        The Schatten exponent.
    length, order : int
        The length of each mode, and the number of modes.
    n_observed : int
        The number of observed entries.
    peak : float
        A bound on every entry of the data and of the model.

    Returns
    -------
    float
        The bound, which holds with probability ``1 - 2 / length**order``.

    Examples
    --------
    >>> from sklearn_enr.bounds import orthogonal_completion
    >>> setting = dict(length=100, order=3, n_observed=100_000, peak=0.003)
    >>> sizes = [0.9, 0.09, 0.01]
    >>> orthogonal_completion(sizes, 0.5, **setting) < orthogonal_completion(sizes, 1, **setting)
    True
    """
    check_number("p", p, 0, math.nextafter(2, 0))
    check_number("peak", peak)
    for name, count in {"length": length, "order": order, "n_observed": n_observed}.items():
        check_integer(name, count)
    power_sum = np.sum(abs(np.asarray(sizes, float) / (peak * math.sqrt(order * length))) ** p)
    capacity = (0.5 + 1 / p) * length * order * math.log(order + 1) / n_observed
    return float(peak * capacity**0.25 * power_sum ** (1 / (2 * (2 - p))))


def _transductive(
    shape: tuple[int, int], reaches: Array, q: float, n_observed: int, peak: float, delta: float
) -> float:
    """Return the bound for each mode's reach: d x its l2,q norm x the others' operator norms."""
    check_number("peak", peak)
    check_number("delta", delta, 0, 1)
    check_integer("n_observed", n_observed)
    (n, k), seen = shape, n_observed
    total = float(n) ** len(reaches)
    unseen = total - seen
    if unseen <= seen:
        raise ValueError(
            f"The bound needs most entries missing; got {seen} observed of {total:.0f}."
        )
    kappa, reaches = total**2 / (seen * unseen), reaches / peak
    if q >= 1 - 1e-12:
        capacity = n * k ** (2 * (q - 1) / q) * math.log(2 * n * k) * np.sum(reaches**2)
        growth = math.log(seen)
    else:
        capacity = (n + 1 + math.log(k)) * (2 - q) ** 2 / (q * (2 - 2 * q) ** 2)
        capacity *= np.sum(reaches ** (2 * q / (2 - q)))
        growth = seen ** ((1 - q) / (4 - 2 * q))
    chance = 44 * total / (math.sqrt(seen) * unseen)
    chance += 12 * math.sqrt(total / (seen * unseen) * math.log(1 / delta))
    return peak**2 * (kappa / seen * math.sqrt(capacity) * growth + chance)


def enr_completion(
    factors: Sequence[Any], q: float, *, n_observed: int, peak: float, delta: float = 0.05
) -> float:
    """Bound how far the mean squared error in the gaps can exceed that on the observed entries.

    For the penalty that sums each vector's norm to the power q, up to an unknown constant on the
    term that depends on the model. The formula changes at q = 1, and is not continuous there.

    Parameters
    ----------
    factors : list of array-like
        The model's factors, with the weights absorbed.
    q : float
        The power.
    n_observed : int
        The number of observed entries: less than half of all.
    peak : float
        A bound on every entry of the data and of the model.
    delta : float, default=0.05
        The chance that the bound fails.

    Returns
    -------
    float
        The bound.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.bounds import enr_completion
    >>> factors = [np.eye(100, 5)] * 3
    >>> few, many = (enr_completion(factors, 0.5, n_observed=n, peak=1) for n in (1000, 9000))
    >>> many < few
    True
    """
    check_number("q", q)
    matrices = _cubic(factors)
    gammas = [np.linalg.norm(matrix, 2) for matrix in matrices]
    reaches = [
        len(gammas)
        * math.prod(gammas[:j] + gammas[j + 1 :])
        * np.sum(np.linalg.norm(m, axis=0) ** q) ** (1 / q)
        for j, m in enumerate(matrices)
    ]
    return _transductive(matrices[0].shape, np.array(reaches), q, n_observed, peak, delta)


def schatten_completion(
    factors: Sequence[Any], p: float, *, n_observed: int, peak: float, delta: float = 0.05
) -> float:
    """Express the bound of `enr_completion` in terms of the Schatten-p quasi-norm.

    The factors are balanced first, and their components stand in for those that attain the
    quasi-norm. It holds up to the same unknown constant.

    Parameters
    ----------
    factors : list of array-like
        The model's factors, with the weights absorbed.
    p : float in (0, 1]
        The Schatten exponent.
    n_observed : int
        The number of observed entries: less than half of all.
    peak : float
        A bound on every entry of the data and of the model.
    delta : float, default=0.05
        The chance that the bound fails.

    Returns
    -------
    float
        The bound.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.bounds import schatten_completion
    >>> factors = [np.eye(100, 3) * [3, 2, 1]] * 3
    >>> low, high = (schatten_completion(factors, p, n_observed=9000, peak=27) for p in (0.4, 1))
    >>> low < high
    True
    """
    check_number("p", p, 0, 1)
    matrices = _cubic(factors)
    order, norms = len(matrices), np.linalg.norm(matrices, axis=1)
    sizes = norms.prod(axis=0)
    scales = sizes ** (1 / order) / np.where(norms > 0, norms, 1)
    gamma = max(np.linalg.norm(m * scale, 2) for m, scale in zip(matrices, scales, strict=True))
    reach = order * gamma ** (order - 1) * np.sum(sizes**p) ** (1 / (p * order))
    return _transductive(
        matrices[0].shape, np.full(order, reach), p * order, n_observed, peak, delta
    )


def robust_pca(
    sizes: Any, outliers: Any, p: float, outlier_p: float = 1.0, *, noise: float, peak: float
) -> float:
    """Bound the squared error of the low-rank part plus that of the outliers.

    It is for the best fit with orthogonal factors whose two penalties are at most the truth's,
    which the estimators only approximate. Its constant is that of Fan et al., and is not tight.

    Parameters
    ----------
    sizes : array-like
        The sizes of the true components.
    outliers : array-like
        The true outliers, in a tensor whose modes have one length.
    p, outlier_p : float in (0, 1]
        The exponents on the sizes and on the outliers.
    noise : float
        The standard deviation of the dense noise.
    peak : float
        A bound on every entry of the true and the fitted low-rank parts.

    Returns
    -------
    float
        The bound, which holds with probability ``1 - 4 / outliers.size``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.bounds import robust_pca
    >>> robust_pca([5.0, 1.0], np.zeros((9, 9, 9)), 0.5, noise=0, peak=1)
    0.0
    """
    check_number("p", p, 0, 1)
    check_number("outlier_p", outlier_p, 0, 1)
    check_number("noise", noise, closed=True)
    check_number("peak", peak)
    outliers = np.asarray(outliers, float)
    if outliers.ndim < 2 or len(set(outliers.shape)) > 1:
        raise ValueError(f"outliers must have modes of one length; got shape {outliers.shape}.")
    d, n = outliers.ndim, len(outliers)
    spectral = 2 * math.sqrt(2) * noise * math.sqrt(d * n * math.log(5 * d) + d * math.log(n))
    entrywise = 2 * peak + 2 * noise * math.sqrt(d * math.log(n))
    low_rank = spectral ** (2 - p) * np.sum(abs(np.asarray(sizes, float)) ** p)
    sparse = entrywise ** (2 - outlier_p) * np.sum(abs(outliers) ** outlier_p)
    return float((24 + 16 * math.sqrt(2)) * (low_rank + sparse))
