"""How close an estimate is to the truth, and how sure."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import norm
from scipy.special import stdtrit

from ._backend import NUMPY, move
from ._checks import check_number
from ._inputs.arrays.numbers import to_floats
from ._typing import Array

__all__ = ["pool", "psnr", "relative_error"]


def _on_host(array: Any, name: str) -> Array:
    return move(to_floats(array, name=name), NUMPY).astype(float)


def _compared(truth: Any, estimate: Any, where: Any) -> tuple[Array, Array]:
    """The truth and the error, at the chosen entries."""
    truth, estimate = _on_host(truth, "truth"), _on_host(estimate, "estimate")
    chosen = np.ones(truth.shape, bool) if where is None else np.asarray(move(where, NUMPY))
    if not truth.shape == estimate.shape == chosen.shape or chosen.dtype != bool:
        raise ValueError(
            f"truth, estimate and the boolean where need one shape; got {truth.shape}, "
            f"{estimate.shape} and {chosen.dtype} {chosen.shape}."
        )
    errors = (estimate - truth)[chosen]
    if not errors.size or np.isnan(errors).any():
        raise ValueError("Nothing to compare, or NaN among the entries. Choose them with where.")
    return truth[chosen], errors


def relative_error(truth: Any, estimate: Any, *, where: Any = None) -> float:
    """The relative recovery error, ``||estimate - truth|| / ||truth||``.

    Parameters
    ----------
    truth, estimate : array-like
        Tensors of one shape.
    where : boolean array-like, optional
        The entries to compare. For completion Fan et al. (2023) take the missing ones.

    Returns
    -------
    float
        0 is perfect, and an estimate of zero scores 1.

    Examples
    --------
    >>> from sklearn_enr.metrics import relative_error
    >>> relative_error([3, 4], [3, 5])
    0.2
    """
    truth, errors = _compared(truth, estimate, where)
    if not truth.any():
        return math.inf if errors.any() else 0.0
    return float(norm(errors) / norm(truth))


def psnr(truth: Any, estimate: Any, *, peak: float = 1.0, where: Any = None) -> float:
    """The peak signal-to-noise ratio, in decibels.

    Parameters
    ----------
    truth, estimate : array-like
        Tensors of one shape.
    peak : float, default=1.0
        The range of the values: 255 for 8-bit images.
    where : boolean array-like, optional
        The entries to compare.

    Returns
    -------
    float
        Higher is better.

    Examples
    --------
    >>> from sklearn_enr.metrics import psnr
    >>> round(psnr([0.0, 1.0], [0.1, 0.9]), 6)
    20.0
    """
    check_number("peak", peak)
    _, errors = _compared(truth, estimate, where)
    return (
        20 * math.log10(peak * math.sqrt(errors.size) / norm(errors)) if errors.any() else math.inf
    )


@dataclass(frozen=True, eq=False)
class Pooled:
    """What `pool` returns."""

    estimate: Any
    std_error: Any
    lower: Any
    upper: Any


def pool(estimates: Any, variances: Any, coverage: float = 0.95) -> Pooled:
    """Combine one analysis of several completed copies of the data, by Rubin's rules.

    With m draws, the variance is the mean of `variances` plus (1 + 1/m) times the variance of
    `estimates`. The interval uses Student's t, with m - 1 degrees of freedom over the square of
    the second term's share. That takes each analysis to rest on a large sample.

    Parameters
    ----------
    estimates : array-like of shape (n_draws, ...)
        The result from each of two or more draws: a number, or an array such as coefficients.
    variances : array-like of shape (n_draws, ...)
        Their squared standard errors. Give zeros for a quantity that complete data would
        determine, such as a total.
    coverage : float in (0, 1), default=0.95
        That of the interval.

    Returns
    -------
    result
        An object with `estimate`, `std_error`, `lower` and `upper`, each shaped like one draw's
        result.

    Examples
    --------
    >>> from sklearn_enr.metrics import pool
    >>> pooled = pool([9.0, 10.0, 11.0], [1.0, 1.0, 1.0])
    >>> print(f"{pooled.estimate:.1f}, from {pooled.lower:.1f} to {pooled.upper:.1f}")
    10.0, from 6.3 to 13.7
    """
    check_number("coverage", coverage, high=1)
    if coverage == 1:
        raise ValueError("coverage must be below 1, where the interval is infinite. Try 0.95.")
    estimates, variances = _on_host(estimates, "estimates"), _on_host(variances, "variances")
    if estimates.shape != variances.shape:
        raise ValueError(
            f"estimates and variances need one shape; got {estimates.shape} and "
            f"{variances.shape}. Of a covariance matrix, give the diagonal."
        )
    if not estimates.ndim or (draws := len(estimates)) < 2:
        raise ValueError(f"Pooling needs 2 or more draws along axis 0; got {estimates.shape}.")
    if np.isnan(estimates).any() or not (variances >= 0).all():
        raise ValueError(
            "An estimate or a variance is NaN, or a variance is negative. Check the analysis of "
            "each draw."
        )
    between = (1 + 1 / draws) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    # Draws that agree have unlimited degrees of freedom, and t becomes the normal distribution.
    share = np.maximum(between / np.where(total > 0, total, 1), 1e-8)
    estimate, std_error = estimates.mean(axis=0), np.sqrt(total)
    margin = std_error * stdtrit((draws - 1) / share**2, (1 + coverage) / 2)
    return Pooled(estimate, std_error, estimate - margin, estimate + margin)
