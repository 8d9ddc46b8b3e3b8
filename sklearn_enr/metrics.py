"""How close an estimate is to the truth, and how sure."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.linalg import norm
from scipy.special import stdtr, stdtrit

from ._backend import NUMPY, move
from ._checks import check_number
from ._inputs.arrays.numbers import is_instance, to_floats
from ._typing import Array

__all__ = ["pool", "psnr", "relative_error"]


def _on_host(array: Any, name: str) -> Array:
    return move(to_floats(array, name=name), NUMPY).astype(float)


def _compared(truth: Any, estimate: Any, where: Any) -> tuple[Array, Array]:
    """Return the truth and the error, at the chosen entries."""
    truth = _on_host(truth, "truth")
    estimate = _on_host(estimate, "estimate")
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
    """Compute the relative recovery error, ``||estimate - truth|| / ||truth||``.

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
    """Compute the peak signal-to-noise ratio, in decibels.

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
    if not errors.any():
        return math.inf
    return 20 * math.log10(peak * math.sqrt(errors.size) / norm(errors))


@dataclass(frozen=True, eq=False)
class Pooled:
    """The result of `pool`, whose docstring describes its attributes."""

    estimate: Any
    std_error: Any
    lower: Any
    upper: Any
    df: Any
    p_value: Any
    missing_information: Any
    _names: Any = field(default=None, repr=False)

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each coefficient and a column for each attribute."""
        try:
            import pandas as pd
        except ImportError as missing:
            raise ImportError("to_frame needs pandas: pip install pandas.") from missing
        index = self._names
        shape = np.shape(self.estimate)
        if index is None and len(shape) > 1:
            index = pd.MultiIndex.from_product([range(length) for length in shape])
        public = [each.name for each in fields(self) if not each.name.startswith("_")]
        return pd.DataFrame({name: np.ravel(getattr(self, name)) for name in public}, index=index)


def _coefficient_names(results: Any) -> list[Any]:
    """List the pandas Index of each of the draws' results that has one."""
    if is_instance(results, "pandas", "DataFrame"):
        return [results.columns]
    if not isinstance(results, list | tuple):
        return []
    return [result.index for result in results if is_instance(result, "pandas", "Series")]


def _shared_names(estimates: Any, variances: Any) -> Any:
    """Return the coefficients' names, or None. Results pair by position, so theirs must agree."""
    found = _coefficient_names(estimates) + _coefficient_names(variances)
    # Pandas numbers what has no names.
    named = [names for names in found if list(names) != list(range(len(names)))]
    for names in named[1:]:
        if not names.equals(named[0]):
            raise ValueError(
                f"The results name different coefficients: {list(named[0])} and {list(names)}. "
                "Give every estimate and variance the same ones, in the same order."
            )
    return named[0] if named else None


def _check_draws(estimates: Array, variances: Array) -> None:
    if estimates.shape != variances.shape:
        raise ValueError(
            f"estimates and variances need one shape; got {estimates.shape} and "
            f"{variances.shape}. Of a covariance matrix, give the diagonal."
        )
    if not estimates.ndim or len(estimates) < 2:
        raise ValueError(f"Pooling needs 2 or more draws along axis 0; got {estimates.shape}.")
    if np.isnan(estimates).any() or not (variances >= 0).all():
        raise ValueError(
            "An estimate or a variance is NaN, or a variance is negative. Check the analysis of "
            "each draw."
        )


def _degrees_of_freedom(share: Array, n_draws: int, complete_df: float | None) -> Array:
    """Return the degrees of freedom of an estimate, if gaps cause this `share` of its variance."""
    # The floor keeps them finite for draws that agree, where t is the normal distribution.
    large_sample = (n_draws - 1) / np.maximum(share, 1e-8) ** 2
    if complete_df is None:
        return large_sample
    if np.any(share == 1):
        raise ValueError(
            "complete_df does not apply to a quantity whose variances are all zero. Leave it out."
        )
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return 1 / (1 / large_sample + 1 / observed)


def pool(
    estimates: Any, variances: Any, coverage: float = 0.95, *, complete_df: float | None = None
) -> Pooled:
    """Combine one analysis of several completed copies of the data, by Rubin's rules.

    With m draws, the variance is the mean of `variances` plus (1 + 1/m) times the variance of
    `estimates`. The interval and the p-value use Student's t, with m - 1 degrees of freedom over
    the square of the second term's share.

    Parameters
    ----------
    estimates : array-like of shape (n_draws, ...)
        The result from each of two or more draws: a number, or an array such as coefficients.
        The names on pandas Series, such as statsmodels' `params`, are kept for ``to_frame()``.
    variances : array-like of shape (n_draws, ...)
        Their squared standard errors. Give zeros for a quantity that complete data would
        determine, such as a total.
    coverage : float in (0, 1), default=0.95
        That of the interval.
    complete_df : float, optional
        The degrees of freedom of one analysis, such as statsmodels' `df_resid`. The pooled ones
        then stay below it, by Barnard and Rubin's correction. The default assumes a large sample,
        as infinity does.

    Returns
    -------
    result
        An object with these attributes, each shaped like one draw's result, and a ``to_frame()``
        that puts them in a pandas DataFrame.

        estimate, std_error
            The mean of the estimates, and its standard error.
        lower, upper
            The ends of the interval.
        df
            The degrees of freedom of t.
        p_value
            That of the two-sided test that the true value is zero.
        missing_information
            The fraction of the information about the estimate that is lost to the gaps.

    Examples
    --------
    >>> from sklearn_enr.metrics import pool
    >>> pooled = pool([9.0, 10.0, 11.0], [1.0, 1.0, 1.0])
    >>> print(f"{pooled.estimate:.1f}, from {pooled.lower:.1f} to {pooled.upper:.1f}")
    10.0, from 6.3 to 13.7
    >>> print(f"df {pooled.df:.3f}, p {pooled.p_value:.4f}, lost {pooled.missing_information:.0%}")
    df 6.125, p 0.0006, lost 67%
    """
    check_number("coverage", coverage, high=1)
    if coverage == 1:
        raise ValueError("coverage must be below 1, where the interval is infinite. Try 0.95.")
    if isinstance(complete_df, float | np.floating) and complete_df == np.inf:
        complete_df = None
    check_number("complete_df", complete_df, also=[None])
    names = _shared_names(estimates, variances)
    estimates = _on_host(estimates, "estimates")
    variances = _on_host(variances, "variances")
    _check_draws(estimates, variances)

    n_draws = len(estimates)
    estimate = estimates.mean(axis=0)
    between = (1 + 1 / n_draws) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    std_error = np.sqrt(total)
    share = between / np.where(total > 0, total, 1)
    df = _degrees_of_freedom(share, n_draws, complete_df)
    margin = std_error * stdtrit(df, (1 + coverage) / 2)
    # With no error at all, any estimate but zero is infinitely far from zero.
    with np.errstate(divide="ignore"):
        t = abs(estimate) / np.where(estimate == 0, 1, std_error)
    return Pooled(
        estimate=estimate,
        std_error=std_error,
        lower=estimate - margin,
        upper=estimate + margin,
        df=df,
        p_value=2 * stdtr(df, -t),
        missing_information=share + (1 - share) * 2 / (df + 3),
        _names=names,
    )
