"""Tensor completion."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from .._search.blend.choice import NOT_AN_ARRAY
from .._typing import Array
from ..regularizers import Regularizer
from ..solvers import Solver
from .base import HOW_TO_VALIDATE
from .docstrings import with_shared_docs
from .pickling import PickleMixin
from .summary import describe_blend, describe_categories, describe_scales
from .transformer import TensorEstimator


@with_shared_docs
class ENRCompleter(TensorEstimator, PickleMixin, TransformerMixin, BaseEstimator):
    """Fill the gaps in a tensor with a low-rank CP model.

    Minimizes ``||observed(X - model)||^2 / 2 + alpha * sum(sizes ** p)`` over the model's
    components, through a penalty on the Euclidean norms of their vectors. Its `score` is R^2.

    Parameters
    ----------
    {model_parameters}
    {offsets}
    local : "auto" or bool, default="auto"
        Whether the CP model's fills are blended with others: from neighbouring values in a series
        or a picture, and from Gaussians and trees in a table. "auto" does so where it helps, on
        dense input. Where those others do most of the work, the CP model is searched less far.
    {period}
    power_transform : "auto", bool or list of str, default="auto"
        The scales on which variables may be filled: "root" (or log) for skewed ones such as rain,
        "angle" for directions, "total" for meters that only rise, and "changing" for a series whose
        size changes, as when its unit does. "auto" takes those that validation prefers. A list
        looks only for those that it names, and insists on a root if it names that. True means
        ``["root"]``. Scales change only fills, bands and draws.
    max_gap : int, str or timedelta, optional
        Longer gaps are left whole, as NaN, and so is a series that has no observation. It is a
        number of steps or, on dated input, a duration such as "6h".
    fill_categories : bool or list, default=False
        Whether the text, categorical and boolean columns of a table are filled too, with their own
        levels. A list names the columns to fill so, and they may hold number codes. Categories
        inform the numbers either way.
    fill_unobserved : bool, default=False
        Whether to fill what no sample of the fit observed: land on a map, and a column of its own
        kind with no reading. By default those stay NaN in fills, bands and draws. A dead station
        among like ones is filled either way.
    {keys}
    {sample_shape}
    output : {"completed", "low_rank", "scores"}, default="completed"
        What `transform` returns: `X` with its gaps filled, the model everywhere, or each sample's
        coefficients.
    {run_parameters}

    Attributes
    ----------
    local_weight_ : float
        The share of a typical fill that does not come from the CP model.
    period_ : dict
        ``{mode: steps}`` for each cycle that the fills draw on.
    {attributes}

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, datasets, metrics
    >>> X, truth = datasets.make_completion((30, 30, 30), rank=4, missing_rate=0.8, random_state=0)
    >>> model = ENRCompleter(output="low_rank", random_state=0).fit(X)
    >>> model.rank_
    4
    >>> metrics.relative_error(truth, model.transform(X)) < 0.05
    True
    """

    _outputs = ("completed", "low_rank", "scores")

    def __init__(
        self,
        max_rank: int | str = "auto",
        *,
        alpha: float | str = "auto",
        p: float | str = "auto",
        regularizer: str | Regularizer = "symmetric",
        solver: str | Solver = "auto",
        smooth_modes: Any = "auto",
        standardize: int | str | None = "auto",
        local: bool | str = "auto",
        min_value: Any = "auto",
        max_value: Any = "auto",
        nonnegative: bool | tuple[int, ...] = False,
        missing_values: float = np.nan,
        sample_shape: tuple[int, ...] | None = None,
        output: str = "completed",
        init: Any = "auto",
        max_iter: int = 500,
        tol: float | str = "auto",
        warm_start: bool = False,
        backend: str | None = None,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        period: Any = "auto",
        power_transform: bool | str | list[str] = "auto",
        max_gap: Any = None,
        keys: Any = "auto",
        offsets: bool | str = "auto",
        fill_categories: bool | list[Any] = False,
        fill_unobserved: bool = False,
    ) -> None:
        self._keep_parameters(locals())

    @property
    def local_weight_(self) -> float:
        """The share of a typical fill that does not come from the CP model."""
        blend = self._fitted.member.blend
        return 0.0 if blend is None else blend.local_weight

    def _own_choices(self) -> dict[str, Any]:
        own = {
            "local": self._fitted.member.blend is not None,
            "power_transform": self._chosen_scales(),
        }
        return super()._own_choices() | own

    def _chosen_scales(self) -> bool | list[str]:
        """Return the `power_transform` that gives the scales of this fit."""
        blend = self._fitted.member.blend
        if blend is None:
            return False
        names = {scale.name for scale in blend.scales}
        if blend.root.n_rooted:
            names.add("root")
        if names <= {"root"}:
            return bool(names)
        return sorted(names)

    def _summary_lines(self) -> dict[str, str]:
        lines = super()._summary_lines()
        fitted = self._fitted
        blend = fitted.member.blend
        if blend is None:
            reason = fitted.record.report.get("no_blend", "not asked for")
            if reason == NOT_AN_ARRAY and fitted.schema.roles is not None:
                reason = "the panel has too few rows for its places and times to hold as an array"
            lines["Fills"] = f"from the CP model alone ({reason})"
        else:
            lines["Fills"] = describe_blend(blend, fitted.schema)
        scales = describe_scales(fitted.member, fitted.schema)
        if scales:
            lines["Scale"] = scales
        if fitted.categories is not None:
            names = fitted.schema.category_names
            lines["Levels"] = describe_categories(fitted.categories, names)
        return lines

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[Any, Any]:
        """Bounds that hold a measurement at each entry with about the given probability.

        They are calibrated on the fit's validation entries, so `max_rank` or `alpha` must be
        "auto". They are narrow beside an observation, and widen into a gap.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones.
        coverage : float in (0, 1), default=0.9
            The share of entries that the intervals should hold.

        Returns
        -------
        lower, upper : array
            Shaped like `X`, and in its container. Both equal `X` where it is observed, unless
            ``output="low_rank"``. The band of an angle may run past an end of its dial: from -20
            to 30 degrees, say, for a fill of 5.

        Examples
        --------
        >>> from sklearn_enr import ENRCompleter, datasets
        >>> X, truth = datasets.make_completion((20, 20, 20), rank=3, random_state=0)
        >>> lower, upper = ENRCompleter(random_state=0).fit(X).predict_interval(X)
        >>> bool(((lower < truth) & (truth < upper))[lower < upper].mean() > 0.9)
        True
        """
        return self._apply(X, warns_of_data=False).bands(coverage, HOW_TO_VALIDATE)

    def sample_fills(self, X: Any, n_draws: int = 20, random_state: Any = None) -> list[Any]:
        """Completed copies of `X` whose gaps are drawn jointly, for multiple imputation.

        Where a fill is the smooth best guess, a draw is as rough as real data. Analyse each copy,
        and combine the results with `metrics.pool`. Like `predict_interval`, it needs a fit that
        validated.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones, in memory.
        n_draws : int, default=20
            The number of copies.
        random_state : int, RandomState or Generator, optional
            Seeds the draws.

        Returns
        -------
        list
            Each copy is in the container of `X`, and equals it where it is observed.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn_enr import ENRCompleter, datasets
        >>> X, _ = datasets.make_completion((20, 20, 20), rank=3, random_state=0)
        >>> draws = ENRCompleter(random_state=0).fit(X).sample_fills(X, 5, random_state=0)
        >>> bool(((np.ptp(draws, axis=0) > 0) == np.isnan(X)).all())
        True
        """
        return self._apply(X).draws(n_draws, random_state, HOW_TO_VALIDATE)

    def _goodness(self, deviations: Array, errors: Array) -> float:
        if not deviations.any():
            return float(not errors.any())
        return float(1 - np.sum(errors**2) / np.sum(deviations**2))
