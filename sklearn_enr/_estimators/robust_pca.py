"""Tensor robust PCA."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from .._backend import NUMPY, move
from .._checks import check_number
from .._enr.robust.datafit import WithOutliers
from .._enr.robust.noise import ALARM
from .._enr.units import robust_spread
from .._filling.apply import Applied
from .._filling.at_cells import FilledCells
from .._filling.predictor import mean
from .._inputs.arrays.tensors import TensorInput
from .._inputs.parameters import given_number
from .._inputs.recent import Memory
from .._outliers import RobustMember, fit_robust
from .._outliers.at_cells import RobustCells
from .._outliers.events import find_events
from .._outliers.flags import Flags
from .._search import Result, Task
from .._threads import use_threads
from .._typing import Array, Tensor
from ..regularizers import Regularizer
from ..solvers import Solver
from .docstrings import with_shared_docs
from .events import event_table
from .running.context import InContext
from .running.state import RecentSteps
from .summary import flagged_where
from .transformer import TensorEstimator, unstacked

# A fault of this many steps is kept out of the fits that `partial_fit` makes.
_LONG_FAULT = 24


def _follows_rows(applied: Applied, source: TensorInput) -> bool:
    """Whether the input is a mostly empty panel, whose entries can be scored one by one."""
    if not (source.is_sparse_panel and applied.follows_entries):
        return False
    return all(cast(RobustMember, fit).stuck is None for fit in applied.predictor.members)


def _at_cells(applied: Applied, output: str, indices: Array, values: Array) -> Array:
    """An output at some cells of such a panel, which hold these `values`."""
    with use_threads(applied.options.n_threads, applied.size):
        data = applied.observations()
        members = applied.predictor.members
        cells = (FilledCells(fit, data, applied.dated, indices) for fit in members)
        return mean(RobustCells(each, values).output(output) for each in cells)


@with_shared_docs
class ENRRobustPCA(TensorEstimator, TransformerMixin, BaseEstimator):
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

    def _learn(self, task: Task) -> Result:
        # Whoever sets a part of the objective gets that objective's outliers.
        asked = self._datafit()
        by_score = asked == WithOutliers() and isinstance(self.alpha, str)
        result = fit_robust(task, by_score, self._fitted if self._continues else None)
        model = result.member.model
        self.outlier_alpha_ = asked.weight or float(model.loss.scaled(model.scale).weight)
        self.outlier_p_ = float(model.loss.exponent)
        return result

    @property
    def _fitted(self) -> RobustMember:
        return cast(RobustMember, super()._fitted)

    def _own_choices(self) -> dict[str, Any]:
        own = {"outlier_alpha": self.outlier_alpha_, "outlier_p": self.outlier_p_}
        # With these numbers the outliers are the objective's, in which a period has no part.
        return super()._own_choices() | own | {"period": None}

    def _summary_lines(self) -> dict[str, str]:
        fitted = self._fitted
        flags = f"scores beyond {ALARM:g}" if fitted.flags_by_score else "those of the objective"
        loss = f"outlier_alpha {self.outlier_alpha_:.3g}, outlier_p {self.outlier_p_:.3g}"
        lines = super()._summary_lines() | {"Outliers": f"{flags}; fitted with {loss}"}
        if fitted.detectors is not None:
            mode = fitted.detectors.mode
            lines["Judged by"] = f"neighbours along mode {mode}, and the other series"
        if "flags" in self._report:
            lines["Flagged"] = flagged_where(self._report["flags"], self._schema)
        return lines

    def _output(
        self, applied: Applied, source: TensorInput, output: str, copies: Sequence[int] = ()
    ) -> Tensor:
        if not _follows_rows(applied, source):
            return applied.output(output, copies)
        assert source.layout is not None
        values = source.flat.values
        indices = source.layout.cells(np.indices(values.shape).reshape(values.ndim, -1).T)
        result = _at_cells(applied, output, indices, values.ravel()).astype(source.dtype)
        by_row = result.reshape(len(values), -1, math.prod(copies)).swapaxes(1, 2)
        return by_row.reshape(len(values), *copies, *source.given_shape[1:])

    def outlier_scores(self, X: Any) -> Any:
        """How far each entry lies from what the others imply, in standard deviations.

        A series is compared with its own neighbouring steps and with the other series, and other
        data with the low-rank part. The usual errors are learned during `fit`, so scores can be
        compared across variables and across batches.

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
        source = self._read_samples(X)
        return source.container.wrap(self._output(self._apply(source), source, "outlier_scores"))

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
              jumps; or "drift", for a series that strays from the others.
            - "score", "observed", "expected": those of the entry with the largest score.

            Where `X` has no labels, positions stand in. If no mode is ordered, each flagged entry
            is an event, whose start and end are its sample.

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
        source = self._read_samples(X)
        applied = self._apply(source)
        if isinstance(applied, InContext):
            return self._events_in_context(applied)
        ordered = applied.predictor.members[0].model.ordered
        ordered_modes = np.flatnonzero(ordered).tolist()
        dated_modes = [mode for mode in ordered_modes if mode in source.clocks()]
        mode = (dated_modes or ordered_modes or [0])[0]
        events = find_events(self._flags(applied, source, mode), mode, ordered[mode])
        return event_table(events, mode, source.labels_at)

    def _flags(self, applied: Applied, source: TensorInput, mode: int) -> Flags:
        """At a cost that follows a panel's rows, and a chunk at a time for Dask input."""
        if _follows_rows(applied, source):
            indices, values = source.entries()
            return Flags.among(indices, _at_cells(applied, "evidence", indices, values).T, mode)
        evidence = applied.as_tensor("evidence", [4])
        if source.is_lazy:
            return Flags.in_chunks(evidence, mode)
        return Flags.in_tensor(np.moveaxis(move(evidence, NUMPY), 1, 0), mode)

    def _events_in_context(self, applied: InContext) -> dict[str, Any]:
        """Those that reach into the batch, even if they began among the remembered rows."""
        mode = applied.window.mode
        evidence = applied.on_window("evidence", 4)
        events = find_events(Flags.in_tensor(evidence, mode), mode, in_order=True)
        in_batch = np.zeros(evidence.shape[1:], bool)
        in_batch[applied.cells] = True
        reaches = [in_batch[events.span(k, mode)].any() for k in range(len(events.starts))]
        return event_table(events.take(np.array(reaches, bool)), mode, applied.labels_at)

    def _lesson(self, recent: RecentSteps) -> Memory | None:
        """The rows without their long faults, which a fit might take for the series' habits."""
        memory = recent.memory.with_labels(recent.labels)
        window, places = memory.for_a_fit_of(recent.labels)
        evidence = np.moveaxis(self._apply(window).as_tensor("evidence", [4]), 1, 0)
        evidence = evidence.take(places[memory.mode], memory.mode + 1)
        events = find_events(Flags.in_tensor(evidence, memory.mode), memory.mode, in_order=True)
        faulty = np.zeros(evidence.shape[1:], bool)
        for number in np.flatnonzero(events.ends - events.starts >= _LONG_FAULT).tolist():
            faulty[events.span(number, memory.mode)] = True
        if faulty.mean(axis=memory.mode).max() > 0.5:
            # Too little would be left of that series to learn what it should read.
            return None
        marks = replace(memory, values=faulty.astype(float)).with_labels(recent.memory.labels)
        sound = np.where(marks.values == 1, np.nan, recent.memory.values)
        return replace(recent.memory, values=sound)

    def _expectation(self, X: Any) -> list[Any]:
        """What each entry of `X` should be, and its standard deviation."""
        source = self._read_samples(X)
        return unstacked(source, self._output(self._apply(source), source, "expectation", [2]))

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
        source = self._read_samples(X)
        parts = self._output(self._apply(source), source, "parts", copies=[2])
        low_rank, outliers = unstacked(source, parts)
        return low_rank, outliers

    def _goodness(self, deviations: Array, errors: Array) -> float:
        cap = 3 * (robust_spread(deviations) or abs(deviations).mean() or 1.0)
        baseline = np.minimum(abs(deviations), cap).mean() or 1.0
        return float(1 - np.minimum(abs(errors), cap).mean() / baseline)
