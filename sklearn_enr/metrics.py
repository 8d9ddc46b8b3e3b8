"""How close an estimate is to the truth."""

import math
from typing import Any

import numpy as np
from scipy.linalg import norm

from ._backend import NUMPY, move
from ._checks import check_number
from ._inputs.numbers import to_floats
from ._typing import Array

__all__ = ["psnr", "relative_error"]


def _compared(truth: Any, estimate: Any, where: Any) -> tuple[Array, Array]:
    """The truth and the error, at the chosen entries."""
    truth, estimate = (
        move(to_floats(array, name=name), NUMPY).astype(float)
        for array, name in ((truth, "truth"), (estimate, "estimate"))
    )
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
