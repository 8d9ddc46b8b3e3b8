"""Tensor robust PCA."""

from typing import Any, cast

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from .._checks import check_number
from .._enr.robust.datafit import WithOutliers
from .._enr.robust.noise import ALARM
from .._enr.units import robust_spread
from .._inputs.parameters import given_number
from .._outliers import RobustMember
from .._typing import Array
from ..regularizers import Regularizer
from ..solvers import Solver
from .docstrings import with_shared_docs
from .pickling import PickleMixin
from .summary import flagged_where
from .transformer import TensorEstimator


@with_shared_docs
class ENRRobustPCA(TensorEstimator, PickleMixin, TransformerMixin, BaseEstimator):
    """Split a tensor, which may have gaps, into a low-rank part, sparse outliers and noise.

    Minimizes ``||observed(X - model - E)||^2 / 2 + alpha * sum(sizes ** p)
    + outlier_alpha * sum(|E| ** outlier_p)``. Its `score` is like R^2, on absolute errors capped
    at three robust standard deviations of the data.

    By default an entry is reported as an outlier if its `outlier_scores` is beyond 4 either way.
    With a number for `alpha`, `outlier_alpha` or `outlier_p`, the outliers are the objective's E.

    Parameters
    ----------
    {model_parameters}
    outlier_alpha : float or "auto", default="auto"
        The weight on the outliers, in the data's units. With ``outlier_p=1`` it is the residual
        at which an entry starts to be an outlier.
    outlier_p : float in (0, 1] or "auto", default="auto"
        1 is the l1 penalty. Below 1, large outliers lose their pull on the model. "auto" is 1/2,
        or 1 beside a numeric `outlier_alpha`.
    {period}
    {keys}
    {sample_shape}
    output : {"low_rank", "outliers", "cleaned", "scores"}, default="low_rank"
        What `transform` returns: the model; the outliers, which are zero elsewhere; `X` with
        fills in place of its gaps and outliers; or each sample's coefficients.
    {run_parameters}

    Attributes
    ----------
    outlier_alpha_ : float
        The weight on the outliers.
    outlier_p_ : float
        Their exponent.
    period_ : dict
        ``{mode: steps}`` for a cycle that the scores draw on.
    {attributes}

    Examples
    --------
    >>> from sklearn_enr import ENRRobustPCA, datasets, metrics
    >>> X, truth = datasets.make_corrupted((30, 30, 30), rank=4, density=0.2, random_state=0)
    >>> low_rank, outliers = ENRRobustPCA(random_state=0).fit(X).decompose(X)
    >>> metrics.relative_error(truth, low_rank) < 0.03
    True
    """

    _outputs = ("low_rank", "outliers", "cleaned", "scores")
    outlier_alpha: float | str
    outlier_p: float | str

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
        min_value: Any = "auto",
        max_value: Any = "auto",
        nonnegative: bool | tuple[int, ...] = False,
        missing_values: float = np.nan,
        outlier_alpha: float | str = "auto",
        outlier_p: float | str = "auto",
        sample_shape: tuple[int, ...] | None = None,
        output: str = "low_rank",
        init: Any = "auto",
        max_iter: int = 500,
        tol: float | str = "auto",
        warm_start: bool = False,
        backend: str | None = None,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        period: Any = "auto",
        keys: Any = "auto",
    ) -> None:
        self._keep_parameters(locals())

    def _datafit(self) -> WithOutliers:
        check_number("outlier_alpha", self.outlier_alpha, also=["auto"])
        check_number("outlier_p", self.outlier_p, 0, 1, also=["auto"])
        return WithOutliers(given_number(self.outlier_alpha), given_number(self.outlier_p))

    @property
    def outlier_alpha_(self) -> float:
        """The weight on the outliers."""
        return cast(float, self._fitted.record.outlier_alpha)

    @property
    def outlier_p_(self) -> float:
        """The exponent on the outliers."""
        return float(self._fitted.model.loss.exponent)

    def _own_choices(self) -> dict[str, Any]:
        own = {"outlier_alpha": self.outlier_alpha_, "outlier_p": self.outlier_p_}
        # With these numbers the outliers are the objective's, in which a period has no part.
        return super()._own_choices() | own | {"period": None}

    def _summary_lines(self) -> dict[str, str]:
        member = cast(RobustMember, self._fitted.member)
        report = self._fitted.record.report
        flags = f"scores beyond {ALARM:g}" if member.flags_by_score else "those of the objective"
        loss = f"outlier_alpha {self.outlier_alpha_:.3g}, outlier_p {self.outlier_p_:.3g}"
        lines = super()._summary_lines() | {"Outliers": f"{flags}; fitted with {loss}"}
        if member.detectors is not None:
            mode = member.detectors.mode
            lines["Judged by"] = f"neighbours along mode {mode}, and the other series"
        elif member.row_detector is not None:
            lines["Judged by"] = "the rest of the row"
        if "flags" in report:
            lines["Flagged"] = flagged_where(report["flags"], self._fitted.schema)
        return lines

    def outlier_scores(self, X: Any) -> Any:
        """How far each entry lies from what the others imply, in standard deviations.

        A series is compared with its own neighbouring steps and with the other series, a cell of a
        table with the rest of its row, and other data with the low-rank part. A value that is
        absurd for its variable always scores beyond 4. The usual errors are learned during `fit`,
        so scores can be compared across variables and across batches.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones.

        Returns
        -------
        array
            Signed scores shaped like `X`, and NaN in its gaps. By default an entry is an outlier
            if its score is beyond 4 either way.

        Examples
        --------
        >>> from sklearn_enr import ENRRobustPCA, datasets
        >>> X, _ = datasets.make_corrupted((30, 20, 10), rank=3, density=0, random_state=0)
        >>> X[4, 5, 6] += 3
        >>> scores = ENRRobustPCA(random_state=0).fit(X).outlier_scores(X)
        >>> bool(scores[4, 5, 6] == abs(scores).max())
        True
        """
        return self._apply(X).output("outlier_scores")

    def outlier_events(self, X: Any) -> dict[str, Any]:
        """The faults in `X`: a row for each, however many of its entries score beyond 4.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones. Dask input is computed, a chunk at a time.

        Returns
        -------
        dict
            Columns of equal length, ready for ``pandas.DataFrame``, in order of their starts.

            - "series": the label of the series, or a tuple of labels if it takes several.
            - "start", "end": the labels of the first and the last flagged step.
            - "kind": "spike"; "stuck", for a repeated value; "stretch", for a level between two
              jumps; "drift", for a series that strays from the others; or "noisy", for a spell that
              is far rougher than usual.
            - "score", "observed", "expected": those of the entry with the largest score.

            Where `X` has no labels, positions stand in. If no mode is ordered, as in a table, each
            flagged entry is a spike. Its series is its column, and it starts and ends at its row.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn_enr import ENRRobustPCA
        >>> noise = np.random.default_rng(0).normal(0, 0.1, (500, 3))
        >>> X = np.sin(np.arange(500) / 9)[:, None] + noise
        >>> X[200:260, 1] += 3
        >>> events = ENRRobustPCA(random_state=0).fit(X).outlier_events(X)
        >>> [events[name].tolist() for name in ("series", "start", "end", "kind")]
        [[1], [200], [259], ['stretch']]
        """
        return self._apply(X).events()

    def decompose(self, X: Any) -> tuple[Any, Any]:
        """Split samples into their low-rank part and their outliers.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones.

        Returns
        -------
        low_rank, outliers : array
            Each shaped like `X`. `X` less the outliers is the cleaned data, within any bounds.
        """
        return self._apply(X).pair("parts")

    def _goodness(self, deviations: Array, errors: Array) -> float:
        cap = 3 * (robust_spread(deviations) or abs(deviations).mean() or 1.0)
        baseline = np.minimum(abs(deviations), cap).mean() or 1.0
        return float(1 - np.minimum(abs(errors), cap).mean() / baseline)
